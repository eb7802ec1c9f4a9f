"""Render materials and textures, in a common form that every file format is converted to and from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lobofit.backend.arrays import Array

WHITE = (1.0, 1.0, 1.0, 1.0)


@dataclass(frozen=True)
class UvTransform:
    """The map uv → R(rotation)·(scale * uv) + offset, with v upwards."""

    scale: tuple[float, ...] = (1.0, 1.0)
    rotation: float = 0.0  # radians, anticlockwise
    offset: tuple[float, ...] = (0.0, 0.0)

    def __call__(self, uvs: Array) -> Array:
        cos = np.cos(self.rotation)
        sin = np.sin(self.rotation)
        return uvs * self.scale @ np.array([[cos, sin], [-sin, cos]]) + self.offset


@dataclass(frozen=True)
class Texture:
    """An image, and how it is sampled.

    A scalar map, such as roughness, reads one `channel`. If none is named, that is the image's alpha if it has one,
    and otherwise its luminance.
    """

    image: bytes  # the encoded image file
    uv_set: int = 0  # index in `Mesh.uv_sets`
    transform: UvTransform = UvTransform()
    wrap: tuple[str, ...] = ("repeat", "repeat")  # along u and along v: "repeat", "clamp" or "mirror"
    channel: str = ""  # "r", "g", "b", "a", or "l" for luminance
    strength: float = 1.0  # of a normal, bump or occlusion map
    filters: tuple[int | None, ...] = (None, None)  # glTF's magFilter and minFilter codes


@dataclass(frozen=True)
class Material:
    """A metallic-roughness material. Each texture is multiplied by the factor of the same name.

    `textures` is keyed by role: colour, opacity, roughness, metallic, emissive, occlusion, normal or bump. A texture
    that only glTF or MTL has is keyed by its name in that format.
    """

    name: str = "default"
    colour: tuple[float, ...] = (0.8, 0.8, 0.8, 1.0)  # red, green, blue and opacity
    textures: Mapping[str, Texture] = field(default_factory=dict)
    gltf: Mapping[str, object] = field(default_factory=dict)  # the properties that only glTF has, without textures
    roughness: float = 1.0
    metallic: float = 0.0
    emissive: tuple[float, ...] = (0.0, 0.0, 0.0)
    cutoff: float | None = None  # alpha test: opaque from this opacity up, and invisible below it
    unread: tuple[str, ...] = ()  # features of the file's material that this class cannot represent

    @property
    def maps(self) -> dict[str, bytes]:
        """The encoded image of each texture, by role."""
        return {role: texture.image for role, texture in self.textures.items()}

    @property
    def opaque(self) -> bool:
        return self.colour[3] >= 1 and "opacity" not in self.textures


def fractions(values: object, count: int) -> tuple[float, ...]:
    """Exactly `count` floats, clamped to [0, 1]. NaN becomes 0."""
    return tuple(np.nan_to_num(np.array(values, float).reshape(count)).clip(0, 1).tolist())
