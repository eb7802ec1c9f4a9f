"""Dual quaternion skinning (Kavan et al., 2007), which a file may ask for in place of linear blending."""

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, apply, cross, dot
from lobofit.model.space import nearest_rotation


def dual_quaternion_skin(points: Array, weights: sparse.csr_array, moves: Array) -> Array:
    """(V, 3) points, moved by (V, J) weights and (J, 4, 4) skinning matrices. Any scale is blended linearly, first."""
    rotations = nearest_rotation(moves[:, :3, :3])
    stretches = (weights @ (rotations.mT @ moves[:, :3, :3]).reshape(-1, 9)).reshape(-1, 3, 3)
    real = Rotation.from_matrix(rotations).as_quat()
    shifts = moves[:, :3, 3]
    dual = np.column_stack([real[:, 3:] * shifts + cross(shifts, real[:, :3]), -dot(shifts, real[:, :3])]) / 2
    # Each quaternion is taken in the hemisphere of the vertex's strongest.
    entries = weights.tocoo()
    signs = np.where((real[entries.col] * real[weights.argmax(1)][entries.row]).sum(1) < 0, -1, 1)
    blended = sparse.csr_array((signs * entries.data, entries.coords), weights.shape) @ np.hstack([real, dual])
    real, dual = np.hsplit(blended / np.linalg.norm(blended[:, :4], axis=1, keepdims=True), 2)
    shifts = 2 * (real[:, 3:] * dual[:, :3] - dual[:, 3:] * real[:, :3] + cross(real[:, :3], dual[:, :3]))
    return Rotation.from_quat(real).apply(apply(stretches, points)) + shifts
