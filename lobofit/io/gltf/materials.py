"""glTF's materials, to ours and back."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lobofit.io import images
from lobofit.io.gltf.builder import Builder
from lobofit.io.gltf.document import MATERIAL_EXTENSIONS, Document, Json
from lobofit.io.looks import with_normals
from lobofit.model.material import Material, Texture, UvTransform, fractions

_PBR, _TRANSFORM, _BASIS = "pbrMetallicRoughness", "KHR_texture_transform", "KHR_texture_basisu"
_GLOSSY = "KHR_materials_pbrSpecularGlossiness"
_PLACES = {
    "colour": f"{_PBR}/baseColorTexture",
    "roughness": f"{_PBR}/metallicRoughnessTexture",
    "normal": "normalTexture",
    "occlusion": "occlusionTexture",
    "emissive": "emissiveTexture",
}
_ROLES = {place: role for role, place in _PLACES.items()}
# Each one-number map, the texture that it is in, and its channel.
_CHANNELS = [("metallic", "roughness", "b"), ("roughness", "roughness", "g"), ("occlusion", "occlusion", "r")]
_WRAPS = {10497: "repeat", 33071: "clamp", 33648: "mirror"}


def _other_way_up(transform: UvTransform, sense: int) -> UvTransform:
    """glTF's v runs downwards, from the image's top. `sense` is 1 going to glTF, and -1 coming from it."""
    top = replace(transform, offset=(0.0, 0.0))(np.array([0.0, 1.0]))
    offset = np.array([transform.offset[0] + sense * top[0], 1 - transform.offset[1] - top[1]])
    return replace(transform, offset=tuple((offset.round(9) + 0.0).tolist()))


def read_material(document: Document, index: int) -> Material:
    rest = copy.deepcopy(document.item("materials", index))
    given = rest.pop("extensions", {})
    known = {name: value for name, value in given.items() if name.startswith(MATERIAL_EXTENSIONS)}
    rest |= {"extensions": known} if known else {}
    textures = {
        _ROLES.get(place, place): texture
        for place, info in list(_take_textures(rest))
        if (texture := _read_texture(document, info))
    }
    pbr, mode = rest.pop(_PBR, {}), rest.setdefault("alphaMode", "OPAQUE")
    if "colour" not in textures and (diffuse := textures.get(f"extensions/{_GLOSSY}/diffuseTexture")):
        textures["colour"] = diffuse
    colour = fractions(pbr.get("baseColorFactor", known.get(_GLOSSY, {}).get("diffuseFactor", [1] * 4)), 4)
    if mode != "OPAQUE" and "colour" in textures:
        textures["opacity"] = replace(textures["colour"], channel="a")
    for role, source, channel in _CHANNELS:
        textures |= {role: replace(textures[source], channel=channel)} if source in textures else {}
    roughness, metallic = fractions([pbr.get("roughnessFactor", 1), pbr.get("metallicFactor", 1)], 2)
    name, cutoff = str(rest.pop("name", f"material {index}")), fractions(rest.pop("alphaCutoff", 0.5), 1)[0]
    return Material(
        name,
        (*colour[:3], 1.0 if mode == "OPAQUE" else colour[3]),
        textures,
        rest,
        roughness,
        metallic,
        fractions(rest.pop("emissiveFactor", [0] * 3), 3),
        cutoff if mode == "MASK" else None,
        tuple(f"the extension {name}" for name in given if name not in known),
    )


def _take_textures(section: Json, path: str = "") -> Iterator[tuple[str, Json]]:
    """Removes every reference to a texture, however deep, and gives each with its place."""
    for key, value in list(section.items()):
        if isinstance(value, dict) and key.endswith("Texture") and "index" in value:
            yield path + key, section.pop(key)
        elif isinstance(value, dict) and key != "extras" and "/" not in key:
            yield from _take_textures(value, f"{path}{key}/")


def _read_texture(document: Document, info: Json) -> Texture | None:
    entry = document.item("textures", info["index"])
    sources = [place["source"] for place in (entry, *entry.get("extensions", {}).values()) if "source" in place]
    if not (image := next(filter(None, map(document.image, sources)), None)):
        return None
    sampler = document.item("samplers", entry["sampler"]) if "sampler" in entry else {}
    moved = info.get("extensions", {}).get(_TRANSFORM, {})
    numbers = [*moved.get("scale", [1, 1]), *moved.get("offset", [0, 0]), moved.get("rotation", 0)]
    numbers.append(info.get("scale", info.get("strength", 1)))
    su, sv, u, v, angle, strength = np.nan_to_num(np.array(numbers, float)).clip(-1e30, 1e30).tolist()
    magnify, minify = (None if (code := sampler.get(key)) is None else int(code) for key in ("magFilter", "minFilter"))
    return Texture(
        image,
        max(int(moved.get("texCoord", info.get("texCoord", 0))), 0),
        _other_way_up(UvTransform((su, sv), angle, (u, v)), -1),
        tuple(_WRAPS.get(sampler.get(key, 0), "repeat") for key in ("wrapS", "wrapT")),
        strength=strength,
        filters=(magnify, minify),
    )


def write_material(glb: Builder, material: Material, uv_sets: int, sheer: bool) -> int:
    """`sheer` says that its vertices have alpha."""
    written: Json = {"name": material.name, **copy.deepcopy(dict(material.gltf)), "doubleSided": True}
    factors = {"metallicFactor": material.metallic, "roughnessFactor": material.roughness}
    written[_PBR] = {"baseColorFactor": list(material.colour), **factors}
    written |= {"emissiveFactor": list(material.emissive)} if any(material.emissive) else {}
    if material.cutoff is not None:
        written |= {"alphaMode": "MASK", "alphaCutoff": material.cutoff}
    elif sheer or not material.opaque:
        written.setdefault("alphaMode", "BLEND")
    for name in written.get("extensions", {}):
        glb.uses(name)
    for role, texture in _packed(with_normals(material)).items() if uv_sets else ():
        if (role in _PLACES or role.startswith("extensions/")) and (info := _write_texture(glb, texture, uv_sets)):
            *path, key = _PLACES.get(role, role).split("/")
            section = written
            for part in path:
                section = section[part]
            strength = {"strength" if role == "occlusion" else "scale": texture.strength}
            section[key] = info | (strength if texture.strength != 1 else {})
    return glb.add("materials", written)


def _packed(textures: dict[str, Texture]) -> dict[str, Texture]:
    """glTF has opacity in the colour's alpha, roughness and metallic in one image's G and B, and occlusion in R."""
    for role, layout in [
        ("colour", {"a": "opacity"}),
        ("roughness", {"g": "roughness", "b": "metallic"}),
        ("occlusion", {"r": "occlusion"}),
    ]:
        if maps := {channel: textures.pop(name) for channel, name in layout.items() if name in textures}:
            base = textures.get(role)
            first = base or next(iter(maps.values()))
            ready = all((texture.image, texture.channel) == (first.image, name) for name, texture in maps.items())
            if not ready or len(maps) < len(layout) or (role == "colour" and not base):
                first = replace(first, image=images.packed(base.image if base else None, tuple(maps.items())))
            textures[role] = first
    return textures


def _write_texture(glb: Builder, texture: Texture, uv_sets: int) -> Json | None:
    basis = texture.image.startswith(images.KTX2)
    if not (image := texture.image if basis else images.portable(texture.image)):
        return None
    entry: Json = {"source": glb.image(image)}
    entry = {"extensions": {glb.uses(_BASIS, required=True): entry}} if basis else entry
    codes = {name: code for code, name in _WRAPS.items()}
    sampler = {key: codes[name] for key, name in zip(("wrapS", "wrapT"), texture.wrap, strict=True) if name != "repeat"}
    sampler |= {key: code for key, code in zip(("magFilter", "minFilter"), texture.filters, strict=True) if code}
    entry |= {"sampler": glb.add("samplers", sampler)} if sampler else {}
    info: Json = {"index": glb.add("textures", entry)}
    info |= {"texCoord": texture.uv_set} if 0 < texture.uv_set < uv_sets else {}
    if texture.transform != UvTransform():
        moved = _other_way_up(texture.transform, 1)
        values = {"scale": list(moved.scale), "rotation": moved.rotation, "offset": list(moved.offset)}
        info["extensions"] = {glb.uses(_TRANSFORM): values}
    return info
