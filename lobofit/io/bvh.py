"""BVH motion capture."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io.files import decode, read_bytes, read_start, without_bom
from lobofit.model.avatar import Skeleton, to_world
from lobofit.model.limits import within_limit
from lobofit.model.motion import baked, key_rate
from lobofit.model.scene import Scene
from lobofit.model.space import affine

_MOTION = re.compile(rb"MOTION\s+Frames\s*:\s*(\d+)\s+Frame\s+Time\s*:\s*(\S+)", re.IGNORECASE)
_CHANNEL = re.compile("[xyz](position|rotation)")
_MIN_FRAME_TIME = 1e-6  # seconds; a shorter one means that the file has no rate
_MAX_FRAME_TIME = 1e3
_DOS_END_OF_FILE = b"\x1a"


def _hierarchy(text: str) -> tuple[list[str], Array, Array, list[list[str]]]:
    """The joints' names, (J,) parents, (J, 3) offsets and lower-case channels. An End Site is a joint too."""
    names: list[str] = []
    channels: list[list[str]] = []
    parents = []
    offsets = []
    stack = [-1]
    for line in re.sub(r"([{}])", r"\n\1\n", text).splitlines():
        key, *words = line.split() or [""]
        key = key.upper()
        if key in ("ROOT", "JOINT", "END"):
            names.append(f"{names[stack[-1]]} end" if key == "END" else " ".join(words))
            parents.append(stack[-1])
            offsets.append([0.0, 0.0, 0.0])
            channels.append([])
            within_limit(len(names), "joints")
        elif key == "{":
            stack.append(len(names) - 1)
            within_limit(len(stack), "levels of nesting")
        elif key == "}":
            stack.pop()
        elif key == "OFFSET":
            offsets[-1] = [float(words[k]) for k in range(3)]
        elif key == "CHANNELS":
            channels[-1] = [word.lower() for word in words[1:]]
    if not names or not all(_CHANNEL.fullmatch(channel) for joint in channels for channel in joint):
        raise InputError("its HIERARCHY has no joints, or a channel that is neither position nor rotation.")
    return names, np.array(parents), np.array(offsets), channels


def _channel_values(text: bytes, count: int, width: int) -> Array:
    """(count, width) values. Each line must be one frame, unless the numbers add up to exactly that many."""
    rows = [
        np.array(words, float) for line in text.replace(_DOS_END_OF_FILE, b"").splitlines() if (words := line.split())
    ]
    values = np.concatenate([np.zeros(0), *rows])
    ragged = [k for k, row in enumerate(rows) if len(row) > width or (len(row) < width and k < len(rows) - 1)]
    if ragged and len(values) != count * width:
        raise InputError(
            f"row {ragged[0] + 1} of its motion has {len(rows[ragged[0]])} numbers, and its joints have {width} "
            "channels. Export it again."
        )
    if not 0 < count * width <= len(values) or not np.isfinite(values).all():
        raise InputError(
            f"it promises {count} frames of {width} numbers, and has {np.isfinite(values).sum():,} sound ones. "
            "Is the file cut off?"
        )
    return values[: count * width].reshape(count, width)


def read_bvh(path: Path) -> Scene:
    """The zero pose, and one clip named `motion`."""
    start = without_bom(read_start(path))
    header = _MOTION.search(start)
    if not header:
        _hierarchy(decode(start[: start.rfind(b"\n") + 1]))  # if it fills `start`, this names the limit that it exceeds
        raise InputError("it has no MOTION section with Frames and Frame Time. Is the file cut off?")
    names, parents, offsets, channels = _hierarchy(decode(start[: header.start()]))
    count = int(header[1])
    within_limit(count, "frames")
    frame_time = float(header[2])
    if not 0 <= frame_time < _MAX_FRAME_TIME:
        raise InputError(f"its Frame Time is {decode(header[2])}. Give the seconds that a frame lasts.")
    values = _channel_values(without_bom(read_bytes(path))[header.end() :], count, sum(map(len, channels)))

    def world_transforms(frame: int) -> Array:
        local = affine(np.eye(3), offsets)
        row = iter(values[frame])
        for joint, joint_channels in enumerate(channels):
            for channel, value in zip(joint_channels, row, strict=False):
                axis = "xyz".index(channel[0])
                if channel.endswith("position"):
                    local[joint, axis, 3] = value
                else:
                    local[joint, :3, :3] @= Rotation.from_rotvec(value * np.eye(3)[axis], degrees=True).as_matrix()
        return to_world(local, parents)

    zero_pose = Skeleton(tuple(names), parents, to_world(affine(np.eye(3), offsets), parents))
    fps = key_rate(np.array([0, frame_time])) if frame_time > _MIN_FRAME_TIME else None
    return Scene(skeleton=zero_pose, clips={"motion": lambda: baked(count, fps, world_transforms)})
