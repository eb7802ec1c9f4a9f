"""Samples in one form, whatever their avatars' files: metres, Y up, and a skeleton with one joint for each role."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.model.roles import ARMS, CHAINS, LEGS, ROLES
from lobofit.model.space import transform
from manifests.schema import Row, label
from pipeline.datasets.training import Arrays
from pipeline.rigs import sparse_arrays, sparse_matrix

_PARENT_ROLES = {child: parent for chain in CHAINS for parent, child in pairwise(chain)}
_PARENT_ROLES |= {arm[0]: "Spine2" for arm in ARMS} | {leg[0]: "Hips" for leg in LEGS}
_PARENTS = np.array([ROLES.index(_PARENT_ROLES[role]) if role in _PARENT_ROLES else -1 for role in ROLES])
_POINTS = ("positions", "vertices", "rest_positions", "body_rest_vertices", "joints", "rest_joints")
_PER_JOINT = ("joints", "rest_joints", "joint_rotations")


class Canonical:
    """The conversion of one avatar's samples, from their part `rig`."""

    def __init__(self, row: Row, rig: Arrays) -> None:
        if "to_canonical" not in rig:
            raise InputError(f"{label(row)}: an earlier release stored it with no roles. Run and export it again.")
        self._matrix = rig["to_canonical"].astype(float)
        self._has_role = rig["role_joints"] >= 0
        self._joints = rig["role_joints"].copy()  # a role that the rig lacks takes its parent's joint
        for role in np.flatnonzero(~self._has_role):
            self._joints[role] = self._joints[_PARENTS[role]]
        self._merge = sparse.csr_array(np.eye(len(ROLES), dtype=np.float32)[rig["joint_roles"]])

    def points(self, points: Array) -> Array:
        return transform(self._matrix, points).astype(np.float32)

    def part(self, arrays: Arrays) -> Arrays:
        """Any part of a sample. A joint with no role gives its weights to the role that it moves with."""
        linear = self._matrix[:3, :3]
        found = dict(arrays)
        found |= {name: self.points(found[name]) for name in _POINTS if name in found}
        if "source_positions" in found:  # they are on another body, so they are not shifted with this one
            found["source_positions"] = (found["source_positions"] @ linear.T).astype(np.float32)
        if "joint_rotations" in found:
            found["joint_rotations"] = (linear @ found["joint_rotations"] @ np.linalg.inv(linear)).astype(np.float32)
        found |= {name: found[name][self._joints] for name in _PER_JOINT if name in found}
        for name in ("weights", "body_weights"):
            if f"{name}.data" in found:
                found |= sparse_arrays(name, (sparse_matrix(name, arrays) @ self._merge).sorted_indices())
        return found | self._skeleton() if "joint_names" in found else found

    def _skeleton(self) -> Arrays:
        numbers = np.arange(len(ROLES))
        return {
            "joint_names": np.array(ROLES),
            "joint_parents": _PARENTS,
            "joint_roles": numbers,
            "role_joints": np.where(self._has_role, numbers, -1),
            "metres_per_unit": np.array(1, np.float32),
            "up": np.array([0, 1, 0], np.float32),
            "to_canonical": np.eye(4, dtype=np.float32),
        }
