"""A run's garments, avatars and poses, each known by the bytes of all the files that it needs."""

import hashlib
import json
import os
import random
import re
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

from lobofit.io.references import references
from lobofit.model.fabric import Fabric
from lobofit.model.settings import FIT_EXCEPT, FIT_REGIONS
from manifests.schema import digest
from manifests.storage import Place
from pipeline.config.checks import frame_range
from pipeline.config.schema import PHENOTYPES, AvatarConfig, Config, GarmentConfig, PoseConfig

Entry = TypeVar("Entry", GarmentConfig, AvatarConfig, PoseConfig)
# Keys that say what to do with the data, or about it, and not what the data is.
_DRAPING = ("material", "pinned", "pinned_file")
_NOT_DATA = ("licence", "credit", "settings", "fit", "frames", "sample", "seed", "avatars", *_DRAPING)


@dataclass(frozen=True)
class Input(Generic[Entry]):
    """Two inputs are equal when workers may use one's prepared form for the other."""

    name: str
    content: str  # a hash of its files' bytes and of how they are read
    treatment: str  # and one of its fit regions and settings
    draping: str  # and one of what only draped rows depend on: fabrics and pins, or where a simulation starts
    entry: Entry = field(compare=False)
    files: tuple[str, ...] = field(compare=False)
    identity: str = field(compare=False)  # a hash of the main meshes alone, for splits
    size: int = field(compare=False)  # of those meshes, in bytes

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


class Reader:
    """Hashes each file once, however many inputs share it."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, bool, bool], dict[str, tuple[str, int]]] = {}

    def closure(self, uri: str, rigged: bool = False, outside: bool = False) -> dict[str, tuple[str, int]]:
        """The hash and size of a file, then of those that it names, or of a folder's files."""
        if (uri, rigged, outside) not in self._seen:
            self._seen[uri, rigged, outside] = found = {}
            place = Place(uri)
            try:
                if place.is_dir():
                    others = [place / name for name, size in place.entries() if size is not None]
                else:
                    found[uri], others = _hashed(place), self._named_by(place, rigged, outside)
            except OSError as error:  # its rows fail, with the reader's own reason
                found[uri], others = (str(error), 0), []
            for other in others:
                found |= self.closure(other.uri, False, outside)
        return self._seen[uri, rigged, outside]

    def _named_by(self, place: Place, rigged: bool, outside: bool) -> list[Place]:
        names = [name for name in references(place.name, place.read, rigged) if len(name) < 250 and "\0" not in name]
        if place.remote or not outside:
            names = [name for name in names if not name.startswith(("/", "../"))]
        found = [other for name in names if (other := Place(os.path.join(place.parent.uri, name))).exists()]
        return [other for other in found if not other.is_dir()]

    def input(self, name: str, entry: Entry) -> Input[Entry]:
        paths = [
            (key, uri, self.closure(uri, isinstance(of, AvatarConfig), getattr(of, "allow_outside", False)))
            for of, key, uri in _each_path(entry)
        ]
        closures = {uri: closure for _, uri, closure in paths}
        # With hashes in place of paths, a project that has moved is still up to date.
        hashed = asdict(_with_paths(entry, lambda uri: digest([sha for sha, _ in closures[uri].values()])))
        settings = hashed.get("settings") or {}
        treatment = (
            [layer["fit"] for layer in hashed.get("layers", [])],
            settings.get("spacing"),
            settings.get("solver"),
        )
        worn = (
            [layer.mesh for layer in entry.layers]
            if isinstance(entry, GarmentConfig)
            else [getattr(entry, "mesh", None)]
        )
        meshes = [closures[uri][uri] for uri in worn if uri and uri in closures[uri]]
        identity = digest([sha for sha, _ in meshes], hashed.get("betas"), hashed.get("phenotype"))
        files = tuple(dict.fromkeys(uri for closure in closures.values() for uri in closure))
        treated = digest(treatment, settings.get(settings.get("solver", "")))
        size = sum(size for _, size in meshes)
        return Input(name, digest(_data(hashed)), treated, _draping(hashed), entry, files, identity, size)


def _draping(entry: dict[str, Any]) -> str:
    if entry.get("simulate"):
        chosen = frame_range(entry["frames"], sys.maxsize)
        return digest(chosen.start, chosen.step)
    layers = entry.get("layers", [])
    return digest([[layer["material"] or vars(Fabric()), layer["pinned"], layer["pinned_file"]] for layer in layers])


def _data(tree: Any) -> Any:
    """Defaults are left out, so that a key added in a later version makes no row stale."""
    if isinstance(tree, dict):
        return {key: _data(value) for key, value in tree.items() if key not in _NOT_DATA and value}
    return list(map(_data, tree)) if isinstance(tree, list) else tree


def _hashed(place: Place) -> tuple[str, int]:
    with place.open() as file:
        sha, size = hashlib.sha256(), 0
        while block := file.read(1 << 22):
            sha.update(block)
            size += len(block)
    return sha.hexdigest(), size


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
    if not (remote := [place for place in map(Place, given.files) if place.remote]):
        return given.entry, None
    folder = tempfile.TemporaryDirectory(prefix="lobofit-")

    def staged(uri: str) -> str:
        return os.path.join(folder.name, "s3:", Place(uri).path) if Place(uri).remote else uri

    for place in remote:
        Path(staged(place.uri)).parent.mkdir(parents=True, exist_ok=True)
        Path(staged(place.uri)).write_bytes(place.read())
    return _with_paths(given.entry, staged), folder


def unstaged(message: str) -> str:
    """A message with the user's own S3 addresses in place of their local copies."""
    return re.sub(rf"{re.escape(tempfile.gettempdir())}/lobofit-\w+/s3:/", "s3://", message)
