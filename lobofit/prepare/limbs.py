"""Mending a pose: limbs are turned out of the trunk and of each other, by the least that leaves room for cloth.

Gauss-Newton on a few joints' rotations, over points sampled on the skin. Lengths are metres on a body of human size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, apply, blend, cross, dot, norm, unit
from lobofit.mesh.topology import face_normals, scattered_points
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.roles import ARMS, LEGS, ROLES, TRUNK
from lobofit.model.space import Placement, affine, nearest_rotation
from lobofit.prepare.body import Body
from lobofit.prepare.floor import on_floor
from lobofit.rig.posing import further_posed, skin

_SAMPLES, _NEIGHBOURS = 8000, 12
_SPREAD = 0.025  # sideways from a sample, past which its plane says little
_RANGE, _NEAR = 0.12, 0.035  # the deepest that a limb is looked for, and the furthest beyond its room
_ROOM, _HAND_ROOM = 0.02, 0.035  # for the cloth on both; a hand must also clear loose cloth
_HOVER, _HOVER_ROUNDS = 0.06, 4  # more room for forearms and hands, on their way into a pose
# From each joint, within which skin may meet; cloth bridges those creases.
_CREASES = {"Arm": 0.13, "ForeArm": 0.1, "UpLeg": 0.17, "Leg": 0.08}
_CREASE_SLOPE = 0.35  # room gained for each metre beyond
_BENT = 1.0  # radians, short of which an elbow or knee presses nothing
_CONTACT, _YIELD = 60.0, 0.01  # a sample's cost for each square metre of depth, and the depth where it turns linear
_STIFFNESS = {"Spine": 12.0, "Arm": 1.0, "ForeArm": 1.0, "Hand": 0.5, "UpLeg": 4.0, "Leg": 2.0}  # each square radian
_SIDEWAYS = 20  # times that, for an elbow or knee off its hinge
_PLANTED, _SLIDING, _AIRBORNE = 2e4, 50.0, 0.1  # costs of moving an ankle up and along, fading at this height
_START, _STEP, _ROUNDS, _MOST = 0.4, 0.12, 14, 0.8  # radians: arms start so far out; a step's limit; a joint's
_GUIDED, _GUIDED_ROUNDS = 30, 3  # times the joints' stiffness, towards a guide; and the rounds that refine one


class _Pair(NamedTuple):
    """Some roles' skin, and that which it must keep out of."""

    own: tuple[str, ...]
    other: tuple[str, ...]
    creased: bool  # whether the two meet at the first's own joint


_CORE = (*TRUNK, *(arm[0] for arm in ARMS))
_LIMBS = (*(arm[1:] for arm in ARMS), *LEGS)
_PAIRS = (
    *(_Pair(limb, _CORE, True) for limb in _LIMBS),
    *(_Pair(limb, other, limb in LEGS) for limb, other in combinations(_LIMBS, 2)),
    *(_Pair(limb[1:], limb[:1], True) for limb in _LIMBS),
)


class Mended(NamedTuple):
    avatar: Avatar
    change: float  # degrees: the largest turn of a joint
    rotations: Array  # (J, 3) each joint's turn, as a rotation vector in its own axes


@dataclass(frozen=True, eq=False)
class _Skin:
    """Samples of an avatar at rest."""

    faces: Array  # (N, 3)
    barycentrics: Array  # (N, 3)
    weights: Array  # (N, len(ROLES))
    groups: dict[tuple[str, ...], Array]  # the samples of some roles
    room: dict[_Pair, Array]  # how far each of a pair's own samples should be from the other


class _Joints(NamedTuple):
    """Those that may turn, parents first."""

    roles: list[str]
    centres: Array  # (J, 3)
    moved: Array  # (len(ROLES), J) true where a role turns with a joint
    stiffness: Array  # (3 J, 3 J)
    relaxed: Array  # (J, 3) the rotation vectors that cost nothing


def clear_limbs(rest: Body, avatar: Avatar, guide: Array | None = None) -> Mended:
    """`avatar` is `rest` in some pose. It is also kept out of the floor.

    A `guide` is the `Mended.rotations` to stay near. Without one, a limb may leave by whichever side is nearer.
    """
    sampled, size = _sampled(rest), rest.avatar.skeleton.size
    skeleton, vertices = avatar.skeleton.moved(Placement(1 / size)), avatar.vertices / size
    floor = min(rest.avatar.skeleton.at(leg[2])[1] for leg in LEGS) / size
    joints = _joints(skeleton)
    axes = nearest_rotation(skeleton.transforms[[skeleton.roles[role] for role in joints.roles], :3, :3])
    if guide is None:
        rotations = _solve(sampled, vertices, skeleton, joints, floor, _arms_out(skeleton, joints), _ROUNDS)
    else:
        joints = joints._replace(stiffness=_GUIDED * joints.stiffness, relaxed=apply(axes, guide))
        rotations = _solve(sampled, vertices, skeleton, joints, floor, joints.relaxed, _GUIDED_ROUNDS)
    if rotations.any():
        moves = _moves(joints, rotations, skeleton)
        moves[:, :3, 3] *= size
        avatar = further_posed(rest.avatar, avatar, moves)
    avatar, pitch = on_floor(rest, avatar)
    return Mended(avatar, float(np.degrees(max(norm(rotations).max(), pitch))), apply(axes.mT, rotations))


def hovering(rest: Body, moves: Array) -> Array:
    """A pose's (len(ROLES), 4, 4) moves from the standard space at rest, with its forearms lifted well clear."""
    skeleton = replace(rest.skeleton, transforms=moves[rest.skeleton.owners()] @ rest.skeleton.transforms)
    sampled, joints = _sampled(rest), _joints(skeleton, lambda role: role.endswith("Arm"))
    forearms = sampled.weights[:, [any(role in arm[2:] for arm in ARMS) for role in ROLES]].sum(1)
    room = {
        pair: room + _HOVER * forearms[sampled.groups[pair.own]]
        for pair, room in sampled.room.items()
        if pair.own in _LIMBS[:2]
    }
    vertices = skin(rest.solid.vertices, rest.weights, moves)
    rotations = _solve(replace(sampled, room=room), vertices, skeleton, joints, 0, joints.relaxed, _HOVER_ROUNDS)
    return _moves(joints, rotations, skeleton) @ moves


@lru_cache(4)
def _sampled(rest: Body) -> _Skin:
    vertices, faces = rest.solid.vertices, rest.solid.faces[rest.solid.outside.faces]
    faces, barycentrics = scattered_points(vertices, faces, _SAMPLES)
    weights = rest.weights[faces].mean(1)
    points, normals = blend(vertices, faces, barycentrics), face_normals(vertices, faces)

    def share(roles: tuple[str, ...]) -> Array:
        return weights[:, [role in roles for role in ROLES]].sum(1)

    groups = {roles: np.flatnonzero(share(roles) > 0.5) for pair in _PAIRS for roles in pair[:2]}
    hands, room = share(tuple(role for arm in ARMS for role in arm[3:])), {}
    for pair in (pair for pair in _PAIRS if len(groups[pair.own]) and len(groups[pair.other]) > 1):
        own, root = groups[pair.own], pair.own[0]
        wanted = _ROOM + (_HAND_ROOM - _ROOM) * hands[own]
        if pair.creased:
            beyond = norm(points[own] - rest.skeleton.at(root)) - _CREASES[_unsided(root)]
            wanted = np.minimum(wanted, _CREASE_SLOPE * beyond)
        # No more is asked than the body has at rest, where heavy thighs touch.
        found = _contacts(points, normals, own, groups[pair.other], _HAND_ROOM)
        wanted[found.samples] = np.minimum(wanted[found.samples], found.heights)
        room[pair] = wanted
    return _Skin(faces, barycentrics, weights, groups, room)


def _unsided(role: str) -> str:
    return role.removeprefix("Left").removeprefix("Right")


class _Contacts(NamedTuple):
    samples: Array  # (K,) places within the limb
    others: Array  # (K,) the nearest sample of what each meets
    heights: Array  # (K,) above that skin
    normals: Array  # (K, 3)
    trust: Array  # (K,) fades to zero past that skin's edge


def _contacts(points: Array, normals: Array, own: Array, other: Array, room: float) -> _Contacts:
    """The other part's skin is a blend of its nearest samples' planes, so it does not jump from one to the next."""
    tree = cKDTree(points[other], balanced_tree=False)
    distances, nearest = tree.query(points[own], distance_upper_bound=_RANGE)
    samples = np.flatnonzero(nearest < len(other))
    above = dot(points[own[samples]] - points[other[nearest[samples]]], normals[other[nearest[samples]]])
    samples = samples[(above < 0) | (distances[samples] < room + _NEAR)]
    distances, near = tree.query(points[own[samples]], min(_NEIGHBOURS, len(other)))
    offsets, planes = points[own[samples], None] - points[other[near]], normals[other[near]]
    heights, weights = dot(offsets, planes), (distances[:, -1:] ** 2 - distances**2) ** 2 + 1e-30
    weights /= weights.sum(1, keepdims=True)
    sideways = dot(weights, distances**2 - heights**2)
    blended = unit(np.einsum("nk,nkd->nd", weights, planes))
    return _Contacts(samples, other[near[:, 0]], dot(weights, heights), blended, np.exp(-sideways / _SPREAD**2))


def _joints(skeleton: Skeleton, free: Callable[[str], bool] = bool) -> _Joints:
    limbs = [*((arm, k) for arm in ARMS for k in (1, 2, 3)), *((leg, k) for leg in LEGS for k in (0, 1))]
    below = {"Spine": (*TRUNK[1:], *ARMS[0], *ARMS[1])} if "Spine" in skeleton.roles else {}
    below |= {chain[k]: chain[k:] for chain, k in limbs}
    below = {role: roles for role, roles in below.items() if free(role)}
    hinges = {chain[k]: chain[k - 1 : k + 2] for chain, k in limbs if chain[k].endswith(("ForeArm", "tLeg"))}
    blocks = []
    for role in below:
        block = np.eye(3)
        if role in hinges:
            axis = np.cross(*unit(np.diff([skeleton.at(joint) for joint in hinges[role]], axis=0)))
            block = _SIDEWAYS * block - (_SIDEWAYS - 1) * np.outer(axis, axis) / (axis @ axis + 0.01)
        blocks.append(_STIFFNESS[_unsided(role)] * block)
    moved = np.array([[role in roles for roles in below.values()] for role in ROLES])
    centres = np.array([skeleton.at(role) for role in below])
    return _Joints(list(below), centres, moved, block_diag(*blocks), np.zeros_like(centres))


def _moves(joints: _Joints, rotations: Array, skeleton: Skeleton) -> Array:
    """(len(ROLES), 4, 4) from (J, 3) rotation vectors. Feet follow their ankles, and keep their slope."""
    moves, matrices = np.tile(np.eye(4), (len(ROLES), 1, 1)), Rotation.from_rotvec(rotations).as_matrix()
    for moved, rotation, centre in zip(joints.moved.T, matrices, joints.centres, strict=True):
        moves[moved] = moves[moved] @ affine(rotation, centre - rotation @ centre)
    for leg in LEGS:
        ankle, foot = skeleton.at(leg[2]), [ROLES.index(role) for role in leg[2:]]
        moves[foot] = affine(np.eye(3), (moves[foot[0]] @ [*ankle, 1])[:3] - ankle)
    return moves


def _solve(
    sampled: _Skin, vertices: Array, skeleton: Skeleton, joints: _Joints, floor: float, rotations: Array, rounds: int
) -> Array:
    """(J, 3) rotation vectors, from a first guess at them."""
    start, start_normals = blend(vertices, sampled.faces, sampled.barycentrics), face_normals(vertices, sampled.faces)
    ankles, feet = np.array([skeleton.at(leg[2]) for leg in LEGS]), [ROLES.index(leg[2]) for leg in LEGS]
    planted = (
        np.exp(-(((ankles[:, 1] - floor).clip(0) / _AIRBORNE) ** 2))[:, None] * [_SLIDING, _PLANTED, _SLIDING]
    ).ravel()
    following, own_roles = sampled.weights @ joints.moved, [ROLES.index(role) for role in joints.roles]
    rooms = {pair: room for pair, room in sampled.room.items() if not _is_straight(pair, skeleton)}
    for _ in range(rounds):
        moves = _moves(joints, rotations, skeleton)
        points, normals = (
            skin(start, sampled.weights, moves),
            unit(skin(start_normals, sampled.weights, moves * [1, 1, 1, 0])),
        )
        centres = apply(moves[own_roles, :3, :3], joints.centres) + moves[own_roles, :3, 3]
        slopes, depths, weights = [], [], []
        for (limb, other, _), room in rooms.items():
            found = _contacts(points, normals, sampled.groups[limb], sampled.groups[other], max(room.max(), _HAND_ROOM))
            ours = sampled.groups[limb][found.samples]
            torques = cross(points[ours, None] - centres, found.normals[:, None])
            slopes.append(
                (torques * (following[ours] - following[found.others])[..., None]).reshape(-1, rotations.size)
            )
            depths.append(room[found.samples] - found.heights)
            weights.append(found.trust * _CONTACT)
        shifts = moves[feet, :3, 3]
        levers = cross(np.eye(3)[:, None, None], (ankles + shifts)[:, None] - centres) * joints.moved[feet][..., None]
        carrying = levers.transpose(1, 3, 2, 0).reshape(6, -1)
        curvature = joints.stiffness + carrying.T @ (planted[:, None] * carrying)
        gradient = joints.stiffness @ (rotations - joints.relaxed).ravel() + carrying.T @ (planted * shifts.ravel())
        step = _step(curvature, gradient, np.vstack(slopes), np.concatenate(depths), np.concatenate(weights))
        rotations = _limited(rotations + _limited(step.reshape(-1, 3), _STEP), _MOST)
        if np.abs(step).max() < 1e-4:
            break
    return rotations * (np.abs(rotations).max() > 1e-4)


def _is_straight(pair: _Pair, skeleton: Skeleton) -> bool:
    if len(pair.other) > 1:
        return False
    upper, lower = unit(np.diff([skeleton.at(role) for role in (*pair.other, *pair.own[:2])], axis=0))
    return bool(upper @ lower > np.cos(_BENT))


def _arms_out(skeleton: Skeleton, joints: _Joints) -> Array:
    """Arms come in from outside, so that one deep in the trunk leaves by its own side."""
    rotations, across = np.zeros((len(joints.roles), 3)), unit(skeleton.at("LeftArm") - skeleton.at("RightArm"))
    for arm, outward in zip(ARMS, (across, -across), strict=True):
        reach = unit(skeleton.at(arm[2]) - skeleton.at(arm[1]))
        rotations[joints.roles.index(arm[1])] = _START * np.cross(reach, outward)
    return rotations


def _step(curvature: Array, gradient: Array, slopes: Array, depths: Array, weights: Array) -> Array:
    """The least of a quadratic plus each contact's Huber cost of max(depth - slope · step, 0), by reweighting."""
    step = np.zeros(len(gradient))
    for _ in range(_ROUNDS):
        left = depths - slopes @ step
        active = np.flatnonzero(left > 0)
        pulls = slopes[active].T * (weights[active] / np.maximum(left[active] / _YIELD, 1))
        step += (np.linalg.solve(curvature + pulls @ slopes[active], pulls @ depths[active] - gradient) - step) / 2
    return step


def _limited(rotations: Array, most: float) -> Array:
    return rotations * (most / np.maximum(norm(rotations), most))[:, None]
