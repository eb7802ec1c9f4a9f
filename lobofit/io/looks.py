"""What a mesh's looks ask of a format, and simpler forms of them for formats that hold less."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lobofit.io import images
from lobofit.model.material import WHITE, Material, Texture, UvTransform
from lobofit.model.scene import Mesh

_NEAREST = 9728


def used_materials(mesh: Mesh) -> list[Material]:
    return [mesh.materials[slot] for slot in np.unique(mesh.slots)] if mesh.materials else []


def features(mesh: Mesh) -> list[str]:
    """In the words of each format's `holds`, which are also those of the warning."""
    materials = used_materials(mesh)
    found = {
        "vertex colours": mesh.colours is not None,
        "vertex alpha": mesh.colours is not None and (mesh.colours[:, 3:] < 1).any(),
        "UV sets after the first": bool(mesh.more_uvs),
        "several materials": len(materials) > 1,
        "textures on only part of it": len({material.maps.get("colour") for material in materials}) > 1,
    }
    names = [name for name, present in found.items() if present]
    return list(dict.fromkeys([*names, *(name for material in materials for name in _features(material))]))


def _features(material: Material) -> Iterator[str]:
    textures, plain = material.textures, Material()
    places = {role: (texture.uv_set, texture.transform) for role, texture in textures.items()}
    found = {
        "material colours": material.colour[:3] not in (WHITE[:3], plain.colour[:3]),
        "opacity values": material.colour[3] < 1,
        "alpha cutoffs": material.cutoff is not None,
        "roughness and metallic values": (material.roughness, material.metallic) != (plain.roughness, plain.metallic),
        "emissive colours": any(material.emissive),
        "transformed textures": any(texture.transform != UvTransform() for texture in textures.values()),
        "textures turned apart": len({*places.values()}) > 1 and any(t.transform.rotation for t in textures.values()),
        "paired textures placed apart": any(
            a in places and b in places and places[a] != places[b]
            for a, b in [("colour", "opacity"), ("roughness", "metallic")]
        ),
        "bump maps beside normal maps": "bump" in textures and "normal" in textures,
    }
    yield from (name for name, present in found.items() if present)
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
        if texture.filters[0] == _NEAREST:
            yield "nearest-pixel filtering"


def with_normals(material: Material) -> dict[str, Texture]:
    """Its textures, with a bump map as a normal map."""
    textures = dict(material.textures)
    if (bump := textures.pop("bump", None)) and "normal" not in textures and (made := images.bump_as_normals(bump)):
        textures["normal"] = replace(bump, image=made[0], strength=made[1], channel="")
    return textures


def one_uv_set(mesh: Mesh) -> Mesh:
    """Each polygon takes the UVs of its main texture, and textures that need others are left out.

    That texture's transform goes into the UVs if it turns them, which MTL cannot say.
    """
    if mesh.uvs is None:
        return mesh
    uvs, materials, slots = mesh.uvs.copy(), [], mesh.slots.repeat(mesh.sizes)
    for slot, material in enumerate(mesh.materials):
        main = material.textures.get("colour") or next(iter(material.textures.values()), Texture(b""))
        baked = main.transform if main.transform.rotation else UvTransform()
        if main.uv_set < len(mesh.uv_sets) and (main.uv_set or baked != UvTransform()):
            uvs[slots == slot] = baked(mesh.uv_sets[main.uv_set][slots == slot])
        kept = {
            role: replace(
                texture, uv_set=0, transform=UvTransform() if texture.transform == baked else texture.transform
            )
            for role, texture in material.textures.items()
            if texture.uv_set == main.uv_set
            and (texture.transform == baked or (baked == UvTransform() and not texture.transform.rotation))
        }
        materials.append(replace(material, textures=kept))
    return replace(mesh, uvs=uvs, more_uvs=(), materials=tuple(materials))
