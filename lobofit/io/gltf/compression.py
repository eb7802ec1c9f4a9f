"""Decoding Draco-compressed meshes and meshopt-compressed buffer views, with optional libraries."""

from typing import Any

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io.files import missing_extra

# The byte strides that are valid. meshoptimizer trusts the stride, and with any other would write out of bounds.
_ATTRIBUTE_STRIDES = range(4, 257, 4)
_INDEX_STRIDES = (2, 4)
_FILTER_STRIDES = {"OCTAHEDRAL": (4, 8), "QUATERNION": (8,), "EXPONENTIAL": _ATTRIBUTE_STRIDES, "COLOR": (4, 8)}
_FILTER_DECODERS = {"OCTAHEDRAL": "oct", "QUATERNION": "quat", "EXPONENTIAL": "exp"}  # meshoptimizer.decode_filter_*


def decode_draco(content: bytes, attribute_ids: dict[str, int]) -> tuple[dict[str, Array], Array]:
    """The vertex attributes by name, and the (3F,) triangle indices. `attribute_ids` has Draco's ID for each name."""
    try:
        import DracoPy
    except ImportError:
        raise missing_extra("compressed", "Draco compression") from None
    try:
        mesh = DracoPy.decode(content)
    except DracoPy.FileTypeException as error:
        raise ValueError(error) from None
    attributes = {name: mesh.get_attribute_by_unique_id(number)["data"] for name, number in attribute_ids.items()}
    return attributes, np.asarray(mesh.faces, np.int64).ravel()


def decode_meshopt(content: bytes, extension: dict[str, Any]) -> bytes:
    """The uncompressed bytes of a buffer view. `extension` is the view's meshopt extension object."""
    try:
        import meshoptimizer
    except ImportError:
        raise missing_extra("compressed", "meshopt compression") from None
    count = extension["count"]
    stride = extension["byteStride"]
    mode = extension["mode"]
    source = np.frombuffer(content, np.uint8)
    if stride not in (_ATTRIBUTE_STRIDES if mode == "ATTRIBUTES" else _INDEX_STRIDES):
        raise ValueError(f"a compressed view has a stride of {stride}")
    if mode == "TRIANGLES" and count % 3:
        raise ValueError(f"a compressed view of triangles has {count} indices")
    try:
        if mode != "ATTRIBUTES":
            decoders = {"TRIANGLES": meshoptimizer.decode_index_buffer, "INDICES": meshoptimizer.decode_index_sequence}
            return decoders[mode](count, 4, source).astype(f"<u{stride}").tobytes()
        values = meshoptimizer.decode_vertex_buffer(count, stride, source)
    except RuntimeError as error:
        raise ValueError(error) from None
    name = extension.get("filter", "NONE")
    if name == "NONE":
        return values.tobytes()
    if stride not in _FILTER_STRIDES.get(name, ()):
        raise InputError(f"the meshopt filter {name} is not known at a stride of {stride}. Export it uncompressed.")
    if name == "COLOR":
        return _decode_colour_filter(values.tobytes(), stride // 4)
    return getattr(meshoptimizer, f"decode_filter_{_FILTER_DECODERS[name]}")(values, count, stride).tobytes()


def _decode_colour_filter(content: bytes, component_bytes: int) -> bytes:
    """Convert meshopt's YCoCg colours to RGBA: R = Y + Co - Cg, G = Y + Cg and B = Y - Co - Cg.

    The highest set bit of the stored alpha marks how many bits the components use.
    """
    luma, _, _, stored_alpha = np.frombuffer(content, f"<u{component_bytes}").reshape(-1, 4).T.astype(int)
    _, co, cg, _ = np.frombuffer(content, f"<i{component_bytes}").reshape(-1, 4).T.astype(int)
    maximum = 2 ** np.frexp(stored_alpha.clip(1))[1] - 1
    alpha = (2 * stored_alpha & maximum) | (stored_alpha & 1)
    rgba = np.array([luma + co - cg, luma + cg, luma - co - cg, alpha]) / maximum
    return (rgba.T.clip(0, 1) * (256**component_bytes - 1)).round().astype(f"<u{component_bytes}").tobytes()
