"""Units, up and facing: how a file's coordinates relate to metres with Y up."""

import numpy as np

from lobofit.backend.arrays import Array, dot, unit
from lobofit.errors import InputError
from lobofit.model.avatar import Skeleton
from lobofit.model.space import Placement

UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
AXES = {sign + name: step * np.eye(3)[k] for k, name in enumerate("xyz") for sign, step in [("+", 1), ("-", -1)]}


def metres_in(units: str | float) -> float:
    try:
        metres = UNITS.get(str(units).lower()) or float(units)
    except ValueError:
        metres = 0
    if not 0 < metres < np.inf:
        raise InputError(f"`units` is {units!r}. Give one of {', '.join(UNITS)}, or the metres in one unit.")
    return metres


def axis(name: str, setting: str) -> Array:
    if (found := AXES.get(name.lower().rjust(2, "+"))) is None:
        raise InputError(f"`{setting}` is {name!r}. Give one of {', '.join(AXES)}.")
    return found


def nearest_axis(direction: Array) -> str:
    return max(AXES, key=lambda name: float(dot(AXES[name], direction)))


def upright(up: Array, facing: Array | None = None) -> Array:
    """The rotation from Y up and facing +Z to a file's axes. Z up faces -Y unless told otherwise."""
    facing = (np.array([0, -up[2], 0]) if up[2] else AXES["+z"]) if facing is None else facing
    if dot(up, facing):
        raise InputError("`up` and `facing` lie on one axis. Set them at right angles.")
    return np.column_stack([np.cross(up, facing), up, facing])


def place_rig(
    skeleton: Skeleton,
    declared: tuple[float | None, str | None],
    units: str | float | None,
    up: str | None,
    facing: str | None,
) -> Placement:
    """From metres and Y up to the file. The user's word comes first, then the file's if the body bears it out."""
    at, (metres, declared_up) = skeleton.at, declared
    standing = unit(2 * at("Neck") - at("LeftFoot") - at("RightFoot"))
    if up is None:
        up = declared_up if declared_up and dot(axis(declared_up, "up"), standing) > 0.4 else nearest_axis(standing)
    above = axis(up, "up")
    across = at("LeftUpLeg") - at("RightUpLeg") + at("LeftArm") - at("RightArm")
    forward = np.cross(across, above)
    ahead = axis(facing, "facing") if facing else AXES[nearest_axis(forward)] if forward.any() else None
    if units is not None:
        metres = metres_in(units)
    elif metres is None or not 0.1 < metres * skeleton.size < 8:
        metres = 1.0 if 0.2 < skeleton.size < 5 else 10.0 ** -round(np.log10(skeleton.size))
    return Placement(1 / metres, upright(above, ahead))


def describe(to_file: Placement) -> str:
    metres = 1 / to_file.scale
    name = next((name for name, size in UNITS.items() if np.isclose(size, metres)), f"{metres:g} m")
    return f"units {name}, up {nearest_axis(to_file.rotation[:, 1])}, facing {nearest_axis(to_file.rotation[:, 2])}"
