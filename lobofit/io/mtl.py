"""OBJ's material libraries, and the textures that they name."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from lobofit.io import images
from lobofit.io.files import decode, plain_text
from lobofit.io.folder import Folder
from lobofit.io.output import Files
from lobofit.model.material import WHITE, Material, Texture, UvTransform, fractions

# Each role's keyword, and other spellings of some.
_KEYS = dict(colour="map_Kd", opacity="map_d", normal="norm", bump="bump", emissive="map_Ke")
_KEYS |= dict(roughness="map_Pr", metallic="map_Pm")
_ROLES = {key.lower(): role for role, key in _KEYS.items()} | {"map_bump": "bump", "map_norm": "normal"}
_OPTION = rb"-(?:imfchan|type|blend[uv]|cc|clamp|colorspace)\s+\S+\s+|-[a-z]+(?:\s+[-+]?[\d.]+(?:e[-+]?\d+)?(?=\s))+\s+"
TEXTURE = re.compile(rb"\s*(map_\w+|bump|disp|decal|refl|norm)\s+((?:%s)*)(.*\S)" % _OPTION, re.IGNORECASE)
_CHANNELS = {"r": "r", "g": "g", "b": "b", "m": "a", "l": "l"}
_SHINIEST = 1000  # the largest Ns


def one_line(name: str) -> str:
    return " ".join(name.split()) or "default"


def references(raw: bytes) -> list[str]:
    return [decode(match[3]) for line in plain_text(raw).splitlines() if (match := TEXTURE.match(line))]


def read_libraries(folder: Folder, names: Sequence[str]) -> tuple[dict[str, Material], Files, tuple[str, ...]]:
    """The materials by name; the libraries as one, after their textures; and a note for each file not to be had."""
    statements: dict[str, tuple[dict[str, list[float]], dict[str, Texture], list[str]]] = {}
    files, lines, read = Files(), list[bytes](), cache(folder.read)
    # One line may name several libraries, or one with spaces in its name.
    spelled = [part for name in names for part in ([name] if folder.find(name) else name.split())]
    libraries = list(dict.fromkeys(filter(None, map(folder.find, spelled))))
    missing = [name for name in spelled if not folder.find(name)]
    for library in libraries:
        values, textures, unread = dict[str, list[float]](), dict[str, Texture](), list[str]()
        for line in plain_text(read(library)).splitlines():
            key, *words = decode(line).lower().partition("#")[0].split() or [""]
            if key == "newmtl":
                name = decode(line.strip()[len(key) :].strip())
                values, textures, unread = statements[name] = {}, {}, []
            elif not (match := TEXTURE.match(line)):
                values[key] = _numbers(words)
            elif path := folder.find(decode(match[3]), posixpath.dirname(library)):
                textures[_ROLES.get(key, key)] = _texture(read(path), decode(match[2]).lower(), unread)
                files[stored := images.stored_name(read(path), path)] = read(path)
                line = line[: match.start(3)] + stored.encode()
            else:
                missing.append(decode(match[3]))
            lines.append(line + b"\n")
    files |= {images.stored_name(b"".join(lines), libraries[0]): b"".join(lines)} if lines else {}
    materials = {name: _material(name, *said) for name, said in statements.items()}
    return materials, files, tuple(map(folder.missing, dict.fromkeys(missing)))


def _numbers(words: Sequence[str]) -> list[float]:
    """None if any is not a number, as in a spectral colour. A lone comma can only be a decimal mark here."""
    try:
        values = [float(word.replace(",", ".")) for word in words if word != "-halo"]
    except ValueError:
        return []
    return values if np.isfinite(values).all() else []


def _texture(image: bytes, options: str, unread: list[str]) -> Texture:
    given = {words[0]: words[1:] for part in re.split(r"(?:^|\s)-(?=[a-z])", options) if (words := part.split())}
    scale, offset, (strength,), levels, turbulence = (
        (*(values := _numbers(given.get(key, []))), *default[len(values) :])[: len(default)]
        for key, default in [("s", (1.0, 1.0)), ("o", (0.0, 0.0)), ("bm", (1.0,)), ("mm", (0, 1)), ("t", (0, 0))]
    )
    unread += ["the MTL option -mm"] * (levels != (0, 1)) + ["the MTL option -t"] * any(turbulence)
    wrap = ("clamp" if given.get("clamp") == ["on"] else "repeat",) * 2
    channel = _CHANNELS.get("".join(given.get("imfchan", [])), "")
    return Texture(image, 0, UvTransform(scale, 0.0, offset), wrap, channel, strength)


def _material(name: str, values: dict[str, list[float]], textures: dict[str, Texture], unread: list[str]) -> Material:
    def first(key: str, default: float) -> float:
        return fractions((values.get(key) or [default])[0], 1)[0]

    def rgb(key: str, default: tuple[float, ...]) -> tuple[float, ...]:
        return fractions(np.resize(values.get(key) or default, 3), 3)

    # Some exporters write Tr 1 for an opaque material.
    opacity = first("d", 1 - first("tr", 0) or 1)
    shine = (values.get("ns") or [0])[0] / _SHINIEST
    emissive = rgb("ke", (0, 0, 0))
    return Material(
        name,
        (*rgb("kd", WHITE if "colour" in textures else Material().colour), opacity),
        textures,
        roughness=1.0 if "roughness" in textures else first("pr", 1 - max(shine, 0) ** 0.5),
        metallic=1.0 if "metallic" in textures else first("pm", 0),
        emissive=WHITE[:3] if "emissive" in textures and not any(emissive) else emissive,
        unread=tuple(dict.fromkeys(unread)),
    )


def distinct_names(materials: Sequence[Material]) -> tuple[Material, ...]:
    """A library knows its materials by name alone."""
    names = [one_line(material.name) for material in materials]
    return tuple(
        replace(material, name=f"{names[k]}.{k}" if names[k] in names[:k] else names[k])
        for k, material in enumerate(materials)
    )


def write_library(materials: Sequence[Material]) -> Files:
    """Textures, and last the library that names them."""
    files, lines = Files(), []
    for material in materials:
        lines += [f"newmtl {one_line(material.name)}", "Kd {:.4g} {:.4g} {:.4g}".format(*material.colour)]
        lines += [f"d {material.colour[3]:.4g}"] * (material.colour[3] < 1)
        lines += ["Ke {:.4g} {:.4g} {:.4g}".format(*material.emissive)] * any(material.emissive)
        if material.roughness < 1:
            lines += [f"Ns {_SHINIEST * (1 - material.roughness) ** 2:.6g}", f"Pr {material.roughness:.4g}"]
        lines += [f"Pm {material.metallic:.4g}"] * (material.metallic > 0)
        for role, key in _KEYS.items():
            if (texture := material.textures.get(role)) and (
                image := images.grey(texture) if texture.channel else images.portable(texture.image)
            ):
                files[name := images.stored_name(image)] = image
                lines.append(" ".join([key, *_options(texture), name]))
    text = "\n".join([*lines, ""]).encode()
    return files | {images.stored_name(text, "materials.mtl"): text} if materials else {}


def _options(texture: Texture) -> list[str]:
    place = texture.transform
    options = {
        "-s {:.7g} {:.7g} 1".format(*place.scale): place.scale != (1, 1),
        "-o {:.7g} {:.7g} 0".format(*place.offset): any(place.offset),
        "-clamp on": texture.wrap == ("clamp", "clamp"),
        f"-bm {texture.strength:.7g}": texture.strength != 1,
    }
    return [option for option, needed in options.items() if needed]
