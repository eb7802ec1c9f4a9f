"""The table of formats: what each one reads, writes and refers to."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path, PurePath
from typing import Any

from lobofit.io import bvh, fbx, gltf, mtl, npz, obj, pc2, ply, surfaces
from lobofit.io.gltf.morphs import add_morphs
from lobofit.io.output import Animation, Files, Output
from lobofit.model.limits import within_limit
from lobofit.model.scene import Frames, Scene
from lobofit.model.space import Placement


@dataclass(frozen=True)
class Format:
    """One file format. A job that it cannot do is None. The readers' bool argument is `allow_outside`."""

    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Path, bool], Scene] | None = None
    read_shaped: Callable[[Path, Sequence[float]], Scene] | None = None  # reads a body model with its betas
    read_frames: Callable[[Path, bool, int], Frames] | None = None  # the int is a vertex count, to pick a mesh
    add_morphs: Callable[[Scene, Path, bool], Scene] | None = None  # reads morph targets, where `read` does not
    references: Callable[[bytes], Iterable[str]] | None = None  # the files that it names, as spelled there
    write: Callable[[Output], Files] | None = None
    write_animation: Callable[[str, Animation, Placement], Files] | None = None
    holds: tuple[str, ...] = ()  # prefixes of the `looks.features` that it can write, and "morph targets"
    metric: bool = False  # its specification fixes metres with Y up
    streamed: bool = False  # read a part at a time, so it may be of any size
    bare: bool = False  # it can hold a body with no skeleton, for a joints file to rig


def _optional(package: str, function: str) -> Callable[..., Any]:
    """A function of a package in `lobofit.io`, imported when first called: its library is optional, and slow."""
    return lambda *arguments: getattr(import_module(f"lobofit.io.{package}"), function)(*arguments)


_usd = partial(_optional, "usd")
_alembic = partial(_optional, "alembic")
_TEXTURE_ROLES = ("colour", "opacity", "roughness", "metallic", "emissive", "normal", "bump textures")
_BASIC_FEATURES = (
    "vertex colours",
    "several materials",
    "textures on",
    "transformed",
    "material colours",
    "clamped wrapping",
    *_TEXTURE_ROLES,
)
_SAMPLING_FEATURES = ("vertex alpha", "UV sets", "alpha cutoffs", "occlusion", "textures turned apart", "mirrored")
_GLTF_FEATURES = ("nearest", "KTX2", *gltf.MATERIAL_EXTENSIONS)

FORMATS = (
    Format(
        "OBJ",
        (".obj",),
        obj.read_obj,
        references=obj.references,
        write=obj.encode,
        holds=(*_BASIC_FEATURES, "paired textures", "bump maps"),
        bare=True,
    ),
    Format("MTL", (".mtl",), references=mtl.references),
    Format(
        "PLY",
        (".ply",),
        ply.read_ply,
        references=ply.references,
        write=ply.encode,
        holds=("vertex", "colour textures"),
        bare=True,
    ),
    Format("STL", (".stl",), surfaces.read_stl, bare=True),
    Format("OFF", (".off",), surfaces.read_off, bare=True),
    Format(
        "glTF",
        (".gltf", ".glb", ".vrm"),
        gltf.read_gltf,
        add_morphs=add_morphs,
        references=gltf.references,
        write=gltf.encode,
        write_animation=gltf.encode_animation,
        holds=(*_BASIC_FEATURES, *_SAMPLING_FEATURES, *_GLTF_FEATURES, "morph targets"),
        metric=True,
    ),
    Format("FBX", (".fbx",), fbx.read_fbx, references=fbx.references),
    Format(
        "USD",
        (".usd", ".usda", ".usdc"),
        _usd("read_usd"),
        read_frames=_usd("read_usd_frames"),
        references=_usd("references"),
        write=_usd("encode"),
        write_animation=_usd("encode_animation"),
        holds=(*_BASIC_FEATURES, *_SAMPLING_FEATURES, "paired textures"),
    ),
    Format("USDZ", (".usdz",), _usd("read_usd"), read_frames=_usd("read_usd_frames")),
    Format(
        "Alembic",
        (".abc",),
        _alembic("read_alembic"),
        read_frames=_alembic("read_alembic_frames"),
        write=_alembic("encode"),
        write_animation=_alembic("encode_animation"),
        holds=("UV sets", "several materials"),
        streamed=True,
        bare=True,
    ),
    Format(
        "NPZ",
        (".npz",),
        lambda path, _: npz.read_npz(path),
        npz.read_npz,
        lambda path, *_: npz.read_npz_frames(path),
        write=npz.encode,
        holds=("vertex",),
        streamed=True,
        bare=True,
    ),
    Format("BVH", (".bvh",), lambda path, _: bvh.read_bvh(path)),
    Format("PC2", (".pc2",), read_frames=lambda path, *_: pc2.read_pc2(path), streamed=True),
    Format("MDD", (".mdd",), read_frames=lambda path, *_: pc2.read_mdd(path), streamed=True),
)


def format_of(name: str | Path) -> Format:
    """The format for a file's extension. An unknown extension gives a format that can do nothing."""
    suffix = PurePath(name).suffix.lower()
    return next((entry for entry in FORMATS if suffix in entry.suffixes), Format(suffix, ()))


def able_to(job: str) -> str:
    """The names of the formats for which the field `job` is set, for a message."""
    return ", ".join(entry.name for entry in FORMATS if getattr(entry, job))


def check_size(name: str | Path, size: int) -> None:
    """Refuse a file that is too large, before any of it is read."""
    if not format_of(name).streamed:
        within_limit(size, "bytes")
