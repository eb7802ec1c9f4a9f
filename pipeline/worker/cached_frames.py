"""A cached sequence's frames, each solved alone and then steadied by its neighbours.

A frame alone has the same bytes whoever solves it, so keeping it for its neighbours is only a saving.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor

from lobofit import method, sequences
from lobofit.batch.bodies import TargetBatch
from lobofit.batch.fit import Fit
from pipeline.worker.rest_fits import RestFits
from pipeline.worker.targets import Moment, StagedFrame

_KEPT_BYTES = 64 << 20


class _Alone(NamedTuple):
    positions: Tensor  # (W, 3)
    residuals: Tensor  # (W, 3)
    tangled: Tensor  # (W,)


class CachedFrames:
    def __init__(self) -> None:
        self._kept = LRUCache[str, _Alone](_KEPT_BYTES, lambda own: min(2 * own.positions.nbytes, _KEPT_BYTES // 3))

    def solve(self, rest_fits: RestFits, keys: Sequence[str], rows: Sequence[StagedFrame], targets: TargetBatch) -> Fit:
        """`keys` are the rows' avatars'. The paper's solver is left as it was published."""
        source = rest_fits.source.in_frames([row.moment.frame for row in rows])
        if rest_fits.settings.solver == "paper":
            return method.fit(source, targets, rest_fits.settings)
        needed = {own.key: (own, k) for k, row in enumerate(rows) for own in (row.before, row.moment, row.after)}
        known = {key: self._kept[key] for key in needed if key in self._kept}
        missing = [needed[key] for key in needed if key not in known]
        for first in range(0, len(missing), len(rows)):
            moments, owners = zip(*missing[first : first + len(rows)], strict=True)
            known |= _solve_alone(rest_fits, moments, [keys[k] for k in owners], [rows[k] for k in owners])
        self._kept.update(known)

        positions, _, tangled = map(torch.stack, zip(*(known[row.moment.key] for row in rows), strict=True))
        frames = Fit(source, targets, rest_fits.settings, positions, np.zeros((len(rows), len(source.layers))), tangled)
        before = torch.stack([known[row.before.key].residuals for row in rows])
        after = torch.stack([known[row.after.key].residuals for row in rows])
        return sequences.steady(frames, before, after)


def _solve_alone(
    rest_fits: RestFits, moments: Sequence[Moment], keys: Sequence[str], rows: Sequence[StagedFrame]
) -> dict[str, _Alone]:
    source = rest_fits.source.in_frames([moment.frame for moment in moments])
    targets = TargetBatch.of([moment.target for moment in moments], source.device)
    fit = rest_fits.solve_posed(source, keys, rows, targets)
    assert fit.tangled is not None
    solved = zip(moments, fit.positions, sequences.residuals(fit), fit.tangled, strict=True)
    return {moment.key: _Alone(*(values.clone() for values in own)) for moment, *own in solved}
