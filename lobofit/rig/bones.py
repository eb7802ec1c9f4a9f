"""The bones that two skeletons share, and a frame on each."""

from dataclasses import dataclass

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ARMS, CHAINS, LEGS, SIDES, SPINE, TRUNK
from lobofit.model.space import frame, swing

_RIGGED_BOW = 0.15  # of the trunk's length. A spine further than this from straight is bent by a pose.


@dataclass(frozen=True, eq=False)
class Bones:
    """Parents come before their children. A bone has the name of the joint at its head."""

    names: tuple[str, ...]
    parents: tuple[int, ...]
    heads: Array  # (B, 3)
    tails: Array  # (B, 3)

    @property
    def axes(self) -> Array:
        return unit(self.tails - self.heads)

    @property
    def lengths(self) -> Array:
        return norm(self.tails - self.heads)

    def head(self, name: str) -> Array:
        return self.heads[self.names.index(name)]

    def folding(self) -> Array:
        """(len(ROLES), B): hands each role's skin weight to the bone that carries it."""
        carriers = []
        for chain in CHAINS:
            carrier = next(role for role in chain if role in self.names)
            for role in chain:
                carrier = role if role in self.names else carrier
                missing_collar = role.endswith("Shoulder") and role not in self.names
                carriers.append(
                    self.parents[self.names.index(role.replace("Shoulder", "Rib"))]
                    if missing_collar
                    else self.names.index(carrier)
                )
        return np.eye(len(self.names))[carriers]


def shared_bones(source: Skeleton, target: Skeleton, neutral: bool = False) -> tuple[Bones, Bones]:
    """Like bones on both, with the rib and crotch bones that join the limbs to the trunk.

    Where the spine's joints and the collar bones' heads sit is a rigger's choice, and would tilt a hem or pinch a
    neckline. `neutral` straightens the spines and spaces them alike, and starts the collar bones at the neck.
    """
    first, second = ({role: skeleton.at(role) for role in skeleton.roles} for skeleton in (source, target))
    if neutral:
        first, second = _neutral(first), _neutral(second)
    if neutral or any((role in first) != (role in second) for role in SPINE):
        second = {role: at for role, at in second.items() if role not in SPINE} | _matching_spine(first, second)
    trunk, *limbs = ([role for role in chain if role in first and role in second] for chain in CHAINS)
    chest = trunk[trunk.index("Neck") - 1]
    bones = [(head, head, tail, parent) for parent, head, tail in zip([None, *trunk], trunk, trunk[1:], strict=False)]
    for limb, name, root in zip(limbs, ["Rib", "Rib", "Crotch", "Crotch"], [chest, chest, "Hips", "Hips"], strict=True):
        link = next(side for side in SIDES if limb[0].startswith(side)) + name
        bones.append((link, root, limb[0], root))
        bones += [(head, head, tail, up) for up, head, tail in zip([link, *limb], limb, limb[1:], strict=False)]
    names, heads, tails, ups = zip(*bones, strict=True)
    parents = tuple(-1 if up is None else names.index(up) for up in ups)

    def placed(joints: dict[str, Array]) -> Bones:
        start, end = (np.array([joints[role] for role in roles]) for roles in (heads, tails))
        # Rigs do put two joints in one place, and a frame needs a direction.
        stub = 1e-3 * (joints["Neck"] - joints["Hips"])
        return Bones(names, parents, start, np.where(norm(end - start)[:, None] < norm(stub), start + stub, end))

    return placed(first), placed(second)


def _neutral(joints: dict[str, Array]) -> dict[str, Array]:
    hips, trunk = joints["Hips"], joints["Neck"] - joints["Hips"]
    found = joints | {arm[0]: joints["Neck"] for arm in ARMS}
    for role in (role for role in SPINE if role in joints):
        bow = joints[role] - hips - dot(joints[role] - hips, unit(trunk)) * unit(trunk)
        found[role] = joints[role] - bow * np.exp(-dot(bow, bow) / (_RIGGED_BOW * norm(trunk)) ** 2)
    return found


def _matching_spine(model: dict[str, Array], joints: dict[str, Array]) -> dict[str, Array]:
    """Points on one spine, as far along it as the model's joints are along theirs."""

    def line(rig: dict[str, Array]) -> tuple[Array, Array]:
        points = np.array([rig[role] for role in ("Hips", *SPINE, "Neck") if role in rig])
        lengths = np.cumsum([0, *norm(np.diff(points, axis=0))])
        return points, lengths / lengths[-1]

    points, fractions = line(joints)
    matched = np.column_stack([np.interp(line(model)[1][1:-1], fractions, column) for column in points.T])
    return dict(zip([role for role in SPINE if role in model], matched, strict=True))


def frames(bones: Bones) -> Array:
    """(B, 3, 3) the paper's frames, as columns x, y, z: z along the bone, and x handed down from the parent."""
    axes, found = bones.axes, list[Array]()
    across = axes[bones.names.index("RightCrotch")]
    if abs(dot(across, axes[0])) > 0.95:
        across = bones.head("RightUpLeg") - bones.head("LeftUpLeg")
    for axis, parent in zip(axes, bones.parents, strict=True):
        x = across if parent < 0 else found[parent][:, 0]
        # The paper falls back only within a millionth. But anywhere near its parent's x, a bone's frame spins.
        if parent >= 0 and norm(np.cross(x, axis)) < 0.35:
            x = swing(axes[parent], axis) @ x
        found.append(frame(axis, x))
    return np.array(found)


def rotations(source: Bones, target: Bones) -> Array:
    """(B, 3, 3) the rotation of each bone from source to target, with no twist but the trunk's.

    The paper's frames can spin where a bone lies near its parent's x, as arms do. Here each bone takes its
    parent's rotation and the smallest swing, and the hip and shoulder lines say how the trunk is twisted.
    """
    trunk = [b for b, name in enumerate(source.names) if name in TRUNK[:4]]

    def trunk_frames(bones: Bones) -> Array:
        hips, chest = (unit(bones.head(left[k]) - bones.head(right[k])) for (left, right), k in [(LEGS, 0), (ARMS, 1)])
        height = np.linspace(0, 1, len(trunk))[:, None] if len(trunk) > 1 else 0.5
        return frame(bones.axes[trunk], (1 - height) * hips + height * chest)

    found = list(trunk_frames(target) @ trunk_frames(source).transpose(0, 2, 1))
    for b in range(len(trunk), len(source.names)):
        parent = source.parents[b]
        if source.names[parent].endswith(("Rib", "Crotch", "Shoulder")):  # too short to say how a limb turns
            parent = next(p for p in (source.parents[parent], source.parents[source.parents[parent]]) if p in trunk)
        found.append(swing(found[parent] @ source.axes[b], target.axes[b]) @ found[parent])
    return np.array(found)


def parts() -> Array:
    """(len(ROLES), 6): sums weights by trunk, the two arms, the two legs and head."""
    part = [
        5 if role.startswith("Head") else 0 if role.endswith("Shoulder") else k
        for k, chain in enumerate(CHAINS)
        for role in chain
    ]
    return np.eye(6)[part]
