"""A foot's frame and size, measured on its skin, since riggers put the ankle and the toe centimetres either way."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from lobofit.backend.arrays import Array, blend, unit
from lobofit.constants.body import BodyParts
from lobofit.constants.fit import Footwear
from lobofit.mesh.topology import sample_surface
from lobofit.model.roles import LEGS, ROLES
from lobofit.model.space import Placement, frame
from lobofit.prepare.body import Body


class Foot(NamedTuple):
    """The foot's own space has its origin in the middle of the sole, Y normal to the sole and Z towards the toes."""

    placement: Placement  # from that space to the body's standard space
    size: Array  # (3,) its width, the height of its forefoot, and its length
    ankle: Array  # (3,) the middle of the shin where it flares into the foot
    toe_lift: float  # metres by which the toes are bent up from the sole
    skin: Array  # (N, 3) points spread evenly over it


def measure_foot(body: Body, side: int) -> Foot | None:
    """The left (0) or right (1) foot, in any pose; or None if it has no skin."""
    leg = LEGS[side]
    weights = body.weights[:, [ROLES.index(role) for role in leg[2:]]].sum(1)
    faces = body.solid.faces[weights[body.solid.faces].mean(1) > BodyParts.MAJORITY]
    if not len(faces):
        return None
    skin = blend(body.solid.vertices, *sample_surface(body.solid.vertices, faces, Footwear.SAMPLES))
    joint = body.skeleton.at(leg[2])
    shin = unit(body.skeleton.at(leg[1]) - joint)
    left = unit(body.skeleton.at("LeftUpLeg") - body.skeleton.at("RightUpLeg"))
    up = _sole_normal(skin, frame(shin, left))

    bias = Footwear.FORWARD_BIAS * np.cross(left, up)
    order = np.argsort(skin @ frame(up, skin.mean(0) - joint + bias)[:, 0])
    back, _, front = (skin[third].mean(0) for third in np.array_split(order, 3))
    axes = frame(up, front - back + bias)[:, [1, 2, 0]]

    local = skin @ axes
    low = local.min(0)
    size = np.ptp(local, axis=0)
    placement = Placement(rotation=axes, shift=axes @ (low + size * [0.5, 0, 0.5]))
    heights = local[:, 1] - low[1]
    along = local[:, 2] - low[2]
    size[1] = np.ptp(heights[along >= Footwear.INSTEP * size[2]])
    toe_lift = max(heights[along >= Footwear.TOES * size[2]].min() - Footwear.TOE_SPRING, 0)
    ankle = placement.inverse()(joint - body.limb_ends[2 + side, 0] * shin)
    ankle[1] = max(ankle[1], Footwear.MIN_SIZE)
    return Foot(placement, size.clip(Footwear.MIN_SIZE), ankle, toe_lift, placement.inverse()(skin))


def _sole_normal(skin: Array, shin_frame: Array) -> Array:
    """The normal of the plane that (N, 3) points would rest on, near the Z of a (3, 3) frame.

    It minimises their centre's height above that plane, plus a cost on the tilt, which decides for a round foot.
    """
    offsets = (skin.mean(0) - skin) @ shin_frame

    def normal(tilt: Array) -> Array:
        return unit(np.append(tilt, 1))

    def cost(tilt: Array) -> float:
        up = normal(tilt)
        return (offsets @ up).max() + Footwear.TILT_COST * 2 * (1 - up[2])

    options = {"initial_simplex": [[0, 0], [0.1, 0], [0, 0.1]]}
    return shin_frame @ normal(minimize(cost, np.zeros(2), method="Nelder-Mead", options=options).x)
