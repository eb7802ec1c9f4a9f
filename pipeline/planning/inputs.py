"""A run's garments, avatars and poses, each known by the bytes of all the files that it needs."""

import json
import random
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

from lobofit.errors import InputError
from lobofit.model.fabric import Fabric
from lobofit.model.settings import FIT_EXCEPT, FIT_REGIONS
from manifests.schema import digest
from manifests.storage import is_remote
from pipeline.config.checks import frame_range
from pipeline.config.schema import PHENOTYPES, AvatarConfig, Config, GarmentConfig, PoseConfig
from pipeline.planning.files import File, Hasher, stage, staged_path

Entry = TypeVar("Entry", GarmentConfig, AvatarConfig, PoseConfig)
# Keys that say what to do with the data, or about it, and not what the data is.
_DRAPING = ("material", "pinned", "pinned_file")
_TREATING = ("fit", "ease", "length", "rigid", "rigid_file", "sewn")
_NOT_DATA = ("licence", "credit", "settings", "frames", "sample", "seed", "avatars", "wrinkles", *_TREATING, *_DRAPING)


@dataclass(frozen=True)
class Input(Generic[Entry]):
    """Two inputs are equal when workers may use one's prepared form for the other."""

    name: str
    content: str  # a hash of its files' bytes and of how they are read
    treatment: str  # and one of its fit regions, alterations and settings
    draping: str  # and one of what only draped rows depend on: fabrics and pins, or where a simulation starts
    origin: str  # and one of its entry and its files' places, which a prepared form may read again
    entry: Entry = field(compare=False)
    files: tuple[File, ...] = field(compare=False)
    identity: str = field(compare=False)  # a hash of the main meshes alone, for splits
    size: int = field(compare=False)  # of those meshes, in bytes
    smooth: bool = False  # for a pose: its frames are mended as one clip, and not each alone

    @cached_property
    def parameters(self) -> str | None:
        values = getattr(self.entry, "phenotype", None) or {"betas": getattr(self.entry, "betas", None)}
        return json.dumps(values) if values != {"betas": None} and values != {"betas": []} else None


def _each_path(entry: Any) -> Iterator[tuple[Any, str, str]]:
    """The owner, key and value of every path in an entry and in those within it."""
    for f in fields(entry):
        value = getattr(entry, f.name)
        if f.metadata.get("path") and value and value not in FIT_REGIONS:
            yield entry, f.name, value.removeprefix(FIT_EXCEPT)
        for inner in filter(is_dataclass, value if isinstance(value, list) else [value]):
            yield from _each_path(inner)


def _with_paths(entry: Any, change: Any) -> Any:
    def changed(value: Any, is_path: bool) -> Any:
        if isinstance(value, list):
            return [changed(item, False) for item in value]
        if is_path and value and value not in FIT_REGIONS:
            return FIT_EXCEPT * value.startswith(FIT_EXCEPT) + change(value.removeprefix(FIT_EXCEPT))
        return _with_paths(value, change) if is_dataclass(value) else value

    return replace(
        entry, **{f.name: changed(getattr(entry, f.name), bool(f.metadata.get("path"))) for f in fields(entry)}
    )


class Reader(Hasher):
    def input(self, name: str, entry: Entry) -> Input[Entry]:
        if name != name.encode(errors="replace").decode():
            raise InputError(f"{name}: this name is not UTF-8, so no manifest can hold it. Rename its file.", True)
        closures = {
            uri: self.closure(uri, isinstance(of, AvatarConfig), getattr(of, "allow_outside", False))
            for of, _, uri in _each_path(entry)
        }
        # With hashes in place of paths, a project that has moved is still up to date.
        hashed = asdict(_with_paths(entry, lambda uri: digest([file.sha for file in closures[uri]])))
        layers = entry.layers if isinstance(entry, GarmentConfig) else [entry]
        worn = [getattr(layer, "mesh", None) for layer in layers]
        meshes = [file for uri in worn if uri for file in closures[uri][:1] if file.uri == uri]
        identity = digest([file.sha for file in meshes], hashed.get("betas"), hashed.get("phenotype"))
        files = tuple(dict.fromkeys(file for closure in closures.values() for file in closure))
        treatment, origin = _treatment(hashed), digest(repr(entry), files)
        size = sum(file.size for file in meshes)
        return Input(name, digest(_data(hashed)), treatment, _draping(hashed), origin, entry, files, identity, size)


def _treatment(entry: dict[str, Any]) -> str:
    settings = entry.get("settings") or {}
    layers = [[layer[key] for key in _TREATING] for layer in entry.get("layers", [])]
    return digest(layers, settings.get("spacing"), solver := settings.get("solver", ""), settings.get(solver))


def _draping(entry: dict[str, Any]) -> str:
    if entry.get("simulate"):
        chosen = frame_range(entry["frames"], sys.maxsize)
        return digest(chosen.start, chosen.step)
    layers = entry.get("layers", [])
    return digest([[layer["material"] or vars(Fabric()), layer["pinned"], layer["pinned_file"]] for layer in layers])


def _data(tree: Any) -> Any:
    """Defaults are left out, so that a key added in a later version makes no row stale."""
    if isinstance(tree, dict):
        given = {key: value for key, value in tree.items() if value or (key, value) == ("frame_offset", 0)}
        return {key: _data(value) for key, value in given.items() if key not in _NOT_DATA}
    return list(map(_data, tree)) if isinstance(tree, list) else tree


def avatars_of(config: Config) -> Iterator[tuple[str, AvatarConfig]]:
    """A population becomes its bodies. Each depends on the seed and its own number, so a population can grow."""
    for name, entry in config.avatars.items():
        if not entry.population:
            yield name, entry
        for number in range(entry.population or 0):
            rng = random.Random(f"{entry.seed}/{number}")
            drawn = {key: rng.betavariate(2.5, 2.5) for key in PHENOTYPES}
            drawn |= {"gender": rng.betavariate(0.3, 0.3), "age": rng.uniform(0.7, 1.0)}  # adults
            phenotype = {key: round(value, 4) for key, value in drawn.items()} | entry.phenotype
            yield f"{name}/{number:04d}", replace(entry, population=None, phenotype=phenotype)


def local(given: Input[Entry]) -> tuple[Entry, tempfile.TemporaryDirectory[str] | None]:
    """The entry with its files on this machine. They stay for as long as the folder is kept."""
    if not any(is_remote(file.uri) for file in given.files):
        return given.entry, None
    folder = stage(given.files)
    return _with_paths(given.entry, partial(staged_path, folder.name)), folder
