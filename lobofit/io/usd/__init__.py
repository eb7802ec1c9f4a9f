"""Reading and writing USD: meshes, materials, UsdSkel rigs and time-sampled points. It needs the `usd` extra."""

from importlib.util import find_spec

from lobofit.io.files import missing_extra

if find_spec("pxr") is None:
    raise missing_extra("usd", "USD")

from lobofit.io.usd.read import read_usd, read_usd_frames
from lobofit.io.usd.stage import references
from lobofit.io.usd.write import encode, encode_animation

__all__ = ["encode", "encode_animation", "read_usd", "read_usd_frames", "references"]
