"""OBJ's material libraries, and the textures that they name."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from lobofit.io.files import companion, decode, plain_text
from lobofit.model.scene import Material

_MAPS = {b"map_kd": "colour", b"norm": "normal", b"map_bump": "normal", b"bump": "normal", b"map_ke": "emissive"}
_OPTION = rb"-(?:imfchan|type|blend[uv]|cc|clamp)\s+\S+\s+|-[a-z]+(?:\s+[-+]?[\d.]+(?=\s))+\s+"
TEXTURE = re.compile(rb"\s*(map_\w+|bump|disp|decal|refl|norm)\s+((?:%s)*)(.*\S)" % _OPTION, re.IGNORECASE)
_SIGNATURES = {b"\x89PNG": ".png", b"\xff\xd8": ".jpg", b"RIFF": ".webp", b"BM": ".bmp"}


def one_line(name: str) -> str:
    return " ".join(name.split()) or "default"


def _lines(path: Path) -> list[bytes]:
    return plain_text(path.read_bytes()).splitlines()


def read_libraries(
    folder: Path, names: Sequence[str], allow_outside: bool
) -> tuple[dict[str, Material], dict[str, Path], tuple[str, ...]]:
    """The materials by name, the files that they need, and a note for each that is not to be had."""
    materials: dict[str, Material] = {}
    files: dict[str, Path] = {}
    notes: dict[str, None] = {}

    def find(name: str, beside: Path = folder) -> Path | None:
        nested = str(beside.relative_to(folder) / name) if beside.is_relative_to(folder) else str(beside / name)
        if path := companion(folder, nested, allow_outside) or companion(folder, name, allow_outside):
            files[name] = path
        else:
            notes[f"{name} is left out: it is missing, or outside the garment's folder (see allow_outside)"] = None
        return path

    # One line may name several libraries, or one with spaces in its name.
    spelled = [part for name in names for part in ([name] if companion(folder, name, True) else name.split())]
    for library in filter(None, map(find, spelled)):
        current = Material()
        for line in _lines(library):
            key = (line.split() or [b""])[0]
            if key == b"newmtl":
                current = Material(decode(line.strip()[len(key) :].strip()))
            elif key == b"Kd" and len(numbers := re.findall(rb"\d*\.?\d+(?:[eE][-+]?\d+)?", line)) == 3:
                current = replace(current, colour=(*(min(float(number), 1) for number in numbers), 1.0))
            elif (texture := TEXTURE.match(line)) and (image := find(decode(texture[3]), library.parent)):
                added = {_MAPS[key.lower()]: image.read_bytes()} if key.lower() in _MAPS else {}
                current = replace(current, maps={**current.maps, **added})
            materials[current.name] = current
    return materials, files, tuple(notes)


def stored_name(content: bytes, like: str = "") -> str:
    """A name that holds a hash, so that garments sharing a folder never overwrite each other's files."""
    stem, suffix = (
        re.sub(r"[^\w-]+", "_", re.sub(r"-[0-9a-f]{8}$", "", Path(like).stem), flags=re.ASCII)[:40] or "texture",
        Path(like).suffix,
    )
    suffix = suffix or next((ending for start, ending in _SIGNATURES.items() if content.startswith(start)), ".png")
    return f"{stem}-{hashlib.sha256(content).hexdigest()[:8]}{suffix}"


def copy_libraries(companions: Mapping[str, Path]) -> dict[str, bytes]:
    """The user's libraries as one, which comes last, and their textures."""
    files, lines, name = {}, [], ""
    for library in (path for path in companions.values() if path.suffix.lower() == ".mtl"):
        name = name or library.name
        for line in _lines(library):
            if (texture := TEXTURE.match(line)) and (image := companions.get(decode(texture[3]))):
                content = image.read_bytes()
                files[stored := stored_name(content, image.name)] = content
                line = line[: texture.start(3)] + stored.encode()
            lines.append(line + b"\n")
    return files | {stored_name(b"".join(lines), name): b"".join(lines)} if lines else {}


def write_library(materials: Sequence[Material]) -> dict[str, bytes]:
    """Textures, and last the library that names them."""
    files, lines = {}, []
    for material in materials:
        lines += [f"newmtl {one_line(material.name)}", "Kd {:.4g} {:.4g} {:.4g}".format(*material.colour)]
        for role, key in [("colour", "map_Kd"), ("normal", "norm"), ("emissive", "map_Ke")]:
            if image := material.maps.get(role):
                files[name := stored_name(image)] = image
                lines.append(f"{key} {name}")
    text = "\n".join([*lines, ""]).encode()
    return files | {stored_name(text, "materials.mtl"): text} if materials else {}


def references(raw: bytes) -> list[str]:
    return [decode(match[3]) for line in plain_text(raw).splitlines() if (match := TEXTURE.match(line))]
