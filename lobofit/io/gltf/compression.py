"""Draco meshes and meshopt views."""

from typing import Any

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io.files import missing_extra

# The library's name for each filter, and the strides that it allows: it trusts them, and would write out of bounds.
_FILTERS = {"OCTAHEDRAL": ("oct", (4, 8)), "QUATERNION": ("quat", (8,)), "EXPONENTIAL": ("exp", range(4, 257, 4))}


def unpack_draco(content: bytes, ids: dict[str, int]) -> tuple[dict[str, Array], Array]:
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


def unpack_meshopt(content: bytes, packed: dict[str, Any]) -> bytes:
    try:
        import meshoptimizer
    except ImportError:
        raise missing_extra("compressed", "meshopt compression") from None
    count, stride, source = packed["count"], packed["byteStride"], np.frombuffer(content, np.uint8)
    if stride not in (range(4, 257, 4) if packed["mode"] == "ATTRIBUTES" else (2, 4)):
        raise ValueError(f"a compressed view has a stride of {stride}")
    if packed["mode"] == "TRIANGLES" and count % 3:
        raise ValueError(f"a compressed view of triangles has {count} indices")
    try:
        if packed["mode"] != "ATTRIBUTES":
            decode = {"TRIANGLES": meshoptimizer.decode_index_buffer, "INDICES": meshoptimizer.decode_index_sequence}
            return decode[packed["mode"]](count, 4, source).astype(f"<u{stride}").tobytes()
        values = meshoptimizer.decode_vertex_buffer(count, stride, source)
    except RuntimeError as error:
        raise ValueError(error) from None
    if (kind := packed.get("filter", "NONE")) == "NONE":
        return values.tobytes()
    if kind == "COLOR" and stride in (4, 8):
        return _colours(values.tobytes(), stride // 4)
    if kind not in _FILTERS or stride not in _FILTERS[kind][1]:
        raise InputError(f"the meshopt filter {kind} is not known at a stride of {stride}. Export it uncompressed.")
    return getattr(meshoptimizer, f"decode_filter_{_FILTERS[kind][0]}")(values, count, stride).tobytes()


def _colours(content: bytes, size: int) -> bytes:
    """RGBA from YCoCg. Alpha's highest set bit tells how many bits the components use."""
    y, _, _, marked = np.frombuffer(content, f"<u{size}").reshape(-1, 4).T.astype(int)
    _, orange, green, _ = np.frombuffer(content, f"<i{size}").reshape(-1, 4).T.astype(int)
    full = 2 ** np.frexp(marked.clip(1))[1] - 1
    alpha = (2 * marked & full) | (marked & 1)
    shares = np.array([y + orange - green, y + green, y - orange - green, alpha]) / full
    return (shares.T.clip(0, 1) * (256**size - 1)).round().astype(f"<u{size}").tobytes()
