"""A rigged body: its skeleton, mesh and skin weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.constants.body import Recognition
from lobofit.errors import InputError
from lobofit.model.roles import ARMS, CHAINS, HUMAN_TRUNK, LEGS, ROLES, SPINE
from lobofit.model.space import Placement, affine, along_segments, frame


@dataclass(frozen=True, eq=False)
class Skeleton:
    """A hierarchy of J joints in one pose."""

    names: tuple[str, ...]
    parents: Array  # (J,) index of each joint's parent, or -1 for a root
    transforms: Array  # (J, 4, 4) joint-to-world transforms
    roles: Mapping[str, int] = field(default_factory=dict)  # joint index of Hips, LeftArm and the rest of ROLES
    rest_size: float | None = None  # `size` in the rest pose. Set when posed, as a bent spine would measure shorter.

    @property
    def joints(self) -> Array:
        """(J, 3) world positions."""
        return self.transforms[:, :3, 3]

    def at(self, role: str) -> Array:
        """(3,) world position of the joint that has this role.

        MikuMikuDance's body forks at the waist, into the spine and a pelvis that hangs from there. The hips are then
        lower than their joint, where other rigs have them.
        """
        joint = self.joints[self.roles[role]]
        if role != "Hips" or "Neck" not in self.roles or self.roles[role] in self.lineage(self.roles["Neck"]):
            return joint
        crotch = (self.at("LeftUpLeg") + self.at("RightUpLeg")) / 2
        is_at_waist = norm(joint - crotch) > Recognition.WAIST * norm(self.at("LeftLeg") - self.at("LeftUpLeg"))
        return crotch + Recognition.HIPS_HEIGHT * (joint - crotch) if is_at_waist else joint

    def lineage(self, joint: int) -> list[int]:
        """The joint and its ancestors, ending with the root."""
        path = [joint]
        while self.parents[path[-1]] >= 0:
            path.append(int(self.parents[path[-1]]))
        return path

    def moved(self, by: Placement) -> "Skeleton":
        """The skeleton under a similarity transform. The scale applies to the joints' positions, not to their axes."""
        transforms = affine(by.rotation @ self.transforms[:, :3, :3], by(self.joints))
        return replace(self, transforms=transforms, rest_size=self.rest_size and self.rest_size * by.scale)

    @property
    def size(self) -> float:
        """Scale relative to a human, by the length of the trunk. Height would be distorted by ears or long legs."""
        return self.rest_size or float(norm(self.at("Neck") - self.at("Hips"))) / HUMAN_TRUNK

    def standard(self) -> Placement:
        """The transform from the world to standard space, in which the solvers work.

        There the body has a human's size, its hips are at the origin, its neck is along +Y and its left along +X.
        """
        left, back, up = frame(self.at("Neck") - self.at("Hips"), self.at("LeftUpLeg") - self.at("RightUpLeg")).T
        return Placement(self.size, np.column_stack([left, up, -back]), self.at("Hips")).inverse()

    def owners(self) -> Array:
        """(J,) index in ROLES of the body part that each joint moves with.

        A joint without a role, such as a finger, takes that of its nearest ancestor that has one, or is a twist bone.
        If there is none, it takes the role at the head of the nearest bone.
        """
        role_of = {joint: ROLES.index(role) for role, joint in self.roles.items()}
        bones = [bone for chain in CHAINS for bone in pairwise(role for role in chain if role in self.roles)]
        heads, tails = zip(*bones, strict=True)
        head_positions = np.array([self.at(role) for role in heads])
        tail_positions = np.array([self.at(role) for role in tails])
        _, distances = along_segments(self.joints, head_positions, tail_positions)
        role_of |= self._limb_copies()
        owners = []
        for joint, nearest_bone in enumerate(distances.argmin(1)):
            inherited = (role_of[ancestor] for ancestor in self.lineage(joint) if ancestor in role_of)
            owners.append(next(inherited, ROLES.index(heads[nearest_bone])))
        return np.array(owners)

    def _limb_copies(self) -> dict[int, int]:
        """The index in ROLES of each joint that doubles a limb's bone from a side chain, whatever its parent.

        Such a joint lies along one of a limb's bones. Or it lies on one of the limb's joints, and has a child along
        that bone, a parent that is a copy, or a twist bone's name. 3ds Max and MikuMikuDance put the skin on these.
        """
        in_chains = {ancestor for joint in self.roles.values() for ancestor in self.lineage(joint)}
        role_of = {joint: role for role, joint in self.roles.items()}
        copies: dict[int, int] = {}
        for limb in (*ARMS, *LEGS):
            roles = [role for role in limb if role in self.roles and not role.endswith("Shoulder")]
            if len(roles) < Recognition.LIMB_JOINTS:
                continue
            points = np.array([self.at(role) for role in roles])
            tolerances = Recognition.ON_BONE * norm(np.diff(points, axis=0))
            on_bone = along_segments(self.joints, points[:-1], points[1:])[1] < tolerances
            on_joint = norm(self.joints[:, None] - points) < tolerances[0]
            for joint in sorted(set(np.flatnonzero(on_bone.any(1)).tolist()) - in_chains, key=self._depth):
                inherited = next((role_of[above] for above in self.lineage(joint) if above in role_of), "Hips")
                if inherited not in ("Hips", *SPINE, *limb):
                    continue
                if not on_joint[joint].any():
                    copies[joint] = ROLES.index(roles[on_bone[joint].argmax()])
                    continue
                place = int(on_joint[joint].argmax())
                leads_on = (on_bone[:, place : place + 1].any(1) & ~on_joint[:, place])[self.parents == joint].any()
                if leads_on or self.parents[joint] in copies or "twist" in self.names[joint].lower():
                    copies[joint] = ROLES.index(roles[place])
        return copies

    def _depth(self, joint: int) -> int:
        return len(self.lineage(joint))


class Collider(NamedTuple):
    """A solid object that stands still, in metres with Y up."""

    vertices: Array  # (K, 3)
    faces: Array  # (G, 3) facing outwards


@dataclass(frozen=True, eq=False)
class Avatar:
    """A skinned body, in metres with Y up."""

    vertices: Array  # (V, 3)
    faces: Array  # (F, 3)
    skeleton: Skeleton
    weights: sparse.csr_array  # (V, J) skin weights. Each row sums to one.
    name: str = "avatar"  # the path of its file, if it was loaded from one
    placement: Placement = field(default_factory=Placement)  # from metres with Y up to its file's units and axes
    notes: tuple[str, ...] = ()  # messages for the user about how it was read
    kept: Array | None = None  # (V,) each vertex's index in its file, if it was loaded from one
    unmended: bool = False  # for a pose: it is as it was animated, and may pass through itself
    floor: float | None = None  # for a pose: the ground's height, where that is not the soles' at rest
    colliders: tuple[Collider, ...] = ()  # what the cloth of its poses also rests on

    def moved(self, by: Placement) -> "Avatar":
        """The avatar under a similarity transform that keeps Y up. Its `placement` stays as it is."""
        floor = None if self.floor is None else by.scale * self.floor + float(by.shift[1])
        return replace(self, vertices=by(self.vertices), skeleton=self.skeleton.moved(by), floor=floor)

    def role_weights(self) -> Array:
        """(V, len(ROLES)) skin weights, summed over the joints of each body part."""
        return self.weights @ np.eye(len(ROLES), dtype=np.float32)[self.skeleton.owners()]


def parents_first(parents: Array) -> tuple[Array, int]:
    """A (J,) topological order of the joints, in which each follows its parent, and the depth of the hierarchy."""
    depths = np.zeros(len(parents), int)
    ancestors = parents
    while (ancestors >= 0).any():
        depths += ancestors >= 0
        ancestors = np.where(ancestors >= 0, parents[ancestors], -1)
        if depths.max() > len(parents):
            raise InputError("a joint is its own ancestor. Mend the skeleton's hierarchy.")
    return np.argsort(depths, kind="stable"), int(depths.max(initial=0))


def to_world(local: Array, parents: Array) -> Array:
    """Forward kinematics: (J, 4, 4) world transforms from (J, 4, 4) transforms relative to each joint's parent."""
    world = local.copy()
    order, _ = parents_first(parents)
    for joint in order:
        if parents[joint] >= 0:
            world[joint] = world[parents[joint]] @ local[joint]
    return world
