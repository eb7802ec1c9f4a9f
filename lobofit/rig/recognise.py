"""Giving a skeleton's joints their roles.

In order of precedence, a role comes from the user's `bones`, the file's own map, the joints' names, or the skeleton's
shape. The trunk's roles then follow from where the limbs meet.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.constants.body import Recognition
from lobofit.errors import InputError
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import CHAINS, LOWER_LIMBS, REQUIRED, ROLES, SIDES, SPINE
from lobofit.rig.names import by_name, opposite
from lobofit.rig.shape import by_shape, chain_length, is_mirrored, limb_pairs, longest_chains

_REQUIRED_LIMBS = tuple(role for role in REQUIRED if role.startswith(SIDES))
_ADVICE = "Name it under `bones`, or run `lobofit check` on the file to see the mapping."


def recognise(
    skeleton: Skeleton,
    skinned: Array | None = None,
    vertices: Array | None = None,
    bones: Mapping[str, str] | None = None,
    facing: Array | None = None,
) -> Skeleton:
    """The skeleton with its roles filled in. Raises InputError if a required role is missing, or it is no biped.

    `skinned` is (J,), true for the joints that move the mesh. `bones` is the user's joint name for some roles.
    The mesh's (V, 3) `vertices`, or the (3,) direction that it is `facing`, help to tell left from right.
    """
    if not np.isfinite(skeleton.transforms).all():
        raise InputError("a joint's position is NaN or infinite. Mend the skeleton.")
    skinned = np.ones(len(skeleton.names), bool) if skinned is None else skinned
    user_roles = _user_roles(skeleton, bones or {})
    roles = _overridden(_overridden(by_name(skeleton, skinned), skeleton.roles), user_roles)
    if any(role not in roles for role in _REQUIRED_LIMBS):
        limbs = by_shape(skeleton, skinned, vertices, facing)
        if limbs:
            trunk = {role: joint for role, joint in roles.items() if not role.startswith(SIDES)}
            roles = _overridden(trunk | limbs, user_roles)
    _require_roles(skeleton, roles, _REQUIRED_LIMBS)
    roles = _overridden(_with_trunk(skeleton, roles, skinned), user_roles)
    _require_roles(skeleton, roles, REQUIRED)
    if any(role in user_roles for role in SPINE):
        roles = {role: joint for role, joint in roles.items() if role in user_roles or role not in SPINE}
    recognised = replace(skeleton, roles={role: roles[role] for role in ROLES if role in roles})
    _require_biped(recognised, allow_quadruped=bool(user_roles))
    if not any(role.startswith(SIDES) for role in user_roles) and is_mirrored(recognised, vertices, facing):
        return replace(skeleton, roles={role: roles[opposite(role)] for role in ROLES if opposite(role) in roles})
    return recognised


def limbs_moved(skeleton: Skeleton, skinned: Array) -> int:
    """How many of a biped's four limbs the (J,) `skinned` joints move, by their names or else by their shape."""
    roles = by_name(skeleton, skinned) | dict(skeleton.roles)
    moving = {ancestor for joint in np.flatnonzero(skinned) for ancestor in skeleton.lineage(int(joint))}
    named = [roles[limb[0]] in moving for limb in LOWER_LIMBS if limb[0] in roles]
    return sum(named) or 2 * min(len(limb_pairs(skeleton, skinned)), 2)


def _overridden(roles: Mapping[str, int], overrides: Mapping[str, int]) -> dict[str, int]:
    """Both maps merged. A joint that `overrides` uses loses any other role."""
    return {role: joint for role, joint in roles.items() if joint not in overrides.values()} | dict(overrides)


def _user_roles(skeleton: Skeleton, bones: Mapping[str, str]) -> dict[str, int]:
    for role, name in bones.items():
        if role not in ROLES:
            raise InputError(f"`bones` has {role!r}, which is not a role. The roles are: {', '.join(ROLES)}.")
        if name not in skeleton.names:
            raise InputError(f"`bones` gives {role} as {name!r}, but the joints are: {', '.join(skeleton.names)}.")
    return {role: skeleton.names.index(name) for role, name in bones.items()}


def _require_roles(skeleton: Skeleton, roles: Mapping[str, int], required: tuple[str, ...]) -> None:
    """Raise for the first missing role, and offer the children of the joint before it as candidates."""
    for role in required:
        if role in roles:
            continue
        chain = next(chain for chain in CHAINS if role in chain)
        ancestors = [roles[earlier] for earlier in chain[: chain.index(role)] if earlier in roles]
        hint = ""
        if ancestors:
            children = ", ".join(f'"{skeleton.names[j]}"' for j in np.flatnonzero(skeleton.parents == ancestors[-1]))
            hint = f' (children of "{skeleton.names[ancestors[-1]]}": {children or "none"})'
        raise InputError(f"no bone found for {role}{hint}. {_ADVICE}")


def _with_trunk(skeleton: Skeleton, roles: dict[str, int], skinned: Array) -> dict[str, int]:
    """The roles with the neck, hips and spine added or corrected, as far as they can be found from the limbs."""
    roles = dict(roles)
    joints = skeleton.joints
    crotch = joints[[roles["LeftUpLeg"], roles["RightUpLeg"]]].mean(0)
    up = joints[[roles["LeftArm"], roles["RightArm"]]].mean(0) - crotch
    height = norm(up)
    left_arm = skeleton.lineage(roles["LeftArm"])
    right_arm = skeleton.lineage(roles["RightArm"])
    chest = next((joint for joint in left_arm if joint in right_arm), None)
    if "Neck" not in roles and chest is not None:
        neck = _neck_chain(skeleton, skinned, roles, chest, up)
        if neck:  # a head that sits on the chest takes the neck's role
            roles = _overridden(roles, {"Neck": int(neck[0])})
            if "Head" not in roles and len(neck) > 1:
                roles["Head"] = neck[min(2, len(neck) - 1)]
    if "Neck" not in roles:
        return roles
    # Motion capture starts the neck at the chest's own position. The next joint towards the head is the real one.
    neck_at_chest = chest is not None and norm(joints[roles["Neck"]] - joints[chest]) < Recognition.COINCIDENT * height
    if neck_at_chest and "Head" in roles:
        from_head = skeleton.lineage(roles["Head"])
        if roles["Neck"] in from_head[2:]:
            roles["Neck"] = from_head[from_head.index(roles["Neck"]) - 1]
    below_neck = skeleton.lineage(roles["Neck"])[:0:-1]  # from the root upwards
    if below_neck and ("Hips" not in roles or norm(joints[roles["Hips"]] - crotch) > Recognition.HIPS_REACH * height):
        # The joint nearest to the crotch; of several in one place, a skinned one.
        distances = {joint: round(float(norm(joints[joint] - crotch) / height), 3) for joint in below_neck}
        roles["Hips"] = min(below_neck, key=lambda joint: (distances[joint], not skinned[joint]))
    if "Hips" not in roles:
        return roles
    return roles | _spine_roles(replace(skeleton, roles=roles))


def _neck_chain(skeleton: Skeleton, skinned: Array, roles: dict[str, int], chest: int, up: Array) -> list[int]:
    """The joints from the chest to the head, without the face's. Empty if there are none.

    If no name gives the head, they are the longest chain that leaves the chest upwards and is not an arm. It ends
    before it leaves the body's midline, or at a joint with children on both sides of that, such as eyes or ears.
    """
    arm_joints = skeleton.lineage(roles["LeftArm"]) + skeleton.lineage(roles["RightArm"])
    from_head = skeleton.lineage(roles["Head"]) if "Head" in roles else []
    if chest in from_head[1:]:
        return from_head[: from_head.index(chest)][::-1]
    joints = skeleton.joints
    longest = longest_chains(skeleton, skinned)
    chains = [longest[j] or [int(j)] for j in np.flatnonzero(skeleton.parents == chest) if j not in arm_joints]
    rising = [chain for chain in chains if dot(joints[chain[-1]] - joints[chest], up) > 0]
    neck = max(rising, key=lambda chain: chain_length(skeleton, [chest, *chain]), default=[])
    leftward = unit(joints[roles["LeftArm"]] - joints[roles["RightArm"]])
    for count, joint in enumerate(neck, 1):
        offsets = (joints - joints[joint]) @ leftward
        sides = np.sign(offsets) * (np.abs(offsets) > Recognition.MIDLINE * norm(up))
        if {-1, 1} <= set(sides[skeleton.parents == joint]) or sides[neck[count : count + 1]].any():
            return neck[:count]
    return neck


def _spine_roles(skeleton: Skeleton) -> dict[str, int]:
    """Up to three distinct joints between the hips and the neck: of more, the first, the middle and the last."""
    hips = skeleton.roles["Hips"]
    neck = skeleton.roles["Neck"]
    trunk = skeleton.at("Neck") - skeleton.at("Hips")
    spine = []
    lowest = Recognition.SPINE_GAP
    for joint in skeleton.lineage(neck)[:0:-1]:
        fraction = dot(skeleton.joints[joint] - skeleton.at("Hips"), trunk) / max(dot(trunk, trunk), 1e-30)
        if joint not in skeleton.lineage(hips) and lowest < fraction < 1 - Recognition.SPINE_GAP:
            spine.append(joint)
            lowest = fraction + Recognition.SPINE_GAP
    if len(spine) > len(SPINE):
        spine = [spine[0], spine[len(spine) // 2], spine[-1]]
    return dict(zip(SPINE, spine, strict=False))


def _require_biped(skeleton: Skeleton, allow_quadruped: bool) -> None:
    """Raise if the trunk gives no frame, or if it is horizontal and the arms reach the ground."""
    hip = skeleton.at("LeftUpLeg")
    trunk = skeleton.at("Neck") - skeleton.at("Hips")
    if not norm(np.cross(trunk, hip - skeleton.at("RightUpLeg"))) > Recognition.COINCIDENT * dot(trunk, trunk):
        raise InputError(f"its hips, legs and neck lie on one line, so the joints found are wrong. {_ADVICE}")

    def joints_from(role: str) -> Array:
        return skeleton.joints[[j for j in range(len(skeleton.names)) if skeleton.roles[role] in skeleton.lineage(j)]]

    arm = joints_from("LeftArm") - hip
    leg = joints_from("LeftUpLeg") - hip
    down = unit(leg[norm(leg).argmax()])
    horizontal = abs(dot(unit(skeleton.at("Neck") - hip), down)) < Recognition.LEVEL_COSINE
    if not allow_quadruped and horizontal and (arm @ down).max() > Recognition.FORELEG_REACH * (leg @ down).max():
        raise InputError("it stands on four legs, and only bipeds can be dressed. If it is one, name its `bones`.")
