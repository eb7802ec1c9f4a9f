"""UsdPreviewSurface, to our materials and back."""

import os
import re
import zipfile
from dataclasses import replace
from typing import Any

import numpy as np
from pxr import Sdf, UsdShade

from lobofit.io import images
from lobofit.io.folder import Folder
from lobofit.io.looks import with_normals
from lobofit.io.output import Files
from lobofit.model.limits import within_limit
from lobofit.model.material import Material, Texture, UvTransform, fractions

_TYPES = Sdf.ValueTypeNames
# Each role's input, and its type.
_INPUTS = {
    "colour": ("diffuseColor", _TYPES.Color3f),
    "opacity": ("opacity", _TYPES.Float),
    "roughness": ("roughness", _TYPES.Float),
    "metallic": ("metallic", _TYPES.Float),
    "emissive": ("emissiveColor", _TYPES.Color3f),
    "occlusion": ("occlusion", _TYPES.Float),
    "normal": ("normal", _TYPES.Normal3f),
}
_UNREAD = ("clearcoat", "displacement")
_WRAPS = {"mirror": "mirror", "clamp": "clamp", "black": "clamp"}


def uv_name(number: int) -> str:
    return f"st{number or ''}"


def _source(shader: Any, name: str) -> tuple[Any, str, Any]:
    """The shader and output that feed an input, or else its value. Either may come through the material's inputs."""
    found = port.GetValueProducingAttributes() if shader and (port := shader.GetInput(name)) else []
    if found and UsdShade.Output.IsOutput(found[0]):
        return UsdShade.Shader(found[0].GetPrim()), found[0].GetBaseName(), None
    return None, "", found[0].Get() if found else None


def _value(shader: Any, name: str, default: Any) -> Any:
    return default if (value := _source(shader, name)[2]) is None else value


class MaterialReader:
    """For one mesh. `uv_names` gathers the primvars that its textures use, in the order of their `uv_set`."""

    def __init__(self, folder: Folder, notes: list[str]) -> None:
        self._folder, self._notes, self.uv_names = folder, notes, list[str]()

    def read(self, prim: Any) -> Material:
        # Not ComputeBoundMaterial, which prints a warning for every file from before the binding API.
        while prim and not (targets := (link := prim.GetRelationship("material:binding")) and link.GetTargets()):
            prim = prim.GetParent()
        if not prim or not (bound := UsdShade.Material.Get(prim.GetStage(), targets[0])):
            return Material()
        shader = bound.ComputeSurfaceSource()[0]
        factors: dict[str, Any] = dict(
            colour=Material().colour[:3], opacity=1, roughness=0.5, metallic=0, emissive=[0] * 3
        )
        textures, unread = {}, [f"USD's {name}" for name in _UNREAD if any(_source(shader, name)[1:])]
        for role, (name, kind) in _INPUTS.items():
            node, output, value = _source(shader, name)
            if node and (texture := self._texture(node)):
                scale = list(_value(node, "scale", [1] * 4))
                channel = output if kind == _TYPES.Float and output in "rgba" else ""
                strength = scale[0] / 2 if role == "normal" and _value(node, "bias", [0])[0] else 1.0
                textures[role] = replace(texture, channel=channel, strength=strength)
                value = scale["rgba".index(channel)] if kind == _TYPES.Float else scale[:3]
            elif node and role == "colour" and _value(node, "varname", "") == "displayColor":
                value = [1] * 3
            elif node and not node.GetInput("file"):
                unread.append(f"the shader that gives its {name}")
            factors |= {} if value is None else {role: value}
        opacity, roughness, metallic = fractions([factors[role] for role in ("opacity", "roughness", "metallic")], 3)
        return Material(
            bound.GetPrim().GetName(),
            (*fractions(factors["colour"], 3), opacity),
            textures,
            {},
            roughness,
            metallic,
            fractions(factors["emissive"], 3),
            float(_value(shader, "opacityThreshold", 0)) or None,
            tuple(unread),
        )

    def _texture(self, node: Any) -> Texture | None:
        if not (asset := _value(node, "file", None)):
            return None
        if not (image := self._image(asset)):
            self._notes.append(Folder.missing(asset.path))
            return None
        lookup, transform = _source(node, "st")[0], UvTransform()
        if lookup and lookup.GetIdAttr().Get() == "UsdTransform2d":
            scale, offset = tuple(_value(lookup, "scale", (1, 1))), tuple(_value(lookup, "translation", (0, 0)))
            transform = UvTransform(scale, float(np.radians(_value(lookup, "rotation", 0))), offset)
            lookup = _source(lookup, "in")[0]
        if (name := str(_value(lookup, "varname", "st"))) not in self.uv_names:
            self.uv_names.append(name)
        wrap = tuple(_WRAPS.get(_value(node, key, ""), "repeat") for key in ("wrapS", "wrapT"))
        return Texture(image, self.uv_names.index(name), transform, wrap)

    def _image(self, asset: Any) -> bytes | None:
        """USD has resolved its path from the layer that names it. In a USDZ that is `archive[member]`."""
        packed = re.fullmatch(r"(.*\.usdz)\[(.*)\]", asset.resolvedPath, re.IGNORECASE)
        if packed and self._folder.find(os.path.relpath(packed[1], self._folder.root)):
            with zipfile.ZipFile(packed[1]) as archive:
                within_limit(archive.getinfo(packed[2]).file_size, "bytes")
                return archive.read(packed[2])
        return self._folder.content(asset.resolvedPath) or self._folder.content(asset.path)


def write_material(stage: Any, path: str, material: Material, uv_sets: int) -> tuple[Any, Files]:
    def shader(name: str, kind: str, **inputs: tuple[Any, Any]) -> Any:
        made = UsdShade.Shader.Define(stage, f"{path}/{name}")
        made.CreateIdAttr(kind)
        for key, (of, value) in inputs.items():
            port = made.CreateInput(key, of)
            port.ConnectToSource(value) if isinstance(value, UsdShade.Output) else port.Set(value)
        return made

    factors: dict[str, Any] = dict(colour=material.colour[:3], opacity=material.colour[3], emissive=material.emissive)
    factors |= dict(roughness=material.roughness, metallic=material.metallic)
    inputs, files = {_INPUTS[role][0]: (_INPUTS[role][1], value) for role, value in factors.items()}, Files()
    inputs |= {} if material.cutoff is None else {"opacityThreshold": (_TYPES.Float, material.cutoff)}
    for role, texture in with_normals(material).items() if uv_sets else ():
        if role not in _INPUTS:
            continue
        (name, kind), place = _INPUTS[role], texture.transform
        grey = kind == _TYPES.Float and texture.channel not in [*"rgba"]
        if not (image := images.grey(texture) if grey else images.portable(texture.image)):
            continue
        files[images.stored_name(image)] = image
        varname = uv_name(texture.uv_set if texture.uv_set < uv_sets else 0)
        lookup = shader(varname, "UsdPrimvarReader_float2", varname=(_TYPES.String, varname))
        if place != UvTransform():
            moves: dict[str, Any] = dict(scale=(_TYPES.Float2, place.scale), translation=(_TYPES.Float2, place.offset))
            moves |= {"rotation": (_TYPES.Float, float(np.degrees(place.rotation)))}
            moves |= {"in": (_TYPES.Float2, lookup.CreateOutput("result", _TYPES.Float2))}
            lookup = shader(f"{role}_placement", "UsdTransform2d", **moves)
        scale, bias = np.resize(factors.get(role, 1.0), 4), np.zeros(4)
        if role == "normal":
            bias = -np.array([texture.strength, texture.strength, 1, 0])
            scale = -2 * bias
        if kind != _TYPES.Float:
            scale[3] = 1
        node = shader(
            role,
            "UsdUVTexture",
            file=(_TYPES.Asset, f"./{images.stored_name(image)}"),
            st=(_TYPES.Float2, lookup.CreateOutput("result", _TYPES.Float2)),
            wrapS=(_TYPES.Token, texture.wrap[0]),
            wrapT=(_TYPES.Token, texture.wrap[1]),
            scale=(_TYPES.Float4, tuple(scale.tolist())),
            bias=(_TYPES.Float4, tuple(bias.tolist())),
            sourceColorSpace=(_TYPES.Token, "sRGB" if kind == _TYPES.Color3f else "raw"),
        )
        output = ("r" if grey else texture.channel, _TYPES.Float) if kind == _TYPES.Float else ("rgb", _TYPES.Float3)
        inputs[name] = (kind, node.CreateOutput(*output))
    look = UsdShade.Material.Define(stage, path)
    surface = shader("Surface", "UsdPreviewSurface", **inputs)
    look.CreateSurfaceOutput().ConnectToSource(surface.ConnectableAPI(), "surface")
    return look, files
