"""Textures' images, in the forms that formats need. A run writes the same ones for every row, so they are kept."""

import hashlib
import io
import re
import warnings
from functools import lru_cache
from pathlib import Path

import numpy as np
from PIL import Image

from lobofit.model.limits import LIMITS
from lobofit.model.material import Texture

PNG, JPEG, KTX2 = b"\x89PNG", b"\xff\xd8", b"\xabKTX 20"
_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "TGA", "GIF", "DDS", "PPM", "PSD")  # none runs an outside program
_SUFFIXES = {PNG: ".png", JPEG: ".jpg", b"RIFF": ".webp", b"BM": ".bmp"}
_BUMP_DEPTH = 0.005  # from black to white, as a share of the image's width
_GREY = 3  # of 255: the most by which a grey image's channels differ


def stored_name(content: bytes, like: str = "") -> str:
    """A name that holds a hash, so that garments sharing a folder never overwrite each other's files."""
    stem = re.sub(r"[^\w-]+", "_", re.sub(r"-[0-9a-f]{8}$", "", Path(like).stem), flags=re.ASCII)[:40] or "texture"
    suffix = Path(like).suffix or next((end for start, end in _SUFFIXES.items() if content.startswith(start)), ".png")
    return f"{stem}-{hashlib.sha256(content).hexdigest()[:8]}{suffix}"


def _decoded(image: bytes) -> Image.Image | None:
    """As RGB, or RGBA if it has alpha."""
    try:
        with warnings.catch_warnings(action="ignore"):
            found = Image.open(io.BytesIO(image), formats=_FORMATS)
            if found.width * found.height > LIMITS["pixels in a texture"]:
                return None
            if found.mode.startswith("I"):
                return Image.fromarray((np.asarray(found) // 257).astype(np.uint8)).convert("RGB")
            return found.convert("RGBA" if found.has_transparency_data else "RGB")
    except (OSError, ValueError, SyntaxError, NotImplementedError, Image.DecompressionBombError):
        return None


def _png(image: Image.Image) -> bytes:
    image.save(content := io.BytesIO(), "PNG")
    return content.getvalue()


@lru_cache(32)
def readable(image: bytes) -> bool:
    return _decoded(image) is not None


@lru_cache(16)
def portable(image: bytes) -> bytes | None:
    """As a PNG or JPEG, which every program takes."""
    if image.startswith((PNG, JPEG)):
        return image
    return _png(found) if (found := _decoded(image)) else None


def _band(texture: Texture) -> Image.Image | None:
    if not (found := _decoded(texture.image)):
        return None
    channel = texture.channel or ("a" if found.mode == "RGBA" else "l")
    return found.convert("L") if channel == "l" else found.convert("RGBA").getchannel(channel.upper())


@lru_cache(16)
def grey(texture: Texture) -> bytes | None:
    """A one-number map as an image of its own."""
    return _png(band) if (band := _band(texture)) else None


@lru_cache(16)
def packed(base: bytes | None, channels: tuple[tuple[str, Texture], ...]) -> bytes:
    """An image, or else white, with some of its channels replaced by one-number maps."""
    bands = {name: band for name, texture in channels if (band := _band(texture))}
    under = (base and _decoded(base)) or Image.new("RGB", (1, 1), "white")
    width, height = (max(sizes) for sizes in zip(*(part.size for part in (under, *bands.values())), strict=True))
    size = (width, height) if width * height <= LIMITS["pixels in a texture"] else under.size
    planes = dict(zip("rgb", under.split(), strict=False)) | bands
    return _png(Image.merge("".join(planes).upper(), [plane.resize(size) for plane in planes.values()]))


@lru_cache(16)
def bump_as_normals(texture: Texture) -> tuple[bytes, float] | None:
    """A normal map and its strength. Grey is heights; many exporters file a normal map under the same key."""
    if not (found := _decoded(texture.image)):
        return None
    if not texture.channel and np.ptp(np.asarray(found)[..., :3], axis=2).mean() > _GREY:
        return portable(texture.image) or b"", texture.strength
    band = _band(texture) if texture.channel else found.convert("L")
    heights = np.asarray(band, np.float32) * np.float32(_BUMP_DEPTH * texture.strength * found.width / 255)
    right, down = ((np.roll(heights, -1, axis) - np.roll(heights, 1, axis)) / 2 for axis in (1, 0))
    normals = np.stack([-right, down, np.ones_like(right)], axis=2)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    return _png(Image.fromarray(np.nan_to_num(127.5 * normals + 128).clip(0, 255).astype(np.uint8))), 1.0
