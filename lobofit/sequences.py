"""What whole sequences need beyond `method`: cached frames that do not jolt, and simulations that loop."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from lobofit import method
from lobofit.backend.tensors import to_device
from lobofit.batch.fit import Fit
from lobofit.fit.lobomap import Binding, transfer
from lobofit.prepare.cycle import Cycle, fade, lead_in
from lobofit.prepare.target import Target


def residuals(frame: Fit) -> Tensor:
    """(B, W, 3) from where the bones alone would carry a cached frame's cloth to where it is, in standard space."""
    if frame.source.garments:
        return torch.cat([residuals(own) for own in frame.by_garment()], 1)
    offsets = frame.positions.clone()
    for rest in frame.source.layers:
        coarse = transfer(rest.coarse.positions, Binding(rest.weights, frame.targets.bone_map)).points
        ids = rest.layer.vertex_ids
        offsets[:, ids] = frame.positions[:, ids] - rest.layer.prolong(rest.fine.positions, coarse)[0]
    return offsets


def steady(frame: Fit, before: Tensor, after: Tensor) -> Fit:
    """Take the jolts out of a cached frame, given the (B, W, 3) `residuals` of the frames on either side.

    Each frame is solved alone, so its contacts may differ from theirs. The filter (1, 2, 1) / 4 acts on the residuals
    only, and leaves the source's own motion. A row that it would leave more tangled stays as it was.
    """
    steadied = method.move_to(frame, frame.positions + (before - 2 * residuals(frame) + after) / 4)
    better = steadied.finite & (steadied.tangles <= frame.tangles)
    return frame.improved_by(steadied, list(range(len(better))), better)


def simulate_loop(
    rest_fit: Fit,
    target: Callable[[int, int], Target],
    cycles: Sequence[Cycle],
    count: int,
    dt: float,
    wanted: Callable[[int], bool] = lambda number: True,
    wrinkles: bool = False,
) -> Iterator[Fit]:
    """`method.simulate` for `count` frames whose last leads into their first. `target` takes a row and a frame.

    The cloth first goes through the end of the cycle before, which leads into frame 0. The last frames then fade into
    that lead-in.
    """
    numbers = list(chain(lead_in(dt), range(count)))
    shares = np.array([fade(cycle.period, dt)[:count] for cycle in cycles])
    periods = np.array([cycle.period for cycle in cycles])
    faded_into = {int(frame - periods[row]) for row, frame in zip(*shares.nonzero(), strict=True)}

    def at(row: int, number: int) -> Target:
        if number >= 0:
            return target(row, number)
        periods_back, frame = divmod(number, cycles[row].period)
        own = target(row, frame)
        return replace(own, body=cycles[row].earlier(own.body, -periods_back))

    def is_needed(number: int) -> bool:
        return number in faded_into or (number >= 0 and wanted(number))

    frames = ([at(row, number) for row in range(len(cycles))] for number in numbers)
    kept: dict[int, Tensor] = {}
    fits = method.simulate(rest_fit, frames, dt, lambda step: is_needed(numbers[step]), wrinkles)
    for number, frame in zip(filter(is_needed, numbers), fits, strict=False):
        if number in faded_into:
            kept[number] = frame.positions
        if number < 0 or not wanted(number):
            continue
        if shares[:, number].any():
            earlier = [kept.get(number - period, frame.positions)[row] for row, period in enumerate(periods)]
            share = to_device(shares[:, number, None, None], rest_fit.source.device)
            faded = method.move_to(frame, (1 - share) * frame.positions + share * torch.stack(earlier), rest_fit)
            frame = frame.improved_by(faded, list(range(len(cycles))), shares[:, number] > 0)
        yield frame
