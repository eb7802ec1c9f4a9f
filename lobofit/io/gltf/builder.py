"""Assembling a GLB file: its JSON document and its one binary buffer."""

import json
import struct

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io import images
from lobofit.io.gltf.document import DTYPES, FLOAT, WIDTHS, Json

# The targets of buffer views: vertex attributes, and indices.
ARRAY_BUFFER = 34962
ELEMENT_ARRAY_BUFFER = 34963

_MAX_BUFFER_BYTES = 2**32 - 2**28  # a GLB's length is a 32-bit number, and the JSON needs room too
_IMAGE_SUBTYPES = {images.PNG: "png", images.JPEG: "jpeg", images.KTX2: "ktx2", b"RIFF": "webp"}


def media_type(image: bytes) -> str:
    """An image's MIME type, from its magic number. An unrecognised image is taken to be AVIF."""
    return "image/" + next((subtype for magic, subtype in _IMAGE_SUBTYPES.items() if image.startswith(magic)), "avif")


class Builder:
    """A GLB under construction. Each `add` method returns the index of the object that it added."""

    def __init__(self) -> None:
        self.json: Json = {"asset": {"version": "2.0", "generator": "LoBoFit"}}
        self._buffer = bytearray()
        self._image_indices: dict[bytes, int] = {}

    def add(self, kind: str, item: Json) -> int:
        """Append to one of the document's top-level arrays, such as "nodes"."""
        self.json.setdefault(kind, []).append(item)
        return len(self.json[kind]) - 1

    def declare_extension(self, name: str, required: bool = False) -> None:
        for key in ("extensionsUsed", "extensionsRequired") if required else ("extensionsUsed",):
            self.json[key] = list(dict.fromkeys([*self.json.get(key, []), name]))

    def add_view(self, content: bytes, **properties: object) -> int:
        """Append bytes to the buffer, padded to a multiple of four, as a buffer view."""
        view = {"buffer": 0, "byteOffset": len(self._buffer), "byteLength": len(content)}
        self._buffer += content + bytes(-len(content) % 4)
        if len(self._buffer) > _MAX_BUFFER_BYTES:
            raise InputError("it would pass the 4 GiB that a GLB can hold. Write fewer frames, or another format.")
        return self.add("bufferViews", properties | view)

    def add_accessor(self, values: Array, component: int = FLOAT, target: int | None = None) -> int:
        """Store (N, ...) values as an accessor of N elements, with its bounds and a buffer view of its own."""
        values = values.reshape(len(values), -1).astype(DTYPES[component])
        element_type = next(name for name, width in WIDTHS.items() if width == values.shape[1])
        view = self.add_view(values.tobytes(), **({"target": target} if target else {}))
        accessor = {"bufferView": view, "componentType": component, "count": len(values), "type": element_type}
        return self.add("accessors", accessor | {"min": values.min(0).tolist(), "max": values.max(0).tolist()})

    def add_image(self, content: bytes) -> int:
        """Embed an encoded image. Equal images are stored once."""
        if content not in self._image_indices:
            image = {"bufferView": self.add_view(content), "mimeType": media_type(content)}
            self._image_indices[content] = self.add("images", image)
        return self._image_indices[content]

    def finish(self) -> bytes:
        """The file: a 12-byte header, the JSON chunk and the binary chunk."""
        text = json.dumps(self.json | {"buffers": [{"byteLength": len(self._buffer)}]}).encode()
        text += b" " * (-len(text) % 4)
        chunks = struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", len(self._buffer), b"BIN\0")
        return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks) + len(self._buffer)) + chunks + self._buffer
