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


def _skeleton_to_world(query: Any) -> Array:
    return np.array(query.GetSkeleton().ComputeLocalToWorldTransform(EARLIEST)).T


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
        bound = UsdSkel.BindingAPI(prim).GetInheritedSkeleton()
        index = next((k for k, query in enumerate(self._queries) if bound and query.GetPrim() == bound.GetPrim()), 0)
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

    def clips(self) -> dict[str, Callable[[], Clip]]:
        """A loader for the stage's animation, by its name. A stage has one timeline, so there is at most one."""
        animations = [animation for query in self._queries if (animation := query.GetAnimQuery())]
        times = np.unique([time for animation in animations for time in animation.GetJointTransformTimeSamples()])
        return {animations[0].GetPrim().GetName(): partial(self._read_clip, times)} if len(times) else {}

    def _read_clip(self, times: Array) -> Clip:
        """The clip whose keys are at these (T,) time codes."""
        rate = self._stage.GetTimeCodesPerSecond()

        @translate_errors()
        def at(seconds: float) -> Array:
            cache = UsdGeom.XformCache(float(times[0] + seconds * rate))
            return np.vstack([np.array(query.ComputeJointWorldTransforms(cache)).mT for query in self._queries])

        return Clip(at, float(times[-1] - times[0]) / rate, key_rate(times / rate), float(times[0]) / rate)
