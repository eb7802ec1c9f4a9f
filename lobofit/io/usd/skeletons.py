"""UsdSkel: a stage's skeletons as one, at rest, with their skins and their clip."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from pxr import Usd, UsdGeom, UsdSkel, Vt
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io.rigs import morph
from lobofit.io.usd.stage import FIRST, plain_errors, prims
from lobofit.model.avatar import Skeleton
from lobofit.model.limits import within_limit
from lobofit.model.motion import Clip, key_rate
from lobofit.model.scene import skin_matrix
from lobofit.model.space import transform


def _place(query: Any, time: Any = FIRST) -> Array:
    return np.array(query.GetSkeleton().ComputeLocalToWorldTransform(time)).T


def _bound(query: Any) -> Array:
    return np.array(query.GetJointWorldBindTransforms() or query.ComputeJointSkelTransforms(FIRST, True)).mT


def _at_rest(query: Any) -> Array:
    """(J, 4, 4) in the skeleton's own space."""
    return np.array(query.ComputeJointSkelTransforms(FIRST, True)).mT if query.HasRestPose() else _bound(query)


def _shapes(surface: Any, count: int) -> Iterator[tuple[str, Array]]:
    """Each blend shape's name, and (V, 3) offsets."""
    binding, stage = UsdSkel.BindingAPI(surface.GetPrim()), surface.GetPrim().GetStage()
    if not (names := binding.GetBlendShapesAttr() and binding.GetBlendShapesAttr().Get()):
        return
    for name, path in zip(names, binding.GetBlendShapeTargetsRel().GetTargets(), strict=False):
        if (shape := UsdSkel.BlendShape.Get(stage, path)) and (offsets := shape.GetOffsetsAttr().Get()):
            moved = np.array(shape.GetPointIndicesAttr().Get() or range(count))
            yield name, morph(count, moved, np.array(offsets)).toarray()


class Skeletons:
    def __init__(self, stage: Any) -> None:
        self._stage, self._cache = stage, UsdSkel.Cache()
        for root in prims(stage.GetPseudoRoot(), UsdSkel.Root):
            self._cache.Populate(root, Usd.TraverseInstanceProxies())
        queries = map(self._cache.GetSkelQuery, prims(stage.GetPseudoRoot(), UsdSkel.Skeleton))
        self._queries = [query for query in queries if query and len(query.GetJointOrder())]
        self._starts = np.cumsum([0, *(len(query.GetJointOrder()) for query in self._queries)])
        within_limit(self._starts[-1], "joints")
        self.count = int(self._starts[-1])

    def joined(self) -> Skeleton | None:
        if not self._queries:
            return None
        names = [joint.rpartition("/")[2] for query in self._queries for joint in query.GetJointOrder()]
        own = [np.array(query.GetTopology().GetParentIndices()) for query in self._queries]
        parents = [np.where(above < 0, -1, above + start) for above, start in zip(own, self._starts, strict=False)]
        return Skeleton(
            tuple(names), np.concatenate(parents), np.vstack([_place(q) @ _at_rest(q) for q in self._queries])
        )

    def skin(self, surface: Any) -> tuple[Array, sparse.csr_array, Array, dict[str, sparse.csr_array]] | None:
        """A skinned mesh's points in the world, its weights, its skeleton's joints and its blend shapes."""
        skinning = self._cache.GetSkinningQuery(surface.GetPrim())
        if not (self._queries and skinning and skinning.HasJointInfluences()):
            return None
        own = UsdSkel.BindingAPI(surface.GetPrim()).GetInheritedSkeleton()
        number = next((k for k, query in enumerate(self._queries) if own and query.GetPrim() == own.GetPrim()), 0)
        query, start = self._queries[number], self._starts[number]
        points, order = np.array(surface.GetPointsAttr().Get(FIRST), float), list(query.GetJointOrder())
        moves = Vt.Matrix4dArray.FromNumpy((_at_rest(query) @ np.linalg.inv(_bound(query))).mT.copy())

        def skinned(shape: Array) -> Array:
            if not skinning.ComputeSkinnedPoints(moves, moved := Vt.Vec3fArray.FromNumpy(shape), FIRST):
                raise InputError(f"the skin of {surface.GetPath()} does not match its skeleton. Export it again.")
            return transform(_place(query), np.array(moved, float))

        rest = skinned(points)
        morphs = {
            name: sparse.csr_array(skinned(points + offsets) - rest) for name, offsets in _shapes(surface, len(rest))
        }
        influences = skinning.ComputeVaryingJointInfluences(len(points), FIRST)
        slots, shares = (np.array(values).reshape(len(points), -1) for values in influences)
        joints = start + np.array([order.index(joint) for joint in skinning.GetJointOrder() or order])
        weights = skin_matrix(joints[slots], shares, self.count)
        return rest, weights, start + np.arange(len(order)), morphs

    def clips(self) -> dict[str, Callable[[], Clip]]:
        """A stage has one timeline, so there is at most one."""
        moving = [found for query in self._queries if (found := query.GetAnimQuery())]
        times = np.unique([time for found in moving for time in found.GetJointTransformTimeSamples()])
        return {moving[0].GetPrim().GetName(): partial(self._clip, times)} if len(times) else {}

    def _clip(self, times: Array) -> Clip:
        rate = self._stage.GetTimeCodesPerSecond()

        @plain_errors()
        def at(seconds: float) -> Array:
            cache = UsdGeom.XformCache(float(times[0] + seconds * rate))
            return np.vstack([np.array(query.ComputeJointWorldTransforms(cache)).mT for query in self._queries])

        return Clip(at, float(times[-1] - times[0]) / rate, key_rate(times / rate), float(times[0]) / rate)
