"""Carrying a simulation on from one call of the solver to the next.

A worker that joins later replays the cloth from the first frame, so a resumed sequence has the same bytes.
"""

from collections.abc import Sequence
from functools import partial

from lobofit import method, sequences
from lobofit.batch.fit import Fit
from lobofit.prepare.body import Body
from lobofit.prepare.target import Target
from pipeline.worker.faults import ReplayError
from pipeline.worker.targets import StagedSimulation, pose_at


class Playback:
    """One garment's simulation of one motion, on some bodies."""

    def __init__(self, rest_fit: Fit, rows: Sequence[StagedSimulation], wrinkles: bool) -> None:
        self.rest_fit = rest_fit
        self.frames = frames = rows[0].frames
        self.frame = frames.start - 1  # the last that was asked for
        # The generator shares this with us, and not `self`, so that dropping a playback frees its tensors at once.
        self._request: dict[int, Sequence[StagedSimulation]] = {}
        request = self._request
        target = partial(_target, rest_fit.source.garment.source, frames, request)
        assert rows[0].fps
        dt = frames.step / rows[0].fps

        def wanted(number: int) -> bool:
            return frames[number] in request

        if cycles := [row.cycle for row in rows if row.cycle]:
            self._fits = sequences.simulate_loop(rest_fit, target, cycles, len(frames), dt, wanted, wrinkles)
        else:
            indices = range(len(rows))
            targets = ([target(row, number) for row in indices] for number in range(len(frames)))
            self._fits = method.simulate(rest_fit, targets, dt, wanted, wrinkles)

    def advance_to(self, frame: int, rows: Sequence[StagedSimulation]) -> Fit:
        """A later frame than the last, whose rows these are."""
        self._request.clear()
        self._request[frame] = rows
        self.frame = frame
        return next(self._fits)


def _target(
    source: Body, frames: range, request: dict[int, Sequence[StagedSimulation]], row: int, number: int
) -> Target:
    """A requested row brings the frames since the last that was written. For a replay, others are posed."""
    ((requested, rows),) = request.items()
    frame = frames[number]
    if frame == requested:
        return rows[row].target
    return rows[row].on_the_way.get(frame) or _replayed(source, rows[row], frame)


def _replayed(source: Body, row: StagedSimulation, frame: int) -> Target:
    if row.animation is None:
        raise ReplayError("its simulation was interrupted, and the GPU's worker lacked the frames to replay it")
    return Target.of(source, pose_at(row.animation, frame).body)
