"""What can be wrong with a config whose keys, types and ranges are right."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from typing import Any

from lobofit.errors import InputError
from lobofit.io.axes import axis, metres_in
from lobofit.model.garment import alteration_faults, subdivision_faults
from lobofit.model.settings import FIT_EXCEPT, FIT_REGIONS
from manifests.storage import Place
from pipeline.config.draws import cases
from pipeline.config.outfits import MOST_OUTFITS, Combinations, owners
from pipeline.config.schema import IN_PROCESS, PART_KEYS, Altered, AvatarConfig, Config, GarmentConfig, LayerPattern

_MOST_NAMED = 20


def frame_range(text: str | None, count: int) -> range:
    """`start:stop:step` as in Python, or one frame."""
    if not (match := re.fullmatch(r"\s*(\d*)\s*(?:(:)\s*(\d*)\s*(?::\s*([1-9]\d*)?\s*)?)?", text or ":")):
        raise InputError(f"{text!r} is not start:stop:step, such as 0:600:60")
    start = int(match[1] or 0)
    return range(count)[start : int(match[3] or count) if match[2] else start + 1 : int(match[4] or 1)]


def shard_of(text: str | None) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text or "0/1")
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"{text!r} is not i/N with i from 0 to N - 1, such as 0/4")
    return int(match[1]), int(match[2])


def batch_of(text: str | int) -> int | None:
    """None for `auto`."""
    if not re.fullmatch(r"auto|0*[1-9][0-9]{0,5}", str(text).strip()):
        raise InputError(f"{text!r} is neither auto nor a whole number above zero")
    return None if str(text).strip() == "auto" else int(text)


def is_among(name: str, entries: list[str]) -> bool:
    """A pattern's or a population's name stands for all of its members."""
    return any(name == entry or name.startswith(f"{entry}/") for entry in entries)


def faults(config: Config) -> Iterator[str]:
    yield from config.faults()
    yield from (f"{key}: it is missing or empty" for key in ("out", "garments", "avatars") if not getattr(config, key))
    yield from _entry("", config)
    if (gpus := config.resources.gpus) and gpus > 1 and gpus % 1:
        yield "resources.gpus: Ray gives a fraction of one GPU, or whole ones"
    if config.executor == IN_PROCESS and config.device.startswith("cuda"):
        yield f"executor: {IN_PROCESS} solves on the CPU, so device cannot be {config.device}"
    if config.hide_covered and not config.dressed:
        yield "hide_covered: it needs dressed: true"
    if config.dressed and config.poses and all(pose.motion for pose in config.poses.values()):
        yield "dressed: only rows at rest are written so. Add the pose `rest:`"
    elif config.dressed and config.avatars and all(avatar.animated for avatar in config.avatars.values()):
        yield "dressed: only rows at rest are written so, and an animated avatar has none. Use sequence_formats"
    if config.sample and config.triples:
        yield "sample: it cannot be combined with triples"
    for name, garment in config.garments.items():
        yield from _garment(f"garments.{name}.", garment)
        yield from _unknown_avatars(f"garments.{name}.avatars", garment.avatars, config)
        yield from _unknown_avatars(f"garments.{name}.overrides", garment.overrides, config)
        yield from _overrides(f"garments.{name}.", garment)
    yield from _outfits({name: Combinations(name, garment) for name, garment in config.garments.items()})
    for name, avatar in config.avatars.items():
        yield from _avatar(f"avatars.{name}.", avatar)
        yield from _animation(f"avatars.{name}.", avatar)
        if _is_sampled(name, config):
            yield f"avatars.{name}: a population gives this name too. Rename one"
    for name, pose in config.poses.items():
        yield from _entry(f"poses.{name}.", pose)
        if not pose.motion and name != "rest":
            yield f"poses.{name}.motion: it is missing. Only the pose named rest has none"
        if pose.simulate and not pose.motion:
            yield f"poses.{name}.simulate: it needs a motion"
        if pose.loop and not pose.simulate:
            yield f"poses.{name}.loop: it needs simulate: true"
        if pose.simulate and pose.sample:
            yield f"poses.{name}.sample: a simulation's frames follow each other. Choose them with frames"
        if pose.simulate and pose.drape is False:
            yield f"poses.{name}.drape: it cannot be false with simulate"


def distinct(faults: list[str], config: Config) -> list[str]:
    """Each fault once, though a garment repeats those of the run's settings, and an override those of its garment."""
    repeats = {f"garments.{name}.settings.{fault}" for fault in config.faults() for name in config.garments}
    for name, garment in config.garments.items():
        key = f"garments.{name}."
        inherited = [fault.removeprefix(key) for fault in faults if fault.startswith(key)]
        repeats |= {f"{key}overrides.{avatar}.{fault}" for avatar in garment.overrides for fault in inherited}
    return [fault for fault in dict.fromkeys(faults) if fault not in repeats]


def _outfits(entries: dict[str, Combinations]) -> Iterator[str]:
    for name, outfits in entries.items():
        if outfits.count > MOST_OUTFITS:
            yield f"garments.{name}.layers: its patterns give over {MOST_OUTFITS:,} outfits. Narrow them"
        if label := outfits.ambiguous():
            yield f"garments.{name}.layers: the + in {label!r} could give two outfits one name. Rename its file"
        for other in (entries[owner] for owner in owners(name)[1:] if owner in entries):
            if any(other.number_of(outfits.name_of(number)) is not None for number in outfits.covering()):
                yield f"garments.{name}: a pattern gives this name too. Rename one"


def _is_sampled(name: str, config: Config) -> bool:
    """Whether it is the name of one of a population's bodies."""
    entry, _, number = name.rpartition("/")
    size = entry in config.avatars and config.avatars[entry].population
    return bool(size and number.isdecimal() and number == f"{int(number):04d}" and int(number) < size)


def _unknown_avatars(key: str, names: Iterable[str], config: Config) -> Iterator[str]:
    known = ", ".join([*config.avatars][:_MOST_NAMED]) + ", ..." * (len(config.avatars) > _MOST_NAMED)
    for name in names:
        if not _is_sampled(name, config) and not any(is_among(avatar, [name]) for avatar in config.avatars):
            yield f"{key}: there is no avatar named {name!r}. There are: {known}"


def _overrides(key: str, garment: GarmentConfig) -> Iterator[str]:
    for name, own in garment.overrides.items():
        prefix = f"{key}overrides.{name}."
        yield from _garment(prefix, own)
        if bool(own.cache or own.moving) != bool(garment.cache or garment.moving):
            yield f"{prefix}cache: a garment has one on all of its avatars, or on none"
        if own.overrides or own.avatars != garment.avatars:
            yield f"{prefix}{'overrides' if own.overrides else 'avatars'}: give it to the garment itself"


def _avatar(key: str, avatar: AvatarConfig) -> Iterator[str]:
    yield from _entry(key, avatar)
    is_model = str(avatar.mesh).lower().endswith(".npz")
    if not (avatar.mesh or avatar.population) or (avatar.mesh and avatar.population and not is_model):
        yield f"{key}mesh: give either a mesh or a population. Only an SMPL model, as an NPZ file, can have both"
    if "betas" in avatar.typed and not is_model:
        yield f"{key}betas: they need an SMPL model as the mesh"
    if avatar.mesh and ("phenotype" in avatar.typed or (avatar.population and avatar.phenotype)):
        yield f"{key}phenotype: it is for a population with no mesh. An SMPL model's bodies have betas"
    if is_model and avatar.population and avatar.betas and "betas" not in avatar.typed:
        yield f"{key}betas: all the population's bodies would be the same. Draw some, as in {{between: [-2, 2]}}"


def _animation(key: str, avatar: AvatarConfig) -> Iterator[str]:
    if avatar.animated and avatar.population:
        yield f"{key}population: sampled bodies have no clip or cache of their own. To move them, use poses"
    for name in ("frames", "fps", "loop") if not avatar.animated else ():
        if getattr(avatar, name):
            yield f"{key}{name}: it needs a clip or a cache"
    for k, collider in enumerate(avatar.colliders):
        yield from _entry(f"{key}colliders[{k}].", collider)
        if not collider.mesh:
            yield f"{key}colliders[{k}].mesh: it is missing"


def undrawn(key: str, avatar: AvatarConfig) -> Iterator[str]:
    """For a garment's source, or the target of a single refit."""
    yield from (f"{key}{name}: this is one body, so nothing is drawn for it" for name in avatar.typed)
    if avatar.mesh and avatar.population:
        yield f"{key}population: this is one body. Give its mesh alone"
    for name, instead in {"clip": "clip", "cache": "source_cache", "frames": "frames", "fps": "fps"}.items():
        if getattr(avatar, name):
            yield f"{key}{name}: only a config's avatars are animated so. A garment with a cache has its own {instead}"
    yield from (
        f"{key}{name}: only a config's avatars have it" for name in ("loop", "colliders") if getattr(avatar, name)
    )


def _garment(key: str, garment: GarmentConfig) -> Iterator[str]:
    solver = garment.settings.solver if garment.settings else None
    yield from _entry(key, garment)
    yield from alterations(key, garment, solver)
    if bool(garment.mesh) == bool(garment.layers):
        yield f"{key}mesh: give either a mesh or layers"
    if garment.layers and garment.cache:
        yield f"{key}cache: give each of the layers its own"
    for k, layer in enumerate(garment.layers):
        is_pattern = isinstance(layer, LayerPattern)
        yield from _entry(f"{key}layers[{k}].", replace(layer, mesh=None) if is_pattern else layer)
        if is_pattern and layer.cache:
            yield f"{key}layers[{k}].cache: it is of one mesh, so this layer cannot have a pattern"
        if not layer.mesh:
            yield f"{key}layers[{k}].mesh: it is missing"
        yield from alterations(f"{key}layers[{k}].", layer, solver)
    yield from _sources(key, garment)
    if garment.source_joints and not garment.source_cache:
        yield f"{key}source_joints: it needs source_cache"
    if not (garment.cache or garment.moving):
        for name in ("clip", "motion", "source_cache", "frames", "fps", "frame_offset"):
            if getattr(garment, name):
                yield f"{key}{name}: it needs a cache. To pose a still garment, use poses"
    if garment.settings:
        yield from (f"{key}settings.{fault}" for fault in garment.settings.faults())


def _sources(key: str, garment: GarmentConfig) -> Iterator[str]:
    entries = {key: garment} | {f"{key}layers[{k}].": layer for k, layer in enumerate(garment.layers)}
    for prefix, entry in entries.items():
        if entry.source:
            yield from _avatar(f"{prefix}source.", entry.source)
            yield from undrawn(f"{prefix}source.", entry.source)
    sources = [layer.source or garment.source for layer in garment.layers] or [garment.source]
    if not all(sources):
        or_each = ", or give each layer its own" * bool(garment.layers)
        yield f"{key}source: it is missing. Name the avatar that the garment was made for{or_each}"
    cached = [layer.source or garment.source for layer in garment.layers if layer.cache]
    if any(source != cached[0] for source in cached):
        yield f"{key}layers: caches follow one source's motion, so all layers with a `cache` must have the same source"


def alterations(key: str, entry: Altered, solver: str | None) -> Iterator[str]:
    given = {"ease": entry.ease or 0.0, "length": 1.0 if entry.length is None else entry.length}
    values = list(cases(given | getattr(entry, "typed", {})))
    yield from (key + fault for value in values for fault in alteration_faults(value["ease"], value["length"]))
    yield from (key + fault for fault in subdivision_faults(entry.subdivide))
    for name in PART_KEYS:
        if getattr(entry, name, None) is not None and getattr(entry, f"{name}_file"):
            yield f"{key}{name}: it cannot be combined with {name}_file"
    for name in ("ease", "rigid", "rigid_file") if solver == "paper" else ():
        if getattr(entry, name) or any(value.get(name) for value in values):
            yield f"{key}{name}: the paper's solver has no such control. Use solver: fast"


def _entry(key: str, entry: Any) -> Iterator[str]:
    for name, is_path in ((f.name, "path" in f.metadata) for f in fields(entry)):
        try:
            if (value := getattr(entry, name)) is not None:
                _value(name, value, is_path)
        except InputError as error:
            yield f"{key}{name}: {error}"


def _value(name: str, value: Any, is_path: bool) -> None:
    if is_path and value not in FIT_REGIONS:
        place = Place(value.removeprefix(FIT_EXCEPT))
        if place.remote and "@" in place.path.partition("/")[0]:
            raise InputError("credentials do not belong in a config, which the run records. Use AWS's variables")
        if name == "out" and place.exists() and not place.is_dir():
            raise InputError(f"{place} is a file. Name a folder")
        if name != "out" and not place.exists():
            regions = f", nor is it one of {', '.join(FIT_REGIONS)}" if name == "fit" else ""
            raise InputError(f"no such file: {place}{regions}")
    elif name == "units":
        metres_in(value)
    elif name in ("up", "facing"):
        axis(value, name)
    elif name == "frames":
        frame_range(value, 0)
    elif name == "batch":
        batch_of(value)
    elif name == "shard":
        shard_of(value)
