"""Avatars and motion, from files or arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lobofit.errors import InputError, reading
from lobofit.io.axes import axis, place_rig
from lobofit.io.joints import beside, read_joints, read_weights
from lobofit.io.scenes import mesh_of, named, read_scene
from lobofit.io.standing import standing_rest
from lobofit.mesh.repair import outward_faces
from lobofit.model.avatar import Avatar, Skeleton, parents_first
from lobofit.model.motion import Motion
from lobofit.model.scene import Mesh, Scene
from lobofit.model.space import affine, along_segments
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
) -> Avatar:
    """Read a rigged body. Whatever is not given is worked out; `docs/formats.md` says how."""
    path = Path(path)
    with reading(path):
        scene = read_scene(path, allow_outside, betas)
        mesh = mesh_of(scene)
        skinned = scene.weights is not None and (scene.props is None or not scene.props.all())
        if not joints and not skinned:
            joints, weights = (given or found for given, found in zip((joints, weights), beside(path), strict=True))
        if joints:
            rig = read_joints(Path(joints))
            table = read_weights(Path(weights), len(mesh.vertices), len(rig.names)) if weights else None
            scene = replace(scene, skeleton=rig, weights=table, props=None)
        elif not skinned:
            raise InputError("it has no skin. Export it with its skeleton and weights, or give a file of `joints`.")
        props = np.zeros(len(mesh.sizes), bool)
        if scene.props is not None:
            props[mesh.fans[1]] = scene.props[mesh.faces[:, 0]]
        polygons = (~props | named(mesh, include, "include")) & ~named(mesh, exclude, "exclude")
        left_out = [name for name, some in mesh.groups.items() if not polygons[some].any()]
        mesh, kept = mesh.only(polygons)
        scene = replace(scene, mesh=mesh.checked(), weights=None if scene.weights is None else scene.weights[kept])
        avatar = _assemble(scene, str(path), bones, units, up, facing)
        return replace(avatar, notes=(f"left out: {', '.join(left_out)} (see `include`)",) if left_out else ())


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
    """An avatar from a (V, 3) and (F, 3) mesh, (J,) parents, (J, 3) joints and, if there are any, (V, J) weights."""
    with reading(name):
        try:
            mesh = Mesh.of(np.array(vertices, float), np.array(faces))
            skeleton = Skeleton(tuple(names), np.array(parents, int), affine(np.eye(3), np.array(joints, float)))
            skin = None if weights is None else sparse.csr_array(weights)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"an argument is not an array of numbers of the right shape ({error}).") from error
        return _assemble(Scene(mesh.checked(), skeleton, skin, metres=1.0, up="y"), name, bones, None, None, None)


def _assemble(
    scene: Scene,
    name: str,
    bones: Mapping[str, str] | None,
    units: str | float | None,
    up: str | None,
    facing: str | None,
) -> Avatar:
    mesh, rig, weights = mesh_of(scene), scene.skeleton, scene.weights
    assert rig is not None
    count = len(rig.names)
    if rig.parents.shape != (count,) or rig.transforms.shape != (count, 4, 4) or (rig.parents >= count).any():
        raise InputError(f"its {count} joints do not each have a position and a parent among them. Mend the skeleton.")
    parents_first(rig.parents)
    if weights is not None and weights.shape != (len(mesh.vertices), len(rig.names)):
        raise InputError(
            f"it has {weights.shape} weights for {len(mesh.vertices)} vertices and {len(rig.names)} joints."
        )
    skinned = None if weights is None else weights.sum(0) > 0
    rig = recognise(rig, skinned, mesh.vertices, bones, axis(facing, "facing") if facing else None)
    to_file = place_rig(rig, (scene.metres, scene.up), units, up, facing)
    rig, vertices = rig.moved(to_file.inverse()), to_file.inverse()(mesh.vertices)
    if (
        along_segments(vertices[:: len(vertices) // 500 + 1], rig.at("Hips")[None], rig.at("Neck")[None])[1].min()
        > rig.size
    ):
        raise InputError("its joints are far from its mesh. Give both in the same units and axes.")
    faces = outward_faces(vertices, mesh.faces)
    if weights is None or not np.isfinite(weights.data).all():
        weights = heat_weights(vertices, faces, rig)
    elif (bare := weights.sum(1) <= 0).any():
        weights = weights + sparse.diags_array(bare * 1.0) @ heat_weights(vertices, faces, rig)
    return Avatar(vertices, faces, rig, (sparse.diags_array(1 / weights.sum(1)) @ weights).tocsr(), name, to_file)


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
        scene = read_scene(Path(path))
        if not scene.clips or scene.skeleton is None:
            raise InputError("it has no motion. Give a BVH or AMASS file, or a glTF, FBX or USD file with a clip.")
        # Exporters put the armature's name before a clip's.
        matching = [clip] if clip in scene.clips else [n for n in scene.clips if clip is None or clip in n.split("|")]
        if len(matching) != 1:
            asked = f"no one clip is named {clip!r}" if clip else "it has several clips"
            raise InputError(f"{asked}. Set `clip` to one of: {', '.join(scene.clips)}.")
        keys = scene.clips[str(matching[0])]()
        if not keys.timed and not fps:
            raise InputError("it does not say how many frames it has a second. Set `fps`.")
        keys = keys.played_at(fps) if fps and not keys.timed else keys
        rig, facing = scene.skeleton, None
        if scene.weights is None or scene.props is None:
            rig, up, facing = standing_rest(rig, keys, partial(recognise, bones=bones), up)
        else:
            rig = recognise(rig, scene.weights[~scene.props | scene.props.all()].sum(0) > 0, None, bones)
        from_file = place_rig(rig, (scene.metres, scene.up), units, up, facing).inverse()
        return Motion(rig.moved(from_file), keys, from_file, fps or keys.fps)
