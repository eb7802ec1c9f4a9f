"""Units, up and facing: how a file's coordinates relate to metres with Y up, facing +Z."""

import numpy as np

from lobofit.backend.arrays import Array, dot, unit
from lobofit.constants.loading import BodyAxes
from lobofit.errors import InputError
from lobofit.model.avatar import Skeleton
from lobofit.model.space import Placement

UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
AXES = {sign + name: step * np.eye(3)[k] for k, name in enumerate("xyz") for sign, step in [("+", 1), ("-", -1)]}


def metres_in(units: str | float) -> float:
    """The metres in one unit, given its name or that number."""
    try:
        metres = UNITS.get(str(units).lower()) or float(units)
    except ValueError:
        metres = 0
    if not 0 < metres < np.inf:
        raise InputError(f"`units` is {units!r}. Give one of {', '.join(UNITS)}, or the metres in one unit.")
    return metres


def axis(name: str, setting: str) -> Array:
    """The (3,) unit vector for a name such as `z` or `-y`. `setting` is the key to name in an error."""
    direction = AXES.get(name.lower().rjust(2, "+"))
    if direction is None:
        raise InputError(f"`{setting}` is {name!r}. Give one of {', '.join(AXES)}.")
    return direction


def nearest_axis(direction: Array) -> str:
    return max(AXES, key=lambda name: float(dot(AXES[name], direction)))


def axes_rotation(up: Array, facing: Array | None = None) -> Array:
    """The (3, 3) rotation from Y up and facing +Z to a file's axes. By default, Z up faces -Y and the others +Z."""
    if facing is None:
        facing = np.array([0, -up[2], 0]) if up[2] else AXES["+z"]
    if dot(up, facing):
        raise InputError("`up` and `facing` lie on one axis. Set them at right angles.")
    return np.column_stack([np.cross(up, facing), up, facing])


def heading(to_file: Placement) -> Placement:
    """The turn about Y from facing +Z to facing as an avatar does in its file's world."""
    return Placement(rotation=axes_rotation(to_file.rotation[:, 1]).T @ to_file.rotation)


def place_rig(
    skeleton: Skeleton,
    declared_metres: float | None,
    declared_up: str | None,
    units: str | float | None,
    up: str | None,
    facing: str | None,
) -> Placement:
    """The similarity from metres with Y up to the coordinates of a skeleton's file.

    The user's `units`, `up` and `facing` come first. Next is what the file declares, if it is plausible for this
    skeleton. The rest is inferred from the skeleton, and inferred units are a power of ten.
    """
    at = skeleton.at
    if up is None:
        feet_to_neck = unit(2 * at("Neck") - at("LeftFoot") - at("RightFoot"))
        if declared_up and dot(axis(declared_up, "up"), feet_to_neck) > BodyAxes.UP_COSINE:
            up = declared_up
        else:
            up = nearest_axis(feet_to_neck)
    up_axis = axis(up, "up")
    facing_axis: Array | None
    if facing:
        facing_axis = axis(facing, "facing")
    else:
        leftward = at("LeftUpLeg") - at("RightUpLeg") + at("LeftArm") - at("RightArm")
        forward = np.cross(leftward, up_axis)
        facing_axis = AXES[nearest_axis(forward)] if forward.any() else None
    metres = _inferred_metres(skeleton.size, declared_metres) if units is None else metres_in(units)
    return Placement(1 / metres, axes_rotation(up_axis, facing_axis))


def _inferred_metres(size: float, declared: float | None) -> float:
    """The metres in one unit, for a skeleton that would be `size` times a human's if its units were metres."""
    if declared is not None and BodyAxes.DECLARED_SIZES[0] < declared * size < BodyAxes.DECLARED_SIZES[1]:
        return declared
    if BodyAxes.METRIC_SIZES[0] < size < BodyAxes.METRIC_SIZES[1]:
        return 1.0
    return 10.0 ** -round(np.log10(size))


def describe(to_file: Placement) -> str:
    """A file's units and axes, in words."""
    metres = 1 / to_file.scale
    name = next((name for name, size in UNITS.items() if np.isclose(size, metres)), f"{metres:g} m")
    return f"units {name}, up {nearest_axis(to_file.rotation[:, 1])}, facing {nearest_axis(to_file.rotation[:, 2])}"
