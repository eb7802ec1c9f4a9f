"""Reading UsdSkel: a stage's skeletons in their rest poses, the meshes skinned to them, and their animation.

USD's matrices act on row vectors, so each is transposed on the way in and out.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pxr import Usd, UsdGeom, UsdSkel, Vt
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io.rigs import morph
from lobofit.io.usd.stage import EARLIEST, prims_of_type, translate_errors
from lobofit.model.avatar import Skeleton
from lobofit.model.limits import within_limit
from lobofit.model.motion import Clip, key_rate
from lobofit.model.scene import skin_matrix
from lobofit.model.space import transform


class Skin(NamedTuple):
    """A skinned mesh in its skeleton's rest pose, in world space."""

    vertices: Array  # (V, 3)
    weights: sparse.csr_array  # (V, J) over all the stage's joints
    joints: Array  # indices of its skeleton's joints among those
    morphs: dict[str, sparse.csr_array]  # (V, 3) offsets of each blend shape


def _skeleton_to_world(query: Any, time: Any = EARLIEST) -> Array:
    return np.array(query.GetSkeleton().ComputeLocalToWorldTransform(time)).T


def _transform_times(prim: Any) -> Iterator[float]:
    """The time codes at which a prim's transform, or an ancestor's, has a sample."""
    while prim:
        if xformable := UsdGeom.Xformable(prim):
            yield from xformable.GetTimeSamples()
        prim = prim.GetParent()


def _bind_pose(query: Any) -> Array:
    """(J, 4, 4) bind transforms, or the rest pose if the skeleton has none."""
    return np.array(query.GetJointWorldBindTransforms() or query.ComputeJointSkelTransforms(EARLIEST, True)).mT


def _rest_pose(query: Any) -> Array:
    """(J, 4, 4) rest transforms in the skeleton's space, or the bind pose if the skeleton has none."""
    return np.array(query.ComputeJointSkelTransforms(EARLIEST, True)).mT if query.HasRestPose() else _bind_pose(query)


def _blend_shapes(prim: Any, vertex_count: int) -> Iterator[tuple[str, Array]]:
    """Yield each blend shape's name, and its (V, 3) offsets in the mesh's space."""
    binding = UsdSkel.BindingAPI(prim)
    names = binding.GetBlendShapesAttr() and binding.GetBlendShapesAttr().Get()
    if not names:
        return
    for name, path in zip(names, binding.GetBlendShapeTargetsRel().GetTargets(), strict=False):
        shape = UsdSkel.BlendShape.Get(prim.GetStage(), path)
        if shape and (offsets := shape.GetOffsetsAttr().Get()):
            vertex_ids = np.array(shape.GetPointIndicesAttr().Get() or range(vertex_count))
            yield name, morph(vertex_count, vertex_ids, np.array(offsets)).toarray()


def _blend(prim: Any, weights: dict[str, float], points: Any) -> None:
    """Add a mesh's blend shapes, with their in-betweens, to its points in place."""
    binding = UsdSkel.BindingAPI(prim)
    shapes = UsdSkel.BlendShapeQuery(binding)
    own = Vt.FloatArray([weights.get(name, 0.0) for name in binding.GetBlendShapesAttr().Get()])
    offsets = shapes.ComputeBlendShapePointIndices(), shapes.ComputeSubShapePointOffsets()
    if not shapes.ComputeDeformedPoints(*shapes.ComputeSubShapeWeights(own), *offsets, points):
        raise InputError(f"the blend shapes of {prim.GetPath()} do not match its points. Export it again.")


class Skeletons:
    """All the skeletons of a stage, with their joints numbered in one sequence."""

    def __init__(self, stage: Any) -> None:
        self._stage = stage
        self._cache = UsdSkel.Cache()
        for root in prims_of_type(stage, UsdSkel.Root):
            self._cache.Populate(root, Usd.TraverseInstanceProxies())
        queries = map(self._cache.GetSkelQuery, prims_of_type(stage, UsdSkel.Skeleton))
        self._queries = [query for query in queries if query and len(query.GetJointOrder())]
        self._first_joints = np.cumsum([0, *(len(query.GetJointOrder()) for query in self._queries)])
        self.joint_count = int(self._first_joints[-1])
        within_limit(self.joint_count, "joints")

    def merged(self) -> Skeleton | None:
        """One skeleton of all the joints, in the rest pose and in world space."""
        if not self._queries:
            return None
        names = tuple(joint.rpartition("/")[2] for query in self._queries for joint in query.GetJointOrder())
        parents = []
        for query, first_joint in zip(self._queries, self._first_joints, strict=False):
            local_parents = np.array(query.GetTopology().GetParentIndices())
            parents.append(np.where(local_parents < 0, -1, local_parents + first_joint))
        transforms = [_skeleton_to_world(query) @ _rest_pose(query) for query in self._queries]
        return Skeleton(names, np.concatenate(parents), np.vstack(transforms))

    def skin(self, usd_mesh: Any) -> Skin | None:
        """Skin a mesh to the rest pose of its skeleton, by default the first. Returns None if it has no weights."""
        prim = usd_mesh.GetPrim()
        skinning = self._cache.GetSkinningQuery(prim)
        if not (self._queries and skinning and skinning.HasJointInfluences()):
            return None
        index = self._bound_to(prim)
        query = self._queries[index]
        matrices = Vt.Matrix4dArray.FromNumpy((_rest_pose(query) @ np.linalg.inv(_bind_pose(query))).mT.copy())

        def skinned(points: Array) -> Array:
            usd_points = Vt.Vec3fArray.FromNumpy(points)
            if not skinning.ComputeSkinnedPoints(matrices, usd_points, EARLIEST):  # in place
                raise InputError(f"the skin of {usd_mesh.GetPath()} does not match its skeleton. Export it again.")
            return transform(_skeleton_to_world(query), np.array(usd_points, float))

        points = np.array(usd_mesh.GetPointsAttr().Get(EARLIEST), float)
        vertices = skinned(points)
        shapes = _blend_shapes(prim, len(vertices))
        morphs = {name: sparse.csr_array(skinned(points + offsets) - vertices) for name, offsets in shapes}
        influences = skinning.ComputeVaryingJointInfluences(len(points), EARLIEST)
        joint_ids, weights = (np.array(values).reshape(len(points), -1) for values in influences)
        # A mesh may number the joints in another order than its skeleton does.
        order = list(query.GetJointOrder())
        joints = self._first_joints[index] + np.arange(len(order))
        mesh_joints = joints[[order.index(joint) for joint in skinning.GetJointOrder() or order]]
        return Skin(vertices, skin_matrix(mesh_joints[joint_ids], weights, self.joint_count), joints, morphs)

    def _bound_to(self, prim: Any) -> int:
        """The index of a mesh's skeleton."""
        bound = UsdSkel.BindingAPI(prim).GetInheritedSkeleton()
        return next((k for k, query in enumerate(self._queries) if bound and query.GetPrim() == bound.GetPrim()), 0)

    def points(self, usd_mesh: Any, transforms: Array, time: Any) -> Array:
        """(V, 3) in world space at a time code: blended, and then skinned or else placed by (N, 4, 4) `transforms`."""
        prim = usd_mesh.GetPrim()
        points = Vt.Vec3fArray(usd_mesh.GetPointsAttr().Get(time))
        skinning = self._cache.GetSkinningQuery(prim)
        if skinning and len(transforms) == 1:
            query = self._queries[self._bound_to(prim)]
            animation = query.GetAnimQuery()
            if skinning.HasBlendShapes() and animation and (weights := animation.ComputeBlendShapeWeights(time)):
                _blend(prim, dict(zip(animation.GetBlendShapeOrder(), weights, strict=False)), points)
            if skinning.HasJointInfluences():
                if not skinning.ComputeSkinnedPoints(query.ComputeSkinningTransforms(time), points, time):  # in place
                    raise InputError(f"the skin of {usd_mesh.GetPath()} does not match its skeleton. Export it again.")
                transforms = _skeleton_to_world(query, time)[None]
        return np.vstack([transform(matrix, np.array(points, float)) for matrix in transforms])

    def clips(self, points_at: Callable[[Any], Array]) -> dict[str, Callable[[], Clip]]:
        """A loader for the stage's animation, by its name. A stage has one timeline, so there is at most one.

        `points_at` maps a time code to the stage's vertices.
        """
        animations = [animation for query in self._queries if (animation := query.GetAnimQuery())]
        of_joints = [time for animation in animations for time in animation.GetJointTransformTimeSamples()]
        of_shapes = [time for animation in animations for time in animation.GetBlendShapeWeightTimeSamples()]
        of_roots = [time for query in self._queries for time in _transform_times(query.GetPrim())]
        tracks = [np.unique(times) for times in (of_joints, of_shapes, of_roots) if times]
        if not (animations and tracks):
            return {}
        return {animations[0].GetPrim().GetName(): partial(self._read_clip, tracks, points_at, bool(of_joints))}

    def _read_clip(self, tracks: list[Array], points_at: Callable[[Any], Array], skeletal: bool) -> Clip:
        """The clip whose keys are at these time codes. Its rate is that of the track with the most."""
        rate = self._stage.GetTimeCodesPerSecond()
        first = float(min(times[0] for times in tracks))
        last = float(max(times[-1] for times in tracks))

        @translate_errors()
        def at(seconds: float) -> Array:
            cache = UsdGeom.XformCache(first + seconds * rate)
            return np.vstack([np.array(query.ComputeJointWorldTransforms(cache)).mT for query in self._queries])

        @translate_errors()
        def points(seconds: float) -> Array:
            return points_at(Usd.TimeCode(first + seconds * rate))

        fps = key_rate(max(tracks, key=len) / rate)
        return Clip(at, (last - first) / rate, fps, first / rate, points=points, skeletal=skeletal)
