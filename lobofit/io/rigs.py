"""A file's meshes and skins as one scene. Of several skeletons, one is the body's, and the others move props."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Skeleton
from lobofit.model.scene import Mesh, Scene, merge


@dataclass(frozen=True, eq=False)
class Part:
    name: str
    mesh: Mesh
    weights: sparse.csr_array  # (V, J)
    joints: Array  # those of its skin; none if it has no skin
    key: Hashable  # parts with the same one share their vertices
    morphs: Mapping[str, sparse.csr_array] = field(default_factory=dict)  # (V, 3) offsets in the world


def with_parts(scene: Scene, parts: Sequence[Part]) -> Scene:
    """Polygons and vertices come in the parts' order."""
    if not parts:
        return scene
    mesh = merge([(part.name, part.mesh) for part in parts], [part.key for part in parts])
    if scene.skeleton is None:
        return replace(scene, mesh=mesh)
    distinct = list({part.key: part for part in parts}.values())
    props = np.repeat(~_on_main_rig(scene.skeleton, distinct), [len(part.mesh.vertices) for part in distinct])
    morphs = {
        name: sparse.vstack([p.morphs.get(name, sparse.csr_array(p.mesh.vertices.shape)) for p in distinct]).tocsr()
        for name in dict.fromkeys(name for part in distinct for name in part.morphs)
    }
    weights = sparse.vstack([part.weights for part in distinct]).tocsr()
    return replace(scene, mesh=mesh, weights=weights, props=props, morphs=morphs)


def morph(count: int, moved: Array, offsets: Array) -> sparse.csr_array:
    """(V, 3) from the (N, 3) offsets of some vertices."""
    return sparse.csr_array((offsets.ravel(), (moved.repeat(3), np.tile([0, 1, 2], len(moved)))), (count, 3))


def _on_main_rig(skeleton: Skeleton, parts: Sequence[Part]) -> Array:
    """Skins are of one rig if the joints of one lie under those of the other. The main rig has the most joints."""
    skins = {part.joints.tobytes(): part.joints for part in parts if len(part.joints)}
    lines = {key: _shared_lineage(skeleton, joints) for key, joints in skins.items()}
    rigs = {
        key: min((top for top in lines.values() if line[: len(top)] == top), key=len) for key, line in lines.items()
    }

    def size(rig: tuple[int, ...]) -> tuple[int, int]:
        own = [part for part in parts if rigs.get(part.joints.tobytes()) == rig]
        return len(np.unique(np.concatenate([part.joints for part in own]))), sum(len(p.mesh.vertices) for p in own)

    main = max(dict.fromkeys(rigs.values()), key=size, default=())
    return np.array([rigs.get(part.joints.tobytes()) == main for part in parts])


def _shared_lineage(skeleton: Skeleton, joints: Array) -> tuple[int, ...]:
    """From the root to the lowest joint that all of these are under."""
    levels = zip(*(skeleton.lineage(int(joint))[::-1] for joint in joints), strict=False)
    return tuple(level[0] for level in levels if len(set(level)) == 1)
