"""glTF's container: chunks, buffers and accessors, plain or compressed."""

import base64
import json
import struct
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from lobofit.arrays import Array
from lobofit.errors import InputError
from lobofit.io.files import companion, missing_extra, plain_text, read_bytes
from lobofit.model.limits import within_limit

Json = dict[str, Any]
COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}


def split(raw: bytes) -> tuple[Json, bytes]:
    """The document, and a GLB's binary chunk."""
    if raw[:4] != b"glTF":
        return json.loads(plain_text(raw)), b""
    version, length = struct.unpack_from("<II", raw, 4)
    if version != 2:
        raise InputError(f"this is glTF {version}. Export it as glTF 2.0.")
    if length > len(raw):
        raise InputError(f"the file is cut off: {len(raw):,} bytes of {length:,}. Export or copy it again.")
    chunks, at = dict[bytes, bytes](), 12
    while at + 8 <= length:
        size, kind = struct.unpack_from("<I4s", raw, at)
        chunks.setdefault(kind, raw[at + 8 : at + 8 + size])
        at += 8 + size
    return json.loads(chunks[b"JSON"]), chunks.get(b"BIN\0", b"")


class Document:
    def __init__(self, path: Path, allow_outside: bool = False) -> None:
        self.json, self._binary = split(read_bytes(path))
        self._folder, self._allow_outside, self._decoded = path.parent, allow_outside, 0
        self.buffer, self.view = cache(self._buffer), cache(self._view)

    def item(self, kind: str, index: int) -> Json:
        if not 0 <= index < len(self.json.get(kind, [])):
            raise InputError(f"an index is out of range: there is no {kind}[{index}]. Export it again.")
        return self.json[kind][index]

    def resource(self, uri: str) -> bytes | None:
        """Embedded data or a file beside this one. Never a URL."""
        if uri.startswith("data:"):
            return base64.b64decode(uri.partition(",")[2])
        path = None if "://" in uri else companion(self._folder, unquote(uri), self._allow_outside)
        return read_bytes(path) if path else None

    def _buffer(self, index: int) -> bytes:
        uri = self.item("buffers", index).get("uri")
        if (content := self._binary if uri is None else self.resource(uri)) is None:
            raise InputError(
                f"its buffer {uri!r} is missing, a URL, or outside its folder. Put it beside the file, or export a GLB."
            )
        return content

    def _spend(self, size: int) -> None:
        within_limit(size, "bytes")
        self._decoded += size
        within_limit(self._decoded, "bytes")

    def _view(self, index: int) -> bytes:
        view = self.item("bufferViews", index)
        packed = next((v for k, v in view.get("extensions", {}).items() if k.endswith("meshopt_compression")), None)
        source = packed or view
        content = self.buffer(source["buffer"])[source.get("byteOffset", 0) :][: source["byteLength"]]
        if len(content) < source["byteLength"]:
            raise InputError(f"its data is cut off in bufferViews[{index}]. Export or copy it again.")
        if packed:
            self._spend(packed["count"] * packed["byteStride"])
        return _unpack_meshopt(content, packed) if packed else content

    def _values(self, place: Json, count: int, width: int, component: int) -> Array:
        dtype = np.dtype(COMPONENTS[component])
        stride = self.item("bufferViews", place["bufferView"]).get("byteStride") or width * dtype.itemsize
        content, offset = self.view(place["bufferView"]), place.get("byteOffset", 0)
        if min(offset, stride) < 0 or (count and offset + (count - 1) * stride + width * dtype.itemsize > len(content)):
            raise InputError("an accessor runs past the end of its data. Export or copy it again.")
        return np.ndarray((count, width), dtype, content, offset, (stride, dtype.itemsize))

    def array(self, index: int, decoded: Array | None = None) -> Array:
        """(count, width) floats or integers. `decoded` stands in for the data of a Draco mesh."""
        accessor = self.item("accessors", index)
        count, width, component = accessor["count"], WIDTHS[accessor["type"]], accessor["componentType"]
        self._spend(8 * count * width)
        if decoded is not None:
            values = np.asarray(decoded).reshape(-1, width)
        elif "bufferView" in accessor:
            values = self._values(accessor, count, width, component)
        else:
            values = np.zeros((count, width), COMPONENTS[component])
        if few := accessor.get("sparse"):
            values = values.copy()
            rows = self._values(few["indices"], few["count"], 1, few["indices"]["componentType"])[:, 0]
            values[rows] = self._values(few["values"], few["count"], width, component)
        if accessor.get("normalized") and values.dtype.kind != "f":
            return np.maximum(values / np.iinfo(COMPONENTS[component]).max, -1)
        with np.errstate(invalid="ignore"):
            return values.astype(float if values.dtype.kind == "f" else np.int64)

    def primitive(self, primitive: Json) -> tuple[dict[str, Array], Array]:
        """A primitive's attributes by name, and its indices."""
        attributes = primitive["attributes"]
        if packed := primitive.get("extensions", {}).get("KHR_draco_mesh_compression"):
            within_limit(self.item("accessors", attributes["POSITION"])["count"], "vertices")
            unpacked, indices = _unpack_draco(self.view(packed["bufferView"]), packed["attributes"])
            return {name: self.array(index, unpacked.get(name)) for name, index in attributes.items()}, indices
        within_limit(count := self.item("accessors", attributes["POSITION"])["count"], "vertices")
        indices = self.array(primitive["indices"]).ravel() if "indices" in primitive else np.arange(count)
        return {name: self.array(index) for name, index in attributes.items()}, indices


def _unpack_draco(content: bytes, ids: dict[str, int]) -> tuple[dict[str, Array], Array]:
    try:
        import DracoPy
    except ImportError:
        raise missing_extra("compressed", "Draco compression") from None
    try:
        mesh = DracoPy.decode(content)
    except DracoPy.FileTypeException as error:
        raise ValueError(error) from None
    unpacked = {name: mesh.get_attribute_by_unique_id(unique)["data"] for name, unique in ids.items()}
    return unpacked, np.asarray(mesh.faces, np.int64).ravel()


def _unpack_meshopt(content: bytes, packed: Json) -> bytes:
    try:
        import meshoptimizer
    except ImportError:
        raise missing_extra("compressed", "meshopt compression") from None
    count, stride, source = packed["count"], packed["byteStride"], np.frombuffer(content, np.uint8)
    if stride not in (range(4, 257, 4) if packed["mode"] == "ATTRIBUTES" else (2, 4)):
        raise ValueError(f"a compressed view has a stride of {stride}")
    try:
        if packed["mode"] != "ATTRIBUTES":
            decode = {"TRIANGLES": meshoptimizer.decode_index_buffer, "INDICES": meshoptimizer.decode_index_sequence}
            return decode[packed["mode"]](count, 4, source).astype(f"<u{stride}").tobytes()
        values = meshoptimizer.decode_vertex_buffer(count, stride, source)
    except RuntimeError as error:
        raise ValueError(error) from None
    name = {"OCTAHEDRAL": "oct", "QUATERNION": "quat", "EXPONENTIAL": "exp"}.get(packed.get("filter", "NONE"))
    return (getattr(meshoptimizer, f"decode_filter_{name}")(values, count, stride) if name else values).tobytes()


def references(raw: bytes) -> list[str]:
    document = split(raw)[0]
    uris = [item.get("uri", "data:") for kind in ("buffers", "images") for item in document.get(kind, [])]
    return [unquote(uri) for uri in uris if not uri.startswith("data:")]
