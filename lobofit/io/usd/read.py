"""Reading a stage's meshes, still or time-sampled."""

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
from lobofit.io.usd.stage import FIRST, open_stage, plain_errors
from lobofit.model.limits import within_limit
from lobofit.model.material import Material
from lobofit.model.motion import key_rate
from lobofit.model.scene import Frames, Mesh, Scene

_UV_TYPES = (Sdf.ValueTypeNames.TexCoord2fArray, Sdf.ValueTypeNames.Float2Array, Sdf.ValueTypeNames.TexCoord2dArray)


def _world(prim: Any, time: Any) -> Array:
    return np.array(UsdGeom.XformCache(time).GetLocalToWorldTransform(prim)).T


def _hidden(shape: Any) -> bool:
    return shape.GetVisibilityAttr().Get(FIRST) == "invisible" or shape.GetPurposeAttr().Get() in ("guide", "proxy")


def _surfaces(root: Any, time: Any = FIRST, depth: int = 0) -> Iterator[tuple[Any, Array]]:
    """Each mesh that shows, with the (N, 4, 4) world transforms of its copies."""
    within_limit(depth, "levels of nesting")
    # Prototypes are often kept under an `over`, where they are not drawn themselves.
    wanted = Usd.PrimIsActive if depth else Usd.PrimDefaultPredicate
    for prim in (walk := iter(Usd.PrimRange(root, Usd.TraverseInstanceProxies(wanted)))):
        if (shape := UsdGeom.Imageable(prim)) and _hidden(shape):
            walk.PruneChildren()
        elif prim.IsA(UsdGeom.Mesh) and UsdGeom.Mesh(prim).GetFaceVertexCountsAttr().Get(FIRST):
            yield UsdGeom.Mesh(prim), _world(prim, time)[None]
        elif prim.IsA(UsdGeom.PointInstancer):
            walk.PruneChildren()
            yield from _instances(UsdGeom.PointInstancer(prim), time, depth)


def _instances(instancer: Any, time: Any, depth: int) -> Iterator[tuple[Any, Array]]:
    which = np.array(instancer.GetProtoIndicesAttr().Get(time) or [], int)
    within_limit(3 * len(which), "vertices")
    which = which[np.array(instancer.ComputeMaskAtTime(time) or [True] * len(which), bool)]
    local = np.array(instancer.ComputeInstanceTransformsAtTime(time, time)).reshape(-1, 4, 4).mT
    for number, path in enumerate(instancer.GetPrototypesRel().GetTargets()):
        if (which == number).any() and (prototype := instancer.GetPrim().GetStage().GetPrimAtPath(path)):
            moves = _world(instancer.GetPrim(), time) @ local[which == number]
            moves = moves @ np.linalg.pinv(_world(prototype.GetParent(), time))
            for surface, own in _surfaces(prototype, time, depth + 1):
                within_limit(3 * len(moves) * len(own), "vertices")
                yield surface, (moves[:, None] @ own).reshape(-1, 4, 4)


@plain_errors()
def read_usd(path: Path, allow_outside: bool = False) -> Scene:
    stage, folder = open_stage(path, allow_outside), Folder(path.parent, allow_outside)
    surfaces, skeletons = list(_surfaces(stage.GetPseudoRoot())), Skeletons(stage)
    parts, notes = list[Part](), list[str]()
    within_limit(sum(len(copies) * len(surface.GetPointsAttr().Get(FIRST)) for surface, copies in surfaces), "vertices")
    within_limit(sum(len(copies) * surface.GetFaceCount(FIRST) for surface, copies in surfaces), "triangles")
    for surface, copies in surfaces:
        mesh = _mesh(surface, MaterialReader(folder, notes)).placed(copies)
        weights, joints = sparse.csr_array((len(mesh.vertices), skeletons.count)), np.zeros(0, int)
        morphs: dict[str, sparse.csr_array] = {}
        if len(copies) == 1 and (skin := skeletons.skin(surface)):
            mesh, (weights, joints, morphs) = replace(mesh, vertices=skin[0]), skin[1:]
        parts.append(Part(surface.GetPrim().GetName(), mesh, weights, joints, len(parts), morphs))
    scene = Scene(
        skeleton=skeletons.joined(),
        clips=skeletons.clips(),
        metres=UsdGeom.GetStageMetersPerUnit(stage),
        up=UsdGeom.GetStageUpAxis(stage).lower(),
        notes=tuple(dict.fromkeys(notes)),
    )
    return with_parts(scene, parts)


def _at_corners(primvar: Any, mesh: Mesh) -> Array | None:
    """(C, D), whatever its interpolation."""
    if not primvar or not primvar.HasAuthoredValue() or not (values := primvar.ComputeFlattened(FIRST)):
        return None
    count, owners = {
        "constant": (1, 0 * mesh.corners),
        "uniform": (len(mesh.sizes), np.arange(len(mesh.sizes)).repeat(mesh.sizes)),
        "faceVarying": (len(mesh.corners), np.arange(len(mesh.corners))),
    }.get(primvar.GetInterpolation(), (len(mesh.vertices), mesh.corners))
    return np.array(values, float).reshape(count, -1)[owners] if len(values) == count else None


def _mesh(surface: Any, reader: MaterialReader) -> Mesh:
    corners, sizes = (
        np.array(attribute.Get(FIRST), np.int64)
        for attribute in (surface.GetFaceVertexIndicesAttr(), surface.GetFaceVertexCountsAttr())
    )
    mesh = Mesh(np.array(surface.GetPointsAttr().Get(FIRST), float), corners, sizes).checked()
    subsets = [s for s in UsdGeom.Subset.GetAllGeomSubsets(surface) if s.GetElementTypeAttr().Get() == "face"]
    groups = {s.GetPrim().GetName(): np.array(s.GetIndicesAttr().Get(FIRST) or [], int) for s in subsets}
    materials, painted = [reader.read(surface.GetPrim())], np.zeros(len(sizes), int)
    for subset, polygons in zip(subsets, groups.values(), strict=True):
        if (material := reader.read(subset.GetPrim())) != materials[0]:
            painted[polygons] = len(materials)
            materials.append(material)
    used, painted = np.unique(painted, return_inverse=True)
    materials = [materials[slot] for slot in used]
    plain = all(material == Material() for material in materials)
    mesh = replace(mesh, groups=groups, materials=() if plain else tuple(materials), painted=None if plain else painted)
    mesh = replace(mesh, colours=_colours(surface, mesh)).with_uvs(_uv_sets(surface, mesh, reader.uv_names))
    return mesh.flipped(surface.GetOrientationAttr().Get() == "leftHanded")


def _uv_sets(surface: Any, mesh: Mesh, used: list[str]) -> list[Array]:
    """First those that its textures name. For a name that it lacks, its likeliest set stands in."""
    found = {
        primvar.GetPrimvarName(): uvs
        for primvar in UsdGeom.PrimvarsAPI(surface).GetPrimvarsWithValues()
        if primvar.GetTypeName() in _UV_TYPES
        and primvar.GetInterpolation() not in ("constant", "uniform")
        and (uvs := _at_corners(primvar, mesh)) is not None
    }
    others = sorted(found, key=lambda name: name != "st")
    names = [name if name in found else others[0] for name in used] if found else []
    return [found[name] for name in (*names, *(name for name in others if name not in names))]


def _colours(surface: Any, mesh: Mesh) -> Array | None:
    """One colour for the whole mesh is only a stand-in for its material, if it has one."""
    primvar = surface.GetDisplayColorPrimvar()
    if (colours := _at_corners(primvar, mesh)) is None or (mesh.materials and primvar.GetInterpolation() == "constant"):
        return None
    alpha = _at_corners(surface.GetDisplayOpacityPrimvar(), mesh)
    return mesh.at_vertices(colours if alpha is None else np.hstack([colours, alpha]))


@plain_errors()
def read_usd_frames(path: Path, allow_outside: bool = False, points: int = 0) -> Frames:
    """All its meshes, unless one alone makes up the `points`: a simulation is often saved with its body."""
    stage = open_stage(path, allow_outside)
    surfaces = list(_surfaces(stage.GetPseudoRoot()))
    counts = [len(copies) * len(surface.GetPointsAttr().Get(FIRST)) for surface, copies in surfaces]
    chosen = [counts.index(points)] if points in counts and sum(counts) != points else range(len(counts))
    within_limit(sum(counts[k] for k in chosen), "vertices")
    times = np.unique([time for k in chosen for time in surfaces[k][0].GetPointsAttr().GetTimeSamples()])
    if not len(times):
        raise InputError("its points have no time samples. Export the animation, not one frame.")

    @plain_errors()
    def read(sample: int) -> Array:
        time = Usd.TimeCode(float(times[sample]))
        now = list(_surfaces(stage.GetPseudoRoot(), time))
        placed = (
            np.array(surface.GetPointsAttr().Get(time), float) @ copies[:, :3, :3].mT + copies[:, None, :3, 3]
            for surface, copies in (now[k] for k in chosen)
        )
        return np.vstack([copies.reshape(-1, 3) for copies in placed])

    rate = stage.GetTimeCodesPerSecond()
    return Frames(len(times), read, key_rate(times / rate) if len(times) > 1 else None, times, rate)
