"""Writing USD: a still mesh, or a sequence with its body."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pxr import Sdf, Tf, Usd, UsdGeom, UsdShade, Vt

from lobofit.backend.arrays import Array
from lobofit.io.output import Animation, Files, Output
from lobofit.io.usd.materials import uv_name, write_material
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement


def encode(output: Output) -> Files:
    stage = _stage(output.space)
    return _add_mesh(stage, "/Garment", output.mesh)[1] | _exported(stage, output.name)


def encode_animation(name: str, animation: Animation, space: Placement) -> Files:
    """`/Garment` is the outermost layer, `/Layer0` the innermost under it. Time codes are the frames' numbers."""
    stage, files, surfaces, target = _stage(space), Files(), [], animation.target
    *under, outer = animation.garments
    meshes = {"/Garment": outer.mesh} | {f"/Layer{k}": garment.mesh for k, garment in enumerate(under)}
    meshes["/Body"] = Mesh.of(target.vertices, target.faces)
    for k, frame in enumerate(animation.frames):
        cloth = animation.cloth(k)
        shapes = [space(points) for points in (cloth[-1], *cloth[:-1], animation.body(k).vertices)]
        for (path, mesh), vertices in zip(meshes.items(), shapes, strict=True) if not k else ():
            surface, textures = _add_mesh(stage, path, replace(mesh, vertices=vertices))
            surfaces.append(surface)
            files |= textures
        for surface, vertices in zip(surfaces, shapes, strict=True):
            _set_points(surface, vertices, frame)
    stage.SetStartTimeCode(animation.frames[0])
    stage.SetEndTimeCode(animation.frames[-1])
    stage.SetTimeCodesPerSecond(animation.fps)
    stage.SetFramesPerSecond(animation.fps)
    return files | _exported(stage, name)


def _stage(to_file: Placement) -> Any:
    stage = Usd.Stage.CreateInMemory()
    UsdGeom.SetStageMetersPerUnit(stage, 1 / to_file.scale)
    UsdGeom.SetStageUpAxis(stage, "Z" if abs(to_file.rotation[2, 1]) > 0.5 else "Y")
    return stage


def _set_points(surface: Any, vertices: Array, time: Any) -> None:
    surface.CreatePointsAttr().Set(Vt.Vec3fArray.FromNumpy(vertices), time)
    surface.CreateExtentAttr().Set(Vt.Vec3fArray.FromNumpy(np.array([vertices.min(0), vertices.max(0)])), time)


def _add_mesh(stage: Any, path: str, mesh: Mesh) -> tuple[Any, Files]:
    surface, files = UsdGeom.Mesh.Define(stage, path), Files()
    if not stage.HasDefaultPrim():
        stage.SetDefaultPrim(surface.GetPrim())
    surface.CreateSubdivisionSchemeAttr("none")
    surface.CreateDoubleSidedAttr(True)
    surface.CreateFaceVertexCountsAttr(mesh.sizes.tolist())
    surface.CreateFaceVertexIndicesAttr(mesh.corners.tolist())
    _set_points(surface, mesh.vertices, Usd.TimeCode.Default())
    for k, uvs in enumerate(mesh.uv_sets):
        primvar = UsdGeom.PrimvarsAPI(surface).CreatePrimvar(
            uv_name(k), Sdf.ValueTypeNames.TexCoord2fArray, "faceVarying"
        )
        primvar.Set(Vt.Vec2fArray.FromNumpy(uvs))
    if mesh.colours is not None:
        surface.CreateDisplayColorPrimvar("vertex").Set(Vt.Vec3fArray.FromNumpy(mesh.colours[:, :3]))
        if mesh.colours.shape[1] > 3:
            surface.CreateDisplayOpacityPrimvar("vertex").Set(mesh.colours[:, 3].tolist())
    for slot in np.unique(mesh.slots) if mesh.materials else ():
        label = Tf.MakeValidIdentifier(f"{mesh.materials[slot].name}_{slot}")
        polygons = np.flatnonzero(mesh.slots == slot).tolist()
        subset = UsdShade.MaterialBindingAPI.Apply(surface.GetPrim()).CreateMaterialBindSubset(label, polygons)
        look, textures = write_material(stage, f"{path}/Looks/{label}", mesh.materials[slot], len(mesh.uv_sets))
        UsdShade.MaterialBindingAPI.Apply(subset.GetPrim()).Bind(look)
        files |= textures
    return surface, files


def _exported(stage: Any, name: str) -> Files:
    with tempfile.TemporaryDirectory() as folder:
        stage.GetRootLayer().Export(str(draft := Path(folder, "stage" + Path(name).suffix.lower())))
        return {name: draft.read_bytes()}
