"""Finding a biped's joints by their names."""

import re

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import SIDES

# For each role, best first. The order of the roles settles "shoulder" and "foot", which rigs use in two senses.
_LIMB_WORDS = {
    "ForeArm": "forearm forearmbend lowerarm lowarm elbow radius",
    "Arm": "upperarm uparm arm shldr shldrbend humerus shoulder",
    "Shoulder": "clavicle collar shoulder",
    "Hand": "wrist hand",
    "Finger": "handmiddle middleproximal fmiddle middle mid handindex indexproximal findex index hand",
    "UpLeg": "upleg upperleg thigh thighbend femur hip",
    "Leg": "lowerleg lowleg calf shin knee tibia leg",
    "Foot": "ankle foot",
    "Toe": "toebase toes toe ball foot",
}
_TRUNK_WORDS = {
    "Hips": "hips hip pelvis",
    "Neck": "neck necklower lowerneck",
    "Head": "head",
    "HeadTop": "headtopend headleaf",
}
_WORDS = "|".join(sorted(set(" ".join(_LIMB_WORDS.values()).split()), key=len, reverse=True))
_SIDED = [
    re.compile(rf"(?P<side>left|right|l|r)(?P<word>{_WORDS})\d*(?:jnt|joint|bind)?$"),
    re.compile(rf"(?P<word>{_WORDS})\d*(?P<side>left|right|l|r)\d*$"),
]
_CONTROL = re.compile(r"(?:^|[^a-z])(?:ik|fk|ctrl|control|mch|pole|target|tweak)(?:$|[^a-z])")

VRM_ROLES = {"hips": "Hips", "neck": "Neck", "head": "Head"} | {
    side.lower() + vrm: side + role
    for side in SIDES
    for vrm, role in {
        "Shoulder": "Shoulder",
        "UpperArm": "Arm",
        "LowerArm": "ForeArm",
        "Hand": "Hand",
        "MiddleProximal": "Finger",
        "UpperLeg": "UpLeg",
        "LowerLeg": "Leg",
        "Foot": "Foot",
        "Toes": "Toe",
    }.items()
}


def _squashed(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", re.split(r"[:|/]", name)[-1].lower())


def _reading(name: str) -> tuple[str, str]:
    """The side (l, r or none) and the word of a name. The longest reading wins: "upperarm" is no "r arm"."""
    squashed = _squashed(name)
    if matches := [match for pattern in _SIDED if (match := pattern.search(squashed))]:
        best = min(matches, key=lambda match: match.start())
        return best["side"][0], best["word"]
    return "", squashed.rstrip("0123456789")


def named_side(name: str) -> str | None:
    """Left or Right, if a word of the name says so."""
    words = re.split(r"[^a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return next((side for side in SIDES if side.lower() in words or side[0].lower() in words), None)


def by_name(skeleton: Skeleton, skinned: Array) -> dict[str, int]:
    """The roles that names give away. Of joints with like names, skinned ones near the root win."""
    order = sorted(range(len(skeleton.names)), key=lambda joint: (not skinned[joint], len(skeleton.lineage(joint))))
    free = {j: _reading(skeleton.names[j]) for j in order if not _CONTROL.search(skeleton.names[j].lower())}
    roles = {}

    def claim(role: str, side: str, words: str) -> None:
        for word in words.split():
            matching = [j for j, found in free.items() if found[0] == side and found[1].endswith(word)]
            if matching := [j for j in matching if not side or free[j][1] == word]:
                roles[role] = matching[0]
                for joint in matching:
                    del free[joint]
                return

    for side in SIDES:
        for role, words in _LIMB_WORDS.items():
            claim(side + role, side[0].lower(), words)
    for role, words in _TRUNK_WORDS.items():
        claim(role, "", words)
    return roles
