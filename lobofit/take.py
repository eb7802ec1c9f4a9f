"""One body's frames as one moving cloth. It holds only the present, so its memory does not grow."""

import time
from math import ceil

import numpy as np

from lobofit.backend.tensors import apply, to_device
from lobofit.cloth.settle import WAYPOINT, drape
from lobofit.cloth.step import SOUND
from lobofit.model.result import Outcome
from lobofit.outfit import Outfit
from lobofit.prepare.body import Body
from lobofit.prepare.path import path_between, path_into
from lobofit.prepare.target import Target

_AIR = 2.0  # the rate, a second, at which still air takes the cloth's velocity
_FEWEST_STEPS = 4  # for a waypoint. A body that jumps faster than that allows is slowed down.


class Take:
    """It starts draped and at rest on `first`, a pose of `reference`'s body. Frames are `seconds` apart."""

    def __init__(self, outfit: Outfit, reference: Target, first: Body, seconds: float) -> None:
        self.outfit, self._body, self._space = outfit, first, first.standard
        self._steps, self._waypoints = ceil(seconds * SOUND / outfit.settings.spacing), ceil(seconds / WAYPOINT - 1e-6)
        started, paths = time.perf_counter(), [path_into(first)]
        self._worn = outfit.worn([reference], [first], paths, seconds / self._steps)
        drape(self._worn, paths)
        cloth = self._worn.cloth
        cloth.going.fill_(True)
        cloth.drag.fill_(_AIR * cloth.step)
        outfit.unbilled += time.perf_counter() - started

    def advance(self, body: Body) -> None:
        """On to the next frame."""
        started, path = time.perf_counter(), path_between(self._body, body, self._space, self._waypoints)
        shares = np.diff(np.linspace(0, self._steps, len(path.moves)).round()).clip(_FEWEST_STEPS)
        for waypoint, steps in enumerate(shares, 1):
            self._worn.advance([path], waypoint, int(steps), np.ones(1))
        self._body = body
        self.outfit.unbilled += time.perf_counter() - started

    def result(self, target: Target) -> Outcome:
        """The present frame, whose target this is. Asking does not change what follows."""
        move = to_device(target.body.standard.matrix() @ self._space.inverse().matrix(), self.outfit.device)
        return self.outfit.refit([target], draped=apply(move[:3, :3], self._worn.cloth.positions) + move[:3, 3])[0]
