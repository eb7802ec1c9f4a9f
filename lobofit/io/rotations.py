"""Joint rotations from arrays that do not say their form: axis-angle vectors, quaternions or matrices."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, norm
from lobofit.constants.body import SmplMotion
from lobofit.errors import InputError

_AXIS_ANGLE = 3  # numbers for each joint
_QUATERNION = 4
_MATRIX = 9
_FORMS = (
    "axis-angle vectors (frames, joints, 3), unit quaternions (frames, joints, 4) or matrices (frames, joints, 3, 3)"
)


def joint_rotations(arrays: Mapping[str, Array], count: int) -> tuple[Array, list[str]]:
    """(T, count, 3) axis-angle vectors of the first joints, and notes for the user.

    The named arrays hold the joints in order, the root first. Each has one form, and a row for each frame.
    """
    by_joint = [_by_joint(key, values) for key, values in arrays.items()]
    if len({len(values) for values in by_joint}) > 1 or sum(values.shape[1] for values in by_joint) < count:
        shapes = " and ".join(f"{key} has the shape {values.shape}" for key, values in arrays.items())
        raise InputError(f"{shapes}, but SMPL's motion has {count} joints or more in each frame. Check the file.")
    quaternions = [values for values in by_joint if values.shape[2] == _QUATERNION]
    scalar_first = bool(quaternions) and _is_scalar_first(np.hstack(quaternions)[:, :count])
    notes = [f"its poses are read as quaternions in the order {'wxyz' if scalar_first else 'xyzw'}"] * bool(quaternions)
    return np.hstack([_axis_angles(values[:, :count], scalar_first) for values in by_joint])[:, :count], notes


def _by_joint(key: str, values: Array) -> Array:
    """The array as (T, J, 3), (T, J, 4) or (T, J, 9). If its rows are flat, their values tell which."""
    if values.ndim > 1 and values.size and values.dtype.kind in "fiu":
        if not np.isfinite(values).all():
            raise InputError(f"{key} has rotations that are NaN or infinite. Check the file.")
        widths = {2: [_MATRIX, _QUATERNION, _AXIS_ANGLE], 3: [values.shape[-1]]}.get(values.ndim, [])
        if values.shape[1:] == (3, 3) or (values.ndim == 4 and values.shape[2:] == (3, 3)):
            widths = [_MATRIX]
        for width in widths:
            if values[0].size % width == 0:
                by_joint = values.astype(float).reshape(len(values), -1, width)
                if _are_rotations(by_joint):
                    return by_joint
    raise InputError(f"{key}, of the shape {values.shape}, does not hold rotations. Give {_FORMS}.")


def _are_rotations(values: Array) -> bool:
    width = values.shape[-1]
    if width == _QUATERNION:
        return bool(np.abs(norm(values) - 1).max() < SmplMotion.TOLERANCE)
    if width == _MATRIX:
        matrices = values.reshape(-1, 3, 3)
        orthonormal = np.abs(matrices @ matrices.mT - np.eye(3)).max() < SmplMotion.TOLERANCE
        return bool(orthonormal and (np.linalg.det(matrices) > 0).all())
    return width == _AXIS_ANGLE


def _is_scalar_first(quaternions: Array) -> bool:
    """Most joints turn by far less than half a turn, so the scalar part cos(θ/2) is the largest on average."""
    first, *_, last = np.abs(quaternions).mean((0, 1))
    if abs(first - last) < SmplMotion.SCALAR_MARGIN:
        raise InputError("its quaternions do not show whether w is first or last. Save axis-angle vectors or matrices.")
    return bool(first > last)


def _axis_angles(values: Array, scalar_first: bool) -> Array:
    frames, _, width = values.shape
    if width == _AXIS_ANGLE:
        return values
    if width == _MATRIX:
        rotations = Rotation.from_matrix(values.reshape(-1, 3, 3))
    else:
        rotations = Rotation.from_quat(values.reshape(-1, width), scalar_first=scalar_first)
    return rotations.as_rotvec().reshape(frames, -1, 3)
