"""Wavefront OBJ. A garment goes back into its own lines, so nothing that we don't read is lost."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import Array, unit
from lobofit.errors import InputError
from lobofit.io import mtl
from lobofit.io.files import check_lines, decode, plain_text, read_bytes
from lobofit.io.folder import Folder
from lobofit.io.looks import one_uv_set
from lobofit.io.output import Files, Output
from lobofit.mesh.topology import face_areas, face_normals
from lobofit.model.material import Material
from lobofit.model.scene import Mesh, Scene

# A statement's keyword and its arguments, whichever line ends the file has.
_VERTEX = re.compile(rb"(?<![^\r\n])[ \t]*v[ \t]+[^\s#]+[ \t]+[^\s#]+[ \t]+[^\s#]+")
_NORMAL = re.compile(rb"(?<![^\r\n])[ \t]*vn[ \t]+[^\s#]+[ \t]+[^\s#]+[ \t]+[^\s#]+")
_CONTINUED = re.compile(rb"(?m)^[ \t]*(?:v[tn]?|f|l)[ \t](?:.*\\\r?\n)+")
_LIBRARY = re.compile(rb"(?<![^\r\n])[ \t]*mtllib[ \t]+[^\r\n]*")


class Statements:
    """The file's lines, sorted by keyword."""

    def __init__(self, text: bytes) -> None:
        self.rows: dict[bytes, list[list[bytes]]] = {key: [] for key in (b"v", b"vt", b"vn", b"f", b"l")}
        self.lines: dict[bytes, list[int]] = {key: [] for key in self.rows}
        self.names: list[tuple[bytes, bytes, int]] = []  # keyword, name, and the polygons before it
        for number, line in enumerate(text.splitlines(), 1):
            key, *words = line.partition(b"#")[0].split() or [b""]
            if key in self.rows:
                self.rows[key].append(words)
                self.lines[key].append(number)
            elif key in (b"o", b"g", b"usemtl", b"mtllib"):
                self.names.append((key, line.strip()[len(key) :].strip(), len(self.rows[b"f"])))

    def numbers(self, key: bytes, start: int, stop: int, padding: int = 0) -> Array:
        rows = [(words + [b"0"] * padding)[start:stop] for words in self.rows[key]]
        try:
            return np.array(rows, float).reshape(len(rows), stop - start)
        except ValueError:
            bad = next(k for k, row in enumerate(rows) if len(row) < stop - start or not _are(float, row))
            raise self._fault(key, bad, f"{stop - start} numbers, with a point as the decimal mark") from None

    def indices(self, key: bytes, slot: int) -> Array:
        """Each corner's vertex (slot 0), UV (1) or normal (2), from 0; -1 where it has none."""
        rows = self.rows[key]
        words = [word for row in rows for word in row]
        if slot or any(b"/" in word for word in words):
            words = [(word + b"//").split(b"/")[slot] or b"0" for word in words]
        try:
            values = np.array(words, np.int64)
        except (ValueError, OverflowError):
            ends = np.cumsum([len(row) for row in rows])
            bad = next(k for k, word in enumerate(words) if len(word) > 18 or not _are(int, [word]))
            raise self._fault(key, int(np.searchsorted(ends, bad, "right")), "whole numbers") from None
        before = np.searchsorted(self.lines[(b"v", b"vt", b"vn")[slot]], self.lines[key])
        return np.where(values < 0, values + np.repeat(before, [len(row) for row in rows]), values - 1)

    def spans(self, key: bytes) -> Iterator[tuple[str, Array]]:
        marks = [(name, start) for kind, name, start in self.names if kind == key]
        for (name, start), (_, stop) in zip(marks, [*marks[1:], (b"", len(self.rows[b"f"]))], strict=False):
            if stop > start:
                yield decode(name), np.arange(start, stop)

    def _fault(self, key: bytes, row: int, wanted: str) -> InputError:
        line = decode(b" ".join([key, *self.rows[key][row]]))[:80]
        return InputError(f"line {self.lines[key][row]} is {line!r}, and needs {wanted}. Is the file cut off?")


def _are(kind: type, words: list[bytes]) -> bool:
    try:
        return all(kind(word) is not None for word in words)
    except ValueError:
        return False


def obj_text(path: Path) -> bytes:
    """The file's text, with continued lines joined."""
    check_lines(path, b"v", b"f")
    text = plain_text(read_bytes(path))
    return _CONTINUED.sub(lambda lines: re.sub(rb"\\\r?\n", b" ", lines[0]), text) if b"\\" in text else text


def read_obj(path: Path, allow_outside: bool = False) -> Scene:
    text = obj_text(path)
    found = Statements(text)
    sizes = np.array([len(words) for words in found.rows[b"f"]], int)
    if len(sizes) and sizes[-1] < 3:
        raise InputError(f"the last face, on line {found.lines[b'f'][-1]}, is cut off. Export or copy the file again.")
    groups: dict[str, list[Array]] = {}
    for name, polygons in found.spans(b"o"):
        groups.setdefault(name, []).append(polygons)
    # The format reads a space as between two groups' names, but many exporters write one within a name.
    for line, polygons in found.spans(b"g"):
        for name in dict.fromkeys([*line.split(), line]):
            groups.setdefault(name, []).append(polygons)
    libraries = [decode(name) for key, name, _ in found.names if key == b"mtllib"]
    known, companions, notes = mtl.read_libraries(Folder(path.parent, allow_outside), libraries)
    slots, painted = dict[str, int](), np.full(len(sizes), -1)
    for name, polygons in found.spans(b"usemtl"):
        painted[polygons] = slots.setdefault(name, len(slots))
    if slots and (painted < 0).any():
        painted[painted < 0] = slots.setdefault("default", len(slots))
    uvs = None
    if found.rows[b"vt"]:
        table = np.vstack([found.numbers(b"vt", 0, 2, padding=1), [0, 0]])
        uvs = table[found.indices(b"f", 1).clip(-1, len(table) - 1)]
    width = min(map(len, found.rows[b"v"]), default=0)
    colours = found.numbers(b"v", 3, min(width, 7)) if width >= 6 else None
    mesh = Mesh(
        found.numbers(b"v", 0, 3),
        found.indices(b"f", 0),
        sizes,
        uvs,
        {name: np.unique(np.concatenate(parts)) for name, parts in groups.items()},
        tuple(known.get(name, Material(name)) for name in slots),
        painted if slots else None,
        colours / 255 if colours is not None and colours.max() > 2 else colours,
    )
    return Scene(mesh.checked(), text=text, companions=companions, notes=notes)


def _rows(pattern: str, values: Array) -> bytes:
    return ((pattern * len(values)) % tuple(values.ravel().tolist())).encode()


def _triples(key: str, values: Array) -> bytes:
    # Nine digits hold a micrometre's gap a hundred metres from the origin, in any unit.
    return _rows(key + " %.9g %.9g %.9g\n", values)


def _replaced(pattern: re.Pattern[bytes], text: bytes, lines: bytes) -> bytes:
    pending = iter(lines.splitlines())
    return pattern.sub(lambda _: next(pending), text)


def rewrite_obj(text: bytes, mesh: Mesh, library: str | None) -> bytes:
    """The same lines, with the mesh's positions, normals to match, and the library's new name."""
    if _NORMAL.search(text):
        found = Statements(text)
        normals, used = found.numbers(b"vn", 0, 3), found.indices(b"f", 2)[mesh.fans[0]]
        pulls = face_normals(mesh.vertices, mesh.faces) * face_areas(mesh.vertices, mesh.faces)[:, None]
        sums = np.zeros((len(normals) + 1, 3))
        np.add.at(sums, used.clip(-1, len(normals)), pulls[:, None])
        text = _replaced(
            _NORMAL, text, _triples("vn", np.where(sums[:-1].any(1, keepdims=True), unit(sums[:-1]), normals))
        )
    if library:
        text = _LIBRARY.sub(lambda _: b"mtllib " + library.encode(), text)
    return _replaced(_VERTEX, text, _triples("v", mesh.vertices))


def _group_lines(mesh: Mesh) -> tuple[list[str], Array]:
    """What follows `g`, and (P,) which of those each polygon has."""
    lines, chosen = [""], np.zeros(len(mesh.sizes), int)
    for name, polygons in mesh.groups.items():
        before, which = np.unique(chosen[polygons], return_inverse=True)
        chosen[polygons] = len(lines) + which
        lines += [" ".join(dict.fromkeys(f"{lines[k]} {name}".split())) for k in before]
    return [mtl.one_line(line) for line in lines], chosen


def write_obj(mesh: Mesh, library: str | None = None) -> bytes:
    parts = [f"mtllib {library}\n".encode()] if library else []
    if mesh.colours is None:
        parts.append(_triples("v", mesh.vertices))
    else:
        parts.append(_rows("v %.9g %.9g %.9g %.4g %.4g %.4g\n", np.hstack([mesh.vertices, mesh.colours[:, :3]])))
    corner, indices = " %d", mesh.corners[:, None] + 1
    if mesh.uvs is not None:
        table, used = np.unique(mesh.uvs, axis=0, return_inverse=True)
        parts.append(_rows("vt %.7g %.7g\n", table))
        corner, indices = " %d/%d", np.column_stack([indices, used + 1])
    names, group = _group_lines(mesh)
    kinds = np.column_stack([group, mesh.slots, mesh.sizes])
    starts = np.flatnonzero(np.diff(kinds, axis=0, prepend=-1).any(1))
    first_corner, last = np.cumsum([0, *mesh.sizes]), (0, -1)
    for start, stop in zip(starts, [*starts[1:], len(kinds)], strict=True):
        number, slot, size = kinds[start]
        if number != last[0]:
            parts.append(f"g {names[number]}\n".encode())
        if slot != last[1] and mesh.materials:
            parts.append(f"usemtl {mtl.one_line(mesh.materials[slot].name)}\n".encode())
        run, last = indices[first_corner[start] : first_corner[stop]], (number, slot)
        parts.append(_rows("f" + corner * size + "\n", run.reshape(stop - start, -1)))
    return b"".join(parts)


def encode(output: Output) -> Files:
    mesh, files = output.mesh, dict(output.origin.companions)
    if output.origin.text is not None:
        return files | {output.name: rewrite_obj(output.origin.text, mesh, next(reversed(files), None))}
    if not files:
        mesh = one_uv_set(replace(mesh, materials=mtl.distinct_names(mesh.materials)))
        files = mtl.write_library(mesh.materials)
    return files | {output.name: write_obj(mesh, next(reversed(files), None))}


def references(raw: bytes) -> list[str]:
    """One line may name several libraries, or one with spaces in its name."""
    lines = [decode(line).strip() for line in re.findall(rb"mtllib[ \t]([^\r\n]*)", plain_text(raw))]
    return [part for line in lines for part in (line, *line.split())]
