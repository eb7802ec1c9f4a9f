"""Writing USD: one still mesh, or a time-sampled sequence with its body."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pxr import Sdf, Tf, Usd, UsdGeom, UsdShade, Vt

from lobofit.backend.arrays import Array
from lobofit.io.output import Animation, Files, Output
from lobofit.io.usd.materials import define_material, uv_name
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement


def encode(output: Output) -> Files:
    """A USD file with one mesh, `/Garment`, and its texture files."""
    stage = _create_stage(output.space)
    _, textures = _define_mesh(stage, "/Garment", output.mesh)
    return textures | {output.name: _export(stage, output.name)}


def encode_animation(name: str, animation: Animation, space: Placement) -> Files:
    """A USD file of a sequence, and its texture files. `space` maps metres with Y up to the file's coordinates.

    All of it is under the default prim, `/Sequence`, so that a reference to the file brings in every mesh and
    material. The time codes are the frame numbers.
    """
    stage = _create_stage(space)
    stage.SetDefaultPrim(UsdGeom.Xform.Define(stage, "/Sequence").GetPrim())
    meshes = {f"/Sequence/{title}": mesh for title, mesh in animation.meshes().items()}
    files = Files()
    usd_meshes = {}
    for k, frame in enumerate(animation.frames):
        for (path, mesh), vertices in zip(meshes.items(), map(space, animation.positions(k)), strict=True):
            if k == 0:
                usd_meshes[path], textures = _define_mesh(stage, path, replace(mesh, vertices=vertices))
                files |= textures
            _set_points(usd_meshes[path], vertices, frame)
    stage.SetStartTimeCode(animation.frames[0])
    stage.SetEndTimeCode(animation.frames[-1])
    stage.SetTimeCodesPerSecond(animation.fps)
    stage.SetFramesPerSecond(animation.fps)
    return files | {name: _export(stage, name)}


def _create_stage(to_file: Placement) -> Any:
    """An empty stage that declares the units and the up axis to which `to_file` takes metres with Y up."""
    stage = Usd.Stage.CreateInMemory()
    UsdGeom.SetStageMetersPerUnit(stage, 1 / to_file.scale)
    UsdGeom.SetStageUpAxis(stage, "Z" if abs(to_file.rotation[2, 1]) > 0.5 else "Y")
    return stage


def _set_points(usd_mesh: Any, vertices: Array, time: Any) -> None:
    """Set a mesh's points and their bounding box at a time code."""
    usd_mesh.CreatePointsAttr().Set(Vt.Vec3fArray.FromNumpy(vertices), time)
    usd_mesh.CreateExtentAttr().Set(Vt.Vec3fArray.FromNumpy(np.array([vertices.min(0), vertices.max(0)])), time)


def _define_mesh(stage: Any, path: str, mesh: Mesh) -> tuple[Any, Files]:
    """Define a `UsdGeom.Mesh`, with a face subset for each material. Returns it and its texture files."""
    usd_mesh = UsdGeom.Mesh.Define(stage, path)
    if not stage.HasDefaultPrim():
        stage.SetDefaultPrim(usd_mesh.GetPrim())
    usd_mesh.CreateSubdivisionSchemeAttr("none")  # the default is Catmull-Clark
    usd_mesh.CreateDoubleSidedAttr(True)
    usd_mesh.CreateFaceVertexCountsAttr(mesh.sizes.tolist())
    usd_mesh.CreateFaceVertexIndicesAttr(mesh.corners.tolist())
    _set_points(usd_mesh, mesh.vertices, Usd.TimeCode.Default())
    primvars = UsdGeom.PrimvarsAPI(usd_mesh)
    for k, uvs in enumerate(mesh.uv_sets):
        primvar = primvars.CreatePrimvar(uv_name(k), Sdf.ValueTypeNames.TexCoord2fArray, "faceVarying")
        primvar.Set(Vt.Vec2fArray.FromNumpy(uvs))
    if mesh.colours is not None:
        usd_mesh.CreateDisplayColorPrimvar("vertex").Set(Vt.Vec3fArray.FromNumpy(mesh.colours[:, :3]))
        if mesh.colours.shape[1] > 3:
            usd_mesh.CreateDisplayOpacityPrimvar("vertex").Set(mesh.colours[:, 3].tolist())
    files = Files()
    for slot in np.unique(mesh.slots) if mesh.materials else ():
        name = Tf.MakeValidIdentifier(f"{mesh.materials[slot].name}_{slot}")
        polygons = np.flatnonzero(mesh.slots == slot).tolist()
        subset = UsdShade.MaterialBindingAPI.Apply(usd_mesh.GetPrim()).CreateMaterialBindSubset(name, polygons)
        material, textures = define_material(stage, f"{path}/Looks/{name}", mesh.materials[slot], len(mesh.uv_sets))
        UsdShade.MaterialBindingAPI.Apply(subset.GetPrim()).Bind(material)
        files |= textures
    return usd_mesh, files


def _export(stage: Any, name: str) -> bytes:
    """The stage's root layer, as text or as binary according to the extension of `name`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stage" + Path(name).suffix.lower())
        stage.GetRootLayer().Export(str(path))
        return path.read_bytes()
