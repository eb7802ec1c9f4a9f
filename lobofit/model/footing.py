"""Where a motion's floor is, and how far its soles are above it. A motion has no skin, so they are estimated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lobofit.backend.arrays import Array, apply, norm, unit
from lobofit.constants.pose import Planting
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import LEGS
from lobofit.model.space import nearest_rotation

UP = np.array([0.0, 1.0, 0.0])


@dataclass(frozen=True, eq=False)
class Footing:
    """The two soles of a rig, and its floor in one clip."""

    rest: Skeleton
    normals: Array  # (2, 3) in the rest pose: what is up when each foot is flat
    depth: float  # metres from an ankle down to its sole
    floor: float = 0.0

    def heights(self, pose: Skeleton) -> Array:
        """(2,) metres from the floor to the lowest of each foot's heel, ball and tip."""
        length = leg_length(self.rest)
        heights = []
        for (_, _, ankle, toe), normal, forward in zip(LEGS, self.normals, _forwards(self.rest), strict=True):
            forward = unit(forward - (forward @ normal) * normal)
            under_ankle = self.rest.at(ankle) - self.depth * normal
            ball = Planting.BALL * length
            if toe in self.rest.roles:
                ball = (self.rest.at(toe) - under_ankle) @ forward
            points = under_ankle + np.outer([-Planting.HEEL * length, ball, ball + Planting.TOES * length], forward)
            joints = [self.rest.roles.get(role, self.rest.roles[ankle]) for role in (ankle, ankle, toe)]
            carried = pose.joints[joints] + apply(_turns(self.rest, pose, joints), points - self.rest.joints[joints])
            heights.append(carried[:, 1].min())
        return np.array(heights) - self.floor


def find_footing(rest: Skeleton, poses: Sequence[Skeleton]) -> Footing:
    """The footing of a clip, from a sample of its poses.

    The floor is the lowest level at which a foot is flat. A clip with no flat foot, such as a fall, keeps the floor
    that its rest pose stands on.
    """
    length = leg_length(rest)
    ankles = [rest.roles[leg[2]] for leg in LEGS]
    ankle_height = float(rest.joints[ankles, 1].min())
    stands_on_zero = 0 < ankle_height < Planting.MAX_ANKLE_HEIGHT * length
    ups = np.array([_turns(rest, pose, ankles)[:, 1] for pose in poses])
    normals = np.array([_sole_normal(of_foot, level_forward(rest)) for of_foot in ups.swapaxes(0, 1)])
    footing = Footing(rest, normals, ankle_height if stands_on_zero else Planting.ANKLE_HEIGHT * length)
    heights = np.array([footing.heights(pose) for pose in poses])
    is_lower = heights < heights.min(1, keepdims=True) + Planting.CONTACT[0] * length
    is_flat = is_lower & ((ups * normals).sum(2) > np.cos(Planting.FLAT))
    levels = heights[is_flat] if is_flat.any() else heights.min(1)
    lowest = np.quantile(levels, Planting.OUTLIERS, method="lower")
    floor = float(np.median(levels[levels < lowest + Planting.CONTACT[1] * length]))
    return replace(footing, floor=min(floor, 0.0) if stands_on_zero and not is_flat.any() else floor)


def leg_length(skeleton: Skeleton) -> float:
    """Metres from the hip to the ankle, by way of the knee."""
    return float(norm(np.diff([skeleton.at(role) for role in LEGS[0][:3]], axis=0)).sum())


def level_forward(skeleton: Skeleton) -> Array:
    """(3,) the horizontal direction in which the pelvis faces."""
    return unit(np.cross(skeleton.at("LeftUpLeg") - skeleton.at("RightUpLeg"), UP))


def _forwards(rest: Skeleton) -> Array:
    """(2, 3) the horizontal direction of each foot."""
    ahead = level_forward(rest)
    to_toes = [rest.at(toe) - rest.at(ankle) if toe in rest.roles else ahead for _, _, ankle, toe in LEGS]
    return unit(np.array(to_toes) * (1 - UP) + 1e-6 * ahead)


def _turns(rest: Skeleton, pose: Skeleton, joints: list[int]) -> Array:
    return nearest_rotation(pose.transforms[joints, :3, :3] @ np.linalg.pinv(rest.transforms[joints, :3, :3]))


def _sole_normal(ups: Array, forward: Array) -> Array:
    """(3,) from the (T, 3) vertical of each pose, as the foot at rest sees it.

    A rest pose's feet are level from heel to toe, but may be rolled: a BVH's zero pose often splays its legs, feet
    and all. So the roll is the median of the poses in which the foot is about level.
    """
    sideways = np.cross(UP, forward)
    is_level = (np.abs(ups @ forward) < np.sin(Planting.FLAT)) & (ups @ UP > np.cos(Planting.MAX_ROLL))
    roll = np.arcsin(np.median(ups[is_level] @ sideways)) if is_level.any() else 0.0
    return np.cos(roll) * UP + np.sin(roll) * sideways
