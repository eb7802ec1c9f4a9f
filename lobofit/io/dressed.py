"""Writing a dressed character for a game engine: the target's file, with refitted garments skinned to its rig."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from stat import S_ISREG
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, apply
from lobofit.collision.surface import Surface
from lobofit.errors import InputError, listed, parsing, reading
from lobofit.io.files import file_mode, write_atomically
from lobofit.io.formats import format_of
from lobofit.io.gltf import dress
from lobofit.io.gltf.builder import ARRAY_BUFFER, Builder
from lobofit.io.gltf.document import Document
from lobofit.io.gltf.drivers import drive_with_body
from lobofit.io.gltf.morphs import morphed_scene
from lobofit.io.gltf.nodes import read_skeleton
from lobofit.io.gltf.read import read_parts
from lobofit.io.gltf.write import (
    add_clip,
    add_mesh,
    add_morphs,
    add_skeleton,
    add_skin,
    all_influences,
    four_influences,
)
from lobofit.io.results import LossWarning, checked_vertices, lost_in, protect, skin_weights
from lobofit.io.scenes import mesh_of, read_scene
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.garment import Garment
from lobofit.model.motion import Motion
from lobofit.model.roles import ROLES
from lobofit.model.scene import Mesh, Morphs, Scene, mapped_morphs, merge
from lobofit.prepare.body import body_of
from lobofit.prepare.coverage import covered
from lobofit.prepare.morphs import carried_morphs, following_morphs
from lobofit.rig.posing import skin

_ANY_GLB = "dressed.glb"  # for `lost_in`, which takes the format from a file name
_HEAD_ROLES = [ROLES.index("Head"), ROLES.index("HeadTop")]


class Dressed(NamedTuple):
    content: bytes  # the GLB or VRM file
    notes: list[str]  # messages for the user about what could not be written


class _Layer(NamedTuple):
    """A refitted garment."""

    name: str
    mesh: Mesh  # in metres, with Y up
    weights: Array  # (V, J) skin weights for the target's joints
    morphs: Morphs  # in metres, with Y up
    followed: tuple[str, ...] = ()  # the names of those that follow the body's


def dressed_suffix(target: str | Path) -> str:
    """The default extension for this target's dressed file."""
    return ".vrm" if Path(target).suffix.lower() == ".vrm" else ".glb"


def check_dressed_name(name: str | Path, target: str | Path) -> None:
    """Raise an `InputError` if the dressed target cannot have this extension. Call it before solving, to fail early."""
    if Path(name).suffix.lower() not in (".glb", dressed_suffix(target)):
        raise InputError(
            f"{name}: a dressed target is a GLB, or a VRM if it came as one. Change the extension.", named=True
        )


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
    """Write `target`'s file as GLB or VRM, with each garment added at its (V, 3) refitted vertices.

    `weights` has (V, J) skin weights for each layer, as from `fit_weights`. By default they are transferred from the
    body. `hide_covered` removes the body's faces that the cloth hides. `allow_outside` is as it was for `load_avatar`.
    """
    path = Path(path)
    check_dressed_name(path, target.name)
    protect(path, [*(("the garment", garment.name) for garment in garments), ("the target", target.name)])
    vertices = checked_vertices(garments, vertices)
    content, notes = encode_dressed(garments, vertices, target, hide_covered, allow_outside, weights)
    with reading(path):
        write_atomically(path, content)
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
    """Build the file that `save_dressed` writes. The target may be in any pose.

    The target's file is read again, so it must still be at `target.name`. A glTF or VRM is extended with the garments,
    and any other target is converted to a new GLB.
    """
    if weights is not None and len(weights) != len(garments):
        raise InputError(f"weights: give a list with one array for each of the {len(garments)} layers", named=True)
    layers = []
    for k, (garment, points) in enumerate(zip(garments, vertices, strict=True)):
        mesh = replace(garment.mesh.checked(), vertices=points)
        layer_weights = skin_weights(garment, points, target, None if weights is None else weights[k])
        morphs = carried_morphs(garment, points, body_of(target))
        layers.append(_Layer(Path(garment.name).stem, mesh, layer_weights, morphs))
    losses = [note for garment in garments if (note := lost_in(_ANY_GLB, garment))]
    path = Path(target.name)
    from_file = S_ISREG(file_mode(target.name))
    with reading(path):
        if from_file and format_of(path).name == "glTF":
            with parsing(path):
                document = Document(path, allow_outside)
                skeleton = read_skeleton(document)
            if skeleton.names == target.skeleton.names:
                content = _extend_gltf(document, skeleton, layers, target, hide_covered)
                return Dressed(content, [*losses, *dict.fromkeys(document.notes)])
        scene = read_scene(path, allow_outside) if from_file else Scene()
        content, notes = _convert_to_glb(scene, layers, target, hide_covered)
        return Dressed(content, [*losses, *notes])


def _extend_gltf(
    document: Document, skeleton: Skeleton, layers: list[_Layer], target: Avatar, hide_covered: bool
) -> bytes:
    """Add the layers to a copy of the target's glTF document, in that file's units and axes."""
    fitted_pose = target.skeleton.moved(target.placement).transforms
    with parsing(target.name):  # copying reads parts of the file that loading the avatar did not
        parts = list(read_parts(document, skeleton))
        scene = morphed_scene(document, skeleton, parts)
        glb = dress.copy_document(document)
    scene = _to_metres(scene, target)
    layers, notes = _following_body(scene, layers, target)
    document.notes += notes
    with parsing(target.name):
        for layer in layers:
            mesh = replace(layer.mesh, vertices=target.placement(layer.mesh.vertices))
            morphs = mapped_morphs(layer.morphs, target.placement.matrix())
            node = dress.add_garment(glb, document, layer.name, mesh, layer.weights, fitted_pose, morphs)
            if layer.followed:
                drive_with_body(glb, document, node, layer.followed)
    if hide_covered:
        dress.remove_faces(glb, document, parts, _hidden_faces(scene, layers, target))
    return glb.finish()


def _convert_to_glb(scene: Scene, layers: list[_Layer], target: Avatar, hide_covered: bool) -> Dressed:
    """Write the target and the layers as a new GLB, in metres with Y up, with its blend shapes and its clips baked."""
    scene, notes = _body_scene(scene, target)
    mesh = mesh_of(scene)
    skeleton = scene.skeleton
    assert skeleton and scene.weights is not None
    if loss := lost_in(_ANY_GLB, Garment(mesh.vertices, mesh.faces, scene=Scene(mesh))):
        notes.append(loss)
    if scene.morphs and scene.clips:
        notes.append("its clips keep only the joints' motion: any animation of its morph targets is left out")
    layers, renamings = _following_body(scene, layers, target)
    notes += renamings
    glb = Builder()
    joints = range(len(skeleton.names))
    body_skin = add_skin(glb, joints, add_skeleton(glb, skeleton))
    visible = mesh.sizes > 0
    if hide_covered:  # a polygon stays if any of its triangles is visible
        visible = np.bincount(mesh.fans[1], ~_hidden_faces(scene, layers, target), len(mesh.sizes)) > 0
    if visible.any():
        mesh, visible_ids = mesh.only(visible)
        influences = all_influences(scene.weights[visible_ids])
        node, vertex_ids = add_mesh(glb, Path(target.name).stem, mesh, body_skin, influences)
        morph_targets = {
            name: {"POSITION": glb.add_accessor(offsets[visible_ids[vertex_ids]].toarray(), target=ARRAY_BUFFER)}
            for name, offsets in scene.morphs.items()
        }
        if morph_targets:
            add_morphs(glb, node, morph_targets)
    # Cloth that was fitted in another pose than the file's needs a skin that is bound in that pose.
    same_pose = np.allclose(skeleton.transforms, target.skeleton.transforms)
    cloth_skin = body_skin if same_pose else add_skin(glb, joints, target.skeleton.transforms)
    for layer in layers:
        add_mesh(glb, layer.name, layer.mesh, cloth_skin, four_influences(layer.weights), layer.morphs)
    for name, read_clip in scene.clips.items():
        clip = read_clip()
        motion = Motion(skeleton, clip, target.placement.inverse(), clip.fps)
        poses = np.array([motion.at(frame).transforms for frame in range(len(motion))])
        add_clip(glb, name, np.arange(len(poses)) / clip.fps, poses, skeleton.parents)
    return Dressed(glb.finish(), notes)


def _body_scene(scene: Scene, target: Avatar) -> tuple[Scene, list[str]]:
    """The skinned body to write, in metres with Y up, and notes for the user. `scene` is the target's file, as read.

    The file is used whole if it has the target's rig and skin weights, unless it is a body model, whose shape depends
    on its betas. Otherwise the target's geometry is used, with the file's materials and UVs if the vertices match.
    """
    notes = list(scene.notes)
    same_rig = scene.skeleton and scene.skeleton.names == target.skeleton.names
    if scene.mesh and same_rig and scene.weights is not None and not format_of(target.name).read_shaped:
        return _to_metres(scene, target), notes
    for kind, names in {"morph targets": scene.morphs, "clips": scene.clips}.items():
        if names:
            notes.append(f"its {kind} are left out ({listed(list(names))}), since it has another rig than its file's")
    mesh = scene.mesh
    if mesh:
        mesh, _ = mesh.only(np.ones(len(mesh.sizes), bool))  # drops the vertices that no polygon uses
    if not mesh or len(mesh.vertices) != len(target.vertices):
        if mesh and mesh.uv_sets:
            notes.append("its materials and UVs are left out, since some of its parts were")
        mesh = Mesh.of(target.vertices, target.faces)
    return Scene(replace(mesh, vertices=target.vertices), target.skeleton, target.weights), notes


def _to_metres(scene: Scene, target: Avatar) -> Scene:
    """The target's file in metres with Y up, with its roles and normalised weights. Unweighted vertices follow Hips."""
    assert scene.skeleton and scene.weights is not None
    from_file = target.placement.inverse()
    linear = from_file.matrix()[:3, :3]
    mesh = mesh_of(scene)
    unweighted = np.flatnonzero(scene.weights.sum(1) <= 0)
    hips = np.full(len(unweighted), target.skeleton.roles["Hips"])
    weights = scene.weights + sparse.csr_array((np.ones(len(unweighted)), (unweighted, hips)), scene.weights.shape)
    return replace(
        scene,
        mesh=replace(mesh, vertices=from_file(mesh.vertices)),
        skeleton=replace(scene.skeleton, roles=target.skeleton.roles).moved(from_file),
        morphs={name: sparse.csr_array(offsets @ linear.T) for name, offsets in scene.morphs.items()},
        weights=(sparse.diags_array(1 / weights.sum(1)) @ weights).tocsr(),
    )


def _to_fitted_pose(scene: Scene, target: Avatar) -> Array:
    """(J, 4, 4) skinning matrices from the pose of the target's file to the pose that the cloth was fitted in."""
    assert scene.skeleton
    return target.skeleton.transforms @ np.linalg.pinv(scene.skeleton.transforms)


def _following_body(scene: Scene, layers: list[_Layer], target: Avatar) -> tuple[list[_Layer], list[str]]:
    """The layers with morph targets that follow those of `scene`, the target's file in metres; and any notes."""
    if not scene.morphs:
        return layers, []
    assert scene.weights is not None
    moves = _to_fitted_pose(scene, target)
    # The target may be only some of its file's parts.
    file_ids = cKDTree(skin(mesh_of(scene).vertices, scene.weights, moves)).query(target.vertices)[1]
    linear = (scene.weights[file_ids] @ moves[:, :3, :3].reshape(-1, 9)).reshape(-1, 3, 3)
    offsets = {name: sparse.csr_array(apply(linear, rows[file_ids].toarray())) for name, rows in scene.morphs.items()}
    cloth = [(layer.mesh.vertices, layer.mesh.faces) for layer in layers]
    following = following_morphs(cloth, body_of(target), offsets, scene.morph_weights)
    morphed = []
    notes = []
    for layer, followed in zip(layers, following, strict=True):
        morphs = dict(followed)
        for name, morph in layer.morphs.items():
            own_name = name
            while own_name in morphs:
                own_name += ".own"
            if own_name != name:
                notes.append(f"{layer.name}'s morph target {name} follows the body's, and its own is now {own_name}")
            morphs[own_name] = morph
        morphed.append(layer._replace(morphs=morphs, followed=tuple(followed)))
    return morphed, notes


def _opaque_faces(mesh: Mesh) -> Array:
    """(F,) true for the triangles whose material and vertex colours are both opaque."""
    opaque = np.array([material.opaque for material in mesh.materials] or [True])[mesh.slots[mesh.fans[1]]]
    return opaque if mesh.colours is None else opaque & (mesh.colours[mesh.faces, 3:] >= 1).all((1, 2))


def _hidden_faces(scene: Scene, layers: list[_Layer], target: Avatar) -> Array:
    """(F,) true for the scene's triangles that opaque cloth hides in the pose of the fit. Props are never hidden."""
    assert scene.skeleton and scene.weights is not None
    mesh = mesh_of(scene)
    cloth = merge([(layer.name, layer.mesh) for layer in layers])
    occluding_faces = cloth.faces[_opaque_faces(cloth)]
    hidden = np.zeros(len(mesh.faces), bool)
    is_body = np.ones(len(hidden), bool) if scene.props is None else ~scene.props[mesh.faces[:, 0]]
    if not occluding_faces.size or not is_body.any():
        return hidden
    to_standard = target.skeleton.standard()
    posed = to_standard(skin(mesh.vertices, scene.weights, _to_fitted_pose(scene, target)))
    is_head = scene.weights @ np.isin(target.skeleton.owners(), _HEAD_ROLES) > 0.5
    occluder = Surface(to_standard(cloth.vertices), occluding_faces)
    hidden[is_body] = covered(posed, mesh.faces[is_body], is_head, occluder, _opaque_faces(mesh)[is_body])
    return hidden
