"""Converting texture images to the forms that each file format needs. Images go in and come out as encoded bytes."""

import hashlib
import io
import re
import sys
import threading
import warnings
from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

import numpy as np
from cachetools import LRUCache, cached
from cachetools.keys import hashkey
from PIL import Image

from lobofit.model.limits import LIMITS
from lobofit.model.material import Texture

P = ParamSpec("P")
T = TypeVar("T")

# The bytes that a file of each format starts with.
PNG = b"\x89PNG"
JPEG = b"\xff\xd8"
KTX2 = b"\xabKTX 20"

_SUFFIXES = {PNG: ".png", JPEG: ".jpg", b"RIFF": ".webp", b"BM": ".bmp"}
_DECODERS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "TGA", "GIF", "DDS", "PPM", "PSD")  # none runs an outside program
_BUMP_DEPTH = 0.005  # a bump map's height from black to white, as a fraction of the image's width
_GREY_TOLERANCE = 3  # of 255: the largest mean difference between the channels of an image that counts as grey

# A run writes the same textures for every row, so each process caches its conversions. An entry is a result and its
# size in bytes. The size includes the source images, which the entry's key keeps alive.
_CACHE_BYTES = 2**28
_ENTRY_OVERHEAD_BYTES = 1024
_CACHE: LRUCache = LRUCache(_CACHE_BYTES, getsizeof=lambda entry: entry[1])
_CACHE_LOCK = threading.Lock()


def _size_in_bytes(value: object) -> int:
    if isinstance(value, tuple):
        return sum(map(_size_in_bytes, value))
    return sys.getsizeof(value.image if isinstance(value, Texture) else value)


def _cached(convert: Callable[P, T]) -> Callable[P, T]:
    """Memoise a conversion in `_CACHE`."""

    @cached(_CACHE, key=partial(hashkey, convert), lock=_CACHE_LOCK)
    def entry(*args: P.args, **kwargs: P.kwargs) -> tuple[T, int]:
        result = convert(*args, **kwargs)
        return result, _ENTRY_OVERHEAD_BYTES + _size_in_bytes((*args, *kwargs.values(), result))

    return wraps(convert)(lambda *args, **kwargs: entry(*args, **kwargs)[0])


def stored_name(content: bytes, like: str = "") -> str:
    """A file name with a hash of the content, so that garments that share a folder never overwrite each other's files.

    The stem and the suffix are those of the name `like`, if one is given.
    """
    stem = re.sub(r"-[0-9a-f]{8}$", "", Path(like).stem)  # without the hash from an earlier save
    stem = re.sub(r"[^\w-]+", "_", stem, flags=re.ASCII)[:40] or "texture"
    detected_suffix = next((suffix for magic, suffix in _SUFFIXES.items() if content.startswith(magic)), ".png")
    return f"{stem}-{hashlib.sha256(content).hexdigest()[:8]}{Path(like).suffix or detected_suffix}"


def _decode(image: bytes) -> Image.Image | None:
    """Decode to RGB, or to RGBA if there is alpha. Returns None if the image is damaged, too large or unsupported."""
    try:
        with warnings.catch_warnings(action="ignore"):
            pixels = Image.open(io.BytesIO(image), formats=_DECODERS)
            if pixels.width * pixels.height > LIMITS["pixels in a texture"]:
                return None
            if pixels.mode.startswith("I"):  # 16-bit grey
                return Image.fromarray((np.asarray(pixels) // 257).astype(np.uint8)).convert("RGB")
            return pixels.convert("RGBA" if pixels.has_transparency_data else "RGB")
    except (OSError, ValueError, SyntaxError, NotImplementedError, Image.DecompressionBombError):
        return None


def _encode_png(pixels: Image.Image) -> bytes:
    content = io.BytesIO()
    pixels.save(content, "PNG")
    return content.getvalue()


@_cached
def readable(image: bytes) -> bool:
    return _decode(image) is not None


def portable(image: bytes) -> bytes | None:
    """The image as a PNG or a JPEG, which every program reads. Returns None if it must be decoded, and cannot be."""
    return image if image.startswith((PNG, JPEG)) else _convert_to_png(image)


@_cached
def _convert_to_png(image: bytes) -> bytes | None:
    pixels = _decode(image)
    return _encode_png(pixels) if pixels else None


def _scalar_channel(texture: Texture) -> Image.Image | None:
    """The channel that a scalar map reads, as a one-band image."""
    pixels = _decode(texture.image)
    if not pixels:
        return None
    channel = texture.channel or ("a" if pixels.mode == "RGBA" else "l")
    return pixels.convert("L") if channel == "l" else pixels.convert("RGBA").getchannel(channel.upper())


@_cached
def grey(texture: Texture) -> bytes | None:
    """The channel that a scalar map reads, as a greyscale PNG."""
    band = _scalar_channel(texture)
    return _encode_png(band) if band else None


@_cached
def pack_channels(base: bytes | None, channels: tuple[tuple[str, Texture], ...]) -> bytes:
    """A PNG of `base`, or else of white, with the named channels (r, g, b or a) replaced by scalar maps.

    Its width and height are the largest among the inputs, unless that would pass the limit on pixels.
    """
    bands = {name: band for name, texture in channels if (band := _scalar_channel(texture))}
    background = (base and _decode(base)) or Image.new("RGB", (1, 1), "white")
    width = max(source.width for source in (background, *bands.values()))
    height = max(source.height for source in (background, *bands.values()))
    size = (width, height) if width * height <= LIMITS["pixels in a texture"] else background.size
    bands = dict(zip("rgb", background.split(), strict=False)) | bands
    return _encode_png(Image.merge("".join(bands).upper(), [band.resize(size) for band in bands.values()]))


@_cached
def bump_as_normals(texture: Texture) -> tuple[bytes, float] | None:
    """Convert a bump map to a tangent-space normal map, and return that with its strength.

    A grey image is a height field h. Its normals are (-∂h/∂u, -∂h/∂v, 1), normalised, by central differences that
    wrap round. A coloured image is already a normal map: many exporters store one under the bump map's key.
    """
    pixels = _decode(texture.image)
    if not pixels:
        return None
    if not texture.channel and np.ptp(np.asarray(pixels)[..., :3], axis=2).mean() > _GREY_TOLERANCE:
        return portable(texture.image) or b"", texture.strength
    band = _scalar_channel(texture) if texture.channel else pixels.convert("L")
    heights = np.asarray(band, np.float32) * np.float32(_BUMP_DEPTH * texture.strength * pixels.width / 255)
    slope_right, slope_down = ((np.roll(heights, -1, axis) - np.roll(heights, 1, axis)) / 2 for axis in (1, 0))
    normals = np.stack([-slope_right, slope_down, np.ones_like(heights)], axis=2)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    return _encode_png(Image.fromarray(np.nan_to_num(127.5 * normals + 128).clip(0, 255).astype(np.uint8))), 1.0
