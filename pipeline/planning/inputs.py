"""A run's garments, avatars and poses, each known by the bytes of all the files that it needs."""

import json
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, TypeVar

from lobofit.errors import InputError
from lobofit.model.fabric import Fabric
from lobofit.model.settings import FIT_EXCEPT, FIT_REGIONS
from manifests.schema import digest
from manifests.storage import is_remote
from pipeline.config.checks import frame_range
from pipeline.config.schema import AvatarConfig, GarmentConfig, LayerConfig, PoseConfig
from pipeline.planning.files import File, Hasher, stage, staged_path

Entry = TypeVar("Entry", GarmentConfig, AvatarConfig, PoseConfig)
# Keys that say what to do with the data, or about it, and not what the data is.
_DRAPING = ("material", "pinned", "pinned_file")
_TREATING = ("fit", "ease", "length", "rigid", "rigid_file", "sewn")
_CHOOSING = ("frames", "sample", "seed", "avatars", "typed")
_NOT_DATA = frozenset(("licence", "credit", "settings", "wrinkles", *_CHOOSING, *_TREATING, *_DRAPING))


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
    pieces: tuple[str, ...] = field(default=(), compare=False)  # for a garment: each layer's own `identity`
    family: str = field(default="", compare=False)  # for an outfit or a draw: the `fitting` of its entry's first

    @cached_property
    def parameters(self) -> str | None:
        values = getattr(self.entry, "phenotype", None) or {"betas": getattr(self.entry, "betas", None)}
        return json.dumps(values) if values != {"betas": None} and values != {"betas": []} else None


def layer_parameters(layer: LayerConfig) -> str:
    """The column `garment_parameters`."""
    material = layer.typed.get("material") or (vars(layer.material) if layer.material else "cotton")
    return json.dumps({"material": material, "ease": layer.ease or 0.0, "length": layer.length or 1.0})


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


class Hashed(NamedTuple):
    """An avatar, a pose, a layer, or a garment without its layers."""

    entry: Any
    tree: dict[str, Any]  # its keys. With hashes in place of paths, a project that has moved is still up to date.
    files: tuple[File, ...]
    meshes: tuple[File, ...]  # its main file, or a folder's first
    origin: str


class Reader(Hasher):
    def input(self, name: str, entry: Entry) -> Input[Entry]:
        if isinstance(entry, GarmentConfig):
            return self._garment(name, entry)
        return _input(name, own := self.hashed(entry), [own])

    def _garment(self, name: str, entry: GarmentConfig) -> Input[Any]:
        return garment_input(name, self.hashed(replace(entry, layers=[])), [*map(self.hashed, entry.layers)])

    def hashed(self, entry: Any) -> Hashed:
        closures = {
            uri: self.closure(uri, isinstance(of, AvatarConfig), getattr(of, "allow_outside", False))
            for of, _, uri in _each_path(entry)
        }
        tree = asdict(_with_paths(entry, lambda uri: digest([file.sha for file in closures[uri]])))
        files = tuple(dict.fromkeys(file for closure in closures.values() for file in closure))
        mesh = getattr(entry, "mesh", None)
        meshes = closures[mesh][:1] if mesh else ()
        return Hashed(entry, tree, files, meshes, digest(repr(entry), files))


def garment_input(name: str, garment: Hashed, layers: Sequence[Hashed]) -> Input[GarmentConfig]:
    whole = Hashed(
        replace(garment.entry, layers=[layer.entry for layer in layers]),
        garment.tree | {"layers": [layer.tree for layer in layers]},
        tuple(dict.fromkeys(file for part in (garment, *layers) for file in part.files)),
        (),
        digest([part.origin for part in (garment, *layers)]),
    )
    return _input(name, whole, layers)


def _input(name: str, whole: Hashed, parts: Sequence[Hashed]) -> Input[Any]:
    """`parts` have its main meshes."""
    if name != name.encode(errors="replace").decode():
        raise InputError(f"{name}: this name is not UTF-8, so no manifest can hold it. Rename its file.", True)
    return Input(
        name,
        content=digest(_data(whole.tree)),
        treatment=_treatment(whole.tree),
        draping=_draping(whole.tree),
        origin=whole.origin,
        entry=whole.entry,
        files=whole.files,
        identity=identity_of(parts),
        size=sum(file.size for part in parts for file in part.meshes),
        pieces=tuple(identity_of([part]) if part.meshes else part.tree.get("mesh", "") for part in parts),
    )


def identity_of(parts: Sequence[Hashed]) -> str:
    """A hash of their main meshes' bytes, and of a body's shape parameters."""
    shape = parts[0].tree if parts else {}
    return digest([file.sha for part in parts for file in part.meshes], shape.get("betas"), shape.get("phenotype"))


def _treatment(entry: dict[str, Any]) -> str:
    settings = entry.get("settings") or {}
    layers = [[layer[key] for key in _TREATING] for layer in entry.get("layers", [])]
    return digest(layers, settings.get("spacing"), solver := settings.get("solver", ""), settings.get(solver))


def _draping(entry: dict[str, Any]) -> str:
    if entry.get("simulate"):
        chosen = frame_range(entry["frames"], sys.maxsize)
        return digest(chosen.start, chosen.step, *[chosen.stop] * entry["loop"])
    layers = entry.get("layers", [])
    return digest([[layer["material"] or vars(Fabric()), layer["pinned"], layer["pinned_file"]] for layer in layers])


def _data(tree: Any) -> Any:
    """Defaults are left out, so that a key added in a later version makes no row stale."""
    if isinstance(tree, dict):
        given = {key: value for key, value in tree.items() if value or (key, value) == ("frame_offset", 0)}
        return {key: _data(value) for key, value in given.items() if key not in _NOT_DATA}
    return list(map(_data, tree)) if isinstance(tree, list) else tree


def local(given: Input[Entry]) -> tuple[Entry, tempfile.TemporaryDirectory[str] | None]:
    """The entry with its files on this machine. They stay for as long as the folder is kept."""
    if not any(is_remote(file.uri) for file in given.files):
        return given.entry, None
    folder = stage(given.files)
    return _with_paths(given.entry, partial(staged_path, folder.name)), folder
