"""The table of formats: what each one reads, writes and refers to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path, PurePath
from typing import Any

from lobofit.io import bvh, fbx, gltf, mtl, obj, ply
from lobofit.model.limits import within_limit
from lobofit.model.scene import Scene


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Path, bool], Scene] | None = None  # the flag allows files from outside its folder
    refers: Callable[[bytes], Iterable[str]] | None = None  # the names of other files, as it spells them
    streamed: bool = False  # read a part at a time, so it may be of any size
    bare: bool = False  # it can hold a body with no skeleton, for a joints file to rig


def _usd(function: str) -> Callable[..., Any]:
    """USD's library is optional, and slow to import."""
    return lambda *arguments: getattr(import_module("lobofit.io.usd"), function)(*arguments)


FORMATS = (
    Format("OBJ", (".obj",), obj.read_obj, obj.references, bare=True),
    Format("MTL", (".mtl",), refers=mtl.references),
    Format("PLY", (".ply",), ply.read_ply, ply.references, bare=True),
    Format("STL", (".stl", ".off"), bare=True),
    Format("glTF", (".gltf", ".glb", ".vrm"), gltf.read_gltf, gltf.references),
    Format("FBX", (".fbx",), fbx.read_fbx, fbx.references),
    Format("USD", (".usd", ".usda", ".usdc"), _usd("read_usd"), _usd("references")),
    Format("USDZ", (".usdz",), _usd("read_usd")),
    Format("NPZ", (".npz",), streamed=True, bare=True),
    Format("BVH", (".bvh",), lambda path, _: bvh.read_bvh(path)),
    Format("PC2", (".pc2",), streamed=True),
    Format("MDD", (".mdd",), streamed=True),
)


def format_of(name: str | Path) -> Format:
    """By its extension. An unknown one gives a format that can do nothing."""
    suffix = PurePath(name).suffix.lower()
    return next((entry for entry in FORMATS if suffix in entry.suffixes), Format(suffix, ()))


def check_size(name: str | Path, size: int) -> None:
    """Refuse a file that is too large, before any of it is read."""
    if not format_of(name).streamed:
        within_limit(size, "bytes")
