"""From config entries to loaded avatars, layers, caches and motion. Each process keeps the last few. No torch here."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, wraps
from pathlib import Path
from typing import Any, TypeVar

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, reading
from lobofit.io.alterations import alter
from lobofit.io.animated import in_world, load_animated_avatar
from lobofit.io.avatars import load_avatar, load_motion
from lobofit.io.caches import read_frames
from lobofit.io.colliders import with_collider
from lobofit.io.garments import load_garment, place_garment, read_garment_scene
from lobofit.io.scenes import mesh_of
from lobofit.io.subdivision import subdivide_layers
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.motion import Motion
from lobofit.model.scene import Frames, Scene
from lobofit.prepare.body import Body, body_of
from lobofit.prepare.sequence import AnimatedSource, CachedSequence, check_length
from lobofit.prepare.timing import first_number, resample_caches
from lobofit.rig.animated import AnimatedAvatar
from pipeline.config.schema import Altered, AvatarConfig, GarmentConfig, LayerConfig, PoseConfig, Reading, options
from pipeline.planning.files import unchanged
from pipeline.planning.inputs import Input, local
from pipeline.planning.timelines import Timeline, chosen_timeline
from pipeline.planning.transient import raise_if_passing

T = TypeVar("T")


def remembered(size: int) -> Callable[[Callable[[Input[Any]], T]], Callable[[Input[Any]], T]]:
    """A bounded cache of what follows from an input's bytes, as the driver hashed them.

    It also remembers bad input, so that one bad file fails its many rows quickly; but never a read that failed.
    """

    def decorate(function: Callable[[Input[Any]], T]) -> Callable[[Input[Any]], T]:
        @lru_cache(size)
        def outcome(given: Input[Any]) -> T | InputError:
            with unchanged(given.files):
                try:
                    return function(given)
                except InputError as error:
                    raise_if_passing(error)
                    if error.os_error:
                        raise
                    return InputError(str(error), named=True)

        @wraps(function)
        def call(given: Input[Any]) -> T:
            if isinstance(found := outcome(given), InputError):
                raise InputError(str(found), named=True)
            return found

        return call

    return decorate


def read_avatar(entry: AvatarConfig) -> Avatar:
    if entry.mesh is None:
        from lobofit.io.population import sample_body

        return sample_body(entry.phenotype)
    return load_avatar(entry.mesh, **avatar_options(entry))


def _with_colliders(avatar: Avatar, entry: AvatarConfig) -> Avatar:
    for own in entry.colliders:
        avatar = with_collider(avatar, str(own.mesh), units=own.units, up=own.up, allow_outside=own.allow_outside)
    return avatar


def avatar_options(entry: AvatarConfig) -> dict[str, Any]:
    return options(entry, Reading) | {name: getattr(entry, name) for name in ("bones", "joints", "weights", "betas")}


def read_garments(paths: Sequence[str], source: Avatar | Sequence[Avatar], entry: Altered) -> list[Garment]:
    """The layers of one outfit, all read and altered alike. `source` is that of all, or a list with each one's."""
    sources = source if isinstance(source, Sequence) else [source] * len(paths)
    layers = [read_coarse_layer(path, own, entry) for path, own in zip(paths, sources, strict=True)]
    return subdivide_layers(layers, entry.subdivide)


def read_coarse_layer(path: str, source: Avatar, entry: Altered) -> Garment:
    return _altered(load_garment(path, source, **options(entry, Reading)), entry)


def _altered(garment: Garment, entry: Altered) -> Garment:
    rigid = entry.rigid_file or entry.rigid or None
    return alter(garment, ease=entry.ease, length=entry.length, rigid=rigid, sewn=entry.sewn)


@remembered(8)
def avatar(given: Input[AvatarConfig]) -> Body:
    """At rest."""
    if given.entry.animated:
        return body_of(animated(given).rest)
    entry, _staged = local(given)
    return body_of(_with_colliders(read_avatar(entry), entry))


def animated(given: Input[AvatarConfig]) -> AnimatedAvatar:
    """Its frames are read on demand, so take them under `unchanged`."""
    return _animated(given)[0]


@remembered(4)
def _animated(given: Input[AvatarConfig]) -> tuple[AnimatedAvatar, object]:
    """With what keeps its downloaded files."""
    entry, staged = local(given)
    own = load_animated_avatar(str(entry.mesh), entry.clip, cache=entry.cache, fps=entry.fps, **avatar_options(entry))
    return replace(own, rest=_with_colliders(own.rest, entry)), staged


@remembered(4096)
def avatar_timeline(given: Input[AvatarConfig]) -> Timeline:
    own = animated(given)
    file = str(given.entry.cache or given.entry.mesh)
    return chosen_timeline(file, len(own), given.entry.frames, own.start, own.fps, own.timed)


@remembered(16)
def motion(given: Input[PoseConfig]) -> Motion:
    entry, _staged = local(given)
    return load_motion(str(entry.motion), entry.clip, fps=entry.fps, bones=entry.bones, up=entry.up)


def read_sequence(entry: GarmentConfig) -> tuple[CachedSequence, list[Garment], Body]:
    """An entry's caches, with its layers and their source in the first frame."""
    scenes, performance, caches, _ = _timed(entry)
    worn = body_of(performance.avatar(first := max(0, -performance.offset)))
    layers = [
        _worn_layer(layer, scene, cache.read(first), worn.avatar)
        if scene and cache
        else read_coarse_layer(str(layer.mesh), performance.rest.avatar, layer)
        for layer, scene, cache in zip(entry.layers, scenes, caches, strict=True)
    ]
    cached = CachedSequence(performance, _subdivided(layers, entry), caches)
    garments = [replace(g, vertices=v) for g, v in zip(cached.garments, cached.vertices(first), strict=True)]
    return cached, garments, worn


def _subdivided(garments: list[Garment], entry: GarmentConfig) -> list[Garment]:
    """Layers with a cache are in another pose than those without, so each kind is refined apart."""
    refined: dict[int, Garment] = {}
    for is_cached in (False, True):
        chosen = [k for k, layer in enumerate(entry.layers) if bool(layer.cache) == is_cached]
        layers = subdivide_layers([garments[k] for k in chosen], [entry.layers[k].subdivide for k in chosen])
        refined.update(zip(chosen, layers, strict=True))
    return [refined[k] for k in range(len(garments))]


def _animated_source(entry: GarmentConfig, fps: float | None) -> AnimatedAvatar:
    """At rest it is as it was saved, since a layer with no cache was made for that pose."""
    rig = entry.source
    assert rig
    if entry.source_cache:
        rig = replace(rig, allow_outside=rig.allow_outside or entry.allow_outside)
        caches: dict[str, Any] = {"cache": entry.source_cache, "joint_cache": entry.source_joints}
        return load_animated_avatar(str(rig.mesh), fps=fps, as_saved=True, **caches, **avatar_options(rig))
    if entry.motion in (None, rig.mesh):
        return load_animated_avatar(str(rig.mesh), entry.clip, fps=fps, as_saved=True, **avatar_options(rig))
    avatar = in_world(read_avatar(rig))
    clip = load_motion(str(entry.motion), entry.clip, fps=fps, bones=rig.bones, up=rig.up, units=rig.units)
    if clip.rest.names != avatar.skeleton.names:
        raise InputError(
            f"{entry.motion}: its joints are not those of {rig.mesh}. Export the clip with the source.", True
        )
    own = replace(clip, from_file=avatar.placement.inverse(), rest=avatar.skeleton)
    return AnimatedAvatar(avatar, own, name=str(entry.motion))


def _timed(entry: GarmentConfig) -> tuple[list[Scene | None], AnimatedSource, list[Frames | None], Timeline]:
    """For each layer with a cache, its mesh; the source's motion; the caches on its frames; and their timeline."""
    scenes, found = zip(*(_cached_layer(layer) if layer.cache else (None, None) for layer in entry.layers), strict=True)
    source = _animated_source(entry, entry.fps)
    if not source.timed and (rates := [cache.timeline_fps for cache in found if cache and cache.timeline_fps]):
        source = _animated_source(entry, rates[0])
    performance, caches = resample_caches(AnimatedSource(source), found, entry.frame_offset)
    start = first_number(performance, found if entry.frame_offset is None else ())
    timelines = []
    for layer, cache in zip(entry.layers, caches, strict=True):
        if cache:
            timelines.append(_timeline(entry, str(layer.cache), cache, performance, start))
    return list(scenes), performance, caches, max(timelines, key=lambda timeline: timeline.count)


def _timeline(entry: GarmentConfig, file: str, cache: Frames, performance: AnimatedSource, start: int) -> Timeline:
    source = performance.animated
    if entry.frames:
        timeline = chosen_timeline(file, cache.count, entry.frames, start, source.fps, source.timed)
    else:  # with a negative offset, the cache's first frames come before the motion does
        frames = range(max(0, -performance.offset), cache.count)
        timeline = Timeline(file, cache.count, frames, start, source.fps, timed=source.timed)
    is_chosen = entry.frames or performance.offset < 0 or entry.frame_offset is not None
    check_length(file, cache.count, performance, timeline.frames if is_chosen else None)
    return timeline


def _cached_layer(layer: LayerConfig) -> tuple[Scene, Frames]:
    with reading(str(layer.mesh)):
        mesh = mesh_of(scene := read_garment_scene(str(layer.mesh), layer.allow_outside))
    return scene, read_frames(Path(str(layer.cache)), len(mesh.vertices), layer.allow_outside, str(layer.mesh))


def _worn_layer(layer: LayerConfig, scene: Scene, vertices: Array, worn: Avatar) -> Garment:
    """With a cache, the mesh gives only faces and materials: it may have been saved in any pose."""
    scene = replace(scene, mesh=replace(mesh_of(scene), vertices=vertices))
    garment = place_garment(scene, str(layer.cache), worn, **options(layer, Reading, leave=("allow_outside",)))
    return _altered(replace(garment, name=str(layer.mesh), source=worn), layer)


@remembered(4)
def sequence_timeline(given: Input[GarmentConfig]) -> Timeline:
    entry, _staged = local(given)
    return _timed(entry)[-1]
