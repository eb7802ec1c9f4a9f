"""A motion that repeats: its period, and the poses that come before its first frame."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np

from lobofit.backend.arrays import Array, norm
from lobofit.constants.cloth import Loop
from lobofit.errors import InputError
from lobofit.model.avatar import Avatar
from lobofit.model.space import Placement, swing, transform
from lobofit.prepare.body import Body

_UP = np.array([0.0, 1.0, 0.0])


@dataclass(frozen=True, eq=False)
class Cycle:
    period: int  # frames. A last frame that repeats the first is not counted.
    travel: Placement  # of the body in one period: a turn about the vertical, and a shift
    repeats: bool  # false if the motion cuts from its last frame to its first

    @classmethod
    def of(cls, pose: Callable[[int], Avatar], count: int) -> "Cycle":
        """From the poses of a motion of `count` frames."""
        if count < Loop.MIN_FRAMES:
            raise InputError(f"loop: it needs at least {Loop.MIN_FRAMES} frames, and there are {count}", named=True)
        first, second, penultimate, last = (pose(frame).skeleton for frame in (0, 1, count - 2, count - 1))
        shapes = [own.standard()(own.joints[list(own.roles.values())]) for own in (penultimate, last, first, second)]
        leaving, wrapping, entering = norm(np.diff(shapes, axis=0)).max(1)
        is_closed = wrapping <= Loop.SAME_POSE * min(leaving, entering)
        to_world = last.standard().inverse().matrix()
        if not is_closed:  # the body goes on for one more frame
            to_world = to_world @ penultimate.standard().matrix() @ to_world
        moved = to_world @ first.standard().matrix()
        turn = swing(moved[:3, :3] @ _UP, _UP) @ moved[:3, :3]
        travel = Placement(1.0, turn, transform(moved, first.at("Hips")) - turn @ first.at("Hips"))
        repeats = wrapping <= Loop.CUT * max(leaving, entering) + Loop.CUT_DISTANCE
        return cls(count - int(is_closed), travel, bool(repeats))

    def earlier(self, body: Body, periods: int) -> Body:
        """The same pose so many periods before. Colliders stay where they are."""
        avatar = body.avatar
        for _ in range(periods):
            avatar = avatar.moved(self.travel.inverse())
        return Body(avatar, body.rest)

    def lead_in_frames(self, dt: float) -> set[int]:
        """Those of its own frames that the lead-in repeats."""
        return {number % self.period for number in lead_in(dt)}


def lead_in(dt: float) -> range:
    """The frames that are simulated before a loop's first, counted back from it. They are `dt` seconds apart."""
    return range(-ceil(Loop.LEAD_IN / dt), 0)


def fade(period: int, dt: float) -> Array:
    """(period + 1,) the share in each frame of the cloth of one period before. It rises smoothly to 1 in the last."""
    frames = max(min(Loop.FADE / dt, period / 2), 1)
    progress = (1 - (period - 1 - np.arange(period + 1)) / frames).clip(0, 1)
    return progress**2 * (3 - 2 * progress)
