"""Reading glTF's container: its chunks, buffers, buffer views and accessors, plain or compressed."""

import base64
import io
import json
import struct
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import unquote

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io.files import check_file, without_bom
from lobofit.io.folder import Folder
from lobofit.io.gltf.compression import decode_draco, decode_meshopt
from lobofit.model.limits import within_limit

T = TypeVar("T")
Json = dict[str, Any]

# An accessor's component types, and the number of components in each type of element.
UNSIGNED_SHORT = 5123
UNSIGNED_INT = 5125
FLOAT = 5126
DTYPES = {5120: "i1", 5121: "u1", 5122: "<i2", UNSIGNED_SHORT: "<u2", UNSIGNED_INT: "<u4", FLOAT: "<f4"}
WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}

# A primitive's modes. The lower ones are points and lines, and the only higher one is the triangle fan.
TRIANGLES = 4
TRIANGLE_STRIP = 5

DRACO = "KHR_draco_mesh_compression"
INSTANCING = "EXT_mesh_gpu_instancing"
MESHOPT = ("EXT_meshopt_compression", "KHR_meshopt_compression")
MATERIAL_EXTENSIONS = ("KHR_materials_", "EXT_materials_", "ADOBE_materials_", "VRMC_materials_")
# Prefixes of the extensions that a file may require: those that are read, and those that cannot change a mesh or rig.
_SUPPORTED = (DRACO, INSTANCING, *MESHOPT, *MATERIAL_EXTENSIONS, "KHR_mesh_quantization", "VRM")
_IGNORABLE = ("KHR_texture_", "EXT_texture_", "KHR_lights_", "EXT_lights_", "KHR_xmp")

_DECODED_COMPONENT_BYTES = 8  # accessors are decoded to float64 or int64


def _read_container(file: IO[bytes]) -> tuple[Json, tuple[int, int]]:
    """The JSON document, and the offset and size of the binary chunk. A file that has none gives (0, 0)."""
    if (start := file.read(12))[:4] != b"glTF":
        return json.loads(without_bom(start + file.read())), (0, 0)
    version, length = struct.unpack_from("<II", start, 4)
    file_size = file.seek(0, io.SEEK_END)
    if version != 2:
        raise InputError(f"this is glTF {version}. Export it as glTF 2.0.")
    if length > file_size:
        raise InputError(f"the file is cut off: {file_size:,} bytes of {length:,}. Export or copy it again.")
    chunks: dict[bytes, tuple[int, int]] = {}
    offset = len(start)
    while offset + 8 <= length and len(chunks) < 2:
        file.seek(offset)
        size, kind = struct.unpack("<I4s", file.read(8))
        chunks[kind] = (offset + 8, min(size, length - offset - 8))
        offset += 8 + size
    file.seek(chunks[b"JSON"][0])
    return json.loads(file.read(chunks[b"JSON"][1])), chunks.get(b"BIN\0", (0, 0))


def split(raw: bytes) -> tuple[Json, bytes]:
    """A file's JSON document, and its binary chunk, which is empty unless it is a GLB."""
    document, (offset, size) = _read_container(io.BytesIO(raw))
    return document, raw[offset : offset + size]


def _cached(read: Callable[["Document", int], T]) -> Callable[["Document", int], T]:
    """Cache a method in its document. A cached bound method would be a reference cycle, and keep the file in memory."""

    def cached(document: "Document", index: int) -> T:
        key = read.__name__, index
        if key not in document._data:
            document._data[key] = read(document, index)
        return document._data[key]

    return cached


class Document:
    """An open glTF file. Binary data is decoded on first use, so that counts can be checked against the limits first.

    `buffer`, `view`, `image` and `array` each give an object's data by its index, and cache it in this instance.
    The total of decoded bytes is held to the limit on one file.
    """

    def __init__(self, path: Path, allow_outside: bool = False) -> None:
        with check_file(path).open("rb") as file:
            self.json, self._binary_chunk = _read_container(file)
        self._path = path
        self._folder = Folder(path.parent, allow_outside)
        self._decoded_bytes = 0
        self._data: dict[tuple[str, int], Any] = {}
        self.notes: list[str] = []  # messages for the user
        required = self.json.get("extensionsRequired", [])
        if unknown := [name for name in required if not name.startswith(_SUPPORTED + _IGNORABLE)]:
            raise InputError(f"it requires the extension {', '.join(unknown)}, which is not known. Export it without.")

    def item(self, kind: str, index: int) -> Json:
        """An object from one of the top-level arrays, such as "nodes", with its index checked."""
        if not 0 <= index < len(self.json.get(kind, [])):
            raise InputError(f"an index is out of range: there is no {kind}[{index}]. Export it again.")
        return self.json[kind][index]

    def count(self, accessor: int) -> int:
        """The number of elements that an accessor declares."""
        return self.item("accessors", accessor)["count"]

    def check_size(self, accessors: Iterable[int]) -> None:
        """Raise an `InputError` now if decoding all these accessors would pass the limit on bytes."""
        entries = (self.item("accessors", index) for index in set(accessors))
        within_limit(
            sum(_DECODED_COMPONENT_BYTES * entry["count"] * WIDTHS[entry["type"]] for entry in entries), "bytes"
        )

    def primitive(self, primitive: Json) -> tuple[dict[str, Array], Array]:
        """Decode a mesh primitive: its vertex attributes by name, and its flat array of indices."""
        accessors = primitive["attributes"]
        count = self.count(accessors["POSITION"])
        within_limit(count, "vertices")
        if draco := primitive.get("extensions", {}).get(DRACO):
            decoded, indices = decode_draco(self.view(draco["bufferView"]), draco["attributes"])
            return {name: self._read_accessor(index, decoded.get(name)) for name, index in accessors.items()}, indices
        indices = self.array(primitive["indices"]).ravel() if "indices" in primitive else np.arange(count)
        return {name: self.array(index) for name, index in accessors.items()}, indices

    def _reserve(self, size: int) -> None:
        """Count `size` bytes, which are about to be decoded, against the limit."""
        within_limit(size, "bytes")
        self._decoded_bytes += size
        within_limit(self._decoded_bytes, "bytes")

    def _read_uri(self, uri: str) -> bytes | None:
        """The content of a data URI or of a local file, or None if there is none. URLs are never fetched."""
        if uri.startswith("data:"):
            return base64.b64decode(uri.partition(",")[2])
        return self._folder.content(unquote(uri))

    @_cached
    def image(self, index: int) -> bytes | None:
        """An encoded image. A missing one is noted, and is not an error."""
        image = self.item("images", index)
        content = self.view(image["bufferView"]) if "bufferView" in image else self._read_uri(image["uri"])
        if not content:
            self.notes.append(Folder.missing(image.get("uri", f"image {index}")[:200]))
        return content

    @_cached
    def buffer(self, index: int) -> bytes:
        uri = self.item("buffers", index).get("uri")
        if uri is None:
            offset, size = self._binary_chunk
            with self._path.open("rb") as file:
                file.seek(offset)
                return file.read(size)
        if (content := self._read_uri(uri)) is None:
            raise InputError(
                f"its buffer {uri!r} is missing, a URL, or outside its folder. Put it beside the file, or export a GLB."
            )
        return content

    @_cached
    def view(self, index: int) -> bytes:
        """A buffer view's bytes, decompressed if it uses meshopt."""
        view = self.item("bufferViews", index)
        meshopt = next((extension for name, extension in view.get("extensions", {}).items() if name in MESHOPT), None)
        source = meshopt or view
        offset = source.get("byteOffset", 0)
        content = self.buffer(source["buffer"])[offset : offset + source["byteLength"]]
        if len(content) < source["byteLength"]:
            raise InputError(f"its data is cut off in bufferViews[{index}]. Export or copy it again.")
        if not meshopt:
            return content
        self._reserve(meshopt["count"] * meshopt["byteStride"])
        return decode_meshopt(content, meshopt)

    def _read_elements(self, source: Json, count: int, width: int, component: int) -> Array:
        """A (count, width) strided array, without a copy, at the `bufferView` and `byteOffset` that `source` names."""
        dtype = np.dtype(DTYPES[component])
        stride = self.item("bufferViews", source["bufferView"]).get("byteStride") or width * dtype.itemsize
        content = self.view(source["bufferView"])
        offset = source.get("byteOffset", 0)
        if min(offset, stride) < 0 or (count and offset + (count - 1) * stride + width * dtype.itemsize > len(content)):
            raise InputError("an accessor runs past the end of its data. Export or copy it again.")
        return np.ndarray((count, width), dtype, content, offset, (stride, dtype.itemsize))

    @_cached
    def array(self, index: int) -> Array:
        return self._read_accessor(index)

    def _read_accessor(self, index: int, draco_values: Array | None = None) -> Array:
        """An accessor as (count, width) float64 or int64, with its sparse values and its normalisation applied.

        `draco_values` takes the place of its buffer view. The result may be cached, so callers must not modify it.
        """
        accessor = self.item("accessors", index)
        count = accessor["count"]
        width = WIDTHS[accessor["type"]]
        component = accessor["componentType"]
        self._reserve(_DECODED_COMPONENT_BYTES * count * width)
        if draco_values is not None:
            values = np.asarray(draco_values).reshape(-1, width)
        elif "bufferView" in accessor:
            values = self._read_elements(accessor, count, width, component)
        else:
            values = np.zeros((count, width), DTYPES[component])
        if sparse := accessor.get("sparse"):
            values = values.copy()
            rows = self._read_elements(sparse["indices"], sparse["count"], 1, sparse["indices"]["componentType"])[:, 0]
            values[rows] = self._read_elements(sparse["values"], sparse["count"], width, component)
        if accessor.get("normalized") and values.dtype.kind != "f":
            return np.maximum(values / np.iinfo(DTYPES[component]).max, -1)
        with np.errstate(invalid="ignore"):
            return values.astype(float if values.dtype.kind == "f" else np.int64)


def references(raw: bytes) -> list[str]:
    """The names of the external buffers and images that a glTF file refers to."""
    document, _ = _read_container(io.BytesIO(raw))
    uris = [item.get("uri", "data:") for kind in ("buffers", "images") for item in document.get(kind, [])]
    return [unquote(uri) for uri in uris if not uri.startswith("data:")]
