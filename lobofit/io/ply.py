"""PLY. trimesh cannot read binary files that mix triangles with quads, and plyfile is under the GPL."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io import images
from lobofit.io.files import decode, read_bytes, read_start, without_bom
from lobofit.io.folder import Folder
from lobofit.io.looks import one_uv_set, used_materials
from lobofit.io.output import Files, Output
from lobofit.model.limits import within_limit
from lobofit.model.material import WHITE, Material, Texture, UvTransform
from lobofit.model.scene import Mesh, Scene

_RGBA = ("red", "green", "blue", "alpha")
_C_TYPES = dict(char="i1", uchar="u1", short="i2", ushort="u2", int="i4", uint="u4", float="f4", double="f8")
_BYTE_ORDERS = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}
# A property's name, its type, and for a list the type of its length.
Property = tuple[str, np.dtype, np.dtype | None]


def read_ply(path: Path, allow_outside: bool = False) -> Scene:
    start = without_bom(read_start(path))
    end = re.search(rb"end_header[ \t]*(\r\n|\n|\r)", start)
    if not start.startswith(b"ply") or not end:
        raise InputError("it has no whole PLY header. Export it again.")
    header = [words for line in start[: end.start()].splitlines() if (words := decode(line).split())]
    tables = _read_tables(path, header, end.end())
    vertex = tables["vertex"]
    face = tables.get("face", {})
    corners = next((key for key in ("vertex_indices", "vertex_index") if key in face), None)
    if corners is None:
        raise InputError("it has no faces. Export the surface, not only points or lines.")
    with np.errstate(invalid="ignore"):
        vertices = np.column_stack([vertex[axis] for axis in "xyz"]).astype(float)
        mesh = Mesh(vertices, face[corners].astype(np.int64), face[f"{corners} sizes"].astype(np.int64)).checked()
    uvs = face["texcoord"].reshape(-1, 2) if len(face.get("texcoord", ())) == 2 * len(mesh.corners) else None
    for u, v in [("s", "t"), ("u", "v"), ("texture_u", "texture_v")]:
        if u in vertex:
            uvs = np.column_stack([vertex[u], vertex[v]])[mesh.corners]
    types = {words[-1]: words[-2] for words in header if words[0] == "property"}
    notes = []
    colours = _colours(vertex, types)
    face_colours = _colours(face, types) if colours is None else None
    if face_colours is not None:
        colours = mesh.at_vertices(face_colours.repeat(mesh.sizes, axis=0))
        notes.append("its faces' colours are averaged at the vertices")
    materials = []
    for name in references(start[: end.start()]):
        image = Folder(path.parent, allow_outside).content(name)
        materials.append(Material(Path(name).stem, WHITE, {"colour": Texture(image)} if image else {}))
        if not image:
            notes.append(Folder.missing(name))
    slots = face["texnumber"].astype(int).clip(0, len(materials) - 1) if materials and "texnumber" in face else None
    return Scene(replace(mesh, uvs=uvs, colours=colours, materials=tuple(materials), painted=slots), notes=tuple(notes))


def _read_tables(path: Path, header: list[list[str]], header_size: int) -> dict[str, dict[str, Array]]:
    """The columns of each element. Their counts are checked against the limits before the body is read."""
    encoding = {words[0]: words[-2] for words in header if len(words) == 3}["format"]
    elements = _elements(header, encoding)
    for name, count, _ in elements:
        within_limit(count, {"vertex": "vertices", "face": "triangles"}.get(name, "bytes"))
    body = without_bom(read_bytes(path))[header_size:]
    if encoding == "ascii":  # once converted to doubles, text reads like any binary file
        body = np.array(body.split(), "<f8").tobytes()
    tables = {}
    offset = 0
    for name, count, properties in elements:
        tables[name], offset = _table(body, offset, count, properties)
    return tables


def _colours(table: dict[str, Array], types: dict[str, str]) -> Array | None:
    """(N, 3) or (N, 4) colours from 0 to 1. Exporters disagree on the scale, so the values decide where types don't."""
    for channels in (_RGBA, [f"diffuse_{name}" for name in _RGBA], "rgba"):
        if all(name in table for name in channels[:3]):
            columns = []
            for name in (name for name in channels if name in table):
                dtype = np.dtype(_C_TYPES.get(types[name], types[name]))
                largest = max(table[other].max() for other in channels if types.get(other) == types[name])
                if dtype.kind == "f":
                    white = 1 if largest <= 2 else 255
                else:
                    white = 65535 if dtype == np.uint16 or largest > 255 else 255
                columns.append(table[name] / white)
            return np.column_stack(columns)
    return None


def _elements(header: list[list[str]], encoding: str) -> list[tuple[str, int, list[Property]]]:
    """Each element's name, number of rows and properties."""

    def dtype(name: str) -> np.dtype:
        native = np.dtype("f8" if encoding == "ascii" else _C_TYPES.get(name, name))
        return np.dtype(_BYTE_ORDERS[encoding] + native.str[1:])

    elements: list[tuple[str, int, list[Property]]] = []
    for key, *words in header:
        if key == "element":
            elements.append((words[0], int(words[1]), []))
        elif key == "property":
            elements[-1][2].append((words[-1], dtype(words[-2]), dtype(words[1]) if words[0] == "list" else None))
    return elements


def _table(body: bytes, offset: int, count: int, properties: list[Property]) -> tuple[dict[str, Array], int]:
    """An element's columns, and the offset of its end. A list is flattened, with its lengths under `NAME sizes`.

    Rows are read in runs whose lists have the same lengths, since such a run is one structured array.
    """
    runs: dict[str, list[Array]] = {}
    window = count
    while count and properties:
        fields: list[tuple[str, np.dtype, tuple[int, ...]]] = []
        for name, dtype, length_type in properties:
            length = 1
            if length_type is not None:
                length = int(np.frombuffer(body, length_type, 1, offset + np.dtype(fields).itemsize)[0])
                fields.append((f"{name} sizes", length_type, ()))
            fields.append((name, dtype, (length,)))
        row = np.dtype(fields)
        rows = np.frombuffer(body, row, max(min(count, window, (len(body) - offset) // row.itemsize), 1), offset)
        for name in (name for name, *_ in fields if name.endswith(" sizes")):
            rows = rows[: np.append(rows[name] != rows[name][0], True).argmax()]
        for name, *_ in fields:
            runs.setdefault(name, []).append(rows[name].ravel())
        count -= len(rows)
        offset += rows.nbytes
        window = 8 * len(rows)  # so that a file of short runs is not scanned to its end for each
    return {name: np.concatenate(parts) for name, parts in runs.items()}, offset


def write_ply(mesh: Mesh, texture: str | None = None) -> bytes:
    """A little-endian binary PLY, with UVs for each corner."""
    columns = [(axis, "double", values) for axis, values in zip("xyz", mesh.vertices.T, strict=True)]
    if mesh.colours is not None:
        channels = (255 * np.nan_to_num(mesh.colours.T)).round().clip(0, 255)
        columns += [(name, "uchar", values) for name, values in zip(_RGBA, channels, strict=False)]
    header = ["ply", "format binary_little_endian 1.0"]
    if texture:
        header.append(f"comment TextureFile {texture}")
    header.append(f"element vertex {len(mesh.vertices)}")
    header += [f"property {c_type} {name}" for name, c_type, _ in columns]
    header += [f"element face {len(mesh.sizes)}", "property list int int vertex_indices"]
    starts = np.cumsum(mesh.sizes) - mesh.sizes
    if mesh.uvs is None:
        faces = np.insert(mesh.corners, starts, mesh.sizes)
    else:  # every field is four bytes, so the rows are one array of words, sorted by polygon
        header.append("property list int float texcoord")
        polygons = np.arange(len(starts))
        fields = [mesh.sizes, mesh.corners, 2 * mesh.sizes, mesh.uvs.astype("<f4").ravel().view("<i4")]
        owners = np.concatenate([polygons, polygons.repeat(mesh.sizes), polygons, polygons.repeat(2 * mesh.sizes)])
        faces = np.concatenate(fields)[np.argsort(owners, kind="stable")]
    table = np.rec.fromarrays([values.astype("<" + _C_TYPES[c_type]) for _, c_type, values in columns])
    return "\n".join([*header, "end_header\n"]).encode() + table.tobytes() + faces.astype("<i4").tobytes()


def encode(output: Output) -> Files:
    """Most readers take one untransformed texture, so a texture is written only if the whole mesh uses it so."""
    mesh = one_uv_set(output.mesh)
    texture, *others = {material.textures.get("colour") for material in used_materials(mesh)} or {None}
    image = images.portable(texture.image) if texture and not others and texture.transform == UvTransform() else None
    files = {images.stored_name(image): image} if image else {}
    return files | {output.name: write_ply(mesh, next(iter(files), None))}


def references(raw: bytes) -> list[str]:
    """The texture files that the header's comments name."""
    header = without_bom(raw).partition(b"end_header")[0]
    return [decode(line).strip() for line in re.findall(rb"comment\s+TextureFile[ \t]+([^\r\n]*)", header)]
