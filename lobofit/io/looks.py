"""A mesh's appearance: which material features it uses, and simpler forms of them for formats that support fewer."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lobofit.io import images
from lobofit.model.material import WHITE, Material, Texture, UvTransform
from lobofit.model.scene import Mesh

_NEAREST_FILTER = 9728  # glTF's code
_IDENTITY = UvTransform()


def used_materials(mesh: Mesh) -> list[Material]:
    """The materials that are assigned to at least one polygon."""
    return [mesh.materials[slot] for slot in np.unique(mesh.slots)] if mesh.materials else []


def features(mesh: Mesh) -> list[str]:
    """The names of the appearance features that a mesh uses.

    They are matched against the prefixes in `Format.holds`, and those that a format lacks are shown in a `LossWarning`.
    """
    materials = used_materials(mesh)
    uses = {
        "vertex colours": mesh.colours is not None,
        "vertex alpha": mesh.colours is not None and (mesh.colours[:, 3:] < 1).any(),
        "UV sets after the first": bool(mesh.more_uvs),
        "several materials": len(materials) > 1,
        "textures on only part of it": len({material.maps.get("colour") for material in materials}) > 1,
    }
    names = [name for name, used in uses.items() if used]
    names += [name for material in materials for name in _material_features(material)]
    return list(dict.fromkeys(names))


def _material_features(material: Material) -> Iterator[str]:
    default = Material()
    textures = material.textures
    mappings = {role: (texture.uv_set, texture.transform) for role, texture in textures.items()}
    rotated = any(texture.transform.rotation for texture in textures.values())
    uses = {
        "material colours": material.colour[:3] not in (WHITE[:3], default.colour[:3]),
        "opacity values": material.colour[3] < 1,
        "alpha cutoffs": material.cutoff is not None,
        "roughness and metallic values": material.roughness != default.roughness
        or material.metallic != default.metallic,
        "emissive colours": any(material.emissive),
        "transformed textures": any(texture.transform != _IDENTITY for texture in textures.values()),
        "textures turned apart": rotated and len(set(mappings.values())) > 1,
        # glTF packs each of these pairs into one image, which has one UV mapping.
        "paired textures placed apart": any(
            first in mappings and second in mappings and mappings[first] != mappings[second]
            for first, second in [("colour", "opacity"), ("roughness", "metallic")]
        ),
        "bump maps beside normal maps": "bump" in textures and "normal" in textures,
    }
    yield from (name for name, used in uses.items() if used)
    yield from (*material.unread, *material.gltf.get("extensions", ()))  # type: ignore[misc]
    for role, texture in textures.items():
        if not role.startswith("extensions/"):
            yield f"{role} textures"
        if texture.image.startswith(images.KTX2):
            yield "KTX2 images"
        elif not texture.image.startswith((images.PNG, images.JPEG)) and not images.readable(texture.image):
            yield "images that are damaged, too large or of an unknown kind"
        if texture.wrap != ("repeat", "repeat"):
            yield "clamped wrapping" if texture.wrap == ("clamp", "clamp") else "mirrored or mixed wrapping"
        if texture.filters[0] == _NEAREST_FILTER:
            yield "nearest-pixel filtering"


def textures_without_bump(material: Material) -> dict[str, Texture]:
    """A material's textures, for a format with no bump maps. One becomes the normal map, unless there is one."""
    textures = dict(material.textures)
    bump = textures.pop("bump", None)
    if bump and "normal" not in textures and (converted := images.bump_as_normals(bump)):
        image, strength = converted
        textures["normal"] = replace(bump, image=image, strength=strength, channel="")
    return textures


def one_uv_set(mesh: Mesh) -> Mesh:
    """Reduce a mesh to one UV set. Each polygon takes that of its material's main texture: the colour, or the first.

    MTL cannot rotate a texture, so the main texture's transform is baked into the UVs if it has a rotation. Textures
    that would then need other UVs are dropped.
    """
    if mesh.uvs is None:
        return mesh
    uvs = mesh.uvs.copy()
    corner_slots = mesh.slots.repeat(mesh.sizes)
    materials = []
    for slot, material in enumerate(mesh.materials):
        main = material.textures.get("colour") or next(iter(material.textures.values()), Texture(b""))
        baked = main.transform if main.transform.rotation else _IDENTITY
        if main.uv_set < len(mesh.uv_sets) and (main.uv_set or baked != _IDENTITY):
            uvs[corner_slots == slot] = baked(mesh.uv_sets[main.uv_set][corner_slots == slot])
        textures = {}
        for role, texture in material.textures.items():
            if texture.uv_set != main.uv_set:
                continue
            if texture.transform == baked:
                textures[role] = replace(texture, uv_set=0, transform=_IDENTITY)
            elif baked == _IDENTITY and not texture.transform.rotation:
                textures[role] = replace(texture, uv_set=0)
        materials.append(replace(material, textures=textures))
    return replace(mesh, uvs=uvs, more_uvs=(), materials=tuple(materials))
