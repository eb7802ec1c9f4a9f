"""A row's skeleton, skin weights and rest shapes, in the units and axes of its mesh. `docs/datasets.md` lists them."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ROLES
from lobofit.model.space import Placement, nearest_rotation
from lobofit.prepare.body import body_of
from lobofit.prepare.weights import cloth_weights
from manifests.schema import Row
from manifests.storage import Place
from pipeline.rigs import sparse_arrays, stored_rig, unpacked

Arrays = dict[str, Array]
_TOPOLOGY = ("faces", "uvs")
_source = lru_cache(32)(unpacked)  # its name follows its content
_LEAST_WEIGHT = 1e-3  # smoothing leaves a trace of nearly every joint on every vertex


def rig(run: Place, row: Row) -> Arrays:
    """What an avatar's rows share."""
    return _rig(run / row["rig"], row["mesh"].rpartition(".")[2])


@lru_cache(16)
def _rig(place: Place, kind: str) -> Arrays:
    stored = stored_rig(place)
    avatar, space = stored.avatar, stored.spaces[kind]
    return {
        "body_rest_vertices": space(avatar.vertices).astype(np.float32),
        **sparse_arrays("body_weights", avatar.weights),
        "rest_joints": space(avatar.skeleton.joints).astype(np.float32),
        "joint_parents": avatar.skeleton.parents.astype(np.int64),
        "joint_names": np.array(avatar.skeleton.names),
        "joint_roles": avatar.skeleton.owners().astype(np.int64),
        "role_joints": np.array([avatar.skeleton.roles.get(role, -1) for role in ROLES], np.int64),
        "to_canonical": space.inverse().matrix().astype(np.float32),
        "metres_per_unit": np.array(1 / space.scale, np.float32),
        "up": space.rotation[:, 1].astype(np.float32),
    } | ({} if stored.betas is None else {"smpl_betas": stored.betas})


def skeleton(run: Place, row: Row) -> Arrays:
    """What a posed body's rows share."""
    stored = stored_rig(run / row["rig"])
    rest, space = stored.avatar.skeleton, stored.space(row["mesh"])
    found = unpacked(run / row["skeleton"]) if row["skeleton"] else {}
    posed = found.pop("transforms", rest.transforms)
    found |= _pose(rest, posed, space)
    if stored.betas is not None:
        found |= _smpl(rest, posed, stored.spaces["npz"])
    return {name: values.astype(np.float32) for name, values in found.items()}


def _pose(rest: Skeleton, posed: Array, space: Placement) -> Arrays:
    """For (J, 4, 4) posed transforms. Skinning is x' = sum_j w_j (R_j (x - rest_joint_j) + joint_j)."""
    rotations = nearest_rotation(posed[:, :3, :3] @ np.linalg.pinv(rest.transforms[:, :3, :3]))
    return {"joints": space(posed[:, :3, 3]), "joint_rotations": space.rotation @ rotations @ space.rotation.T}


def _smpl(rest: Skeleton, posed: Array, space: Placement) -> Arrays:
    """The model's own parameters for the pose that was dressed: after retargeting and mending, in its file's axes."""
    pose = _pose(rest, posed, space)
    world = pose["joint_rotations"]
    parents = np.where(rest.parents[:, None, None] < 0, np.eye(3), world[rest.parents])
    return {
        "smpl_pose": Rotation.from_matrix(parents.transpose(0, 2, 1) @ world).as_rotvec(),
        "smpl_trans": pose["joints"][0] - space(rest.joints[0]),
    }


def topology(run: Place, row: Row) -> Arrays:
    return {name: values for name, values in _source(run / row["source"]).items() if name in _TOPOLOGY}


def source(run: Place, row: Row) -> Arrays:
    """What a layer's rows share, where their avatars have the same units and axes."""
    found, space = dict(_source(run / row["source"])), stored_rig(run / row["rig"]).space(row["mesh"])
    found["source_positions"] = (space(found["source_positions"]) - space.shift).astype(np.float32)
    return {name: values for name, values in found.items() if name not in _TOPOLOGY}


def rest(run: Place, row: Row, positions: Array) -> Arrays:
    """What a layer's rows on one avatar share. A row at rest has only weights: its `positions` are the rest fit."""
    if row["rest_mesh"]:
        return _rest(run / row["rest_mesh"], run / row["source"], run / row["rig"], row["mesh"].rpartition(".")[2])
    if row["skeleton"]:
        return {}  # a frame of a cache whose sequence was not finished
    space = stored_rig(run / row["rig"]).space(row["mesh"])
    return _weights(space.inverse()(positions), run / row["source"], run / row["rig"])


@lru_cache(64)
def _rest(fit: Place, source: Place, rig: Place, kind: str) -> Arrays:
    positions = unpacked(fit)["positions"].astype(float)
    placed = stored_rig(rig).spaces[kind](positions).astype(np.float32)
    return {"rest_positions": placed} | _weights(positions, source, rig)


def _weights(positions: Array, source: Place, rig: Place) -> Arrays:
    faces = _source(source)["faces"].astype(np.int64)
    weights = cloth_weights(positions, faces, body_of(stored_rig(rig).avatar))
    weights[weights < _LEAST_WEIGHT] = 0
    return sparse_arrays("weights", sparse.csr_array(weights / weights.sum(1, keepdims=True)))
