"""Avatars and motion, from files or arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lobofit.autorig.estimate import ESTIMATED, estimate_rig
from lobofit.backend.arrays import Array
from lobofit.constants.loading import BodyAxes
from lobofit.errors import InputError, reading
from lobofit.io.axes import axes_rotation, axis, place_rig
from lobofit.io.heads import separate_head
from lobofit.io.joints import find_rig_files, read_joints, read_weights
from lobofit.io.rig_donors import holds_body, with_rig_of
from lobofit.io.scenes import mesh_of, read_scene, select_clip, select_polygons
from lobofit.io.standing import standing_rest
from lobofit.mesh.repair import outward_faces
from lobofit.model.avatar import Avatar, Skeleton, parents_first
from lobofit.model.motion import Motion
from lobofit.model.scene import Mesh, Scene
from lobofit.model.space import affine, along_segments
from lobofit.rig.hair import without_hair
from lobofit.rig.recognise import recognise
from lobofit.rig.skinning import heat_weights


def load_avatar(
    path: str | Path,
    *,
    units: str | float | None = None,
    up: str | None = None,
    facing: str | None = None,
    bones: Mapping[str, str] | None = None,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    joints: str | Path | None = None,
    weights: str | Path | None = None,
    betas: Sequence[float] = (),
    allow_outside: bool = False,
    scene: Scene | None = None,
) -> Avatar:
    """Read a body into metres with Y up. What is not given is inferred, even its rig; `docs/formats.md` says how.

    `scene` is the file's content, if it has been read already.
    """
    path = Path(path)
    with reading(path):
        scene = scene or read_scene(path, allow_outside, betas)
        mesh = mesh_of(scene)
        is_skinned = scene.weights is not None and (scene.props is None or not scene.props.all())
        if not joints and not is_skinned:
            joints, weights_beside = find_rig_files(path)
            weights = weights or (joints and weights_beside)
        has_donor = bool(joints) and holds_body(Path(str(joints)))
        if joints and not has_donor:
            skeleton = read_joints(Path(joints))
            skin = read_weights(Path(weights), len(mesh.vertices), len(skeleton.names)) if weights else None
            scene = replace(scene, skeleton=skeleton, weights=skin, props=None)
        elif joints or not is_skinned:
            if weights:
                raise InputError(
                    "`weights` needs `joints` in JSON or OBJ, to say whose they are. Give both, or no `weights`."
                )
            scene = replace(scene, skeleton=None, weights=None, props=None)
        is_prop = np.zeros(len(mesh.sizes), bool)
        if scene.props is not None:
            is_prop[mesh.fans[1]] = scene.props[mesh.faces[:, 0]]
        included = select_polygons(mesh, include, "include")
        allowed = ~select_polygons(mesh, exclude, "exclude")

        def assembled(polygons: Array, skin: sparse.csr_array | None) -> Avatar:
            part, file_indices = mesh.only(polygons)
            body = replace(scene, mesh=part.checked(), weights=None if skin is None else skin[file_indices])
            if has_donor:
                body = with_rig_of(body, Path(str(joints)), allow_outside)
            return replace(_assemble(body, str(path), bones, units, up, facing), kept=file_indices)

        polygons = (~is_prop | included) & allowed
        avatar = assembled(polygons, scene.weights)
        if head := separate_head(scene, is_prop, avatar):
            avatar = assembled(polygons := polygons | (head.polygons & allowed), head.weights)
        left_out = [name for name, members in mesh.groups.items() if not polygons[members].any()]
        if left_out:
            avatar = replace(avatar, notes=(*avatar.notes, f"left out: {', '.join(left_out)} (see `include`)"))
        body = without_hair(avatar, np.isin(mesh.only(polygons)[1], mesh.corners[included.repeat(mesh.sizes)]))
        if not include or is_prop[included].any():
            return body
        not_included = polygons & ~included
        others = [name for name, members in mesh.groups.items() if not_included[members].any()]
        if others and len(without_hair(avatar).faces) == len(body.faces):
            note = f"`include` only adds to an avatar, so it still has {', '.join(others)} (see `exclude`)"
            return replace(body, notes=(*body.notes, note))
        return body


def make_avatar(
    vertices: ArrayLike,
    faces: ArrayLike,
    names: Sequence[str],
    parents: ArrayLike,
    joints: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    bones: Mapping[str, str] | None = None,
    name: str = "avatar",
) -> Avatar:
    """An avatar from (V, 3) vertices, (F, 3) faces, (J,) names and parents, (J, 3) joints and any (V, J) weights."""
    with reading(name):
        try:
            mesh = Mesh.of(np.array(vertices, float), np.array(faces))
            skeleton = Skeleton(tuple(names), np.array(parents, int), affine(np.eye(3), np.array(joints, float)))
            skin = None if weights is None else sparse.csr_array(weights)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"an argument is not an array of numbers of the right shape ({error}).") from error
        return without_hair(_assemble(Scene(mesh.checked(), skeleton, skin, metres=1.0, up="y"), name, bones))


def rig_mesh(
    mesh: Mesh, name: str, *, units: str | float | None = None, up: str | None = None, facing: str | None = None
) -> Avatar:
    """An avatar from the bare mesh of a standing biped, in any units and axes. It keeps the mesh's vertex order.

    Its `placement` leads back to the mesh's coordinates. An `InputError` gives `name`, and why it cannot be rigged.
    """
    with reading(name):
        return without_hair(_assemble(Scene(mesh.checked()), name, None, units, up, facing))


def _assemble(
    scene: Scene,
    name: str,
    bones: Mapping[str, str] | None,
    units: str | float | None = None,
    up: str | None = None,
    facing: str | None = None,
) -> Avatar:
    """Give the joints their roles, convert to metres with Y up, orient the faces, and complete the skin weights.

    A scene with no skeleton gets an estimated one.
    """
    mesh = mesh_of(scene)
    skeleton = scene.skeleton
    weights = scene.weights
    facing_axis = axis(facing, "facing") if facing else None
    notes = (ESTIMATED,) if ESTIMATED in scene.notes else ()
    faces = None
    if skeleton is None:
        up_axis = axis(up, "up") if up else None
        if up_axis is not None:
            axes_rotation(up_axis, facing_axis)  # refuses two on one axis
        faces = outward_faces(mesh.vertices, mesh.faces)
        skeleton, weights = estimate_rig(mesh.vertices, faces, up_axis, facing_axis)
        notes = (ESTIMATED,)
    _check_rig(skeleton, weights, len(mesh.vertices))
    moves_skin = None if weights is None or not weights.nnz else weights.sum(0) > 0
    skeleton = recognise(skeleton, moves_skin, mesh.vertices, bones, facing_axis)
    to_file = place_rig(skeleton, scene.metres, scene.up, units, up, facing)
    skeleton = skeleton.moved(to_file.inverse())
    vertices = to_file.inverse()(mesh.vertices)
    probes = vertices[:: len(vertices) // BodyAxes.VERTEX_SAMPLES + 1]
    _, trunk_distances = along_segments(probes, skeleton.at("Hips")[None], skeleton.at("Neck")[None])
    if trunk_distances.min() > skeleton.size:
        raise InputError("its joints are far from its mesh. Give both in the same units and axes.")
    if faces is None:
        faces = outward_faces(vertices, mesh.faces)
    if weights is None or not np.isfinite(weights.data).all():
        weights = heat_weights(vertices, faces, skeleton)
    elif (unweighted := weights.sum(1) <= 0).any():
        weights = weights + sparse.diags_array(unweighted.astype(float)) @ heat_weights(vertices, faces, skeleton)
    weights = (sparse.diags_array(1 / weights.sum(1)) @ weights).tocsr()
    return Avatar(vertices, faces, skeleton, weights, name, to_file, notes)


def _check_rig(skeleton: Skeleton, weights: sparse.csr_array | None, vertex_count: int) -> None:
    count = len(skeleton.names)
    parents = skeleton.parents
    if parents.shape != (count,) or skeleton.transforms.shape != (count, 4, 4) or (parents >= count).any():
        raise InputError(f"its {count} joints do not each have a position and a parent among them. Mend the skeleton.")
    parents_first(parents)  # refuses a cycle
    if weights is not None and weights.shape != (vertex_count, count):
        raise InputError(f"it has {weights.shape} weights for {vertex_count} vertices and {count} joints.")


def load_motion(
    path: str | Path,
    clip: str | None = None,
    *,
    fps: float | None = None,
    bones: Mapping[str, str] | None = None,
    units: str | float | None = None,
    up: str | None = None,
) -> Motion:
    """Read a clip of a glTF, FBX or USD file, a BVH file, or an AMASS archive. `fps` defaults to its keys' rate."""
    with reading(path):
        scene = read_scene(Path(path), name=str(path))
        if not scene.clips or scene.skeleton is None:
            raise InputError("it has no motion. Give a BVH or AMASS file, or a glTF, FBX or USD file with a clip.")
        keys = select_clip(scene, clip)
        if not keys.skeletal:
            raise InputError(
                f"the clip {clip or next(iter(scene.clips))!r} moves no joint. Choose another with `clip`."
            )
        if not keys.timed:
            if not fps:
                raise InputError("it does not say how many frames it has a second. Set `fps`.")
            keys = keys.played_at(fps)
        notes = scene.notes if scene.mesh is None else ()
        if scene.up == "-y" and not up:
            notes += ("its body stands along -y, as in a camera's axes, so that is taken as up (see `up`)",)
        facing = None
        if scene.weights is None or scene.props is None:
            rest, up, facing = standing_rest(scene.skeleton, keys, partial(recognise, bones=bones), up)
        else:
            moves_skin = scene.weights[~scene.props | scene.props.all()].sum(0) > 0
            rest = recognise(scene.skeleton, moves_skin, None, bones)
        from_file = place_rig(rest, scene.metres, scene.up, units, up, facing).inverse()
        return Motion(rest.moved(from_file), keys, from_file, fps or keys.fps, notes)
