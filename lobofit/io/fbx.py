"""Reading FBX. `fbx_child.py` parses the file in a child process, and this module builds a `Scene` from its output."""

import importlib.util
import re
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array
from lobofit.errors import reading
from lobofit.io.child import run_child
from lobofit.io.fbx_deformers import Deformers
from lobofit.io.files import check_file, decode, missing_extra
from lobofit.io.folder import Folder
from lobofit.io.rigs import Part, morph, with_parts
from lobofit.model.avatar import Skeleton, parents_first
from lobofit.model.limits import within_limit
from lobofit.model.material import WHITE, Material, Texture, UvTransform, fractions
from lobofit.model.motion import Clip, baked
from lobofit.model.scene import Mesh, Scene
from lobofit.model.space import affine

_MAX_NAME_BYTES = 1000  # of a texture's file name


def _run_child(path: Path, *clip: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Parse the file, and return its metadata and its arrays: the meshes', or the keys of the clip with this index."""
    if importlib.util.find_spec("ufbx") is None:
        raise missing_extra("fbx", "FBX")
    return run_child(Path(__file__).with_name("fbx_child.py"), "FBX", check_file(path), *clip)


def read_fbx(path: Path, allow_outside: bool = False) -> Scene:
    """Read a file, with every node as a joint. `allow_outside` permits textures from outside the file's folder."""
    metadata, arrays = _run_child(path)
    skeleton = Skeleton(tuple(metadata["names"]), np.array(metadata["parents"]), arrays["transforms"])
    folder = Folder(path.parent, allow_outside)
    notes: list[str] = []
    parts = []
    bind_pose = np.full(skeleton.transforms.shape, np.nan)
    for index, entry in enumerate(metadata["meshes"]):
        mesh_arrays = _of_mesh(arrays, index)
        mesh = _build_mesh(entry, mesh_arrays, folder, notes)
        bind_pose[entry["joints"]] = mesh_arrays["binds"]
        count = len(mesh.vertices)
        influences = mesh_arrays["influences"]
        joints = np.array(entry["joints"] if len(influences) else [], int)
        if not len(influences):  # an unskinned mesh follows its node
            influences = np.column_stack([np.arange(count), np.full(count, entry["node"]), np.ones(count)])
        vertex_ids, joint_ids = influences[:, :2].T.astype(int)
        weights = sparse.csr_array((influences[:, 2], (vertex_ids, joint_ids)), (count, len(skeleton.names)))
        shapes = {name: mesh_arrays[f"morph{k}"] for k, name in enumerate(entry["morphs"])}
        morphs = {name: morph(count, rows[:, 0].astype(int), rows[:, 1:]) for name, rows in shapes.items()}
        parts.append(Part(entry["name"], mesh, weights, joints, index, morphs))
    scene = Scene(
        skeleton=skeleton,
        clips={
            name: partial(_read_clip, path, metadata, index) for index, (name, _, _) in enumerate(metadata["clips"])
        },
        metres=metadata["metres"],
        up=metadata["up"],
        bind_pose=bind_pose,
        notes=tuple(dict.fromkeys(notes)),
    )
    return with_parts(scene, parts)


def _of_mesh(arrays: dict[str, Array], index: int) -> dict[str, Array]:
    return {key.partition("/")[2]: values for key, values in arrays.items() if key.startswith(f"{index}/")}


def _build_mesh(entry: dict[str, Any], arrays: dict[str, Array], folder: Folder, notes: list[str]) -> Mesh:
    """A validated mesh, from the output of `fbx_child.convert_mesh`."""
    materials = tuple(
        _build_material(material, arrays, slot, folder, notes) for slot, material in enumerate(entry["materials"])
    )
    slots = arrays["slots"].clip(0, len(materials) - 1) if materials else None
    mesh = Mesh(arrays["vertices"], arrays["corners"], arrays["sizes"], materials=materials, painted=slots).checked()
    mesh = mesh.with_uvs([uvs for name, uvs in arrays.items() if name.startswith("uvs")])
    mesh = replace(mesh, colours=mesh.at_vertices(arrays["colours"]) if "colours" in arrays else None)
    return mesh.flipped(entry["mirrored"])


def _build_material(
    entry: dict[str, Any], arrays: dict[str, Array], slot: int, folder: Folder, notes: list[str]
) -> Material:
    """A material, from the output of `fbx_child.convert_material`. Missing texture files are added to `notes`."""
    textures = {}
    for role, texture in entry["textures"].items():
        if image := arrays[f"image{slot}{role}"].tobytes() or folder.content(texture["file"]):
            transform = UvTransform(tuple(texture["scale"]), texture["rotation"], tuple(texture["offset"]))
            textures[role] = Texture(image, texture["uv_set"], transform, tuple(texture["wrap"]))
        elif texture["file"]:
            notes.append(Folder.missing(texture["file"]))
    defaults = dict(colour=Material().colour, opacity=WHITE, roughness=WHITE, metallic=[0] * 3, emissive=[0] * 3)
    # In FBX a texture replaces its factor. In `Material` it is multiplied by the factor, which must then be 1.
    factors = defaults | entry["values"] | dict.fromkeys(textures, WHITE)
    rgb = {role: fractions(value[:3], 3) for role, value in factors.items()}
    colour = (*rgb["colour"], rgb["opacity"][0])
    return Material(
        entry["name"],
        colour,
        textures,
        roughness=rgb["roughness"][0],
        metallic=rgb["metallic"][0],
        emissive=rgb["emissive"],
    )


def _read_clip(path: Path, metadata: dict[str, Any], index: int) -> Clip:
    """A clip whose length is known at once. Further child processes read its keys and its deformers when needed."""
    _, start, end = metadata["clips"][index]
    count = round((end - start) * metadata["fps"]) + 1
    within_limit(count, "frames")

    @cache
    def keys() -> Array:
        with reading(path):
            return _run_child(path, str(index))[1]["keys"]

    @cache
    def meshes() -> list[Deformers]:
        with reading(path):
            arrays = _run_child(path, str(index), "deformers")[1]
        return [Deformers(_of_mesh(arrays, k)) for k in range(len(metadata["meshes"]))]

    def world(frame: int) -> Array:
        return _to_world(keys()[frame].astype(float), metadata)

    def points(frame: int) -> Array:
        transforms = world(frame)
        return np.vstack([mesh.points(frame, transforms) for mesh in meshes()])

    return replace(baked(count, metadata["fps"], world), start=start, points=baked(count, metadata["fps"], points).at)


def _to_world(keys: Array, metadata: dict[str, Any]) -> Array:
    """(J, 4, 4) world transforms from (J, 10) local ones: a translation, a quaternion and a scale in each row.

    FBX has two inherit modes besides the normal one: a node may ignore its parent's scale, or apply it along its own
    axes. In both, the parent's scale still multiplies the node's translation, but does not shear the node.
    """
    translations, quaternions, scales = np.split(keys, [3, 7], axis=1)
    rotations = Rotation.from_quat(quaternions).as_matrix()
    parents = np.array(metadata["parents"])
    world, unscaled = np.empty((2, len(keys), 4, 4))  # with and without each node's own scale
    order, _ = parents_first(parents)
    for joint in order:
        parent = parents[joint]
        parent_world = np.eye(4) if parent < 0 else world[parent]
        translation = translations[joint]
        if parent >= 0 and not metadata["inherits_normally"][joint]:
            parent_world = unscaled[parent]
            translation = translation * scales[parent]
            if (scale_source := metadata["scale_sources"][joint]) >= 0:
                scales[joint] *= scales[scale_source]
        unscaled[joint] = parent_world @ affine(rotations[joint], translation)
        world[joint] = unscaled[joint] * [*scales[joint], 1]
    return world


def references(raw: bytes) -> list[str]:
    """The names of the texture files that a binary or text FBX refers to, found without parsing it."""
    names = []
    # In a binary file, the key is followed by "S", the name's length as four bytes, and the name.
    for match in re.finditer(rb"RelativeFilenameS(.{4})", raw, re.DOTALL):
        length = min(int.from_bytes(match[1], "little"), _MAX_NAME_BYTES)
        names.append(raw[match.end() : match.end() + length])
    return [decode(name) for name in names + re.findall(rb'RelativeFilename:\s*"([^"]*)"', raw)]
