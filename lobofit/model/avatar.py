"""A rigged body."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.errors import InputError
from lobofit.model.roles import CHAINS, HUMAN_TRUNK, ROLES
from lobofit.model.space import Placement, affine, along_segments, frame


@dataclass(frozen=True, eq=False)
class Skeleton:
    names: tuple[str, ...]
    parents: Array  # (J,), -1 for a root
    transforms: Array  # (J, 4, 4) each joint's place in the world
    roles: Mapping[str, int] = field(default_factory=dict)  # which joint is Hips, LeftArm and so on
    rest_size: float | None = None  # of a posed skeleton, whose bent spine would read as a smaller one

    @property
    def joints(self) -> Array:
        return self.transforms[:, :3, 3]

    def at(self, role: str) -> Array:
        return self.joints[self.roles[role]]

    def lineage(self, joint: int) -> list[int]:
        """A joint, its parent, and so on to the root."""
        line = [joint]
        while self.parents[line[-1]] >= 0:
            line.append(int(self.parents[line[-1]]))
        return line

    def moved(self, by: Placement) -> "Skeleton":
        transforms = affine(by.rotation @ self.transforms[:, :3, :3], by(self.joints))
        return replace(self, transforms=transforms, rest_size=self.rest_size and self.rest_size * by.scale)

    @property
    def size(self) -> float:
        """How many times a human's size this is. The trunk tells: ears and long legs distort height."""
        return self.rest_size or float(norm(self.at("Neck") - self.at("Hips"))) / HUMAN_TRUNK

    def standard(self) -> Placement:
        """Into the solvers' space: a human's size, hips at the origin, neck along Y, left along X."""
        x, y, z = frame(self.at("Neck") - self.at("Hips"), self.at("LeftUpLeg") - self.at("RightUpLeg")).T
        return Placement(self.size, np.column_stack([x, z, -y]), self.at("Hips")).inverse()

    def owners(self) -> Array:
        """(J,) the index in ROLES that each joint moves with. Fingers and twist bones go to their limb."""
        role_of = {joint: ROLES.index(role) for role, joint in self.roles.items()}
        chains = [[role for role in chain if role in self.roles] for chain in CHAINS]
        heads, tails = zip(*(pair for chain in chains for pair in pairwise(chain)), strict=True)
        ends = (np.array([self.at(role) for role in roles]) for roles in (heads, tails))
        nearest = along_segments(self.joints, *ends)[1].argmin(1)
        return np.array(
            [
                next((role_of[j] for j in self.lineage(joint) if j in role_of), ROLES.index(heads[nearest[joint]]))
                for joint in range(len(self.names))
            ]
        )


@dataclass(frozen=True, eq=False)
class Avatar:
    """A skinned body, in metres with Y up. `placement` leads back to its file's units and axes."""

    vertices: Array  # (V, 3)
    faces: Array  # (F, 3)
    skeleton: Skeleton
    weights: sparse.csr_array  # (V, J), rows summing to one
    name: str = "avatar"
    placement: Placement = field(default_factory=Placement)
    notes: tuple[str, ...] = ()

    def role_weights(self) -> Array:
        """(V, len(ROLES))."""
        return self.weights @ np.eye(len(ROLES), dtype=np.float32)[self.skeleton.owners()]


def parents_first(parents: Array) -> tuple[Array, int]:
    """An order of the joints in which each follows its parent, and the depth of the tree."""
    depths, above = np.zeros(len(parents), int), parents.copy()
    while (above >= 0).any():
        depths += above >= 0
        above = np.where(above >= 0, parents[above], -1)
        if depths.max() > len(parents):
            raise InputError("a joint is its own ancestor. Mend the skeleton's hierarchy.")
    return np.argsort(depths, kind="stable"), int(depths.max(initial=0))


def to_world(local: Array, parents: Array) -> Array:
    """(J, 4, 4) world transforms from those relative to each joint's parent."""
    world = local.copy()
    for joint in parents_first(parents)[0]:
        if parents[joint] >= 0:
            world[joint] = world[parents[joint]] @ local[joint]
    return world
