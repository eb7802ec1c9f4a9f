"""Wavefront OBJ. A result is written into its garment's original lines, so statements that we don't parse survive."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import Array, unit
from lobofit.constants.mesh import Subdividing
from lobofit.errors import InputError
from lobofit.io import mtl
from lobofit.io.files import check_lines, decode, read_bytes, without_bom
from lobofit.io.folder import Folder
from lobofit.io.looks import one_uv_set
from lobofit.io.output import Files, Output
from lobofit.mesh.topology import face_areas, face_normals
from lobofit.model.material import Material
from lobofit.model.scene import Mesh, Scene

# A statement's keyword and its arguments, whichever line endings the file has.
_VERTEX = re.compile(rb"(?<![^\r\n])[ \t]*v[ \t]+[^\s#]+[ \t]+[^\s#]+[ \t]+[^\s#]+")
_NORMAL = re.compile(rb"(?<![^\r\n])[ \t]*vn[ \t]+[^\s#]+[ \t]+[^\s#]+[ \t]+[^\s#]+")
_CONTINUED = re.compile(rb"(?m)^[ \t]*(?:v[tn]?|f|l)[ \t](?:.*\\\r?\n)+")
_LIBRARY = re.compile(rb"(?<![^\r\n])[ \t]*mtllib[ \t]+[^\r\n]*")
_INDEX_DIGITS = 18  # the most that always fit an int64
_NORMAL_DIGITS = 3  # decimals to which two normals agree if they are the same


class Statements:
    """An OBJ's statements, grouped by keyword."""

    def __init__(self, text: bytes) -> None:
        self.rows: dict[bytes, list[list[bytes]]] = {key: [] for key in (b"v", b"vt", b"vn", b"f", b"l")}
        self.line_numbers: dict[bytes, list[int]] = {key: [] for key in self.rows}
        self.names: list[tuple[bytes, bytes, int]] = []  # keyword, name, and the number of polygons before it
        for number, line in enumerate(text.splitlines(), 1):
            key, *words = line.partition(b"#")[0].split() or [b""]
            if key in self.rows:
                self.rows[key].append(words)
                self.line_numbers[key].append(number)
            elif key in (b"o", b"g", b"s", b"usemtl", b"mtllib"):
                self.names.append((key, line.strip()[len(key) :].strip(), len(self.rows[b"f"])))

    def numbers(self, key: bytes, start: int, stop: int, padding: int = 0) -> Array:
        """(N, stop - start) arguments of the statements with this keyword. Up to `padding` missing ones are zero."""
        rows = [(words + [b"0"] * padding)[start:stop] for words in self.rows[key]]
        try:
            return np.array(rows, float).reshape(len(rows), stop - start)
        except ValueError:
            bad = next(k for k, row in enumerate(rows) if len(row) < stop - start or not _parse_as(float, row))
            raise self._error(key, bad, f"{stop - start} numbers, with a point as the decimal mark") from None

    def indices(self, key: bytes, slot: int) -> Array:
        """(C,) each corner's vertex (slot 0), UV (1) or normal (2), counted from 0; -1 where it has none."""
        rows = self.rows[key]
        words = [word for row in rows for word in row]
        if slot or any(b"/" in word for word in words):
            words = [(word + b"//").split(b"/")[slot] or b"0" for word in words]
        try:
            values = np.array(words, np.int64)
        except (ValueError, OverflowError):
            ends = np.cumsum([len(row) for row in rows])
            bad = next(k for k, word in enumerate(words) if len(word) > _INDEX_DIGITS or not _parse_as(int, [word]))
            raise self._error(key, int(np.searchsorted(ends, bad, "right")), "whole numbers") from None
        # A negative index counts back from the last element that was defined before its line.
        defined = np.searchsorted(self.line_numbers[(b"v", b"vt", b"vn")[slot]], self.line_numbers[key])
        return np.where(values < 0, values + np.repeat(defined, [len(row) for row in rows]), values - 1)

    def spans(self, key: bytes) -> Iterator[tuple[str, Array]]:
        """The name in each `o`, `g`, `s` or `usemtl` statement, and the polygons up to the next of its kind, if any."""
        marks = [(name, start) for keyword, name, start in self.names if keyword == key]
        for (name, start), (_, stop) in zip(marks, [*marks[1:], (b"", len(self.rows[b"f"]))], strict=False):
            if stop > start:
                yield decode(name), np.arange(start, stop)

    def _error(self, key: bytes, row: int, expected: str) -> InputError:
        line = decode(b" ".join([key, *self.rows[key][row]]))[:80]
        return InputError(f"line {self.line_numbers[key][row]} is {line!r}, and needs {expected}. Is the file cut off?")


def _parse_as(number_type: type, words: list[bytes]) -> bool:
    try:
        return all(number_type(word) is not None for word in words)
    except ValueError:
        return False


def obj_text(path: Path) -> bytes:
    """The file's text, with continued lines joined."""
    check_lines(path, b"v", b"f")
    text = without_bom(read_bytes(path))
    return _CONTINUED.sub(lambda lines: re.sub(rb"\\\r?\n", b" ", lines[0]), text) if b"\\" in text else text


def read_obj(path: Path, allow_outside: bool = False) -> Scene:
    text = obj_text(path)
    statements = Statements(text)
    sizes = np.array([len(words) for words in statements.rows[b"f"]], int)
    if len(sizes) and sizes[-1] < 3:
        line = statements.line_numbers[b"f"][-1]
        raise InputError(f"the last face, on line {line}, is cut off. Export or copy the file again.")
    libraries = [decode(name) for key, name, _ in statements.names if key == b"mtllib"]
    materials, companions, notes = mtl.read_libraries(Folder(path.parent, allow_outside), libraries)
    slots: dict[str, int] = {}
    polygon_slots = np.full(len(sizes), -1)
    for name, polygons in statements.spans(b"usemtl"):
        polygon_slots[polygons] = slots.setdefault(name, len(slots))
    if slots and (polygon_slots < 0).any():
        polygon_slots[polygon_slots < 0] = slots.setdefault("default", len(slots))
    uvs = None
    if statements.rows[b"vt"]:
        table = np.vstack([statements.numbers(b"vt", 0, 2, padding=1), [0, 0]])  # the last is for corners with no UV
        uvs = table[statements.indices(b"f", 1).clip(-1, len(table) - 1)]
    width = min(map(len, statements.rows[b"v"]), default=0)
    colours = statements.numbers(b"v", 3, min(width, 7)) if width >= 6 else None
    if colours is not None and colours.max() > 2:
        colours = colours / 255
    mesh = Mesh(
        statements.numbers(b"v", 0, 3),
        statements.indices(b"f", 0),
        sizes,
        uvs,
        _groups(statements),
        tuple(materials.get(name, Material(name)) for name in slots),
        polygon_slots if slots else None,
        colours,
    )
    return Scene(mesh.checked(), text=text, companions=companions, notes=notes)


def _groups(statements: Statements) -> dict[str, Array]:
    """The polygons of each object and group."""
    spans: dict[str, list[Array]] = {}
    for name, polygons in statements.spans(b"o"):
        spans.setdefault(name, []).append(polygons)
    # The format reads a space as separating two groups' names, but many exporters write one within a name.
    for line, polygons in statements.spans(b"g"):
        for name in dict.fromkeys([*line.split(), line]):
            spans.setdefault(name, []).append(polygons)
    return {name: np.unique(np.concatenate(parts)) for name, parts in spans.items()}


def _format_rows(pattern: str, values: Array) -> bytes:
    return ((pattern * len(values)) % tuple(values.ravel().tolist())).encode()


def _format_vectors(key: str, values: Array) -> bytes:
    # Nine digits hold a micrometre's gap a hundred metres from the origin, in any unit.
    return _format_rows(key + " %.9g %.9g %.9g\n", values)


def _substitute(pattern: re.Pattern[bytes], text: bytes, lines: bytes) -> bytes:
    """Replace each match with the next of `lines`."""
    pending = iter(lines.splitlines())
    return pattern.sub(lambda _: next(pending), text)


def _normal_sums(mesh: Mesh, normal_ids: Array, count: int) -> Array:
    """(count, 3) the sum of the area vectors of the faces at the corners with each of the (C,) ids."""
    weighted = face_normals(mesh.vertices, mesh.faces) * face_areas(mesh.vertices, mesh.faces)[:, None]
    sums = np.zeros((count + 1, 3))  # the last row collects corners with no normal
    np.add.at(sums, normal_ids[mesh.fans[0]].clip(-1, count), weighted[:, None])
    return sums[:-1]


def rewrite_obj(text: bytes, mesh: Mesh, library: str | None) -> bytes:
    """An OBJ's original lines, with the mesh's positions, area-weighted normals, and the library's new name."""
    if _NORMAL.search(text):
        statements = Statements(text)
        old_normals = statements.numbers(b"vn", 0, 3)
        sums = _normal_sums(mesh, statements.indices(b"f", 2), len(old_normals))
        normals = np.where(sums.any(1, keepdims=True), unit(sums), old_normals)
        text = _substitute(_NORMAL, text, _format_vectors("vn", normals))
    if library:
        text = _LIBRARY.sub(lambda _: b"mtllib " + library.encode(), text)
    return _substitute(_VERTEX, text, _format_vectors("v", mesh.vertices))


def corner_normals(text: bytes, mesh: Mesh) -> Array | None:
    """(C, K) values that differ between two corners of a vertex if the OBJ shades an edge there as hard.

    They are its normals, or else its smoothing groups. None if it has neither. A file that is shaded flat all over
    marks no edge, and gives zeros.
    """
    statements = Statements(text)
    if statements.rows[b"vn"]:
        table = np.vstack([statements.numbers(b"vn", 0, 3), [0, 0, 0]])
        normals = table[statements.indices(b"f", 2).clip(-1, len(table) - 1)].round(_NORMAL_DIGITS)
        is_flat = (np.ptp(normals[mesh.fans[0]], axis=1) == 0).all(1)
        return normals * (is_flat.mean() <= Subdividing.FLAT_SHADED)
    groups = np.zeros(len(mesh.sizes))
    for name, polygons in statements.spans(b"s"):
        groups[polygons] = int(name[:_INDEX_DIGITS]) if name.isdecimal() else 0
    return groups.repeat(mesh.sizes)[:, None] if groups.any() else None


def with_mesh(text: bytes, mesh: Mesh, normal_ids: Array | None) -> bytes:
    """An OBJ's material libraries and loose lines, with another mesh whose first vertices are the OBJ's own."""
    statements = Statements(text)
    lengths = [len(words) for words in statements.rows[b"l"]]
    polylines = np.split(statements.indices(b"l", 0) + 1, np.cumsum(lengths))[:-1]
    lines = [_format_rows("l" + " %d" * len(ids) + "\n", ids[None]) for ids in polylines]
    libraries = [line + b"\n" for line in _LIBRARY.findall(text)]
    return b"".join([*libraries, write_obj(mesh, normal_ids=normal_ids), *lines])


def _group_lines(mesh: Mesh) -> tuple[list[str], Array]:
    """The arguments of `g` for each combination of groups, and (P,) each polygon's combination."""
    lines = [""]
    combinations = np.zeros(len(mesh.sizes), int)
    for name, polygons in mesh.groups.items():
        previous, inverse = np.unique(combinations[polygons], return_inverse=True)
        combinations[polygons] = len(lines) + inverse
        lines += [" ".join(dict.fromkeys(f"{lines[k]} {name}".split())) for k in previous]
    return [mtl.one_line(line) for line in lines], combinations


def write_obj(mesh: Mesh, library: str | None = None, normal_ids: Array | None = None) -> bytes:
    """A new OBJ, with the polygons in their order. It has normals if (C,) `normal_ids` say which corners share one."""
    chunks = [f"mtllib {library}\n".encode()] if library else []
    if mesh.colours is None:
        chunks.append(_format_vectors("v", mesh.vertices))
    else:
        coloured = np.hstack([mesh.vertices, mesh.colours[:, :3]])
        chunks.append(_format_rows("v %.9g %.9g %.9g %.4g %.4g %.4g\n", coloured))
    corner_format = " %d"
    indices = mesh.corners[:, None] + 1
    if mesh.uvs is not None:
        uvs, uv_indices = np.unique(mesh.uvs, axis=0, return_inverse=True)
        chunks.append(_format_rows("vt %.7g %.7g\n", uvs))
        corner_format = " %d/%d"
        indices = np.column_stack([indices, uv_indices + 1])
    if normal_ids is not None:
        chunks.append(_format_vectors("vn", unit(_normal_sums(mesh, normal_ids, normal_ids.max() + 1))))
        corner_format += "//%d" if mesh.uvs is None else "/%d"
        indices = np.column_stack([indices, normal_ids + 1])
    # Each run of polygons with the same groups, material and size is formatted at once.
    group_lines, groups = _group_lines(mesh)
    keys = np.column_stack([groups, mesh.slots, mesh.sizes])
    starts = np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(1))
    first_corner = np.cumsum([0, *mesh.sizes])
    current_group = 0
    current_slot = -1
    for start, stop in zip(starts, [*starts[1:], len(keys)], strict=True):
        group, slot, size = keys[start]
        if group != current_group:
            chunks.append(f"g {group_lines[group]}\n".encode())
            current_group = group
        if slot != current_slot and mesh.materials:
            chunks.append(f"usemtl {mtl.one_line(mesh.materials[slot].name)}\n".encode())
            current_slot = slot
        run = indices[first_corner[start] : first_corner[stop]]
        chunks.append(_format_rows("f" + corner_format * size + "\n", run.reshape(stop - start, -1)))
    return b"".join(chunks)


def encode(output: Output) -> Files:
    """A result's textures, material library and OBJ, in that order."""
    mesh = output.mesh
    files = dict(output.origin.companions)
    if output.origin.text is not None:
        return files | {output.name: rewrite_obj(output.origin.text, mesh, next(reversed(files), None))}
    if not files:
        mesh = one_uv_set(replace(mesh, materials=mtl.distinct_names(mesh.materials)))
        files = mtl.write_library(mesh.materials)
    return files | {output.name: write_obj(mesh, next(reversed(files), None))}


def references(raw: bytes) -> list[str]:
    """Its material libraries. One line may name several, or one with spaces in its name, so both readings are given."""
    lines = [decode(line).strip() for line in re.findall(rb"mtllib[ \t]([^\r\n]*)", without_bom(raw))]
    return [name for line in lines for name in (line, *line.split())]
