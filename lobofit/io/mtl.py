"""OBJ's material libraries, and the textures that they name."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from lobofit.io import images
from lobofit.io.files import decode, without_bom
from lobofit.io.folder import Folder
from lobofit.io.output import Files
from lobofit.model.material import WHITE, Material, Texture, UvTransform, fractions

# The keyword that is written for each texture role, and the role of each keyword that is read.
_KEYWORDS = dict(colour="map_Kd", opacity="map_d", normal="norm", bump="bump", emissive="map_Ke")
_KEYWORDS |= dict(roughness="map_Pr", metallic="map_Pm")
_ROLES = {key.lower(): role for role, key in _KEYWORDS.items()} | {"map_bump": "bump", "map_norm": "normal"}
_OPTION = rb"-(?:imfchan|type|blend[uv]|cc|clamp|colorspace)\s+\S+\s+|-[a-z]+(?:\s+[-+]?[\d.]+(?:e[-+]?\d+)?(?=\s))+\s+"
_TEXTURE = re.compile(
    rb"\s*(?:map_\w+|bump|disp|decal|refl|norm)\s+(?P<options>(?:%s)*)(?P<file>.*\S)" % _OPTION, re.IGNORECASE
)
_CHANNELS = {"r": "r", "g": "g", "b": "b", "m": "a", "l": "l"}  # by the argument of -imfchan
_MAX_SHININESS = 1000  # the largest Ns


@dataclass
class _Definition:
    """The statements under one `newmtl`."""

    values: dict[str, list[float]] = field(default_factory=dict)  # by lower-case keyword
    textures: dict[str, Texture] = field(default_factory=dict)  # by role
    unsupported: list[str] = field(default_factory=list)  # options that no other format can hold


def one_line(name: str) -> str:
    """A name that is safe to write as a statement's argument."""
    return " ".join(name.split()) or "default"


def references(raw: bytes) -> list[str]:
    """A library's texture files, as it spells them."""
    return [decode(match["file"]) for match in map(_TEXTURE.match, without_bom(raw).splitlines()) if match]


def read_libraries(folder: Folder, names: Sequence[str]) -> tuple[dict[str, Material], Files, tuple[str, ...]]:
    """The materials by name, the files to copy beside a result, and a note for each file that is missing.

    The files are the textures, and last the libraries joined into one that refers to the textures' new names.
    """
    definitions: dict[str, _Definition] = {}
    files = Files()
    lines: list[bytes] = []
    read = cache(folder.read)  # for this call only: many materials may share one texture
    # One line may name several libraries, or one with spaces in its name.
    names = [part for name in names for part in ([name] if folder.find(name) else name.split())]
    libraries = list(dict.fromkeys(filter(None, map(folder.find, names))))
    missing = [name for name in names if not folder.find(name)]
    for library in libraries:
        current = _Definition()
        for line in without_bom(read(library)).splitlines():
            key, *words = decode(line).lower().partition("#")[0].split() or [""]
            match = _TEXTURE.match(line)
            if key == "newmtl":
                current = _Definition()
                definitions[decode(line.strip()[len(key) :].strip())] = current
            elif not match:
                current.values[key] = _numbers(words)
            elif path := folder.find(decode(match["file"]), posixpath.dirname(library)):
                image = read(path)
                options = decode(match["options"]).lower()
                current.textures[_ROLES.get(key, key)] = _texture(image, options, current.unsupported)
                stored_name = images.stored_name(image, path)
                files[stored_name] = image
                line = line[: match.start("file")] + stored_name.encode()
            else:
                missing.append(decode(match["file"]))
            lines.append(line + b"\n")
    if lines:
        joined = b"".join(lines)
        files[images.stored_name(joined, libraries[0])] = joined
    materials = {name: _material(name, definition) for name, definition in definitions.items()}
    return materials, files, tuple(map(folder.missing, dict.fromkeys(missing)))


def _numbers(words: Sequence[str]) -> list[float]:
    """Empty if any word is not a finite number, as in a spectral colour. A comma can only be a decimal mark here."""
    try:
        values = [float(word.replace(",", ".")) for word in words if word != "-halo"]
    except ValueError:
        return []
    return values if np.isfinite(values).all() else []


def _texture(image: bytes, options: str, unsupported: list[str]) -> Texture:
    """A texture with its statement's options. Those that a Texture cannot hold are appended to `unsupported`."""
    arguments = {words[0]: words[1:] for words in map(str.split, re.split(r"(?:^|\s)-(?=[a-z])", options)) if words}

    def option(key: str, *default: float) -> tuple[float, ...]:
        values = _numbers(arguments.get(key, []))
        return (*values, *default[len(values) :])[: len(default)]

    if option("mm", 0, 1) != (0, 1):
        unsupported.append("the MTL option -mm")
    if any(option("t", 0, 0)):
        unsupported.append("the MTL option -t")
    transform = UvTransform(option("s", 1.0, 1.0), 0.0, option("o", 0.0, 0.0))
    wrap = "clamp" if arguments.get("clamp") == ["on"] else "repeat"
    channel = _CHANNELS.get("".join(arguments.get("imfchan", [])), "")
    (strength,) = option("bm", 1.0)
    return Texture(image, 0, transform, (wrap, wrap), channel, strength)


def _material(name: str, definition: _Definition) -> Material:
    """A metallic-roughness material. Without Pr, the roughness is 1 - √(Ns / 1000)."""
    values = definition.values
    textures = definition.textures

    def scalar(key: str, default: float) -> float:
        return fractions((values.get(key) or [default])[0], 1)[0]

    def rgb(key: str, default: tuple[float, ...]) -> tuple[float, ...]:
        return fractions(np.resize(values.get(key) or default, 3), 3)

    opacity = scalar("d", 1 - scalar("tr", 0) or 1)  # some exporters write Tr 1 for an opaque material
    shininess = (values.get("ns") or [0])[0] / _MAX_SHININESS
    emissive = rgb("ke", (0, 0, 0))
    return Material(
        name,
        (*rgb("kd", WHITE if "colour" in textures else Material().colour), opacity),
        textures,
        roughness=1.0 if "roughness" in textures else scalar("pr", 1 - max(shininess, 0) ** 0.5),
        metallic=1.0 if "metallic" in textures else scalar("pm", 0),
        emissive=WHITE[:3] if "emissive" in textures and not any(emissive) else emissive,
        unread=tuple(dict.fromkeys(definition.unsupported)),
    )


def distinct_names(materials: Sequence[Material]) -> tuple[Material, ...]:
    """The materials with repeated names numbered, since a library identifies them by name alone."""
    names = [one_line(material.name) for material in materials]
    return tuple(
        replace(material, name=f"{names[k]}.{k}" if names[k] in names[:k] else names[k])
        for k, material in enumerate(materials)
    )


def write_library(materials: Sequence[Material]) -> Files:
    """The textures, and last the library that names them."""
    files = Files()
    lines = []
    for material in materials:
        lines += [f"newmtl {one_line(material.name)}", "Kd {:.4g} {:.4g} {:.4g}".format(*material.colour)]
        if material.colour[3] < 1:
            lines.append(f"d {material.colour[3]:.4g}")
        if any(material.emissive):
            lines.append("Ke {:.4g} {:.4g} {:.4g}".format(*material.emissive))
        if material.roughness < 1:
            lines += [f"Ns {_MAX_SHININESS * (1 - material.roughness) ** 2:.6g}", f"Pr {material.roughness:.4g}"]
        if material.metallic > 0:
            lines.append(f"Pm {material.metallic:.4g}")
        for role, keyword in _KEYWORDS.items():
            texture = material.textures.get(role)
            if not texture:
                continue
            if image := images.grey(texture) if texture.channel else images.portable(texture.image):
                name = images.stored_name(image)
                files[name] = image
                lines.append(" ".join([keyword, *_options(texture), name]))
    text = "\n".join([*lines, ""]).encode()
    return files | {images.stored_name(text, "materials.mtl"): text} if materials else {}


def _options(texture: Texture) -> list[str]:
    """The options of a texture statement that differ from their defaults."""
    transform = texture.transform
    options = {
        "-s {:.7g} {:.7g} 1".format(*transform.scale): transform.scale != (1, 1),
        "-o {:.7g} {:.7g} 0".format(*transform.offset): any(transform.offset),
        "-clamp on": texture.wrap == ("clamp", "clamp"),
        f"-bm {texture.strength:.7g}": texture.strength != 1,
    }
    return [option for option, needed in options.items() if needed]
