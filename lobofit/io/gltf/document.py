"""glTF's container: chunks, buffers and accessors, plain or compressed."""

import base64
import io
import json
import struct
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io.files import plain_text, vet
from lobofit.io.folder import Folder
from lobofit.io.gltf.compression import unpack_draco, unpack_meshopt
from lobofit.model.limits import within_limit

Json = dict[str, Any]
COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}
DRACO, INSTANCING = "KHR_draco_mesh_compression", "EXT_mesh_gpu_instancing"
MESHOPT = ("EXT_meshopt_compression", "KHR_meshopt_compression")
MATERIAL_EXTENSIONS = ("KHR_materials_", "EXT_materials_", "ADOBE_materials_", "VRMC_materials_")
# How the names begin of the extensions that we read, or that cannot change a mesh or its rig.
_UNDERSTOOD = (DRACO, INSTANCING, *MESHOPT, *MATERIAL_EXTENSIONS, "KHR_mesh_quantization", "VRM")
_HARMLESS = ("KHR_texture_", "EXT_texture_", "KHR_lights_", "EXT_lights_", "KHR_xmp")


def _layout(file: IO[bytes]) -> tuple[Json, tuple[int, int]]:
    """The document, and the start and size of a GLB's binary chunk."""
    if (start := file.read(12))[:4] != b"glTF":
        return json.loads(plain_text(start + file.read())), (0, 0)
    (version, length), held = struct.unpack_from("<II", start, 4), file.seek(0, io.SEEK_END)
    if version != 2:
        raise InputError(f"this is glTF {version}. Export it as glTF 2.0.")
    if length > held:
        raise InputError(f"the file is cut off: {held:,} bytes of {length:,}. Export or copy it again.")
    chunks, at = dict[bytes, tuple[int, int]](), 12
    while at + 8 <= length and len(chunks) < 2:
        file.seek(at)
        size, kind = struct.unpack("<I4s", file.read(8))
        chunks[kind], at = (at + 8, min(size, length - at - 8)), at + 8 + size
    file.seek(chunks[b"JSON"][0])
    return json.loads(file.read(chunks[b"JSON"][1])), chunks.get(b"BIN\0", (0, 0))


def split(raw: bytes) -> tuple[Json, bytes]:
    """The document, and a GLB's binary chunk."""
    document, (start, size) = _layout(io.BytesIO(raw))
    return document, raw[start : start + size]


class Document:
    """Data is read when it is first asked for, so that counts can be held to the limits before then."""

    def __init__(self, path: Path, allow_outside: bool = False) -> None:
        with vet(path).open("rb") as file:
            self.json, self._binary = _layout(file)
        self._path, self._folder, self._decoded = path, Folder(path.parent, allow_outside), 0
        self.buffer, self.view = cache(self._buffer), cache(self._view)
        self.image, self.array = cache(self._image), cache(self._array)
        self.notes: list[str] = []
        required = self.json.get("extensionsRequired", [])
        if unknown := [name for name in required if not name.startswith((*_UNDERSTOOD, *_HARMLESS))]:
            raise InputError(f"it requires the extension {', '.join(unknown)}, which is not known. Export it without.")

    def item(self, kind: str, index: int) -> Json:
        if not 0 <= index < len(self.json.get(kind, [])):
            raise InputError(f"an index is out of range: there is no {kind}[{index}]. Export it again.")
        return self.json[kind][index]

    def resource(self, uri: str) -> bytes | None:
        """Embedded data or a file beside this one. Never a URL."""
        if uri.startswith("data:"):
            return base64.b64decode(uri.partition(",")[2])
        return self._folder.content(unquote(uri))

    def _image(self, index: int) -> bytes | None:
        image = self.item("images", index)
        if not (content := self.view(image["bufferView"]) if "bufferView" in image else self.resource(image["uri"])):
            self.notes.append(Folder.missing(image.get("uri", f"image {index}")[:200]))
        return content

    def _buffer(self, index: int) -> bytes:
        if (uri := self.item("buffers", index).get("uri")) is None:
            with self._path.open("rb") as file:
                file.seek(self._binary[0])
                return file.read(self._binary[1])
        if (content := self.resource(uri)) is None:
            raise InputError(
                f"its buffer {uri!r} is missing, a URL, or outside its folder. Put it beside the file, or export a GLB."
            )
        return content

    def count(self, accessor: int) -> int:
        return self.item("accessors", accessor)["count"]

    def check_size(self, accessors: Iterable[int]) -> None:
        """Refuse it now if these could not all be decoded."""
        entries = (self.item("accessors", index) for index in set(accessors))
        within_limit(sum(8 * entry["count"] * WIDTHS[entry["type"]] for entry in entries), "bytes")

    def _spend(self, size: int) -> None:
        within_limit(size, "bytes")
        self._decoded += size
        within_limit(self._decoded, "bytes")

    def _view(self, index: int) -> bytes:
        view = self.item("bufferViews", index)
        packed = next((v for k, v in view.get("extensions", {}).items() if k in MESHOPT), None)
        source = packed or view
        start = source.get("byteOffset", 0)
        content = self.buffer(source["buffer"])[start : start + source["byteLength"]]
        if len(content) < source["byteLength"]:
            raise InputError(f"its data is cut off in bufferViews[{index}]. Export or copy it again.")
        if packed:
            self._spend(packed["count"] * packed["byteStride"])
        return unpack_meshopt(content, packed) if packed else content

    def _values(self, place: Json, count: int, width: int, component: int) -> Array:
        dtype = np.dtype(COMPONENTS[component])
        stride = self.item("bufferViews", place["bufferView"]).get("byteStride") or width * dtype.itemsize
        content, offset = self.view(place["bufferView"]), place.get("byteOffset", 0)
        if min(offset, stride) < 0 or (count and offset + (count - 1) * stride + width * dtype.itemsize > len(content)):
            raise InputError("an accessor runs past the end of its data. Export or copy it again.")
        return np.ndarray((count, width), dtype, content, offset, (stride, dtype.itemsize))

    def _array(self, index: int, decoded: Array | None = None) -> Array:
        """(count, width) floats or integers, not to be changed. `decoded` stands in for the data of a Draco mesh."""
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
        within_limit(count := self.count(attributes["POSITION"]), "vertices")
        if packed := primitive.get("extensions", {}).get(DRACO):
            unpacked, indices = unpack_draco(self.view(packed["bufferView"]), packed["attributes"])
            return {name: self._array(index, unpacked.get(name)) for name, index in attributes.items()}, indices
        indices = self.array(primitive["indices"]).ravel() if "indices" in primitive else np.arange(count)
        return {name: self.array(index) for name, index in attributes.items()}, indices


def references(raw: bytes) -> list[str]:
    document = _layout(io.BytesIO(raw))[0]
    uris = [item.get("uri", "data:") for kind in ("buffers", "images") for item in document.get(kind, [])]
    return [unquote(uri) for uri in uris if not uri.startswith("data:")]
