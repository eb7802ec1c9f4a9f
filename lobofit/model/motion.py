"""Skeletal animation: joint transforms as a function of time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Skeleton
from lobofit.model.footing import Footing, find_footing
from lobofit.model.roles import LEGS
from lobofit.model.space import Placement

_DEFAULT_FPS = 30.0  # for keys whose times give no rate
_WHOLE_RATE_TOLERANCE = 5e-4  # relative difference within which a rate is rounded to a whole number
_FRAME_TOLERANCE = 1e-2  # frames by which a clip's duration may fall short of its last frame
_FLOOR_SAMPLES = 60  # frames in which the floor is looked for


@dataclass(frozen=True)
class Clip:
    """An animation clip, in its file's units and axes."""

    at: Callable[[float], Array]  # maps seconds from the clip's start to (J, 4, 4) world transforms
    duration: float  # seconds
    fps: float  # keyframes per second
    start: float = 0.0  # seconds, on its file's timeline
    timed: bool = True  # false if the file gives no frame rate. Its keys are then taken to be a second apart.
    # Maps seconds to its scene's (V, 3) vertices, morphed and skinned as its format defines.
    points: Callable[[float], Array] | None = None
    skeletal: bool = True  # false if it moves only morph weights

    def frames(self, fps: float) -> int:
        """The number of frames, both ends included, when the clip is sampled at this rate."""
        return int(self.duration * fps + _FRAME_TOLERANCE) + 1

    def played_at(self, fps: float) -> "Clip":
        """The clip retimed to play `fps` of its keys per second."""
        speed = fps / self.fps
        return Clip(lambda seconds: self.at(seconds * speed), self.duration / speed, fps)


def key_rate(times: Array) -> float:
    """Keys per second, from their (T,) times in seconds. Gaps more than 1% longer than the median are ignored.

    Files round their times, so a rate that is nearly a whole number is rounded to it.
    """
    steps = np.diff(times)
    rate = 1 / steps[steps <= 1.01 * np.median(steps)].mean() if len(steps) and np.median(steps) > 0 else _DEFAULT_FPS
    return float(round(rate) if abs(rate - round(rate)) < _WHOLE_RATE_TOLERANCE * rate else rate)


def baked(frames: int, rate: float | None, frame: Callable[[int], Array]) -> Clip:
    """A clip that interpolates linearly between `frames` poses, at `rate` frames per second if that is known.

    `frame(k)` gives the (J, 4, 4) world transforms of pose k.
    """
    fps = rate or 1.0

    def at(seconds: float) -> Array:
        position = float(np.clip(round(seconds * fps, 4), 0, frames - 1))
        fraction = position % 1
        previous = frame(int(position))
        return previous + fraction * (frame(int(position) + 1) - previous) if fraction else previous

    return Clip(at, (frames - 1) / fps, fps, timed=bool(rate))


@dataclass(frozen=True, eq=False)
class Motion:
    """A clip with its skeleton, sampled at a frame rate. Its length is its number of frames."""

    rest: Skeleton  # the rest pose, in metres with Y up
    clip: Clip
    from_file: Placement  # from the clip's units and axes to metres with Y up
    fps: float
    notes: tuple[str, ...] = ()  # messages for the user about how it was read

    def __len__(self) -> int:
        return self.clip.frames(self.fps)

    @property
    def start(self) -> int:
        """The number of its first frame on its file's timeline."""
        return round(self.clip.start * self.fps)

    def at(self, frame: float) -> Skeleton:
        """The pose at a frame, which may be fractional, in metres with Y up."""
        return replace(self.rest, transforms=self.clip.at(frame / self.fps)).moved(self.from_file)

    @cached_property
    def footing(self) -> Footing:
        """Its soles and its floor, found from evenly spaced frames."""
        frames = np.unique(np.linspace(0, len(self) - 1, _FLOOR_SAMPLES).round())
        return find_footing(self.rest, [self.at(frame) for frame in frames])

    @property
    def floor(self) -> float:
        """The height of a planted ankle, in metres."""
        return self.footing.floor + self.footing.depth


def lowest_ankle(skeleton: Skeleton) -> float:
    """The Y coordinate of the lower ankle."""
    return min(skeleton.at(ankle)[1] for _, _, ankle, _ in LEGS)
