"""From config entries to loaded avatars, layers, caches and motion. Each process keeps the last few. No torch here."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, wraps
from pathlib import Path
from typing import Any, TypeVar

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, reading
from lobofit.io.alterations import alter
from lobofit.io.avatars import load_avatar, load_motion
from lobofit.io.caches import read_frames
from lobofit.io.garments import load_garment, place_garment, read_garment_scene
from lobofit.io.scenes import mesh_of
from lobofit.io.subdivision import subdivide_layers
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.motion import Motion
from lobofit.model.scene import Frames, Scene
from lobofit.prepare.body import Body, body_of
from lobofit.prepare.sequence import AnimatedSource, CachedSequence, check_length, motion_from_joints
from lobofit.prepare.timing import resample_caches
from pipeline.config.checks import frame_range
from pipeline.config.schema import Altered, AvatarConfig, GarmentConfig, LayerConfig, PoseConfig, Reading, options
from pipeline.planning.files import unchanged
from pipeline.planning.inputs import Input, local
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
    rigging = {name: getattr(entry, name) for name in ("bones", "joints", "weights", "betas")}
    return load_avatar(entry.mesh, **options(entry, Reading), **rigging)


def read_garments(paths: Sequence[str], source: Avatar, entry: Altered) -> list[Garment]:
    """The layers of one outfit, all read and altered alike."""
    return subdivide_layers([read_coarse_layer(path, source, entry) for path in paths], entry.subdivide)


def read_coarse_layer(path: str, source: Avatar, entry: Altered) -> Garment:
    return _altered(load_garment(path, source, **options(entry, Reading)), entry)


def _altered(garment: Garment, entry: Altered) -> Garment:
    rigid = entry.rigid_file or entry.rigid or None
    return alter(garment, ease=entry.ease, length=entry.length, rigid=rigid, sewn=entry.sewn)


@remembered(4)
def avatar(given: Input[AvatarConfig]) -> Body:
    entry, _staged = local(given)
    return body_of(read_avatar(entry))


@remembered(4)
def motion(given: Input[PoseConfig]) -> Motion:
    entry, _staged = local(given)
    return load_motion(str(entry.motion), entry.clip, fps=entry.fps, bones=entry.bones, up=entry.up)


def read_sequence(entry: GarmentConfig, rest: Body) -> tuple[CachedSequence, list[Garment], Body]:
    """An entry's caches, with its layers and their source in the first frame."""
    scenes, performance, caches = _timed(entry, rest)
    worn = body_of(performance.avatar(first := max(0, -performance.offset)))
    layers = [
        _worn_layer(layer, scene, cache.read(first), worn.avatar)
        if scene and cache
        else read_coarse_layer(str(layer.mesh), rest.avatar, layer)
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


def _performance(entry: GarmentConfig, source: Body) -> AnimatedSource:
    rig, avatar = entry.source, source.avatar
    assert rig
    if entry.source_cache and entry.source_joints:
        meshes = read_frames(Path(entry.source_cache), len(avatar.vertices), entry.allow_outside)
        joints = read_frames(Path(entry.source_joints), len(avatar.skeleton.names))
        check_length(
            entry.source_cache,
            meshes.count,
            joints.count,
            0,
            range(joints.count) if meshes.count == joints.count else None,
        )
        return AnimatedSource(source, motion_from_joints(avatar, joints, entry.fps or meshes.fps or 30), meshes=meshes)
    clip = load_motion(
        entry.motion or str(rig.mesh), entry.clip, fps=entry.fps, bones=rig.bones, up=rig.up, units=rig.units
    )
    if clip.rest.names != avatar.skeleton.names:
        raise InputError(
            f"{entry.motion}: its joints are not those of {rig.mesh}. Export the clip with the source.", True
        )
    return AnimatedSource(source, replace(clip, from_file=avatar.placement.inverse(), rest=avatar.skeleton))


def _timed(entry: GarmentConfig, source: Body) -> tuple[list[Scene | None], AnimatedSource, list[Frames | None]]:
    """The source's motion; and for each layer with a cache, its mesh, and the cache on that motion's frames."""
    scenes, found = zip(*(_cached_layer(layer) if layer.cache else (None, None) for layer in entry.layers), strict=True)
    performance, caches = resample_caches(_performance(entry, source), found, entry.frame_offset)
    for layer, cache in zip(entry.layers, caches, strict=True):
        if cache:
            chosen = _chosen(entry, cache.count, performance.offset)
            if chosen is not None and not chosen:
                raise InputError(
                    f"{layer.cache}: `frames` is {entry.frames}, which has none of its {cache.count}.", True
                )
            check_length(str(layer.cache), cache.count, len(performance.motion), performance.offset, chosen)
    return list(scenes), performance, caches


def _cached_layer(layer: LayerConfig) -> tuple[Scene, Frames]:
    with reading(str(layer.mesh)):
        mesh = mesh_of(scene := read_garment_scene(str(layer.mesh), layer.allow_outside))
    return scene, read_frames(Path(str(layer.cache)), len(mesh.vertices), layer.allow_outside)


def _worn_layer(layer: LayerConfig, scene: Scene, vertices: Array, worn: Avatar) -> Garment:
    """With a cache, the mesh gives only faces and materials: it may have been saved in any pose."""
    scene = replace(scene, mesh=replace(mesh_of(scene), vertices=vertices))
    garment = place_garment(scene, str(layer.cache), worn, **options(layer, Reading, leave=("allow_outside",)))
    return _altered(replace(garment, name=str(layer.mesh), source=worn), layer)


def _chosen(entry: GarmentConfig, count: int, offset: int) -> range | None:
    """With a negative offset, the cache's first frames come before the motion does."""
    if entry.frames:
        return frame_range(entry.frames, count)
    return range(max(0, -offset), count) if offset < 0 or entry.frame_offset is not None else None


@remembered(4)
def sequence_frames(given: Input[GarmentConfig]) -> range:
    entry, _staged = local(given)
    assert entry.source
    _, performance, caches = _timed(entry, body_of(read_avatar(entry.source)))
    count = max(cache.count for cache in caches if cache)
    return _chosen(entry, count, performance.offset) or range(count)
