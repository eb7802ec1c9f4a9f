"""What each file that `check` is given is: a config, a cache, a motion, an avatar or a garment."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.errors import InputError, reading
from lobofit.io.animated import load_animated_avatar
from lobofit.io.caches import has_frames, mesh_file
from lobofit.io.joints import find_rig_files
from lobofit.io.scenes import read_scene
from lobofit.model.avatar import Avatar
from lobofit.rig.names import by_name
from pipeline.config.load import is_ifgr_scene
from pipeline.config.schema import AvatarConfig, Options
from pipeline.planning.reading import avatar_options, read_avatar, read_garments

_SAME_JOINT = 0.002  # metres
_BARE = "bare"  # a mesh with no skin, which its shape makes an avatar or a garment
_OTHER_FRAMES = "its first frame cannot be rigged, so its rest pose is from the others. Give it as a config's `cache`"


def is_config(path: str) -> bool:
    return Path(path).suffix.lower() in (".yaml", ".yml") or is_ifgr_scene(Path(path))


def read_body(entry: AvatarConfig) -> Avatar:
    """An avatar. A cache whose first frame cannot be rigged has the rest pose that a run would find for it."""
    path = Path(str(entry.mesh))
    try:
        return read_avatar(replace(entry, mesh=str(mesh_file(path))))
    except InputError:
        if not has_frames(path, entry.allow_outside):
            raise
    rest = load_animated_avatar(path, cache=path, **avatar_options(entry)).rest
    return replace(rest, notes=(*rest.notes, _OTHER_FRAMES))


def kinds_of(paths: Sequence[str], sources: Sequence[str], given: Options) -> dict[str, str]:
    """`sources` are the avatars that were named as such."""
    kinds = {path: "avatar" if path in sources else _kind(path, given) for path in paths}
    is_described = (given.source, given.target) != (AvatarConfig(), AvatarConfig())
    for source in dict.fromkeys(sources):
        skinned = (path for path in paths if path not in sources and kinds[path] == "avatar")
        kinds |= {path: "garment" for path in skinned if _on_its_rig(path, replace(given.source, mesh=source))}
    bare = [path for path in paths if kinds[path] == _BARE]
    kinds |= dict.fromkeys(bare, "garment")
    for path in bare:
        worn_on = sources or [other for other in paths if kinds[other] == "avatar"][:1]
        rigs = (replace(given.source, mesh=source) for source in worn_on)
        if not why_no_body(path, given) and not any(_holds(path, rig, given) for rig in rigs):
            kinds[path] = "avatar"
    if is_described and not sources and "avatar" not in kinds.values():
        kinds |= dict.fromkeys([path for path in paths if kinds[path] == "garment"][:1], "avatar")
    return kinds


def why_no_body(path: str, given: Options) -> str | None:
    """Why a mesh with no skin cannot be an avatar, if it cannot."""
    try:
        read_body(AvatarConfig(mesh=path, allow_outside=given.allow_outside))
    except InputError as error:
        return str(error).removeprefix(f"{Path(path)}: ")
    return None


def _holds(path: str, source: AvatarConfig, given: Options) -> bool:
    """A garment that was exported with its source has a body's shape too."""
    try:
        return read_garments([path], read_avatar(source), given.garment)[0].kept is not None
    except InputError:
        return False


def roles(kinds: dict[str, str], sources: list[str], given: Options) -> tuple[list[str], AvatarConfig, AvatarConfig]:
    """The sources, their keys, and the other avatars' keys. Where no role can be mistaken, one set serves for both."""
    avatars, own, others = [path for path in kinds if kinds[path] == "avatar"], given.source, given.target
    if not sources and (len(avatars) == 1 or "garment" not in kinds.values()):
        own, others = (others if own == AvatarConfig() else own), (own if others == AvatarConfig() else others)
    return sources or avatars[:1], own, others


def _on_its_rig(path: str, source: AvatarConfig) -> bool:
    """A skinned jumpsuit spans its rig as a body does, but that rig is its source's."""
    try:
        own, other = (read_avatar(entry).skeleton for entry in (AvatarConfig(mesh=path), source))
    except InputError:
        return False
    shared = own.roles.keys() & other.roles.keys()
    return all(np.linalg.norm(own.at(role) - other.at(role)) < _SAME_JOINT for role in shared)


def _kind(path: str, given: Options) -> str:
    if is_config(path):
        return "config"
    suffix = Path(path).suffix.lower()
    if suffix in (".pc2", ".mdd") or Path(path).is_dir() or (suffix == ".npz" and has_frames(Path(path))):
        return "cache" if why_no_body(path, given) else "avatar"
    try:
        with reading(path):
            scene = read_scene(Path(path), given.allow_outside)
    except InputError:
        return "garment"  # reading it again says why
    if scene.mesh is None:
        return "motion" if scene.clips else "garment"
    skinned = scene.weights is not None and (scene.props is None or not scene.props.all())
    kind = "garment" if skinned else _BARE
    if skinned and scene.skeleton and scene.weights is not None:  # a skinned garment covers only part of its rig
        is_moved = (scene.weights.sum(0) > 0) | (not scene.weights.nnz)
        moved = scene.skeleton.joints[is_moved]
        named = [*by_name(scene.skeleton, is_moved).values()]
        reach = np.ptp(scene.skeleton.joints[named] if named else moved, axis=0)
        skinned = bool((np.ptp(scene.mesh.vertices, axis=0) > 0.85 * reach)[reach > 0.5 * reach.max()].all())
    named_as_body = Path(path).stem in ("avatar", "cage") or Path(path).with_suffix(".joints.json").is_file()
    return "avatar" if skinned or (named_as_body and find_rig_files(Path(path))[0]) else kind
