"""Reading a USD stage's meshes in world space, as a still scene or as a point cache."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pxr import Sdf, Usd, UsdGeom
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io.folder import Folder
from lobofit.io.rigs import Part, with_parts
from lobofit.io.usd.materials import MaterialReader
from lobofit.io.usd.skeletons import Skeletons
from lobofit.io.usd.stage import EARLIEST, open_stage, translate_errors
from lobofit.model.limits import within_limit
from lobofit.model.material import Material
from lobofit.model.motion import key_rate
from lobofit.model.scene import Frames, Mesh, Scene

_InstancedMesh = tuple[Any, Array]  # a `UsdGeom.Mesh`, and the (N, 4, 4) world transforms of its instances
_UV_TYPES = (Sdf.ValueTypeNames.TexCoord2fArray, Sdf.ValueTypeNames.Float2Array, Sdf.ValueTypeNames.TexCoord2dArray)
_MIN_INSTANCE_VERTICES = 3  # for checking a number of instances against the limit on vertices


def _world_transform(prim: Any, time: Any) -> Array:
    return np.array(UsdGeom.XformCache(time).GetLocalToWorldTransform(prim)).T


def _is_hidden(prim: Any) -> bool:
    """Whether a prim is invisible, or is a guide or a proxy, which final renders leave out."""
    imageable = UsdGeom.Imageable(prim)
    if not imageable:
        return False
    invisible = imageable.GetVisibilityAttr().Get(EARLIEST) == "invisible"
    return invisible or imageable.GetPurposeAttr().Get() in ("guide", "proxy")


def _visible_meshes(root: Any, time: Any = EARLIEST, depth: int = 0) -> Iterator[_InstancedMesh]:
    """Yield each visible mesh under a prim. `depth` counts the point instancers that led to that prim."""
    within_limit(depth, "levels of nesting")
    # An instancer's prototypes are often under an `over`, so as not to be drawn. The default predicate skips those.
    predicate = Usd.PrimIsActive if depth else Usd.PrimDefaultPredicate
    prims = iter(Usd.PrimRange(root, Usd.TraverseInstanceProxies(predicate)))
    for prim in prims:
        if _is_hidden(prim):
            prims.PruneChildren()
        elif prim.IsA(UsdGeom.Mesh) and UsdGeom.Mesh(prim).GetFaceVertexCountsAttr().Get(EARLIEST):
            yield UsdGeom.Mesh(prim), _world_transform(prim, time)[None]
        elif prim.IsA(UsdGeom.PointInstancer):
            prims.PruneChildren()
            yield from _instancer_meshes(UsdGeom.PointInstancer(prim), time, depth)


def _instancer_meshes(instancer: Any, time: Any, depth: int) -> Iterator[_InstancedMesh]:
    """Yield each mesh of a point instancer's prototypes, with the transforms of its unmasked instances."""
    prototype_of = np.array(instancer.GetProtoIndicesAttr().Get(time) or [], int)
    within_limit(_MIN_INSTANCE_VERTICES * len(prototype_of), "vertices")
    prototype_of = prototype_of[np.array(instancer.ComputeMaskAtTime(time) or [True] * len(prototype_of), bool)]
    local = np.array(instancer.ComputeInstanceTransformsAtTime(time, time)).reshape(-1, 4, 4).mT
    for index, path in enumerate(instancer.GetPrototypesRel().GetTargets()):
        selected = prototype_of == index
        if selected.any() and (prototype := instancer.GetPrim().GetStage().GetPrimAtPath(path)):
            outer = _world_transform(instancer.GetPrim(), time) @ local[selected]
            outer = outer @ np.linalg.pinv(_world_transform(prototype.GetParent(), time))
            for usd_mesh, inner in _visible_meshes(prototype, time, depth + 1):
                within_limit(_MIN_INSTANCE_VERTICES * len(outer) * len(inner), "vertices")
                yield usd_mesh, (outer[:, None] @ inner).reshape(-1, 4, 4)


def _vertex_counts(meshes: list[_InstancedMesh]) -> list[int]:
    """The number of vertices of each mesh, over all its instances."""
    return [len(transforms) * len(usd_mesh.GetPointsAttr().Get(EARLIEST)) for usd_mesh, transforms in meshes]


@translate_errors()
def read_usd(path: Path, allow_outside: bool = False) -> Scene:
    """Read a stage at its earliest time. `allow_outside` permits layers and textures from outside the file's folder."""
    stage = open_stage(path, allow_outside)
    folder = Folder(path.parent, allow_outside)
    meshes = list(_visible_meshes(stage.GetPseudoRoot()))
    skeletons = Skeletons(stage)
    within_limit(sum(_vertex_counts(meshes)), "vertices")
    within_limit(sum(len(transforms) * usd_mesh.GetFaceCount(EARLIEST) for usd_mesh, transforms in meshes), "triangles")
    parts = []
    notes: list[str] = []
    for index, (usd_mesh, transforms) in enumerate(meshes):
        name = usd_mesh.GetPrim().GetName()
        mesh = _read_mesh(usd_mesh, MaterialReader(folder, notes)).placed(transforms)
        if len(transforms) == 1 and (skin := skeletons.skin(usd_mesh)):
            parts.append(
                Part(name, replace(mesh, vertices=skin.vertices), skin.weights, skin.joints, index, skin.morphs)
            )
        else:
            no_weights = sparse.csr_array((len(mesh.vertices), skeletons.joint_count))
            parts.append(Part(name, mesh, no_weights, np.zeros(0, int), index))

    def points_at(time: Any) -> Array:
        return np.vstack([skeletons.points(*mesh, time) for mesh in _visible_meshes(stage.GetPseudoRoot(), time)])

    scene = Scene(
        skeleton=skeletons.merged(),
        clips=skeletons.clips(points_at),
        metres=UsdGeom.GetStageMetersPerUnit(stage),
        up=UsdGeom.GetStageUpAxis(stage).lower(),
        notes=tuple(dict.fromkeys(notes)),
    )
    return with_parts(scene, parts)


def _per_corner(primvar: Any, mesh: Mesh) -> Array | None:
    """A primvar of any interpolation as (C, D) per-corner values. Returns None if it is absent or the wrong length."""
    if not primvar or not primvar.HasAuthoredValue() or not (values := primvar.ComputeFlattened(EARLIEST)):
        return None
    count, element_of_corner = {
        "constant": (1, np.zeros_like(mesh.corners)),
        "uniform": (len(mesh.sizes), np.arange(len(mesh.sizes)).repeat(mesh.sizes)),
        "faceVarying": (len(mesh.corners), np.arange(len(mesh.corners))),
    }.get(primvar.GetInterpolation(), (len(mesh.vertices), mesh.corners))
    return np.array(values, float).reshape(count, -1)[element_of_corner] if len(values) == count else None


def _read_mesh(usd_mesh: Any, reader: MaterialReader) -> Mesh:
    """A validated mesh in its local space. Each face subset becomes a group, and may have a material of its own."""
    corners = np.array(usd_mesh.GetFaceVertexIndicesAttr().Get(EARLIEST), np.int64)
    sizes = np.array(usd_mesh.GetFaceVertexCountsAttr().Get(EARLIEST), np.int64)
    mesh = Mesh(np.array(usd_mesh.GetPointsAttr().Get(EARLIEST), float), corners, sizes).checked()
    groups = {}
    materials = [reader.read(usd_mesh.GetPrim())]
    slots = np.zeros(len(sizes), int)
    for subset in UsdGeom.Subset.GetAllGeomSubsets(usd_mesh):
        if subset.GetElementTypeAttr().Get() != "face":
            continue
        polygons = np.array(subset.GetIndicesAttr().Get(EARLIEST) or [], int)
        groups[subset.GetPrim().GetName()] = polygons
        material = reader.read(subset.GetPrim())
        if material != materials[0]:
            slots[polygons] = len(materials)
            materials.append(material)
    used_slots, slots = np.unique(slots, return_inverse=True)
    if any(materials[slot] != Material() for slot in used_slots):
        mesh = replace(mesh, materials=tuple(materials[slot] for slot in used_slots), painted=slots)
    mesh = replace(mesh, groups=groups, colours=_vertex_colours(usd_mesh, mesh))
    mesh = mesh.with_uvs(_uv_sets(usd_mesh, mesh, reader.uv_names))
    return mesh.flipped(usd_mesh.GetOrientationAttr().Get() == "leftHanded")


def _uv_sets(usd_mesh: Any, mesh: Mesh, texture_uv_names: list[str]) -> list[Array]:
    """The (C, 2) UV sets: first those that the mesh's textures name, in that order, and then the rest.

    If a texture names a set that the mesh lacks, `st` takes its place, or else the mesh's first set.
    """
    uv_sets = {
        primvar.GetPrimvarName(): uvs
        for primvar in UsdGeom.PrimvarsAPI(usd_mesh).GetPrimvarsWithValues()
        if primvar.GetTypeName() in _UV_TYPES
        and primvar.GetInterpolation() not in ("constant", "uniform")
        and (uvs := _per_corner(primvar, mesh)) is not None
    }
    available = sorted(uv_sets, key=lambda name: name != "st")
    names = [name if name in uv_sets else available[0] for name in texture_uv_names] if uv_sets else []
    names += [name for name in available if name not in names]
    return [uv_sets[name] for name in names]


def _vertex_colours(usd_mesh: Any, mesh: Mesh) -> Array | None:
    """(V, 3) or (V, 4) display colours. A constant one only previews the material, so is ignored if there is one."""
    primvar = usd_mesh.GetDisplayColorPrimvar()
    colours = _per_corner(primvar, mesh)
    if colours is None or (mesh.materials and primvar.GetInterpolation() == "constant"):
        return None
    alpha = _per_corner(usd_mesh.GetDisplayOpacityPrimvar(), mesh)
    return mesh.at_vertices(colours if alpha is None else np.hstack([colours, alpha]))


@translate_errors()
def read_usd_frames(path: Path, allow_outside: bool = False, points: int = 0) -> Frames:
    """Read the time-sampled points of all the stage's meshes as one point cache.

    If one mesh alone has the expected number of `points`, only it is read: a simulation is often saved with its body.
    """
    stage = open_stage(path, allow_outside)
    meshes = list(_visible_meshes(stage.GetPseudoRoot()))
    counts = _vertex_counts(meshes)
    selected = [counts.index(points)] if points in counts and sum(counts) != points else range(len(counts))
    within_limit(sum(counts[k] for k in selected), "vertices")
    times = np.unique([time for k in selected for time in meshes[k][0].GetPointsAttr().GetTimeSamples()])
    if not len(times):
        raise InputError("its points have no time samples. Export the animation, or give a skeleton's as `clip`.")

    @translate_errors()
    def read(sample: int) -> Array:
        time = Usd.TimeCode(float(times[sample]))
        meshes_now = list(_visible_meshes(stage.GetPseudoRoot(), time))
        world = []
        for usd_mesh, transforms in (meshes_now[k] for k in selected):
            local = np.array(usd_mesh.GetPointsAttr().Get(time), float)
            world.append((local @ transforms[:, :3, :3].mT + transforms[:, None, :3, 3]).reshape(-1, 3))
        return np.vstack(world)

    rate = stage.GetTimeCodesPerSecond()
    fps = key_rate(times / rate) if len(times) > 1 else None
    # Some programs count several time codes to a frame.
    ticks = rate / stage.GetFramesPerSecond() if stage.HasAuthoredMetadata("framesPerSecond") else 1
    ticks = ticks if float(ticks).is_integer() else 1
    return Frames(len(times), read, fps, times / ticks, rate / ticks, up=UsdGeom.GetStageUpAxis(stage).lower())
