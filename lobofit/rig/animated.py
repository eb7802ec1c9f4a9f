"""An avatar with its own animation, which is used exactly as it was given."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.animation import ShotFloor
from lobofit.model.avatar import Avatar
from lobofit.model.motion import Motion
from lobofit.model.scene import Frames
from lobofit.rig.posing import posed


@dataclass(frozen=True, eq=False)
class AnimatedAvatar:
    """A sequence of poses of `rest`, counted from 0. Each is read when it is asked for, in metres with Y up."""

    rest: Avatar
    motion: Motion  # of its own skeleton
    points: Callable[[int], Array] | None = None  # a frame's (V, 3) vertices, unless skinning `rest` gives them
    name: str = "avatar"  # the path of the file that has the animation
    scale: float = 1.0  # its size in the frames, over its size at rest
    cache: Frames | None = None  # the point cache that `points` reads, with one sample for each frame
    timed: bool = True  # false if nothing gave its rate, so that `fps` is only a default

    @property
    def fps(self) -> float:
        return self.motion.fps

    @property
    def start(self) -> int:
        """The number of its first frame on the shot's timeline."""
        return self.motion.start

    def __len__(self) -> int:
        return len(self.motion)

    def __iter__(self) -> Iterator[Avatar]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, frame: int) -> Avatar:
        frame = range(len(self))[frame]
        return replace(self.pose(frame), floor=self._floor(frame))

    def pose(self, frame: int) -> Avatar:
        """A frame without its floor, which takes other frames to find."""
        skeleton = replace(self.motion.at(frame), rest_size=self.scale * self.rest.skeleton.size)
        vertices = self.points(frame) if self.points else posed(self.rest, skeleton).vertices
        return replace(self.rest, vertices=vertices, skeleton=skeleton, unmended=True)

    def _floor(self, frame: int) -> float:
        """The body's lowest point within about a second. That is under a jump, and follows a flight of stairs."""
        stride = max(round(ShotFloor.KEY_SECONDS * self.fps), 1)
        key, fraction = divmod(frame / stride, 1)
        keys = int(key) + np.arange(-ShotFloor.WINDOW, ShotFloor.WINDOW + 2)
        lows = [self._lowest(nearby) for nearby in (keys * stride).clip(0, len(self) - 1).tolist()]
        return (1 - fraction) * min(lows[:-1]) + fraction * min(lows[1:])

    def _lowest(self, frame: int) -> float:
        if frame not in self._lows:
            vertices = self.points(frame) if self.points else self.pose(frame).vertices
            self._lows[frame] = float(vertices[:, 1].min())
        return self._lows[frame]

    @cached_property
    def _lows(self) -> dict[int, float]:
        return {}
