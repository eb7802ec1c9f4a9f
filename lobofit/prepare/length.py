"""Changing a garment's `length`, by sliding its sleeves and hems along the source's limbs before any refit.

Cloth slides along five guide lines, one for each body part but the head. Each is a polyline of three bones. A position
on one is its arc length in metres, or its parameter in bones (1.5 is the middle of the second), which any pose keeps.
"""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, cross, dot, norm, unit
from lobofit.constants.body import BodyParts
from lobofit.constants.tailoring import Length
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ARMS, HUMAN_TRUNK, LEGS
from lobofit.model.space import along_segments
from lobofit.rig.bones import ARM_PARTS, HEAD_PART, LEG_PARTS, TRUNK_PART


class Slide(NamedTuple):
    """How N points move along the five guide lines."""

    weights: Array  # (N, 5) how much each point follows each line
    before: Array  # (N, 5) its parameter on each
    after: Array  # (N, 5)
    turning: Array  # (N,) one where cloth turns with a bent limb, and zero where it hangs and its hem must stay level

    def __call__(self, points: Array, skeleton: Skeleton) -> Array:
        """The (N, 3) points after sliding, on the source's skeleton in any pose."""
        moved = points.copy()
        for k, line in enumerate(_guide_lines(skeleton)):
            start = _point_at(line, self.before[:, k])
            end = _point_at(line, self.after[:, k])
            start_tangent = _tangent_at(line, self.before[:, k])
            end_tangent = _tangent_at(line, self.after[:, k])
            # Rodrigues' formula: how the offset from the line changes as one tangent turns into the other.
            axis = cross(start_tangent, end_tangent)
            turn = cross(axis, points - start)
            turn += cross(axis, turn) / (1 + 1e-9 + dot(start_tangent, end_tangent))[:, None]
            moved += self.weights[:, k, None] * (end - start + self.turning[:, None] * turn)
        return moved


def find_slide(points: Array, limbs: Array, hanging: Array, pieces: Array, lengths: Array, skeleton: Skeleton) -> Slide:
    """The slide that scales each piece's hem and sleeves, for (N, 3) points in standard space.

    `limbs` is (N, 6) body-part weights. The others are (N,): how freely each point hangs, from zero to one; the number
    of its piece; and its `length` factor.
    """
    lines = _guide_lines(skeleton)
    depths, off_midline = _project(lines[TRUNK_PART], points)
    before = np.column_stack([depths, *(_project(lines[arm], points)[0] for arm in ARM_PARTS)])
    after = before.copy()
    on_trunk_or_legs = limbs[:, [TRUNK_PART, *LEG_PARTS]].sum(1) > BodyParts.MAJORITY
    for number in np.unique(pieces[lengths != 1]):
        piece = pieces == number
        around_body = piece & on_trunk_or_legs
        if around_body.any():
            origin, fixed, hem = _hem_landmarks(depths[around_body], off_midline[around_body])
            after[piece, TRUNK_PART] = _scaled(depths[piece], origin, fixed, hem, lengths[piece])
        for arm in ARM_PARTS:
            cuff = before[piece & (limbs[:, arm] > BodyParts.MAJORITY), arm].max(initial=0)
            if cuff > 0:
                fixed = min(Length.FIXED_BAND, cuff / 2)
                after[piece, arm] = _scaled(before[piece, arm], 0, fixed, cuff, lengths[piece])
    return Slide(limbs[:, :HEAD_PART], _parameters(lines, before), _parameters(lines, after), 1 - hanging)


def _hem_landmarks(depths: Array, off_midline: Array) -> tuple[float, float, float]:
    """Three depths below the neck: where a piece's length is measured from, where it starts to stretch, and its hem.

    A top is measured from its shoulders, and stretches below the armpits. A dress is measured from the waist, and
    a skirt or trousers from their own top. Those stretch below the waistband, or the crotch if they have one.
    """
    top = depths.min()
    hem = depths.max()
    if hem < HUMAN_TRUNK + Length.SEAT_BELOW_HIPS and top < Length.ARMPIT_DEPTH:
        return top, max(min(Length.ARMPIT_DEPTH, hem - Length.FIXED_BAND), top), hem
    waist = Length.WAIST_DEPTH * HUMAN_TRUNK
    origin = top if top > Length.ARMPIT_DEPTH else waist
    crotch = depths[(off_midline < Length.CROTCH_RADIUS) & (depths > waist)]
    fixed = (crotch.min() if len(crotch) else origin) + Length.FIXED_BAND
    return origin, min(fixed, (origin + 3 * hem) / 4), hem  # at least the last quarter stretches


def _scaled(arc_lengths: Array, origin: float, fixed: float, end: float, lengths: Array) -> Array:
    """Stretch the arc lengths past `fixed`, so that the distance from `origin` to `end` is scaled by `lengths`."""
    factors = np.maximum(1 + (lengths - 1) * (end - origin) / max(end - fixed, 1e-9), Length.MIN_SCALE)
    return arc_lengths + (factors - 1) * (arc_lengths - fixed).clip(0)


def _guide_lines(skeleton: Skeleton) -> Array:
    """(5, 4, 3) down the trunk and between the legs; along each arm; and down the trunk's side and each leg."""
    arms = np.array([[skeleton.at(role) for role in arm[1:4]] for arm in ARMS])
    legs = np.array([[skeleton.at(role) for role in leg[:3]] for leg in LEGS])
    arms = np.concatenate([arms, 2 * arms[:, 2:] - arms[:, 1:2]], 1)  # on past the wrist by another forearm
    legs = np.concatenate([legs[:, :1] + skeleton.at("Neck") - legs[:, 0].mean(0), legs], 1)
    return np.array([legs.mean(0), *arms, *legs])


def _knots(line: Array) -> Array:
    """(4,) the arc length at each of a line's joints."""
    return np.cumsum([0, *norm(np.diff(line, axis=0))])


def _project(line: Array, points: Array) -> tuple[Array, Array]:
    """(N,) each: the points' arc lengths along a line, which is extended past its ends, and their distances from it."""
    fractions, distances = along_segments(points, line[:-1], line[1:])
    knots = _knots(line)
    by_bone = knots[:-1] + fractions.clip([-np.inf, 0, 0], [1, 1, np.inf]) * np.diff(knots)
    # Inside a bend two bones are equally near, and taking only the nearest would tear the cloth there.
    weights = np.exp(-(distances - distances.min(1, keepdims=True)) / Length.SOFTMIN_WIDTH)
    return dot(weights, by_bone) / weights.sum(1), distances.min(1)


def _parameters(lines: Array, arc_lengths: Array) -> Array:
    """(N, 5) parameters on the lines, from (N, 3) arc lengths along the trunk's and the arms'.

    The legs' lines take the trunk's parameters, so that a skirt's hem stays level.
    """
    parameters = []
    for line, metres in zip(lines, arc_lengths.T, strict=False):
        knots = _knots(line)
        bones = (np.searchsorted(knots, metres) - 1).clip(0, len(line) - 2)
        parameters.append(bones + (metres - knots[bones]) / np.diff(knots)[bones])
    return np.column_stack(parameters + [parameters[TRUNK_PART]] * len(LEG_PARTS))


def _point_at(line: Array, parameters: Array) -> Array:
    bones = np.floor(parameters).astype(int).clip(0, len(line) - 2)
    return line[bones] + (parameters - bones)[:, None] * (line[bones + 1] - line[bones])


def _tangent_at(line: Array, parameters: Array) -> Array:
    """(N, 3) unit tangents, by a central difference that is wide enough to round off the joints."""
    return unit(_point_at(line, parameters + Length.BEND_SPAN) - _point_at(line, parameters - Length.BEND_SPAN))
