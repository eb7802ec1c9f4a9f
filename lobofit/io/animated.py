"""Avatars with their own animation: a clip of their file, or a point cache of their vertices."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from math import isfinite
from pathlib import Path
from typing import Any

from lobofit.autorig.estimate import ESTIMATED
from lobofit.backend.arrays import Array
from lobofit.constants.animation import BodyCache
from lobofit.errors import InputError, reading
from lobofit.io.avatars import load_avatar
from lobofit.io.axes import heading, nearest_axis
from lobofit.io.bind_pose import bound_up, in_bind_pose
from lobofit.io.body_caches import body_frames, in_cache_space, rest_from_frames, size_ratio
from lobofit.io.caches import has_frames, mesh_file, read_frames
from lobofit.io.formats import format_of
from lobofit.io.scenes import read_scene, select_clip
from lobofit.model.avatar import Avatar
from lobofit.model.motion import Motion, baked
from lobofit.model.scene import Scene
from lobofit.model.space import Placement
from lobofit.prepare.sequence import motion_from_joints
from lobofit.prepare.timing import at_whole_frames
from lobofit.rig.animated import AnimatedAvatar
from lobofit.rig.tracking import BoneTracker


def load_animated_avatar(
    path: str | Path,
    clip: str | None = None,
    *,
    cache: str | Path | None = None,
    joint_cache: str | Path | None = None,
    fps: float | None = None,
    as_saved: bool = False,
    **options: Any,
) -> AnimatedAvatar:
    """Read a body with a `clip` of its own file, or with a point `cache`. `options` are those of `load_avatar`.

    With neither, the file must have just one clip, or be a cache that has faces. A cache's bones' motion is found
    from its vertices, unless a `joint_cache` has its joints' positions.
    `fps` is the rate at which a clip is sampled, or that of a cache's frames. It defaults to what the file says.
    Its rest pose is the one that its skin was bound in, or with `as_saved` the one that `load_avatar` gives.
    """
    if fps is not None and not (isfinite(fps) and fps > 0):
        raise InputError(f"fps: {fps} must be above zero", named=True)
    file = mesh_file(Path(path))
    if format_of(file).read_frames and not format_of(file).read:
        raise InputError(f"{file}: it has no faces. Give it as `cache`, with the body at rest as `mesh`.", named=True)
    allow_outside = options.get("allow_outside", False)
    scene = read_scene(file, allow_outside, options.get("betas", ()))
    scene = replace(scene, bind_pose=None) if as_saved else scene
    if cache is None and clip is None and not scene.clips and has_frames(Path(path), allow_outside):
        cache = path
    if cache is None:
        return _with_clip(file, scene, clip, fps, options)
    if clip is not None and fps is None:
        with reading(file):
            fps = select_clip(scene, clip).fps
    return _with_cache(file, scene, Path(cache), joint_cache, fps, options)


def in_world(avatar: Avatar) -> Avatar:
    """The avatar facing as it does in its file. Loading turns it to face +Z, which would turn its whole shot."""
    turn = heading(avatar.placement)
    placement = replace(avatar.placement, rotation=avatar.placement.rotation @ turn.rotation.T)
    return replace(avatar.moved(turn), placement=placement)


def _rest(file: Path, scene: Scene, options: dict[str, Any]) -> Avatar:
    rest = load_avatar(file, scene=scene, **options)
    if scene.bind_pose is None or not _has_own_rig(rest, scene, options):
        return in_world(rest)
    declared = f"+{scene.up}"
    was_saved_lying = (
        bound_up(rest.skeleton, scene.bind_pose) == declared != nearest_axis(rest.placement.rotation[:, 1])
    )
    if was_saved_lying and not options.get("up"):
        upright: dict[str, Any] = options | {"up": declared}
        rest = load_avatar(file, scene=scene, **upright)
    return in_bind_pose(in_world(rest), scene.bind_pose)


def _with_clip(
    file: Path, scene: Scene, name: str | None, fps: float | None, options: dict[str, Any]
) -> AnimatedAvatar:
    with reading(file):
        clip = select_clip(scene, name) if scene.clips else None
        if clip is None or clip.points is None:
            raise InputError("it has no clip that moves a mesh. Export it with one, or give its vertices' `cache`.")
    rest = _rest(file, scene, options)
    rate = fps or clip.fps
    file_points = clip.points
    from_file = rest.placement.inverse()

    @lru_cache(2)
    def points(frame: int) -> Array:
        return from_file(file_points(frame / rate)[rest.kept])

    scale = size_ratio(rest, points(0))
    if clip.skeletal and _has_own_rig(rest, scene, options):
        motion = Motion(rest.skeleton, clip, from_file, rate)
    else:
        motion = _tracked(rest, points, scale, clip.frames(rate), rate, clip.start)
    return AnimatedAvatar(rest, motion, points, str(file), scale)


def _has_own_rig(rest: Avatar, scene: Scene, options: dict[str, Any]) -> bool:
    """Whether the avatar's skeleton is the one that its file's clips move."""
    is_another = ESTIMATED in rest.notes or options.get("joints")
    return not is_another and scene.skeleton is not None and scene.skeleton.names == rest.skeleton.names


def _with_cache(
    file: Path, scene: Scene, path: Path, joints: str | Path | None, fps: float | None, options: dict[str, Any]
) -> AnimatedAvatar:
    is_own_mesh = mesh_file(path).resolve() == file.resolve()
    rest = in_world(rest_from_frames(file, scene, path, options)) if is_own_mesh else _rest(file, scene, options)
    samples = body_frames(rest, scene, path, options.get("allow_outside", False))
    cache = at_whole_frames(samples)
    rest = in_cache_space(rest, cache, path, infer_up=not options.get("up"))
    known_rate = fps or cache.timeline_fps
    rate = known_rate or BodyCache.DEFAULT_FPS
    start = (cache.numbered_from + (0 if cache.times is None else cache.times[0])) / rate
    from_file = rest.placement.inverse()

    @lru_cache(2)
    def points(frame: int) -> Array:
        return from_file(cache.read(frame))

    scale = size_ratio(rest, points(0))
    if joints is None:
        motion = _tracked(rest, points, scale, cache.count, rate, start)
    else:
        positions = read_frames(Path(joints), len(rest.skeleton.names), mesh=f"the skeleton of {file}")
        if positions.count != samples.count:
            cause = f"it has {samples.count} frames, and {joints} has {positions.count}"
            raise InputError(f"{path}: {cause}. Export both over the same frames.", named=True)
        motion = motion_from_joints(rest, at_whole_frames(replace(positions, times=samples.times)), rate, start)
    return AnimatedAvatar(rest, motion, points, str(path), scale, cache, bool(known_rate))


def _tracked(
    rest: Avatar, points: Callable[[int], Array], scale: float, count: int, fps: float, start: float
) -> Motion:
    """The motion that the vertices show. It starts at `start` seconds."""
    tracker = BoneTracker(rest, scale)
    clip = baked(count, fps, lambda frame: tracker.pose(points(frame)).transforms)
    return Motion(rest.skeleton, replace(clip, start=start), Placement(), fps)
