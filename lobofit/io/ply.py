"""PLY. trimesh cannot read binary files that mix triangles with quads, and plyfile is under the GPL."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.arrays import Array
from lobofit.errors import InputError
from lobofit.io.files import companion, decode, plain_text, read_bytes
from lobofit.model.limits import within_limit
from lobofit.model.scene import Material, Mesh, Scene

_OLD_TYPES = dict(char="i1", uchar="u1", short="i2", ushort="u2", int="i4", uint="u4", float="f4", double="f8")
_ORDERS = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}
# A property's name, its type, and for a list the type of its length.
Property = tuple[str, np.dtype, np.dtype | None]


def read_ply(path: Path, allow_outside: bool = False) -> Scene:
    raw = plain_text(read_bytes(path))
    if not raw.startswith(b"ply") or not (end := re.search(rb"end_header[ \t]*(\r\n|\n|\r)", raw)):
        raise InputError("it has no whole PLY header. Export it again.")
    header = [words for line in raw[: end.start()].splitlines() if (words := decode(line).split())]
    encoding = {words[0]: words[-2] for words in header if len(words) == 3}["format"]
    body, tables, at = raw[end.end() :], {}, 0
    if encoding == "ascii":  # as doubles, text reads like any binary file
        body = np.array(body.split(), "<f8").tobytes()
    for name, count, properties in _elements(header, encoding):
        within_limit(count, "vertices" if name == "vertex" else "bytes")
        tables[name], at = _table(body, at, count, properties)
    vertex, face = tables["vertex"], tables.get("face", {})
    corners = next((key for key in ("vertex_indices", "vertex_index") if key in face), None)
    if corners is None:
        raise InputError("it has no faces. Export the surface, not only points or lines.")
    with np.errstate(invalid="ignore"):
        vertices = np.column_stack([vertex[axis] for axis in "xyz"]).astype(float)
        mesh = Mesh(vertices, face[corners].astype(np.int64), face[f"{corners} sizes"].astype(np.int64)).checked()
    uvs = face["texcoord"].reshape(-1, 2) if len(face.get("texcoord", ())) == 2 * len(mesh.corners) else None
    for u, v in [("s", "t"), ("u", "v"), ("texture_u", "texture_v")]:
        uvs = np.column_stack([vertex[u], vertex[v]])[mesh.corners] if u in vertex else uvs
    colours = np.column_stack([vertex[c] for c in ("red", "green", "blue")]) if "red" in vertex else None
    named = (" ".join(words[2:]) for words in header if words[:2] == ["comment", "TextureFile"])
    image = companion(path.parent, next(named, ""), allow_outside)
    materials = (Material(colour=(1, 1, 1, 1), maps={"colour": image.read_bytes()}),) if image else ()
    colours = colours if colours is None or colours.max() <= 1 else colours / 255
    return Scene(replace(mesh, uvs=uvs, colours=colours, materials=materials))


def _elements(header: list[list[str]], encoding: str) -> list[tuple[str, int, list[Property]]]:
    def dtype(name: str) -> np.dtype:
        return np.dtype(
            _ORDERS[encoding] + np.dtype("f8" if encoding == "ascii" else _OLD_TYPES.get(name, name)).str[1:]
        )

    elements: list[tuple[str, int, list[Property]]] = []
    for key, *words in header:
        if key == "element":
            elements.append((words[0], int(words[1]), []))
        elif key == "property":
            elements[-1][2].append((words[-1], dtype(words[-2]), dtype(words[1]) if words[0] == "list" else None))
    return elements


def _table(body: bytes, at: int, count: int, properties: list[Property]) -> tuple[dict[str, Array], int]:
    """An element's columns, lists flattened. Rows are read in runs whose lists have the same lengths."""
    runs: dict[str, list[Array]] = {}
    window = count
    while count and properties:
        fields: list[tuple[str, np.dtype, tuple[int, ...]]] = []
        for name, kind, length in properties:
            size = 1 if length is None else int(np.frombuffer(body, length, 1, at + np.dtype(fields).itemsize)[0])
            fields += [] if length is None else [(f"{name} sizes", length, ())]
            fields.append((name, kind, (size,)))
        row = np.dtype(fields)
        rows = np.frombuffer(body, row, max(min(count, window, (len(body) - at) // row.itemsize), 1), at)
        for name in (name for name, *_ in fields if name.endswith(" sizes")):
            rows = rows[: np.append(rows[name] != rows[name][0], True).argmax()]
        for name, *_ in fields:
            runs.setdefault(name, []).append(rows[name].ravel())
        count, at, window = count - len(rows), at + rows.nbytes, 8 * len(rows)
    return {name: np.concatenate(parts) for name, parts in runs.items()}, at


def write_ply(mesh: Mesh) -> bytes:
    columns = [(axis, "double", values) for axis, values in zip("xyz", mesh.vertices.T, strict=True)]
    if mesh.colours is not None:
        shades = (255 * mesh.colours.T).round().clip(0, 255)
        columns += [(name, "uchar", values) for name, values in zip(("red", "green", "blue"), shades, strict=True)]
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(mesh.vertices)}"]
    header += [f"property {kind} {name}" for name, kind, _ in columns]
    header += [f"element face {len(mesh.sizes)}", "property list int int vertex_indices"]
    starts = np.cumsum(mesh.sizes) - mesh.sizes
    if mesh.uvs is None:
        faces = np.insert(mesh.corners, starts, mesh.sizes)
    else:  # every field is four bytes, so the rows are one array of words, sorted by polygon
        header.append("property list int float texcoord")
        polygons = np.arange(len(starts))
        parts = [mesh.sizes, mesh.corners, 2 * mesh.sizes, mesh.uvs.astype("<f4").ravel().view("<i4")]
        owners = np.concatenate([polygons, polygons.repeat(mesh.sizes), polygons, polygons.repeat(2 * mesh.sizes)])
        faces = np.concatenate(parts)[np.argsort(owners, kind="stable")]
    table = np.rec.fromarrays([values.astype("<" + _OLD_TYPES[kind]) for _, kind, values in columns])
    return "\n".join([*header, "end_header\n"]).encode() + table.tobytes() + faces.astype("<i4").tobytes()


def references(raw: bytes) -> list[str]:
    return [decode(line).strip() for line in re.findall(rb"comment TextureFile ([^\r\n]*)", raw[:4096])]
