"""BVH motion capture."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io.files import decode, plain_text, read_bytes, read_start
from lobofit.model.avatar import Skeleton, to_world
from lobofit.model.limits import within_limit
from lobofit.model.motion import baked, key_rate
from lobofit.model.scene import Scene
from lobofit.model.space import affine

_MOTION = re.compile(rb"MOTION\s+Frames\s*:\s*(\d+)\s+Frame\s+Time\s*:\s*(\S+)", re.IGNORECASE)


def _hierarchy(text: str) -> tuple[list[str], Array, Array, list[list[str]]]:
    names: list[str] = []
    channels: list[list[str]] = []
    parents, offsets, open_joints = [], [], [-1]
    for line in re.sub(r"([{}])", r"\n\1\n", text).splitlines():
        key, *words = line.split() or [""]
        if key.upper() in ("ROOT", "JOINT", "END"):
            names.append(f"{names[open_joints[-1]]} end" if key.upper() == "END" else " ".join(words))
            parents.append(open_joints[-1])
            offsets.append([0.0, 0.0, 0.0])
            channels.append([])
            within_limit(len(names), "joints")
        elif key == "{":
            open_joints.append(len(names) - 1)
            within_limit(len(open_joints), "levels of nesting")
        elif key == "}":
            open_joints.pop()
        elif key.upper() == "OFFSET":
            offsets[-1] = [float(words[k]) for k in range(3)]
        elif key.upper() == "CHANNELS":
            channels[-1] = [word.lower() for word in words[1:]]
    if not names or not all(re.fullmatch("[xyz](position|rotation)", name) for own in channels for name in own):
        raise InputError("its HIERARCHY has no joints, or a channel that is neither position nor rotation.")
    return names, np.array(parents), np.array(offsets), channels


def _rows(text: bytes, count: int, width: int) -> Array:
    """(count, width). Each line is a frame, unless the numbers come to exactly that many."""
    lines = [np.array(words, float) for line in text.replace(b"\x1a", b"").splitlines() if (words := line.split())]
    values = np.concatenate([np.zeros(0), *lines])
    odd = [k for k, line in enumerate(lines) if len(line) > width or (len(line) < width and k < len(lines) - 1)]
    if odd and len(values) != count * width:
        raise InputError(
            f"row {odd[0] + 1} of its motion has {len(lines[odd[0]])} numbers, and its joints have {width} "
            "channels. Export it again."
        )
    if not 0 < count * width <= len(values) or not np.isfinite(values).all():
        raise InputError(
            f"it promises {count} frames of {width} numbers, and has {np.isfinite(values).sum():,} sound ones. "
            "Is the file cut off?"
        )
    return values[: count * width].reshape(count, width)


def read_bvh(path: Path) -> Scene:
    start = plain_text(read_start(path))
    if not (motion := _MOTION.search(start)):
        _hierarchy(decode(start[: start.rfind(b"\n") + 1]))  # one that fills the start is past a limit
        raise InputError("it has no MOTION section with Frames and Frame Time. Is the file cut off?")
    names, parents, offsets, channels = _hierarchy(decode(start[: motion.start()]))
    within_limit(count := int(motion[1]), "frames")
    if not 0 <= (seconds := float(motion[2])) < 1e3:
        raise InputError(f"its Frame Time is {decode(motion[2])}. Give the seconds that a frame lasts.")
    values = _rows(plain_text(read_bytes(path))[motion.end() :], count, sum(map(len, channels)))

    def frame(k: int) -> Array:
        local, row = affine(np.eye(3), offsets), iter(values[k])
        for joint, own in enumerate(channels):
            for channel, value in zip(own, row, strict=False):
                axis = "xyz".index(channel[0])
                if channel.endswith("position"):
                    local[joint, axis, 3] = value
                else:
                    local[joint, :3, :3] @= Rotation.from_rotvec(value * np.eye(3)[axis], degrees=True).as_matrix()
        return to_world(local, parents)

    rest = Skeleton(tuple(names), parents, to_world(affine(np.eye(3), offsets), parents))
    fps = key_rate(np.array([0, seconds])) if seconds > 1e-6 else None
    return Scene(skeleton=rest, clips={"motion": lambda: baked(count, fps, frame)})
