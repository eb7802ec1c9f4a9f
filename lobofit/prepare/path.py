"""A body's way from one pose to another, by waypoints near enough for cloth to follow."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, apply, norm
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ARMS, CHAINS, LEGS, ROLES, SPINE
from lobofit.model.space import Placement, affine, nearest_rotation, swing
from lobofit.prepare.body import Body
from lobofit.prepare.limbs import hovering

STRIDE = 0.015  # metres: the furthest that a joint goes from one waypoint to the next
_FEWEST, _SAMPLES = 4, 64  # waypoints into a pose; and the moments at which a way is measured
_HOVERS = np.array([0.4, 0.7, 1])  # the shares of the way at which the hands are lifted clear of the body
_LAG = 0.1  # of the way, by which arms follow the legs, so that a rising skirt does not catch the hands


class Path(NamedTuple):
    moves: Array  # (T, R, 4, 4) of each role at each waypoint, from the standard space at rest
    floors: Array  # (T,) the floor's height

    def slower(self) -> "Path":
        """With another waypoint between each two."""
        doubled = (part.repeat(2, 0) for part in self)
        return Path(*((part[1:] + part[:-1]) / 2 for part in doubled))


def role_moves(body: Body, space: Placement) -> Array:
    """(R, 4, 4) rigid moves from rest to a pose in `space`."""
    assert body.rest
    rest, posed = body.rest.skeleton, body.avatar.skeleton.moved(space)
    joints = _joints(rest)
    rotations = nearest_rotation(posed.transforms[joints, :3, :3] @ np.linalg.pinv(rest.transforms[joints, :3, :3]))
    return affine(rotations, posed.joints[joints] - apply(rotations, rest.joints[joints]))


def floor_height(body: Body, space: Placement) -> float:
    """Along the world's Y, in `space`: where the body stood at rest, or lower if it has sunk."""
    assert body.rest
    lowest = min(own.avatar.vertices[:, 1].min() for own in (body, body.rest))
    return float(space(np.array([0, lowest, 0])) @ space.rotation[:, 1])


@lru_cache(2)
def path_into(body: Body) -> Path:
    """From standing upright, in the pose's standard space. The hands keep clear, and then come down onto the cloth."""
    assert body.rest
    rest, up, end = body.rest.skeleton, body.standard.rotation[:, 1], role_moves(body, body.standard)
    hips = end[0, :3, :3]
    upright = affine(swing(hips @ body.rest.standard.rotation[:, 1], up) @ hips, np.zeros(3))
    start = np.broadcast_to(upright, end.shape)
    keys = [start, *(hovering(body.rest, moves) for moves in _between(rest, start, end, _HOVERS, _LAG)), end]

    def way(times: Array) -> Array:
        spans = np.minimum((times := times * (len(keys) - 1)).astype(int), len(keys) - 2)
        return np.concatenate([_between(rest, *ends, times[spans == k] - k) for k, ends in enumerate(pairwise(keys))])

    moves = way(times := _evenly(rest, way, _FEWEST))
    ankles = (_places(rest, moves)[:, [ROLES.index(leg[2]) for leg in LEGS]] @ up).min(1)
    soles = (body.rest.solid.vertices @ body.rest.standard.rotation[:, 1]).min()
    clearances = np.interp(
        times, [0, 1 - 1 / (len(keys) - 1)], [ankles[0] - soles, ankles[-1] - floor_height(body, body.standard)]
    )
    return Path(moves, ankles - clearances)


def path_between(before: Body, after: Body, space: Placement, fewest: int) -> Path:
    """From one frame of a motion to the next, at an even pace."""
    assert after.rest
    rest, start, end = after.rest.skeleton, role_moves(before, space), role_moves(after, space)
    travel = norm(_places(rest, end) - _places(rest, start)).max()
    times = np.linspace(0, 1, max(fewest, int(travel / STRIDE) + 1) + 1)
    floors = np.interp(times, [0, 1], [floor_height(before, space), floor_height(after, space)])
    return Path(_between(rest, start, end, times), floors)


def _stand_ins(rest: Skeleton) -> Array:
    """(R,) each role's own number, or if the rig lacks it, that of the last before it that the rig has."""
    return np.maximum.accumulate([k * (role in rest.roles) for k, role in enumerate(ROLES)])


def _joints(rest: Skeleton) -> list[int]:
    return [rest.roles[ROLES[k]] for k in _stand_ins(rest)]


def _places(rest: Skeleton, moves: Array) -> Array:
    return apply(moves[..., :3, :3], rest.joints[_joints(rest)]) + moves[..., :3, 3]


def _evenly(rest: Skeleton, way: Callable[[Array], Array], fewest: int) -> Array:
    """Times from 0 to 1, between which the fastest joint goes equally far."""
    times = np.linspace(0, 1, _SAMPLES)
    travel = np.cumsum([0, *norm(np.diff(_places(rest, way(times)), axis=0)).max(1) + 1e-9])
    return np.interp(np.linspace(0, travel[-1], max(fewest, int(travel[-1] / STRIDE) + 2)), travel, times)


def _between(rest: Skeleton, start: Array, end: Array, times: Array, lag: float = 0) -> Array:
    """(T, R, 4, 4) between two poses' moves. Each joint turns evenly on its parent, so no limb shrinks."""
    moves = np.zeros((len(times), *end.shape))
    chest = [role for role in ("Hips", *SPINE) if role in rest.roles][-1]
    for chain in CHAINS:
        parent = ROLES.index(chest) if chain in ARMS else 0 if chain in LEGS else None
        shares = np.interp(times, [lag, 1] if chain in ARMS else [0, 1 - lag], [0, 1])[:, None]
        for role in (role for role in chain if role in rest.roles):
            k, centre = ROLES.index(role), rest.at(role)
            first, last = (
                pose[k] if parent is None else np.linalg.solve(pose[parent], pose[k]) for pose in (start, end)
            )
            change = np.linalg.solve(first, last)
            turned = Rotation.from_rotvec(shares * Rotation.from_matrix(change[:3, :3]).as_rotvec()).as_matrix()
            shift = shares * (change[:3, :3] @ centre + change[:3, 3] - centre)
            local = first @ affine(turned, centre + shift - turned @ centre)
            moves[:, k], parent = local if parent is None else moves[:, parent] @ local, k
    return moves[:, _stand_ins(rest)]
