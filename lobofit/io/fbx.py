"""Reading FBX, through a child process."""

import importlib.util
import json
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, reading
from lobofit.io.files import decode, missing_extra, vet
from lobofit.io.folder import Folder
from lobofit.io.rigs import Part, morph, with_parts
from lobofit.model.avatar import Skeleton, parents_first
from lobofit.model.limits import LIMITS, within_limit
from lobofit.model.material import WHITE, Material, Texture, UvTransform, fractions
from lobofit.model.motion import Clip, baked
from lobofit.model.scene import Mesh, Scene
from lobofit.model.space import affine

_PAST_A_LIMIT = 2  # the child's exit code


def _convert(path: Path, *clip: str) -> tuple[dict[str, Any], dict[str, Array]]:
    if importlib.util.find_spec("ufbx") is None:
        raise missing_extra("fbx", "FBX")
    with tempfile.TemporaryDirectory() as folder:
        out, child = Path(folder, "scene.npz"), Path(__file__).with_name("fbx_child.py")
        command = [sys.executable, "-P", str(child), str(vet(path).absolute()), str(out), json.dumps(LIMITS), *clip]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode == _PAST_A_LIMIT:
            raise InputError(f"{done.stderr.strip()}. Export less.")
        if done.returncode:
            raise ValueError(done.stderr.strip() or "the FBX reader crashed on it")
        with np.load(out) as stored:
            return json.loads(str(stored["about"])), dict(stored)


def read_fbx(path: Path, allow_outside: bool = False) -> Scene:
    (about, arrays), folder, parts, notes = _convert(path), Folder(path.parent, allow_outside), [], list[str]()
    skeleton = Skeleton(tuple(about["names"]), np.array(about["parents"]), arrays["transforms"])
    for index, entry in enumerate(about["meshes"]):
        own = {name.partition("/")[2]: values for name, values in arrays.items() if name.startswith(f"{index}/")}
        materials = tuple(_material(given, own, k, folder, notes) for k, given in enumerate(entry["materials"]))
        painted = own["painted"].clip(0, len(materials) - 1) if materials else None
        mesh = Mesh(own["vertices"], own["corners"], own["sizes"], None, {}, materials, painted).checked()
        mesh = mesh.with_uvs([uvs for name, uvs in own.items() if name.startswith("uvs")])
        mesh = replace(mesh, colours=mesh.at_vertices(own["colours"]) if "colours" in own else None)
        count, skin = len(mesh.vertices), own["weights"]
        joints = np.array(entry["joints"] if len(skin) else [], int)
        if not len(skin):
            skin = np.column_stack([np.arange(count), np.full(count, entry["node"]), np.ones(count)])
        weights = sparse.csr_array((skin[:, 2], tuple(skin[:, :2].T.astype(int))), (count, len(skeleton.names)))
        shapes = {name: own[f"morph{k}"] for k, name in enumerate(entry["morphs"])}
        morphs = {name: morph(count, rows[:, 0].astype(int), rows[:, 1:]) for name, rows in shapes.items()}
        parts.append(Part(entry["name"], mesh.flipped(entry["mirrored"]), weights, joints, index, morphs))
    scene = Scene(
        skeleton=skeleton,
        clips={name: partial(_clip, path, about, index) for index, (name, *_) in enumerate(about["clips"])},
        metres=about["metres"],
        up=about["up"],
        notes=tuple(dict.fromkeys(notes)),
    )
    return with_parts(scene, parts)


def _material(given: dict[str, Any], arrays: dict[str, Array], slot: int, folder: Folder, notes: list[str]) -> Material:
    textures = {}
    for role, used in given["textures"].items():
        if image := arrays[f"image{slot}{role}"].tobytes() or folder.content(used["file"]):
            place = UvTransform(tuple(used["scale"]), used["rotation"], tuple(used["offset"]))
            textures[role] = Texture(image, used["uv_set"], place, tuple(used["wrap"]))
        elif used["file"]:
            notes.append(Folder.missing(used["file"]))
    # In FBX a texture takes its value's place.
    values = dict(colour=Material().colour, opacity=WHITE, roughness=WHITE, metallic=[0] * 3, emissive=[0] * 3)
    values |= given["values"] | dict.fromkeys(textures, WHITE)
    rgb = {role: fractions(value[:3], 3) for role, value in values.items()}
    colour, roughness, metallic = (*rgb["colour"], rgb["opacity"][0]), rgb["roughness"][0], rgb["metallic"][0]
    return Material(given["name"], colour, textures, {}, roughness, metallic, rgb["emissive"])


def _clip(path: Path, about: dict[str, Any], index: int) -> Clip:
    """Its length is known at once. Its keys are baked when the first is asked for."""
    (_, start, end), fps = about["clips"][index], about["fps"]
    within_limit(count := round((end - start) * fps) + 1, "frames")

    @cache
    def keys() -> Array:
        with reading(path):
            return _convert(path, str(index))[1]["keys"]

    return replace(baked(count, fps, lambda k: _to_world(keys()[k].astype(float), about)), start=start)


def _to_world(keys: Array, about: dict[str, Any]) -> Array:
    """(J, 4, 4) from (J, 10) translations, rotations and scales.

    A node may refuse its parent's scale, or take it along its own axes. That scale then moves it, and no more.
    """
    shifts, turns, scales = np.split(keys, [3, 7], axis=1)
    parents, rotations = np.array(about["parents"]), Rotation.from_quat(turns).as_matrix()
    world, unscaled = np.empty((2, len(keys), 4, 4))
    for joint in parents_first(parents)[0]:
        above, shift = np.eye(4) if parents[joint] < 0 else world[parents[joint]], shifts[joint]
        if parents[joint] >= 0 and not about["inherits"][joint]:
            above, shift = unscaled[parents[joint]], shift * scales[parents[joint]]
            scales[joint] *= scales[other] if (other := about["scaled_by"][joint]) >= 0 else 1
        unscaled[joint] = above @ affine(rotations[joint], shift)
        world[joint] = unscaled[joint] * [*scales[joint], 1]
    return world


def references(raw: bytes) -> list[str]:
    """Its textures. In a binary file, the key is followed by S, the name's length and the name."""
    binary = re.finditer(rb"RelativeFilenameS(.{4})", raw, re.DOTALL)
    names = [raw[found.end() : found.end() + min(int.from_bytes(found[1], "little"), 1000)] for found in binary]
    return [decode(name) for name in names + re.findall(rb'RelativeFilename:\s*"([^"]*)"', raw)]
