"""The target as it came, wearing a result, for a game engine."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.collision.surface import Surface
from lobofit.errors import InputError, parsing, reading
from lobofit.io.files import write_whole
from lobofit.io.formats import format_of
from lobofit.io.gltf import dress
from lobofit.io.gltf.builder import VERTICES, Builder
from lobofit.io.gltf.document import Document
from lobofit.io.gltf.nodes import read_skeleton
from lobofit.io.gltf.read import read_parts
from lobofit.io.gltf.write import add_clip, add_mesh, add_morphs, add_skeleton, add_skin, all_influences, four_largest
from lobofit.io.results import LossWarning, checked_vertices, lost_in, protect, skin_weights
from lobofit.io.rigs import with_parts
from lobofit.io.scenes import mesh_of, read_scene
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.garment import Garment
from lobofit.model.motion import Motion
from lobofit.model.roles import ROLES
from lobofit.model.scene import Mesh, Scene, merge
from lobofit.model.space import Placement
from lobofit.prepare.coverage import covered
from lobofit.rig.posing import skin

_GLB = "dressed.glb"


class Dressed(NamedTuple):
    content: bytes
    notes: list[str]  # what it could not keep


class _Layer(NamedTuple):
    name: str
    mesh: Mesh  # in metres, with Y up
    weights: Array  # (V, J)

    def within(self, space: Placement) -> Mesh:
        return replace(self.mesh, vertices=space(self.mesh.vertices))


def dressed_suffix(target: str | Path) -> str:
    return ".vrm" if Path(target).suffix.lower() == ".vrm" else ".glb"


def check_dressed_name(name: str | Path, target: str | Path) -> None:
    """To call before a solve."""
    if Path(name).suffix.lower() not in (".glb", dressed_suffix(target)):
        raise InputError(f"{name}: a dressed target is a GLB, or a VRM if it came as one. Change the extension.", True)


def save_dressed(
    path: str | Path,
    garments: Sequence[Garment],
    vertices: Sequence[Array],
    target: Avatar,
    *,
    weights: Sequence[Array] | None = None,
    hide_covered: bool = False,
    allow_outside: bool = False,
) -> None:
    """Write `target`'s own file wearing each garment, with its refitted vertices, as GLB or VRM.

    `weights` are each layer's, as from `fit_weights`; without them the cloth takes the skin's.
    `hide_covered` removes the skin that cannot be seen. `allow_outside` is as it was for `load_avatar`.
    """
    check_dressed_name(path := Path(path), target.name)
    protect(path, [*(("the garment", garment.name) for garment in garments), ("the target", target.name)])
    content, notes = encode_dressed(
        garments, checked_vertices(garments, vertices), target, hide_covered, allow_outside, weights
    )
    with reading(path):
        write_whole(path, content)
    for note in notes:
        warnings.warn(f"{path}: {note}", LossWarning, stacklevel=2)


def encode_dressed(
    garments: Sequence[Garment],
    vertices: Sequence[Array],
    target: Avatar,
    hide_covered: bool = False,
    allow_outside: bool = False,
    weights: Sequence[Array] | None = None,
) -> Dressed:
    """The target may be in any pose. Its file is read again, so it must still be at `target.name`."""
    if weights is not None and len(weights) != len(garments):
        raise InputError(f"weights: give a list with one array for each of the {len(garments)} layers", named=True)
    layers = [
        _Layer(
            Path(own.name).stem, replace(own.mesh.checked(), vertices=points), skin_weights(own, points, target, given)
        )
        for own, points, given in zip(
            garments, vertices, [None] * len(garments) if weights is None else weights, strict=True
        )
    ]
    lost = [note for garment in garments if (note := lost_in(_GLB, garment))]
    path, from_file = Path(target.name), os.path.isfile(target.name)
    with reading(path):
        if from_file and format_of(path).name == "glTF":
            with parsing(path):
                document = Document(path, allow_outside)
                skeleton = read_skeleton(document)
            if skeleton.names == target.skeleton.names:
                content = _in_its_own_file(document, skeleton, layers, target, hide_covered)
                return Dressed(content, [*lost, *dict.fromkeys(document.notes)])
        scene = read_scene(path, allow_outside) if from_file else Scene()
        content, notes = _rebuilt(scene, layers, target, hide_covered)
        return Dressed(content, [*lost, *notes])


def _in_its_own_file(
    document: Document, skeleton: Skeleton, layers: list[_Layer], target: Avatar, hide_covered: bool
) -> bytes:
    with parsing(target.name):  # copying reads parts of the file that loading the avatar did not
        parts, glb, space = list(read_parts(document, skeleton)), dress.copy_of(document), target.placement
        for layer in layers:
            dress.wear(
                glb, document, layer.name, layer.within(space), layer.weights, target.skeleton.moved(space).transforms
            )
    if hide_covered:
        scene = _in_metres(with_parts(Scene(skeleton=skeleton), [part for _, part in parts]), target)
        dress.hide(glb, document, parts, _hidden(scene, layers, target))
    return glb.finish()


def _rebuilt(scene: Scene, layers: list[_Layer], target: Avatar, hide_covered: bool) -> Dressed:
    """From any other format: in metres with Y up, with its clips baked."""
    notes = list(scene.notes)
    if scene.mesh and scene.skeleton and scene.skeleton.names == target.skeleton.names and not _is_model(scene, target):
        scene = _in_metres(scene, target)
    else:
        mesh = scene.mesh and scene.mesh.only(np.ones(len(scene.mesh.sizes), bool))[0]
        if not mesh or len(mesh.vertices) != len(target.vertices):
            notes += ["its materials and UVs are left out, since some of its parts were"] * bool(mesh and mesh.uv_sets)
            mesh = Mesh.of(target.vertices, target.faces)
        scene = Scene(replace(mesh, vertices=target.vertices), target.skeleton, target.weights)
    glb, mesh, rig, weights = Builder(), mesh_of(scene), scene.skeleton, scene.weights
    assert rig and weights is not None
    notes += filter(None, [lost_in(_GLB, Garment(mesh.vertices, mesh.faces, scene=Scene(mesh)))])
    joints = range(len(rig.names))
    own = add_skin(glb, joints, add_skeleton(glb, rig))
    shown = np.bincount(mesh.fans[1], ~_hidden(scene, layers, target), len(mesh.sizes)) if hide_covered else mesh.sizes
    if shown.any():
        mesh, kept = mesh.only(shown > 0)
        node, origins = add_mesh(glb, Path(target.name).stem, mesh, own, all_influences(weights[kept]))
        shapes = ((name, offsets[kept[origins]].toarray()) for name, offsets in scene.morphs.items())
        if targets := {name: {"POSITION": glb.array(offsets, target=VERTICES)} for name, offsets in shapes}:
            add_morphs(glb, node, targets)
    worn = (
        own
        if np.allclose(rig.transforms, target.skeleton.transforms)
        else add_skin(glb, joints, target.skeleton.transforms)
    )
    for layer in layers:
        add_mesh(glb, layer.name, layer.mesh, worn, four_largest(layer.weights))
    for name, read in scene.clips.items():
        motion = Motion(rig, clip := read(), target.placement.inverse(), clip.fps)
        poses = np.array([motion.at(frame).transforms for frame in range(len(motion))])
        add_clip(glb, name, np.arange(len(poses)) / clip.fps, poses, rig.parents)
    return Dressed(glb.finish(), notes)


def _is_model(scene: Scene, target: Avatar) -> bool:
    """Whether the target's shape is not its file's own: a body model's depends on its betas."""
    return scene.weights is None or bool(format_of(target.name).read_shaped)


def _in_metres(scene: Scene, target: Avatar) -> Scene:
    """With the target's roles. What has no weights goes with the hips."""
    assert scene.skeleton and scene.weights is not None
    space, mesh, weights = target.placement.inverse(), mesh_of(scene), scene.weights
    bare = np.flatnonzero(weights.sum(1) <= 0)
    weights = weights + sparse.csr_array(
        (np.ones(len(bare)), (bare, 0 * bare + target.skeleton.roles["Hips"])), weights.shape
    )
    return replace(
        scene,
        mesh=replace(mesh, vertices=space(mesh.vertices)),
        skeleton=replace(scene.skeleton, roles=target.skeleton.roles).moved(space),
        morphs={name: sparse.csr_array(offsets @ space.matrix()[:3, :3].T) for name, offsets in scene.morphs.items()},
        weights=(sparse.diags_array(1 / weights.sum(1)) @ weights).tocsr(),
    )


def _solid(mesh: Mesh) -> Array:
    """(F,) true for the triangles that cannot be seen through."""
    opaque = np.array([material.opaque for material in mesh.materials] or [True])[mesh.slots[mesh.fans[1]]]
    return opaque if mesh.colours is None else opaque & (mesh.colours[mesh.faces, 3:] >= 1).all((1, 2))


def _hidden(scene: Scene, layers: list[_Layer], target: Avatar) -> Array:
    """(F,) over the scene's triangles, seen in the pose that the cloth was fitted in. Props are never hidden."""
    assert scene.skeleton and scene.weights is not None
    mesh, standard = mesh_of(scene), target.skeleton.standard()
    cloth, hidden = merge([(layer.name, layer.mesh) for layer in layers]), np.zeros(len(mesh.faces), bool)
    body = np.ones(len(hidden), bool) if scene.props is None else ~scene.props[mesh.faces[:, 0]]
    if not (covering := cloth.faces[_solid(cloth)]).size or not body.any():
        return hidden
    moves = target.skeleton.transforms @ np.linalg.pinv(scene.skeleton.transforms)
    points = standard(skin(mesh.vertices, scene.weights, moves))
    head = scene.weights @ np.isin(target.skeleton.owners(), [ROLES.index("Head"), ROLES.index("HeadTop")]) > 0.5
    hidden[body] = covered(
        points, mesh.faces[body], head, Surface(standard(cloth.vertices), covering), _solid(mesh)[body]
    )
    return hidden
