"""Motion: a skeleton's transforms over time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import LEGS
from lobofit.model.space import Placement


@dataclass(frozen=True)
class Clip:
    at: Callable[[float], Array]  # seconds from its start -> (J, 4, 4) world transforms
    duration: float
    fps: float  # of its keys
    start: float = 0.0  # seconds, on its file's timeline
    timed: bool = True  # false if its file gives no rate, and its keys are taken to be a second apart

    def frames(self, fps: float) -> int:
        return int(self.duration * fps + 1e-2) + 1

    def played_at(self, fps: float) -> "Clip":
        """The same keys, so many a second."""
        speed = fps / self.fps
        return Clip(lambda seconds: self.at(seconds * speed), self.duration / speed, fps)


def key_rate(times: Array) -> float:
    """Keys a second. Files round their times, so a rate within 0.05% of a whole one is that one."""
    steps = np.diff(times)
    rate = 1 / steps[steps <= 1.01 * np.median(steps)].mean() if len(steps) and np.median(steps) > 0 else 30.0
    return float(round(rate) if abs(rate - round(rate)) < 5e-4 * rate else rate)


def baked(frames: int, rate: float | None, frame: Callable[[int], Array]) -> Clip:
    """A clip from whole frames, blended in between."""
    fps = rate or 1.0

    def at(seconds: float) -> Array:
        position = float(np.clip(round(seconds * fps, 4), 0, frames - 1))
        share, before = position % 1, frame(int(position))
        return before + share * (frame(int(position) + 1) - before) if share else before

    return Clip(at, (frames - 1) / fps, fps, timed=bool(rate))


@dataclass(frozen=True, eq=False)
class Motion:
    rest: Skeleton  # in metres, with Y up
    clip: Clip  # in the file's own coordinates
    from_file: Placement
    fps: float

    def __len__(self) -> int:
        return self.clip.frames(self.fps)

    def at(self, frame: float) -> Skeleton:
        return replace(self.rest, transforms=self.clip.at(frame / self.fps)).moved(self.from_file)

    @cached_property
    def floor(self) -> float:
        """The ankles' lowest height."""
        frames = np.unique(np.linspace(0, len(self) - 1, 60).round())
        return min(lowest_ankle(self.at(frame)) for frame in frames)


def lowest_ankle(skeleton: Skeleton) -> float:
    return min(skeleton.at(leg[2])[1] for leg in LEGS)
