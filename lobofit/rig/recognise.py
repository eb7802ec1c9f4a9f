"""Which joint is which: the user's map first, then the file's own, then names, then shape."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.errors import InputError
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ARM, CHAINS, LEG, REQUIRED, ROLES, SIDES, SPINE
from lobofit.rig.names import by_name
from lobofit.rig.shape import by_shape, is_mirrored, length, longest_chains

_WAY_OUT = "Name it under `bones`, or run `lobofit check` on the file to see the mapping."


def recognise(
    skeleton: Skeleton,
    skinned: Array | None = None,
    vertices: Array | None = None,
    bones: Mapping[str, str] | None = None,
    facing: Array | None = None,
) -> Skeleton:
    """The skeleton with its roles. `skinned` marks the joints that move the mesh."""
    if not np.isfinite(skeleton.transforms).all():
        raise InputError("a joint's position is NaN or infinite. Mend the skeleton.")
    skinned = np.ones(len(skeleton.names), bool) if skinned is None else skinned
    chosen = _chosen(skeleton, bones or {})
    roles = _overridden(_overridden(by_name(skeleton, skinned), skeleton.roles), chosen)
    if any(role not in roles for role in REQUIRED[2:]) and (limbs := by_shape(skeleton, skinned, vertices, facing)):
        roles = _overridden({role: j for role, j in roles.items() if not role.startswith(SIDES)} | limbs, chosen)
    _require(skeleton, roles, REQUIRED[2:])
    roles = _overridden(_with_trunk(skeleton, roles, skinned), chosen)
    _require(skeleton, roles, REQUIRED)
    if any(role in chosen for role in SPINE):
        roles = {role: joint for role, joint in roles.items() if role in chosen or role not in SPINE}
    found = replace(skeleton, roles={role: roles[role] for role in ROLES if role in roles})
    _require_biped(found, trusted=bool(chosen))
    if not any(role.startswith(SIDES) for role in chosen) and is_mirrored(found, vertices, facing):
        other = {a + role: b + role for a, b in (SIDES, SIDES[::-1]) for role in (*ARM, *LEG)}
        roles = {other.get(role, role): joint for role, joint in roles.items()}
        found = replace(skeleton, roles={role: roles[role] for role in ROLES if role in roles})
    return found


def _overridden(roles: Mapping[str, int], by: Mapping[str, int]) -> dict[str, int]:
    return {role: joint for role, joint in roles.items() if joint not in by.values()} | dict(by)


def _chosen(skeleton: Skeleton, bones: Mapping[str, str]) -> dict[str, int]:
    for role, name in bones.items():
        if role not in ROLES:
            raise InputError(f"`bones` has {role!r}, which is not a role. The roles are: {', '.join(ROLES)}.")
        if name not in skeleton.names:
            raise InputError(f"`bones` gives {role} as {name!r}, but the joints are: {', '.join(skeleton.names)}.")
    return {role: skeleton.names.index(name) for role, name in bones.items()}


def _require(skeleton: Skeleton, roles: Mapping[str, int], required: tuple[str, ...]) -> None:
    for role in (role for role in required if role not in roles):
        chain = next(chain for chain in CHAINS if role in chain)
        above = [roles[earlier] for earlier in chain[: chain.index(role)] if earlier in roles]
        hint = ""
        if above:
            children = ", ".join(f'"{skeleton.names[j]}"' for j in np.flatnonzero(skeleton.parents == above[-1]))
            hint = f' (children of "{skeleton.names[above[-1]]}": {children or "none"})'
        raise InputError(f"no bone found for {role}{hint}. {_WAY_OUT}")


def _with_trunk(skeleton: Skeleton, roles: dict[str, int], skinned: Array) -> dict[str, int]:
    """Hips, spine and neck, from where the limbs meet."""
    roles, joints = dict(roles), skeleton.joints
    left, right = (skeleton.lineage(roles[side + "Arm"]) for side in SIDES)
    crotch, shoulders = (joints[[roles[side + role] for side in SIDES]].mean(0) for role in ("UpLeg", "Arm"))
    height = norm(shoulders - crotch)
    chest = next((joint for joint in left if joint in right), None)
    if "Neck" not in roles and chest is not None:
        chains = longest_chains(skeleton, skinned)
        necks = [chains[j] or [int(j)] for j in np.flatnonzero(skeleton.parents == chest) if j not in left + right]
        if necks := [chain for chain in necks if dot(joints[chain[-1]] - joints[chest], shoulders - crotch) > 0]:
            neck = max(necks, key=lambda chain: length(skeleton, [chest, *chain]))
            roles = _overridden(roles, {"Neck": int(neck[0])})
            if "Head" not in roles and len(neck) > 1:
                roles["Head"] = neck[min(2, len(neck) - 1)]
    if "Neck" not in roles:
        return roles
    if chest is not None and "Head" in roles and norm(joints[roles["Neck"]] - joints[chest]) < 1e-3 * height:
        above = skeleton.lineage(roles["Head"])  # motion capture starts the neck at the chest's own joint
        if roles["Neck"] in above[2:]:
            roles["Neck"] = above[above.index(roles["Neck"]) - 1]
    line = skeleton.lineage(roles["Neck"])[:0:-1]
    if line and ("Hips" not in roles or norm(joints[roles["Hips"]] - crotch) > 0.6 * height):
        roles["Hips"] = min(
            line, key=lambda joint: (round(float(norm(joints[joint] - crotch) / height), 3), not skinned[joint])
        )
    if "Hips" not in roles:
        return roles
    hips, neck_at = joints[roles["Hips"]], joints[roles["Neck"]]
    spine, reached = list[int](), 0.03
    for joint in (joint for joint in line if joint not in skeleton.lineage(roles["Hips"])):
        fraction = dot(joints[joint] - hips, neck_at - hips) / max(dot(neck_at - hips, neck_at - hips), 1e-30)
        if reached < fraction < 0.97:
            spine, reached = [*spine, joint], fraction + 0.03
    spine = spine if len(spine) <= 3 else [spine[0], spine[len(spine) // 2], spine[-1]]
    return roles | dict(zip(SPINE, spine, strict=False))


def _require_biped(skeleton: Skeleton, trusted: bool) -> None:
    at = skeleton.at
    trunk, across = at("Neck") - at("Hips"), at("LeftUpLeg") - at("RightUpLeg")
    if not norm(np.cross(trunk, across)) > 1e-3 * dot(trunk, trunk):
        raise InputError(f"its hips, legs and neck lie on one line, so the joints found are wrong. {_WAY_OUT}")
    arm, leg = (
        skeleton.joints[[j for j in range(len(skeleton.names)) if skeleton.roles[root] in skeleton.lineage(j)]]
        for root in ("LeftArm", "LeftUpLeg")
    )
    arm, leg = arm - at("LeftUpLeg"), leg - at("LeftUpLeg")
    down = unit(leg[norm(leg).argmax()])
    level = abs(dot(unit(at("Neck") - at("LeftUpLeg")), down)) < 0.65
    if not trusted and level and (arm @ down).max() > 0.7 * (leg @ down).max():
        raise InputError("it stands on four legs, and only bipeds can be dressed. If it is one, name its `bones`.")
