"""Merging a file's meshes and skins into one scene. Of several skeletons, one is the body's and the rest move props."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Skeleton
from lobofit.model.scene import Mesh, Scene, merge
from lobofit.rig.recognise import limbs_moved


@dataclass(frozen=True, eq=False)
class Part:
    """One mesh of a file, in world space."""

    name: str
    mesh: Mesh
    weights: sparse.csr_array  # (V, J)
    joints: Array  # the indices of its skin's joints; empty if it is not skinned
    key: Hashable  # parts with equal keys share their vertices
    morphs: Mapping[str, sparse.csr_array] = field(default_factory=dict)  # (V, 3) blend shape offsets


def with_parts(scene: Scene, parts: Sequence[Part]) -> Scene:
    """The scene with the parts as its mesh, weights, props and morphs. Polygons and vertices keep the parts' order."""
    if not parts:
        return scene
    mesh = merge([(part.name, part.mesh) for part in parts], [part.key for part in parts])
    if scene.skeleton is None:
        return replace(scene, mesh=mesh)
    distinct = list({part.key: part for part in parts}.values())
    props = np.repeat(~_on_main_rig(scene.skeleton, distinct), [len(part.mesh.vertices) for part in distinct])
    morphs = {}
    for name in dict.fromkeys(name for part in distinct for name in part.morphs):
        offsets = [part.morphs.get(name, sparse.csr_array(part.mesh.vertices.shape)) for part in distinct]
        morphs[name] = sparse.vstack(offsets).tocsr()
    weights = sparse.vstack([part.weights for part in distinct]).tocsr()
    return replace(scene, mesh=mesh, weights=weights, props=props, morphs=morphs)


def morph(count: int, moved: Array, offsets: Array) -> sparse.csr_array:
    """A sparse (count, 3) blend shape, from the (N, 3) offsets of the (N,) vertices that it moves."""
    return sparse.csr_array((offsets.ravel(), (moved.repeat(3), np.tile([0, 1, 2], len(moved)))), (count, 3))


def _on_main_rig(skeleton: Skeleton, parts: Sequence[Part]) -> Array:
    """A mask of the parts that are skinned to the main rig: the one that moves the most limbs.

    Of equals, it is the one with the most joints, and then vertices.
    Two skins belong to one rig if the common ancestor of one's joints lies under the other's.
    A rig is identified by the path from the root to the highest of those ancestors.
    """
    skins = {part.joints.tobytes(): part.joints for part in parts if len(part.joints)}
    paths = {skin: _path_to_common_ancestor(skeleton, joints) for skin, joints in skins.items()}
    rigs = {
        skin: min((prefix for prefix in paths.values() if path[: len(prefix)] == prefix), key=len)
        for skin, path in paths.items()
    }

    def size(rig: tuple[int, ...]) -> tuple[int, int, int]:
        members = [part for part in parts if rigs.get(part.joints.tobytes()) == rig]
        joints = np.unique(np.concatenate([part.joints for part in members]))
        skinned = np.any([part.weights.sum(0) > 0 for part in members], axis=0)
        return limbs_moved(skeleton, skinned), len(joints), sum(len(part.mesh.vertices) for part in members)

    distinct = list(dict.fromkeys(rigs.values())) or [()]
    main = max(distinct, key=size) if len(distinct) > 1 else distinct[0]
    return np.array([rigs.get(part.joints.tobytes()) == main for part in parts])


def _path_to_common_ancestor(skeleton: Skeleton, joints: Array) -> tuple[int, ...]:
    """The joints from the root down to the lowest common ancestor of `joints`."""
    levels = zip(*(skeleton.lineage(int(joint))[::-1] for joint in joints), strict=False)
    return tuple(level[0] for level in levels if len(set(level)) == 1)
