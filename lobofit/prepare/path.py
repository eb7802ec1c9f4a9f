"""A body's path from one pose to another, as waypoints that are close enough together for cloth to follow.

A pose is given by its "moves": (R, 4, 4) rigid skinning matrices, one for each role, from the rest pose in standard
space.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, apply, norm
from lobofit.constants.pose import PosePath
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ARMS, CHAINS, LEGS, ROLES, SPINE
from lobofit.model.space import Placement, affine, nearest_rotation, swing
from lobofit.prepare.body import Body
from lobofit.prepare.limbs import with_hands_clear


class Path(NamedTuple):
    moves: Array  # (T, R, 4, 4) the roles' skinning matrices at each waypoint
    floors: Array  # (T,) the floor's height at each

    def slower(self) -> "Path":
        """The path with a further waypoint halfway between each two."""
        moves = self.moves.repeat(2, 0)
        floors = self.floors.repeat(2)
        return Path((moves[1:] + moves[:-1]) / 2, (floors[1:] + floors[:-1]) / 2)


def role_moves(body: Body, space: Placement) -> Array:
    """(R, 4, 4) the moves that take the rest pose to a posed body, placed in `space`."""
    assert body.rest
    rest = body.rest.skeleton
    posed = body.avatar.skeleton.moved(space)
    joints = _role_joints(rest)
    rotations = nearest_rotation(posed.transforms[joints, :3, :3] @ np.linalg.pinv(rest.transforms[joints, :3, :3]))
    return affine(rotations, posed.joints[joints] - apply(rotations, rest.joints[joints]))


def path_into(body: Body) -> Path:
    """The path from standing upright into a body's pose, in that pose's standard space.

    The hands stay clear of the body on the way, and come down onto the cloth at the end. Finding where they are clear
    takes a pose correction at each of the HOVER_TIMES, so keep the result.
    """
    assert body.rest
    rest = body.rest.skeleton
    rest_up = body.rest.standard.rotation[:, 1]
    up = body.standard.rotation[:, 1]
    end = role_moves(body, body.standard)
    hips = end[0, :3, :3]
    upright = affine(swing(hips @ rest_up, up) @ hips, np.zeros(3))
    start = np.broadcast_to(upright, end.shape)
    on_the_way = _interpolate(rest, start, end, np.array(PosePath.HOVER_TIMES), PosePath.ARM_LAG)
    keys = [start, *(with_hands_clear(body.rest, moves) for moves in on_the_way), end]
    spans = list(pairwise(keys))

    def moves_at(times: Array) -> Array:
        times = times * len(spans)
        span = np.minimum(times.astype(int), len(spans) - 1)
        return np.concatenate([_interpolate(rest, a, b, times[span == k] - k) for k, (a, b) in enumerate(spans)])

    times = _even_times(rest, moves_at)
    moves = moves_at(times)
    # The floor follows the lower ankle. Its distance below changes from that at rest to that in the pose, which is
    # reached before the last span, in which only the hands move.
    ankles = (_joint_positions(rest, moves)[:, [ROLES.index(leg[2]) for leg in LEGS]] @ up).min(1)
    first_gap = ankles[0] - (body.rest.solid.vertices @ rest_up).min()
    last_gap = ankles[-1] - _floor_height(body, body.standard)
    return Path(moves, ankles - np.interp(times, [0, 1 - 1 / len(spans)], [first_gap, last_gap]))


def path_between(before: Body, after: Body, space: Placement, fewest: int) -> Path:
    """The path from one frame of a motion to the next, in `space`, by at least `fewest` equal steps."""
    assert after.rest
    rest = after.rest.skeleton
    start = role_moves(before, space)
    end = role_moves(after, space)
    travel = norm(_joint_positions(rest, end) - _joint_positions(rest, start)).max()
    times = np.linspace(0, 1, max(fewest, int(travel / PosePath.STRIDE) + 1) + 1)
    floors = np.interp(times, [0, 1], [_floor_height(before, space), _floor_height(after, space)])
    return Path(_interpolate(rest, start, end, times), floors)


def _floor_height(body: Body, space: Placement) -> float:
    """In `space`, along the world's Y: the pose's own floor or the soles' at rest, but not above the pose."""
    assert body.rest
    floor = body.rest.avatar.vertices[:, 1].min() if body.avatar.floor is None else body.avatar.floor
    lowest = min(body.avatar.vertices[:, 1].min(), floor)
    return float(space(np.array([0, lowest, 0])) @ space.rotation[:, 1])


def _present_roles(rest: Skeleton) -> Array:
    """(R,) each role's index in ROLES; or for one that the rig lacks, that of the last before it that the rig has."""
    return np.maximum.accumulate([k if role in rest.roles else 0 for k, role in enumerate(ROLES)])


def _role_joints(rest: Skeleton) -> list[int]:
    return [rest.roles[ROLES[k]] for k in _present_roles(rest)]


def _joint_positions(rest: Skeleton, moves: Array) -> Array:
    """(..., R, 3) in the poses that have these (..., R, 4, 4) moves."""
    return apply(moves[..., :3, :3], rest.joints[_role_joints(rest)]) + moves[..., :3, 3]


def _even_times(rest: Skeleton, moves_at: Callable[[Array], Array]) -> Array:
    """(T,) times from 0 to 1, spaced so that the fastest joint moves equally far, and at most STRIDE, between them."""
    times = np.linspace(0, 1, PosePath.SAMPLES)
    strides = norm(np.diff(_joint_positions(rest, moves_at(times)), axis=0)).max(1)
    travel = np.cumsum([0, *(strides + 1e-9)])
    count = max(PosePath.MIN_WAYPOINTS, int(travel[-1] / PosePath.STRIDE) + 2)
    return np.interp(np.linspace(0, travel[-1], count), travel, times)


def _interpolate(rest: Skeleton, start: Array, end: Array, times: Array, arm_lag: float = 0) -> Array:
    """(T, R, 4, 4) poses between two, at (T,) times from 0 to 1. Arms start `arm_lag` late, and the rest ends as early.

    Each joint's rotation relative to its parent is interpolated by slerp, so no limb shrinks.
    """
    moves = np.zeros((len(times), *end.shape))
    chest = [role for role in ("Hips", *SPINE) if role in rest.roles][-1]
    for chain in CHAINS:
        parent = ROLES.index(chest) if chain in ARMS else ROLES.index("Hips") if chain in LEGS else None
        progress = np.interp(times, [arm_lag, 1] if chain in ARMS else [0, 1 - arm_lag], [0, 1])[:, None]
        for role in [role for role in chain if role in rest.roles]:
            k = ROLES.index(role)
            centre = rest.at(role)
            local_start = start[k] if parent is None else np.linalg.solve(start[parent], start[k])
            local_end = end[k] if parent is None else np.linalg.solve(end[parent], end[k])
            change = np.linalg.solve(local_start, local_end)
            rotations = Rotation.from_rotvec(progress * Rotation.from_matrix(change[:3, :3]).as_rotvec()).as_matrix()
            shifts = progress * (change[:3, :3] @ centre + change[:3, 3] - centre)
            local = local_start @ affine(rotations, centre + shifts - rotations @ centre)
            moves[:, k] = local if parent is None else moves[:, parent] @ local
            parent = k
    return moves[:, _present_roles(rest)]
