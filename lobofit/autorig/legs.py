"""The two legs, which tell up from down, and the joints on them."""

from typing import NamedTuple

import numpy as np

from lobofit.autorig.ridges import Line, follow, point_at
from lobofit.autorig.voxels import Voxels
from lobofit.backend.arrays import Array
from lobofit.constants.autorig import Legs


class LegPair(NamedTuple):
    lines: tuple[Line, Line]  # towards +X and towards -X, which are left and right once the body faces +Z
    parted: int  # the highest level at which they are plainly two
    fork: float  # the height at which they have become one: about that of the hip joints, or of a skirt's hem

    @property
    def volume(self) -> float:
        """Σ r² over the thinner leg, which is small for the ears or horns of a body that is upside down."""
        return min(float((line.radii[: self.parted] ** 2).sum()) for line in self.lines)


def find_legs(voxels: Voxels) -> LegPair | None:
    """The legs at the grid's low end, if there are two. They may touch, so long as a groove runs between them."""
    level = voxels.floor + round(Legs.START * voxels.height)
    lines = []
    for sign in (1, -1):
        on_side = sign * (np.arange(len(voxels.depth)) - voxels.middle) > 0
        section = voxels.depth[:, level] * on_side[:, None]
        if not section.any():
            return None
        x, z = np.unravel_index(section.argmax(), section.shape)
        lines.append(follow(voxels.depth, on_side, np.array([x, level, z])))
    left, right = lines
    between = np.linspace(left.centres, right.centres, voxels.middle)
    grooves = voxels.depth_at(between.reshape(-1, 3)).reshape(voxels.middle, -1).min(0)
    ratios = grooves / np.maximum((left.radii + right.radii) / 2, 1)
    # Boots or knees may be joined on a few levels. So the fork is the level that best splits low ratios from high.
    joined = np.where(left.radii + right.radii > 0, ratios - Legs.GROOVE, 0)
    fork = level + int(np.cumsum(np.sign(joined[level:])).argmin())
    parted = np.flatnonzero(ratios[: fork + 1] < Legs.PARTED)
    if (parted >= voxels.floor).sum() < Legs.MIN_LENGTH * voxels.height or joined[fork + 1 :].max(initial=0) <= 0:
        return None
    return LegPair((left, right), int(parted[-1]), fork + float(np.interp(0, joined[fork : fork + 2], [0, 1])))


def leg_joints(voxels: Voxels, legs: LegPair, side: int, hip: Array) -> dict[str, Array]:
    """The joints of the left (0) or right (1) leg, from its (3,) hip joint. The body faces +Z."""
    line = legs.lines[side]
    length = hip[1] - voxels.floor
    offsets = voxels.points - line.centres[voxels.points[:, 1]]
    other_offsets = voxels.points - legs.lines[1 - side].centres[voxels.points[:, 1]]
    own = voxels.points[np.abs(offsets[:, 0]) < np.minimum(np.abs(other_offsets[:, 0]), Legs.FOOT_ZONE * length)]
    ankle_height = voxels.floor + np.clip(
        _foot_top(own, voxels.floor, length), *np.multiply(Legs.ANKLE_HEIGHTS, length)
    )
    # In the foot the ridge runs forwards, so the ankle is under the shin's lowest clear level.
    shin = min(round(ankle_height + line.radii[round(ankle_height)]), legs.parted)
    ankle = np.array([line.centres[shin, 0], ankle_height, line.centres[shin, 2]])
    path = np.vstack([ankle, line.centres[int(ankle_height) + 1 : min(legs.parted, int(hip[1]))], hip])
    knee = point_at(ankle_height + Legs.KNEE * (hip[1] - ankle_height), path[:, 1], path)
    foot = own[own[:, 1] <= ankle_height]
    toes = foot[foot[:, 2] >= np.quantile(foot[:, 2], Legs.TOE_QUANTILE)]
    return {"UpLeg": hip, "Leg": knee, "Foot": ankle, "Toe": toes.mean(0)}


def _foot_top(leg: Array, floor: int, length: float) -> float:
    """The height above the floor at which the (N, 3) voxels of a leg narrow from the foot to the shin."""
    levels = range(floor, floor + int(Legs.FOOT_ZONE * length) + 1)
    spans = np.array([np.std(leg[leg[:, 1] == y, 2]) if (leg[:, 1] == y).any() else np.nan for y in levels])
    longest = int(np.nanargmax(spans[: len(spans) // 2 + 1]))
    shin = np.nanmin(spans[longest:])
    narrowed = spans[longest:] <= shin + Legs.ANKLE_SHARE * (spans[longest] - shin)
    return longest + float(narrowed.argmax())
