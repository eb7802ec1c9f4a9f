"""Motion, and posing any avatar by it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lobofit.arrays import Array, apply, norm
from lobofit.geometry.space import Placement, affine, nearest_rotation, swing
from lobofit.rig.avatar import Avatar, Skeleton
from lobofit.rig.roles import ARMS, LEGS, ROLES, SPINE, TRUNK


@dataclass(frozen=True)
class Clip:
    at: Callable[[float], Array]  # seconds from its start -> (J, 4, 4) world transforms
    duration: float
    fps: float  # of its keys


def key_rate(times: Array) -> float:
    """Keys a second. Files round their times, so a rate within 0.05% of a whole one is that one."""
    steps = np.diff(times)
    rate = 1 / steps[steps <= 1.01 * np.median(steps)].mean() if len(steps) and np.median(steps) > 0 else 30.0
    return float(round(rate) if abs(rate - round(rate)) < 5e-4 * rate else rate)


def baked(frames: int, fps: float, frame: Callable[[int], Array]) -> Clip:
    """A clip from whole frames, blended in between."""

    def at(seconds: float) -> Array:
        position = float(np.clip(round(seconds * fps, 4), 0, frames - 1))
        share, before = position % 1, frame(int(position))
        return before + share * (frame(int(position) + 1) - before) if share else before

    return Clip(at, (frames - 1) / fps, fps)


@dataclass(frozen=True, eq=False)
class Motion:
    rest: Skeleton  # in metres, with Y up
    clip: Clip  # in the file's own coordinates
    from_file: Placement
    fps: float

    def __len__(self) -> int:
        return int(self.clip.duration * self.fps + 1e-2) + 1

    def at(self, frame: float) -> Skeleton:
        return replace(self.rest, transforms=self.clip.at(frame / self.fps)).moved(self.from_file)

    @cached_property
    def floor(self) -> float:
        """The ankles' lowest height."""
        frames = np.unique(np.linspace(0, len(self) - 1, 60).round())
        return min(_lowest(self.at(frame)) for frame in frames)


def _lowest(skeleton: Skeleton) -> float:
    return min(skeleton.at(leg[2])[1] for leg in LEGS)


def _crotch(skeleton: Skeleton) -> Array:
    return (skeleton.at("LeftUpLeg") + skeleton.at("RightUpLeg")) / 2


def _leg_length(skeleton: Skeleton) -> float:
    return float(norm(np.diff([skeleton.at(role) for role in LEGS[0][:3]], axis=0)).sum())


def skin(points: Array, weights: Array, moves: Array) -> Array:
    """Linear blend skinning by (J, 4, 4) moves."""
    blended = (weights @ moves.reshape(-1, 16)).reshape(-1, 4, 4)
    return apply(blended[:, :3, :3], points) + blended[:, :3, 3]


def posed(avatar: Avatar, skeleton: Skeleton) -> Avatar:
    """The avatar with its own joints moved."""
    moves = skeleton.transforms @ np.linalg.pinv(avatar.skeleton.transforms)
    moved = replace(avatar.skeleton, transforms=skeleton.transforms, rest_size=avatar.skeleton.size)
    return replace(avatar, vertices=skin(avatar.vertices, avatar.weights, moves), skeleton=moved)


def retarget(skeleton: Skeleton, motion: Motion, frame: float) -> Skeleton:
    """Another rig's pose on this one. Its travel and height scale with the legs, so the feet stay near the floor."""
    now, scale = motion.at(frame), _leg_length(skeleton) / _leg_length(motion.rest)
    upright = motion.rest.standard().rotation.T @ skeleton.standard().rotation
    copied = _copy_pose(skeleton, motion.rest, now, upright)
    # Planting the lower foot in each frame would jolt the body at every change of foot.
    old, new = _crotch(motion.rest), _crotch(skeleton)
    old[1], new[1] = motion.floor, _lowest(skeleton)
    return copied.moved(Placement(shift=new + scale * (_crotch(now) - old) - _crotch(copied)))


def match_pose(avatar: Avatar, model: Skeleton) -> Avatar:
    """The avatar with its limbs pointing as the model's do. Its trunk stays where it is."""
    model = model.moved(Placement(rotation=avatar.skeleton.standard().rotation.T @ model.standard().rotation))
    return posed(avatar, _copy_pose(avatar.skeleton, model, model, np.eye(3)))


def _copy_pose(skeleton: Skeleton, rest: Skeleton, now: Skeleton, upright: Array) -> Skeleton:
    """First swing the limbs into the other rig's rest pose, then turn each bone as that rig's turned."""
    turned = nearest_rotation(now.transforms[:, :3, :3] @ np.linalg.pinv(rest.transforms[:, :3, :3]))
    trunk = [role for role in TRUNK if role in skeleton.roles]
    own, other = ([role for role in ("Hips", *SPINE) if role in rig.roles] for rig in (skeleton, rest))
    # Spines of different lengths meet at the hips and at the chest.
    drivers = {role: other[round(k * (len(other) - 1) / max(len(own) - 1, 1))] for k, role in enumerate(own)}
    turns, aligned, places = {"": upright}, {"": upright}, {}
    for chain, parent in [(trunk, ""), *((arm, own[-1]) for arm in ARMS), *((leg, "Hips") for leg in LEGS)]:
        present = [role for role in chain if role in skeleton.roles]
        for role, child in zip(present, [*present[1:], ""], strict=True):
            aligned[role] = aligned[parent]
            if role.endswith(("Arm", "Leg")):
                bone, model = (rig.at(child) - rig.at(role) for rig in (skeleton, rest))
                aligned[role] = swing(aligned[parent] @ bone, model) @ aligned[parent]
            driver = drivers.get(role, role)
            follows = driver not in rest.roles or role.endswith("Finger")
            turns[role] = turns[parent] if follows else turned[rest.roles[driver]] @ aligned[role]
            places[role] = skeleton.at(role)
            if parent:
                places[role] = places[parent] + turns[parent] @ (skeleton.at(role) - skeleton.at(parent))
            parent = role
    moves = {role: affine(turns[role], places[role] - turns[role] @ skeleton.at(role)) for role in places}
    transforms = np.array([moves[ROLES[owner]] for owner in skeleton.owners()]) @ skeleton.transforms
    return replace(skeleton, transforms=transforms)
