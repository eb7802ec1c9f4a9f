"""Converting between glTF materials and `Material`."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lobofit.io import images
from lobofit.io.gltf.builder import Builder
from lobofit.io.gltf.document import MATERIAL_EXTENSIONS, Document, Json
from lobofit.io.looks import textures_without_bump
from lobofit.model.material import Material, Texture, UvTransform, fractions

_PBR = "pbrMetallicRoughness"
_TEXTURE_TRANSFORM = "KHR_texture_transform"
_BASISU = "KHR_texture_basisu"
_SPECULAR_GLOSSINESS = "KHR_materials_pbrSpecularGlossiness"
# Where each role's texture is in a material's JSON. An extension's texture has no role, and is keyed by its path.
_PATHS = {
    "colour": f"{_PBR}/baseColorTexture",
    "roughness": f"{_PBR}/metallicRoughnessTexture",
    "normal": "normalTexture",
    "occlusion": "occlusionTexture",
    "emissive": "emissiveTexture",
}
_ROLES = {path: role for role, path in _PATHS.items()}
# The scalar maps that glTF packs into the channels of each of its textures.
_PACKED_CHANNELS = {
    "colour": {"a": "opacity"},
    "roughness": {"g": "roughness", "b": "metallic"},
    "occlusion": {"r": "occlusion"},
}
_WRAP_MODES = {10497: "repeat", 33071: "clamp", 33648: "mirror"}
_WRAP_CODES = {mode: code for code, mode in _WRAP_MODES.items()}
_WRAP_KEYS = ("wrapS", "wrapT")
_FILTER_KEYS = ("magFilter", "minFilter")


def _flip_v(transform: UvTransform, sign: int) -> UvTransform:
    """Convert a UV transform to glTF's convention (`sign` = 1) or from it (-1). There v runs down from the top."""
    top = replace(transform, offset=(0.0, 0.0))(np.array([0.0, 1.0]))
    offset = np.array([transform.offset[0] + sign * top[0], 1 - transform.offset[1] - top[1]])
    return replace(transform, offset=tuple((offset.round(9) + 0.0).tolist()))  # adding 0.0 turns -0.0 into 0.0


def read_material(document: Document, index: int) -> Material:
    """Convert `materials[index]`. The properties that `Material` has no field for are preserved in its `gltf`."""
    properties = copy.deepcopy(document.item("materials", index))
    extensions = properties.pop("extensions", {})
    supported = {name: value for name, value in extensions.items() if name.startswith(MATERIAL_EXTENSIONS)}
    if supported:
        properties["extensions"] = supported
    textures = {}
    for path, info in list(_pop_textures(properties)):
        if texture := _read_texture(document, info):
            textures[_ROLES.get(path, path)] = texture
    pbr = properties.pop(_PBR, {})
    alpha_mode = properties.setdefault("alphaMode", "OPAQUE")
    if diffuse := textures.get(f"extensions/{_SPECULAR_GLOSSINESS}/diffuseTexture"):
        textures.setdefault("colour", diffuse)
    diffuse_factor = supported.get(_SPECULAR_GLOSSINESS, {}).get("diffuseFactor", [1] * 4)
    *rgb, alpha = fractions(pbr.get("baseColorFactor", diffuse_factor), 4)
    if alpha_mode != "OPAQUE" and "colour" in textures:
        textures["opacity"] = replace(textures["colour"], channel="a")
    if "roughness" in textures:
        textures["metallic"] = replace(textures["roughness"], channel="b")
        textures["roughness"] = replace(textures["roughness"], channel="g")
    if "occlusion" in textures:
        textures["occlusion"] = replace(textures["occlusion"], channel="r")
    roughness, metallic = fractions([pbr.get("roughnessFactor", 1), pbr.get("metallicFactor", 1)], 2)
    (cutoff,) = fractions(properties.pop("alphaCutoff", 0.5), 1)
    return Material(
        name=str(properties.pop("name", f"material {index}")),
        colour=(*rgb, 1.0 if alpha_mode == "OPAQUE" else alpha),
        textures=textures,
        roughness=roughness,
        metallic=metallic,
        emissive=fractions(properties.pop("emissiveFactor", [0] * 3), 3),
        cutoff=cutoff if alpha_mode == "MASK" else None,
        gltf=properties,
        unread=tuple(f"the extension {name}" for name in extensions if name not in supported),
    )


def _pop_textures(section: Json, path: str = "") -> Iterator[tuple[str, Json]]:
    """Remove every textureInfo from a material's JSON, at any depth, and yield each with its slash-separated path."""
    for key, value in list(section.items()):
        if isinstance(value, dict) and key.endswith("Texture") and "index" in value:
            yield path + key, section.pop(key)
        elif isinstance(value, dict) and key != "extras" and "/" not in key:
            yield from _pop_textures(value, f"{path}{key}/")


def _read_texture(document: Document, info: Json) -> Texture | None:
    """Convert a textureInfo, using the first of its images that is present. Returns None if none is."""
    texture = document.item("textures", info["index"])
    sources = [entry["source"] for entry in (texture, *texture.get("extensions", {}).values()) if "source" in entry]
    image = next(filter(None, map(document.image, sources)), None)
    if not image:
        return None
    sampler = document.item("samplers", texture["sampler"]) if "sampler" in texture else {}
    transform = info.get("extensions", {}).get(_TEXTURE_TRANSFORM, {})
    numbers = [*transform.get("scale", [1, 1]), *transform.get("offset", [0, 0]), transform.get("rotation", 0)]
    numbers.append(info.get("scale", info.get("strength", 1)))
    finite = np.nan_to_num(np.array(numbers, float)).clip(-1e30, 1e30).tolist()
    scale_u, scale_v, offset_u, offset_v, rotation, strength = finite
    return Texture(
        image,
        uv_set=max(int(transform.get("texCoord", info.get("texCoord", 0))), 0),
        transform=_flip_v(UvTransform((scale_u, scale_v), rotation, (offset_u, offset_v)), -1),
        wrap=tuple(_WRAP_MODES.get(sampler.get(key, 0), "repeat") for key in _WRAP_KEYS),
        strength=strength,
        filters=tuple(None if sampler.get(key) is None else int(sampler[key]) for key in _FILTER_KEYS),
    )


def add_material(glb: Builder, material: Material, uv_set_count: int, vertex_alpha: bool) -> int:
    """Add a double-sided material, and return its index. Its textures are left out if the mesh has no UV set.

    `vertex_alpha` says that the mesh has translucent vertex colours, which need blending.
    """
    entry: Json = {"name": material.name, **copy.deepcopy(dict(material.gltf)), "doubleSided": True}
    factors = {"metallicFactor": material.metallic, "roughnessFactor": material.roughness}
    entry[_PBR] = {"baseColorFactor": list(material.colour), **factors}
    if any(material.emissive):
        entry["emissiveFactor"] = list(material.emissive)
    if material.cutoff is not None:
        entry |= {"alphaMode": "MASK", "alphaCutoff": material.cutoff}
    elif vertex_alpha or not material.opaque:
        entry.setdefault("alphaMode", "BLEND")
    for name in entry.get("extensions", {}):
        glb.declare_extension(name)
    textures = _pack_scalar_maps(textures_without_bump(material)) if uv_set_count else {}
    for role, texture in textures.items():
        if (role in _PATHS or role.startswith("extensions/")) and (info := _add_texture(glb, texture, uv_set_count)):
            if texture.strength != 1:
                info["strength" if role == "occlusion" else "scale"] = texture.strength
            *parents, key = _PATHS.get(role, role).split("/")
            section = entry
            for parent in parents:
                section = section[parent]
            section[key] = info
    return glb.add("materials", entry)


def _pack_scalar_maps(textures: dict[str, Texture]) -> dict[str, Texture]:
    """Move the scalar maps into the channels where glTF expects them, in place. An image already so is reused."""
    for role, layout in _PACKED_CHANNELS.items():
        maps = {channel: textures.pop(name) for channel, name in layout.items() if name in textures}
        if not maps:
            continue
        base = textures.get(role)  # only the colour texture can still be there
        packed = base or next(iter(maps.values()))
        in_place = all(texture.image == packed.image and texture.channel == name for name, texture in maps.items())
        if not in_place or len(maps) < len(layout) or (role == "colour" and not base):
            packed = replace(packed, image=images.pack_channels(base.image if base else None, tuple(maps.items())))
        textures[role] = packed
    return textures


def _add_texture(glb: Builder, texture: Texture, uv_set_count: int) -> Json | None:
    """Add a texture with its image and sampler. Returns its textureInfo, or None if the image cannot be decoded."""
    is_ktx2 = texture.image.startswith(images.KTX2)
    image = texture.image if is_ktx2 else images.portable(texture.image)
    if not image:
        return None
    entry: Json = {"source": glb.add_image(image)}
    if is_ktx2:
        glb.declare_extension(_BASISU, required=True)
        entry = {"extensions": {_BASISU: entry}}
    sampler = {key: _WRAP_CODES[mode] for key, mode in zip(_WRAP_KEYS, texture.wrap, strict=True) if mode != "repeat"}
    sampler |= {key: code for key, code in zip(_FILTER_KEYS, texture.filters, strict=True) if code}
    if sampler:
        entry["sampler"] = glb.add("samplers", sampler)
    info: Json = {"index": glb.add("textures", entry)}
    if 0 < texture.uv_set < uv_set_count:
        info["texCoord"] = texture.uv_set
    if texture.transform != UvTransform():
        glb.declare_extension(_TEXTURE_TRANSFORM)
        transform = _flip_v(texture.transform, 1)
        values = {"scale": list(transform.scale), "rotation": transform.rotation, "offset": list(transform.offset)}
        info["extensions"] = {_TEXTURE_TRANSFORM: values}
    return info
