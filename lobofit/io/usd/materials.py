"""Converting between UsdPreviewSurface shader networks and `Material`."""

import os
import re
import zipfile
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pxr import Sdf, UsdShade

from lobofit.io import images
from lobofit.io.folder import Folder
from lobofit.io.looks import textures_without_bump
from lobofit.io.output import Files
from lobofit.model.limits import within_limit
from lobofit.model.material import Material, Texture, UvTransform, fractions

_Inputs = dict[str, tuple[Any, Any]]  # by name: a shader input's type, and its value or the output to connect it to
_TYPES = Sdf.ValueTypeNames
# The name and the type of the surface shader's input for each texture role.
_SURFACE_INPUTS = {
    "colour": ("diffuseColor", _TYPES.Color3f),
    "opacity": ("opacity", _TYPES.Float),
    "roughness": ("roughness", _TYPES.Float),
    "metallic": ("metallic", _TYPES.Float),
    "emissive": ("emissiveColor", _TYPES.Color3f),
    "occlusion": ("occlusion", _TYPES.Float),
    "normal": ("normal", _TYPES.Normal3f),
}
_UNSUPPORTED_INPUTS = ("clearcoat", "displacement")
_DEFAULT_FACTORS = dict(colour=Material().colour[:3], opacity=1, roughness=0.5, metallic=0, emissive=(0, 0, 0))
_WRAP_MODES = {"mirror": "mirror", "clamp": "clamp", "black": "clamp"}  # any other mode repeats


class _Source(NamedTuple):
    """What feeds a shader's input: another shader's output, or a constant value, or nothing."""

    shader: Any = None
    output: str = ""
    value: Any = None


def uv_name(number: int) -> str:
    """The primvar that a UV set is written as: st, st1, st2 and so on."""
    return f"st{number or ''}"


def _source(shader: Any, name: str) -> _Source:
    """Resolve a shader's input, following connections through the material's interface inputs."""
    shader_input = shader and shader.GetInput(name)
    attributes = shader_input.GetValueProducingAttributes() if shader_input else []
    if not attributes:
        return _Source()
    if UsdShade.Output.IsOutput(attributes[0]):
        return _Source(UsdShade.Shader(attributes[0].GetPrim()), attributes[0].GetBaseName())
    return _Source(value=attributes[0].Get())


def _value(shader: Any, name: str, default: Any) -> Any:
    """The constant value of a shader's input, or `default` if it has none."""
    value = _source(shader, name).value
    return default if value is None else value


def _bound_material(prim: Any) -> Any:
    """The `UsdShade.Material` that is bound to a prim or to its nearest ancestor with a binding, if any.

    `ComputeBoundMaterial` would print a warning for every file that predates the MaterialBindingAPI schema.
    """
    while prim:
        binding = prim.GetRelationship("material:binding")
        if binding and (targets := binding.GetTargets()):
            return UsdShade.Material.Get(prim.GetStage(), targets[0])
        prim = prim.GetParent()
    return None


class MaterialReader:
    """Reads the materials of one mesh. Missing texture files are added to `notes`."""

    def __init__(self, folder: Folder, notes: list[str]) -> None:
        self._folder = folder
        self._notes = notes
        self.uv_names: list[str] = []  # the primvars that its textures use. `Texture.uv_set` indexes this list.

    def read(self, prim: Any) -> Material:
        """The material of a mesh or of a face subset, or the default material if it has none."""
        usd_material = _bound_material(prim)
        if not usd_material:
            return Material()
        surface = usd_material.ComputeSurfaceSource()[0]
        sources = {name: _source(surface, name) for name in _UNSUPPORTED_INPUTS}
        unread = [f"USD's {name}" for name, source in sources.items() if source.output or source.value]
        factors: dict[str, Any] = dict(_DEFAULT_FACTORS)
        textures = {}
        for role, (name, value_type) in _SURFACE_INPUTS.items():
            shader, output, value = _source(surface, name)
            if shader and (texture := self._read_texture(shader)):
                # UsdUVTexture gives texel·scale + bias. The scale is the factor, or twice a normal map's strength.
                scale = list(_value(shader, "scale", [1] * 4))
                channel = output if value_type == _TYPES.Float and output in "rgba" else ""
                strength = scale[0] / 2 if role == "normal" and _value(shader, "bias", [0])[0] else 1.0
                textures[role] = replace(texture, channel=channel, strength=strength)
                value = scale["rgba".index(channel)] if value_type == _TYPES.Float else scale[:3]
            elif shader and role == "colour" and _value(shader, "varname", "") == "displayColor":
                value = [1] * 3  # the vertex colours show as they are
            elif shader and not shader.GetInput("file"):
                unread.append(f"the shader that gives its {name}")
            if value is not None:
                factors[role] = value
        opacity, roughness, metallic = fractions([factors[role] for role in ("opacity", "roughness", "metallic")], 3)
        return Material(
            name=usd_material.GetPrim().GetName(),
            colour=(*fractions(factors["colour"], 3), opacity),
            textures=textures,
            roughness=roughness,
            metallic=metallic,
            emissive=fractions(factors["emissive"], 3),
            cutoff=float(_value(surface, "opacityThreshold", 0)) or None,
            unread=tuple(unread),
        )

    def _read_texture(self, shader: Any) -> Texture | None:
        """Convert a UsdUVTexture and the shaders that give its UVs. Returns None if it has no image."""
        if not (asset := _value(shader, "file", None)):
            return None
        if not (image := self._read_image(asset)):
            self._notes.append(Folder.missing(asset.path))
            return None
        uv_shader = _source(shader, "st").shader
        transform = UvTransform()
        if uv_shader and uv_shader.GetIdAttr().Get() == "UsdTransform2d":
            scale = tuple(_value(uv_shader, "scale", (1, 1)))
            offset = tuple(_value(uv_shader, "translation", (0, 0)))
            transform = UvTransform(scale, float(np.radians(_value(uv_shader, "rotation", 0))), offset)
            uv_shader = _source(uv_shader, "in").shader
        primvar = str(_value(uv_shader, "varname", "st"))
        if primvar not in self.uv_names:
            self.uv_names.append(primvar)
        wrap = tuple(_WRAP_MODES.get(_value(shader, key, ""), "repeat") for key in ("wrapS", "wrapT"))
        return Texture(image, self.uv_names.index(primvar), transform, wrap)

    def _read_image(self, asset: Any) -> bytes | None:
        """An asset's bytes. USD has resolved its path from the layer that names it: in a USDZ, to `archive[member]`."""
        if in_usdz := re.fullmatch(r"(.*\.usdz)\[(.*)\]", asset.resolvedPath, re.IGNORECASE):
            archive_path, member = in_usdz.groups()
            if self._folder.find(os.path.relpath(archive_path, self._folder.root)):
                with zipfile.ZipFile(archive_path) as archive:
                    within_limit(archive.getinfo(member).file_size, "bytes")
                    return archive.read(member)
        return self._folder.content(asset.resolvedPath) or self._folder.content(asset.path)


def define_material(stage: Any, path: str, material: Material, uv_set_count: int) -> tuple[Any, Files]:
    """Define a `UsdShade.Material`, and return it with its texture files. It has none if the mesh has no UV set."""
    factors: dict[str, Any] = dict(colour=material.colour[:3], opacity=material.colour[3], emissive=material.emissive)
    factors |= dict(roughness=material.roughness, metallic=material.metallic)
    inputs: _Inputs = {}
    for role, factor in factors.items():
        name, value_type = _SURFACE_INPUTS[role]
        inputs[name] = (value_type, factor)
    if material.cutoff is not None:
        inputs["opacityThreshold"] = (_TYPES.Float, material.cutoff)
    files = Files()
    textures = textures_without_bump(material) if uv_set_count else {}
    for role, texture in textures.items():
        if role not in _SURFACE_INPUTS:
            continue
        name, value_type = _SURFACE_INPUTS[role]
        is_scalar = value_type == _TYPES.Float
        needs_grey = is_scalar and texture.channel not in ("r", "g", "b", "a")  # UsdUVTexture has no luminance output
        image = images.grey(texture) if needs_grey else images.portable(texture.image)
        if not image:
            continue
        file_name = images.stored_name(image)
        files[file_name] = image
        scale = np.resize(factors.get(role, 1.0), 4)
        bias = np.zeros(4)
        if role == "normal":  # maps texels from [0, 1] to [-1, 1], and scales x and y by the strength
            bias = -np.array([texture.strength, texture.strength, 1, 0])
            scale = -2 * bias
        if not is_scalar:
            scale[3] = 1
        texture_inputs = {
            "file": (_TYPES.Asset, f"./{file_name}"),
            "st": (_TYPES.Float2, _define_uvs(stage, path, role, texture, uv_set_count)),
            "wrapS": (_TYPES.Token, texture.wrap[0]),
            "wrapT": (_TYPES.Token, texture.wrap[1]),
            "scale": (_TYPES.Float4, tuple(scale.tolist())),
            "bias": (_TYPES.Float4, tuple(bias.tolist())),
            "sourceColorSpace": (_TYPES.Token, "sRGB" if value_type == _TYPES.Color3f else "raw"),
        }
        shader = _define_shader(stage, f"{path}/{role}", "UsdUVTexture", texture_inputs)
        if is_scalar:
            inputs[name] = (value_type, shader.CreateOutput("r" if needs_grey else texture.channel, _TYPES.Float))
        else:
            inputs[name] = (value_type, shader.CreateOutput("rgb", _TYPES.Float3))
    usd_material = UsdShade.Material.Define(stage, path)
    surface = _define_shader(stage, f"{path}/Surface", "UsdPreviewSurface", inputs)
    usd_material.CreateSurfaceOutput().ConnectToSource(surface.ConnectableAPI(), "surface")
    return usd_material, files


def _define_uvs(stage: Any, material_path: str, role: str, texture: Texture, uv_set_count: int) -> Any:
    """Define a texture's primvar reader, and its UV transform if it has one. Returns the output that gives its UVs."""
    primvar = uv_name(texture.uv_set if texture.uv_set < uv_set_count else 0)
    inputs: _Inputs = {"varname": (_TYPES.String, primvar)}
    shader = _define_shader(stage, f"{material_path}/{primvar}", "UsdPrimvarReader_float2", inputs)
    if texture.transform != UvTransform():
        inputs = {
            "scale": (_TYPES.Float2, texture.transform.scale),
            "translation": (_TYPES.Float2, texture.transform.offset),
            "rotation": (_TYPES.Float, float(np.degrees(texture.transform.rotation))),
            "in": (_TYPES.Float2, shader.CreateOutput("result", _TYPES.Float2)),
        }
        shader = _define_shader(stage, f"{material_path}/{role}_placement", "UsdTransform2d", inputs)
    return shader.CreateOutput("result", _TYPES.Float2)


def _define_shader(stage: Any, path: str, shader_id: str, inputs: _Inputs) -> Any:
    shader = UsdShade.Shader.Define(stage, path)
    shader.CreateIdAttr(shader_id)
    for name, (value_type, value) in inputs.items():
        shader_input = shader.CreateInput(name, value_type)
        if isinstance(value, UsdShade.Output):
            shader_input.ConnectToSource(value)
        else:
            shader_input.Set(value)
    return shader
