"""A GLB as it is put together."""

import json
import struct

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io import images
from lobofit.io.gltf.document import COMPONENTS, WIDTHS, Json

VERTICES, INDICES = 34962, 34963  # what a view is for
FLOAT, SHORT, INT = 5126, 5123, 5125
_TYPES = {images.PNG: "png", images.JPEG: "jpeg", images.KTX2: "ktx2", b"RIFF": "webp"}


def media_type(image: bytes) -> str:
    return "image/" + next((kind for start, kind in _TYPES.items() if image.startswith(start)), "avif")


class Builder:
    def __init__(self) -> None:
        self.json: Json = {"asset": {"version": "2.0", "generator": "LoBoFit"}}
        self._binary, self._images = bytearray(), dict[bytes, int]()

    def add(self, kind: str, item: Json) -> int:
        self.json.setdefault(kind, []).append(item)
        return len(self.json[kind]) - 1

    def uses(self, extension: str, required: bool = False) -> str:
        for key in ("extensionsUsed", "extensionsRequired")[: 1 + required]:
            self.json[key] = list(dict.fromkeys([*self.json.get(key, []), extension]))
        return extension

    def view(self, content: bytes, **more: object) -> int:
        view = {"buffer": 0, "byteOffset": len(self._binary), "byteLength": len(content)}
        self._binary += content + bytes(-len(content) % 4)
        if len(self._binary) > 2**32 - 2**28:
            raise InputError("it would pass the 4 GiB that a GLB can hold. Write fewer frames, or another format.")
        return self.add("bufferViews", more | view)

    def array(self, values: Array, component: int = FLOAT, target: int | None = None) -> int:
        values = values.reshape(len(values), -1).astype(COMPONENTS[component])
        kind = next(name for name, width in WIDTHS.items() if width == values.shape[1])
        view = self.view(values.tobytes(), **({"target": target} if target else {}))
        accessor = {"bufferView": view, "componentType": component, "count": len(values), "type": kind}
        return self.add("accessors", accessor | {"min": values.min(0).tolist(), "max": values.max(0).tolist()})

    def image(self, content: bytes) -> int:
        if content not in self._images:
            entry = {"bufferView": self.view(content), "mimeType": media_type(content)}
            self._images[content] = self.add("images", entry)
        return self._images[content]

    def finish(self) -> bytes:
        text = json.dumps(self.json | {"buffers": [{"byteLength": len(self._binary)}]}).encode()
        text += b" " * (-len(text) % 4)
        chunks = struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", len(self._binary), b"BIN\0")
        return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks) + len(self._binary)) + chunks + self._binary
