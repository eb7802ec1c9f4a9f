"""How a surface looks, in terms that every format can be translated to and from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lobofit.backend.arrays import Array

WHITE = (1.0, 1.0, 1.0, 1.0)


@dataclass(frozen=True)
class UvTransform:
    """Scale, then turn anticlockwise by radians, then shift, with v upwards."""

    scale: tuple[float, ...] = (1.0, 1.0)
    rotation: float = 0.0
    offset: tuple[float, ...] = (0.0, 0.0)

    def __call__(self, uvs: Array) -> Array:
        cos, sin = np.cos(self.rotation), np.sin(self.rotation)
        return uvs * self.scale @ np.array([[cos, sin], [-sin, cos]]) + self.offset


@dataclass(frozen=True)
class Texture:
    image: bytes  # a whole image file
    uv_set: int = 0
    transform: UvTransform = UvTransform()
    wrap: tuple[str, ...] = ("repeat", "repeat")  # or "clamp" or "mirror", along u and v
    channel: str = ""  # of a one-number map: r, g, b, a or l for luminance. Else alpha if it has one, or luminance.
    strength: float = 1.0  # of a normal, bump or occlusion map
    filters: tuple[int | None, ...] = (None, None)  # glTF's, for magnifying and minifying


@dataclass(frozen=True)
class Material:
    """Each texture multiplies its factor.

    Their roles are colour, opacity, roughness, metallic, emissive, occlusion, normal and bump. One that only glTF
    or MTL has goes by its name there.
    """

    name: str = "default"
    colour: tuple[float, ...] = (0.8, 0.8, 0.8, 1.0)  # the last is opacity
    textures: Mapping[str, Texture] = field(default_factory=dict)
    gltf: Mapping[str, object] = field(default_factory=dict)  # what only glTF has, less its textures
    roughness: float = 1.0
    metallic: float = 0.0
    emissive: tuple[float, ...] = (0.0, 0.0, 0.0)
    cutoff: float | None = None  # the opacity from which it is solid, and under which it is not there
    unread: tuple[str, ...] = ()  # what its file has and this cannot hold

    @property
    def maps(self) -> dict[str, bytes]:
        return {role: texture.image for role, texture in self.textures.items()}

    @property
    def opaque(self) -> bool:
        return self.colour[3] >= 1 and "opacity" not in self.textures


def fractions(values: object, count: int) -> tuple[float, ...]:
    """So many numbers, kept from 0 to 1."""
    return tuple(np.nan_to_num(np.array(values, float).reshape(count)).clip(0, 1).tolist())
