"""USD: meshes, UsdSkel rigs and time-sampled points."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lobofit.arrays import Array
from lobofit.errors import InputError
from lobofit.io.files import companion, missing_extra, vet
from lobofit.io.mtl import stored_name
from lobofit.model.avatar import Skeleton
from lobofit.model.limits import within_limit
from lobofit.model.scene import Frames, Material, Mesh, Scene, merge, skin_matrix
from lobofit.model.space import Placement, transform

try:
    from pxr import Sdf, Tf, Usd, UsdGeom, UsdShade, UsdSkel, UsdUtils, Vt
except ImportError:
    raise missing_extra("usd", "USD") from None

_FIRST = Usd.TimeCode.EarliestTime()


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except Tf.ErrorException as error:
        raise ValueError(" ".join(str(error).rpartition(" : ")[2].split())) from None


def _open(path: Path, allow_outside: bool) -> Any:
    stage = Usd.Stage.Open(str(vet(path)))
    for layer in stage.GetUsedLayers():
        used = Path(layer.realPath.partition("[")[0]).resolve()
        if (
            layer.realPath
            and not allow_outside
            and used != path.resolve()
            and not used.is_relative_to(path.parent.resolve())
        ):
            raise InputError(f"it takes in {used}, which is outside its folder. Set `allow_outside`, or flatten it.")
    return stage


def _prims(stage: Any, kind: Any) -> list[Any]:
    return [kind(prim) for prim in stage.Traverse(Usd.TraverseInstanceProxies()) if prim.IsA(kind)]


def _surfaces(stage: Any) -> list[Any]:
    shown = [mesh for mesh in _prims(stage, UsdGeom.Mesh) if mesh.ComputeVisibility(_FIRST) != "invisible"]
    return [m for m in shown if m.ComputePurpose() in ("default", "render") and m.GetFaceVertexCountsAttr().Get(_FIRST)]


def _points(mesh: Any, time: Any) -> Array:
    matrix = np.array(mesh.ComputeLocalToWorldTransform(time)).T
    return transform(matrix, np.array(mesh.GetPointsAttr().Get(time), float))


@_plain_errors()
def read_usd(path: Path, allow_outside: bool = False) -> Scene:
    stage, cache = _open(path, allow_outside), UsdSkel.Cache()
    for root in _prims(stage, UsdSkel.Root):
        cache.Populate(root, Usd.TraverseInstanceProxies())
    rig = next(iter(_prims(stage, UsdSkel.Skeleton)), None)
    query = cache.GetSkelQuery(rig) if rig else None
    skeleton = _skeleton(query) if query else None
    meshes, weights, props = [], [], []
    for surface in _surfaces(stage):
        mesh, skinning = _mesh(surface, path.parent, allow_outside), cache.GetSkinningQuery(surface.GetPrim())
        skinned = bool(query and skinning and skinning.HasJointInfluences())
        if skinned:
            vertices, skin = _skin(surface, skinning, query)
            mesh = replace(mesh, vertices=vertices)
        elif skeleton:
            skin = sparse.csr_array((len(mesh.vertices), len(skeleton.names)))
        meshes.append((surface.GetPrim().GetName(), mesh))
        weights += [skin] if skeleton else []
        props.append(np.full(len(mesh.vertices), not skinned))
    scene = Scene(merge(meshes), metres=UsdGeom.GetStageMetersPerUnit(stage), up=UsdGeom.GetStageUpAxis(stage).lower())
    if not skeleton:
        return scene
    return replace(scene, skeleton=skeleton, weights=sparse.vstack(weights).tocsr(), props=np.concatenate(props))


def _skeleton(query: Any) -> Skeleton:
    within_limit(len(query.GetJointOrder()), "joints")
    world = np.array(query.ComputeJointWorldTransforms(UsdGeom.XformCache(_FIRST))).mT
    names = tuple(joint.rpartition("/")[2] for joint in query.GetJointOrder())
    return Skeleton(names, np.array(query.GetTopology().GetParentIndices()), world)


def _skin(surface: Any, skinning: Any, query: Any) -> tuple[Array, sparse.csr_array]:
    points, order = surface.GetPointsAttr().Get(_FIRST), list(query.GetJointOrder())
    if not skinning.ComputeSkinnedPoints(query.ComputeSkinningTransforms(_FIRST), points, _FIRST):
        raise InputError(f"the skin of {surface.GetPath()} does not match its skeleton. Export it again.")
    slots, shares = (
        np.array(a).reshape(len(points), -1) for a in skinning.ComputeVaryingJointInfluences(len(points), _FIRST)
    )
    joints = np.array([order.index(joint) for joint in skinning.GetJointOrder() or order])
    place = np.array(query.GetSkeleton().ComputeLocalToWorldTransform(_FIRST)).T
    return transform(place, np.array(points, float)), skin_matrix(joints[slots], shares, len(order))


def _mesh(surface: Any, folder: Path, allow_outside: bool) -> Mesh:
    corners, sizes = (
        np.array(attribute.Get(_FIRST), np.int64)
        for attribute in (surface.GetFaceVertexIndicesAttr(), surface.GetFaceVertexCountsAttr())
    )
    mesh = Mesh(_points(surface, _FIRST), corners, sizes).checked()
    for primvar in UsdGeom.PrimvarsAPI(surface).GetPrimvarsWithValues():
        if primvar.GetTypeName() in (Sdf.ValueTypeNames.TexCoord2fArray, Sdf.ValueTypeNames.Float2Array):
            uvs = np.array(primvar.ComputeFlattened(_FIRST), float)
            if len(uvs) == (
                len(corners) if (varying := primvar.GetInterpolation() == "faceVarying") else len(mesh.vertices)
            ):
                mesh = replace(mesh, uvs=uvs if varying else uvs[corners])
                break
    subsets = [
        subset for subset in UsdGeom.Subset.GetAllGeomSubsets(surface) if subset.GetElementTypeAttr().Get() == "face"
    ]
    groups = {
        subset.GetPrim().GetName(): np.array(subset.GetIndicesAttr().Get(_FIRST) or [], int) for subset in subsets
    }
    materials, painted = list[Material](), np.zeros(len(sizes), int)
    for part, polygons in zip([surface, *subsets], [np.arange(len(sizes)), *groups.values()], strict=True):
        painted[polygons] = len(materials)
        materials.append(_material(part.GetPrim(), folder, allow_outside))
    plain = all(material == Material() for material in materials)
    return replace(mesh, groups=groups, materials=() if plain else tuple(materials), painted=None if plain else painted)


def _material(prim: Any, folder: Path, allow_outside: bool) -> Material:
    # Not ComputeBoundMaterial, which prints a warning for every file from before the binding API.
    while prim and not (targets := (link := prim.GetRelationship("material:binding")) and link.GetTargets()):
        prim = prim.GetParent()
    if not prim or not (bound := UsdShade.Material.Get(prim.GetStage(), targets[0])):
        return Material()
    material, shader = Material(bound.GetPrim().GetName()), bound.ComputeSurfaceSource()[0]
    for role, name in [("colour", "diffuseColor"), ("normal", "normal")]:
        if not (port := shader and shader.GetInput(name)):
            continue
        if port.HasConnectedSource():
            file = UsdShade.Shader(port.GetConnectedSource()[0].GetPrim()).GetInput("file")
            if file and file.Get() and (image := companion(folder, file.Get().path, allow_outside)):
                material = replace(material, maps={**material.maps, role: image.read_bytes()})
        elif role == "colour" and port.Get() is not None:
            material = replace(material, colour=(*port.Get(), 1.0))
    return material


@_plain_errors()
def read_usd_frames(path: Path, allow_outside: bool = False) -> Frames:
    stage = _open(path, allow_outside)
    times = sorted({time for mesh in _surfaces(stage) for time in mesh.GetPointsAttr().GetTimeSamples()})
    if not times:
        raise InputError("its points have no time samples. Export the animation, not one frame.")
    fps = stage.GetTimeCodesPerSecond() / np.median(np.diff(times)) if len(times) > 1 else None
    return Frames(len(times), lambda k: np.vstack([_points(mesh, times[k]) for mesh in _surfaces(stage)]), fps)


def write_usd(
    mesh: Mesh, name: str, to_file: Placement, frames: Iterable[Array] = (), fps: float = 30
) -> dict[str, bytes]:
    """Textures, and last the stage. `frames` are time samples of the points."""
    stage, files = Usd.Stage.CreateInMemory(), dict[str, bytes]()
    UsdGeom.SetStageMetersPerUnit(stage, 1 / to_file.scale)
    UsdGeom.SetStageUpAxis(stage, "Z" if abs(to_file.rotation[2, 1]) > 0.5 else "Y")
    surface = UsdGeom.Mesh.Define(stage, "/Garment")
    stage.SetDefaultPrim(surface.GetPrim())
    surface.CreateSubdivisionSchemeAttr("none")
    surface.CreateDoubleSidedAttr(True)
    surface.CreateFaceVertexCountsAttr(mesh.sizes.tolist())
    surface.CreateFaceVertexIndicesAttr(mesh.corners.tolist())
    points = surface.CreatePointsAttr(Vt.Vec3fArray.FromNumpy(mesh.vertices))
    for time, vertices in enumerate(frames):
        points.Set(Vt.Vec3fArray.FromNumpy(vertices), time)
        stage.SetStartTimeCode(0)
        stage.SetEndTimeCode(time)
        stage.SetTimeCodesPerSecond(fps)
    if mesh.uvs is not None:
        primvar = UsdGeom.PrimvarsAPI(surface).CreatePrimvar("st", Sdf.ValueTypeNames.TexCoord2fArray, "faceVarying")
        primvar.Set(Vt.Vec2fArray.FromNumpy(mesh.uvs))
    for slot, material in enumerate(mesh.materials):
        label = Tf.MakeValidIdentifier(f"{material.name}_{slot}")
        polygons = np.flatnonzero(mesh.slots == slot).tolist()
        subset = UsdShade.MaterialBindingAPI.Apply(surface.GetPrim()).CreateMaterialBindSubset(label, polygons)
        look, textures = _write_material(stage, f"/Garment/Looks/{label}", material)
        UsdShade.MaterialBindingAPI.Apply(subset.GetPrim()).Bind(look)
        files |= textures
    with tempfile.TemporaryDirectory() as folder:
        stage.GetRootLayer().Export(str(draft := Path(folder, "stage" + Path(name).suffix.lower())))
        return files | {name: draft.read_bytes()}


def _write_material(stage: Any, path: str, material: Material) -> tuple[Any, dict[str, bytes]]:
    def shader(name: str, kind: str) -> Any:
        made = UsdShade.Shader.Define(stage, f"{path}/{name}")
        made.CreateIdAttr(kind)
        return made

    look, surface, types = (
        UsdShade.Material.Define(stage, path),
        shader("Surface", "UsdPreviewSurface"),
        Sdf.ValueTypeNames,
    )
    look.CreateSurfaceOutput().ConnectToSource(surface.ConnectableAPI(), "surface")
    colour = surface.CreateInput("diffuseColor", types.Color3f)
    colour.Set(tuple(material.colour[:3]))
    if not (image := material.maps.get("colour")):
        return look, {}
    uvs, texture = shader("UV", "UsdPrimvarReader_float2"), shader("Texture", "UsdUVTexture")
    uvs.CreateInput("varname", types.String).Set("st")
    texture.CreateInput("file", types.Asset).Set(f"./{stored_name(image)}")
    texture.CreateInput("st", types.Float2).ConnectToSource(uvs.CreateOutput("result", types.Float2))
    colour.ConnectToSource(texture.CreateOutput("rgb", types.Float3))
    return look, {stored_name(image): image}


@_plain_errors()
def references(raw: bytes) -> list[str]:
    """One layer's sublayers, references, payloads and assets."""
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "layer.usd")).write_bytes(raw)
        return [name for names in UsdUtils.ExtractExternalReferences(str(copy)) for name in names]
