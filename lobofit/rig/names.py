"""Finding a biped's joints by their names."""

import re
import unicodedata
from itertools import compress

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import SIDES

# The words that rigs use for each role, best first. Roles claim joints in this order, which settles "shoulder",
# "leg" and "foot": each has two senses.
_LIMB_WORDS = {
    "ForeArm": "forearm forearmbend lowerarm lowarm elbow radius",
    "Arm": "upperarm uparm arm shldr shldrbend humerus shoulder",
    "Shoulder": "clavicle collar shoulder",
    "Hand": "wrist hand",
    "Finger": "handmiddle middleproximal fmiddle middle mid handindex indexproximal findex index hand",
    "Leg": "lowerleg lowleg calf shin knee tibia leg",
    "UpLeg": "upleg upperleg thigh thighbend femur hip leg",
    "Foot": "ankle foot",
    "Toe": "toebase toes toe ball foot",
}
_TRUNK_WORDS = {
    "Hips": "hips hip pelvis",
    "Neck": "neck necklower lowerneck",
    "Head": "head",
    "HeadTop": "headtopend headleaf",
}
_ANY_LIMB_WORD = "|".join(sorted(set(" ".join(_LIMB_WORDS.values()).split()), key=len, reverse=True))
_SIDED_PATTERNS = [
    re.compile(rf"(?P<side>left|right|l|r)(?P<word>{_ANY_LIMB_WORD})\d*(?:jnt|joint|bind)?$"),
    re.compile(rf"(?P<word>{_ANY_LIMB_WORD})\d*(?P<side>left|right|l|r)\d*$"),
]
# Animators' controls, which are named like the bones that they drive.
_CONTROL_PATTERN = re.compile(r"(?:^|[^a-z])(?:ik|fk|ctrl|control|mch|pole|target|tweak)(?:$|[^a-z])")
# Bones that spread a limb's turn about its own axis, and are named after that limb.
_TWIST_WORDS = {"twist", "roll"}

# MikuMikuDance's bones. A final D marks the copy of a leg's bone that carries its skin.
_JAPANESE_WORDS = {
    "腰": "hips",
    "下半身": "pelvis",
    "首": "neck",
    "頭": "head",
    "頭先": "headtopend",
    "肩": "clavicle",
    "腕": "upperarm",
    "ひじ": "elbow",
    "肘": "elbow",
    "手首": "wrist",
    "中指": "middle",
    "人指": "index",
    "人差指": "index",
    "足": "thigh",
    "ひざ": "knee",
    "膝": "knee",
    "足首": "ankle",
    "足先EX": "toebase",
    "つま先": "toe",
    "爪先": "toe",
}
_JAPANESE_SIDES = {"左": "left", "右": "right", "L": "left", "R": "right"}
_JAPANESE_PATTERN = re.compile(
    rf"[ -~]*?(?P<before>[左右])?(?P<word>{'|'.join(_JAPANESE_WORDS)})\d*D?(?:[._ ](?P<after>[LR]))?(?:\.\d+)?"
)

# The role of each of VRM's humanoid bones.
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


def _in_english(name: str) -> str:
    """A joint's name without its namespace, in half-width letters, and translated if it is one of MikuMikuDance's."""
    name = re.split(r"[:|/]", unicodedata.normalize("NFKC", name))[-1]
    match = _JAPANESE_PATTERN.fullmatch(name)
    if not match:
        return name
    side = _JAPANESE_SIDES.get(match["before"] or match["after"], "")
    return f"{side} {_JAPANESE_WORDS[match['word']]}"


def _words(name: str) -> list[str]:
    return re.split(r"[^a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _is_helper(name: str) -> bool:
    """Whether the name is a control's or a twist bone's."""
    return bool(_CONTROL_PATTERN.search(name.lower()) or _TWIST_WORDS.intersection(_words(_in_english(name))))


def _parse_name(name: str) -> tuple[str, str]:
    """A joint's side ("l", "r" or "") and its word, ignoring namespaces, case, punctuation and trailing numbers.

    The longest match wins, so that "upperarm" is not read as "r" and "arm".
    """
    bare = re.sub(r"[^a-z0-9]", "", _in_english(name).lower())
    matches = list(filter(None, (pattern.search(bare) for pattern in _SIDED_PATTERNS)))
    if not matches:
        return "", bare.rstrip("0123456789")
    longest = min(matches, key=lambda match: match.start())
    return longest["side"][0], longest["word"]


def named_side(name: str) -> str | None:
    """Left or Right, if a word of the name is that side or its initial."""
    words = _words(name.replace("左", " left ").replace("右", " right "))
    return next((side for side in SIDES if side.lower() in words or side[0].lower() in words), None)


def unsided(role: str) -> str:
    return role.removeprefix("Left").removeprefix("Right")


def opposite(role: str) -> str:
    """The same role on the other side. One of the trunk's is its own opposite."""
    return role.replace("Left", "Right") if "Left" in role else role.replace("Right", "Left")


def by_name(skeleton: Skeleton, skinned: Array) -> dict[str, int]:
    """The joint of each role that the names identify. `skinned` is (J,), true for the joints that move the mesh.

    Of several joints that match one word, a skinned one wins, then the one that branches off nearest to the skinned
    ones, and then the one nearest to the root. So a second skeleton's copy of a joint loses.
    """
    names = skeleton.names
    lineages = [skeleton.lineage(joint) for joint in range(len(names))]
    above_skin = {ancestor for lineage in compress(lineages, skinned) for ancestor in lineage}

    def rank(joint: int) -> tuple[bool, int, int]:
        steps = next((k for k, ancestor in enumerate(lineages[joint]) if ancestor in above_skin), len(names))
        return not skinned[joint], steps, len(lineages[joint])

    unclaimed = {j: _parse_name(names[j]) for j in sorted(range(len(names)), key=rank) if not _is_helper(names[j])}
    roles = {}

    def claim(role: str, side: str, words: str) -> None:
        for word in words.split():
            # A limb's word was parsed exactly. One without a side may still have a prefix, such as the rig's name.
            matching = [
                joint
                for joint, (joint_side, joint_word) in unclaimed.items()
                if joint_side == side and (joint_word == word if side else joint_word.endswith(word))
            ]
            if matching:
                roles[role] = matching[0]
                for joint in matching:
                    del unclaimed[joint]
                return

    for side in SIDES:
        for role, words in _LIMB_WORDS.items():
            claim(side + role, side[0].lower(), words)
    for role, words in _TRUNK_WORDS.items():
        claim(role, "", words)
    return roles
