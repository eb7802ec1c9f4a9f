"""The solutions that poses start from. Each has the same bytes whoever solves it, so keeping one is only a saving."""

from collections.abc import Sequence

import numpy as np
from cachetools import LRUCache

from lobofit import method
from lobofit.backend.arrays import Array
from lobofit.backend.tensors import to_device, to_host
from lobofit.batch.bodies import TargetBatch
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.batch.fit import Fit, WarmStart
from lobofit.model.settings import Settings
from pipeline.worker.targets import StagedPose

_KEPT_BYTES = 64 << 20  # of each garment's rest fits, and as many again of its warm starts


class RestFits:
    """One garment's. A key is an avatar's content hash."""

    def __init__(self, source: ClothOnBody, settings: Settings) -> None:
        self.source = source
        self.settings = settings
        capacity = max(1, _KEPT_BYTES // source.positions.nbytes)
        self._positions: LRUCache[str, Array] = LRUCache(capacity)
        self._warm_starts: LRUCache[str, WarmStart] = LRUCache(capacity // 2 + 1)
        self._unstored: set[str] = set()
        self._latest: tuple[Sequence[str], Fit] | None = None

    def get_or_solve(self, keys: Sequence[str], rows: Sequence[StagedPose]) -> Fit:
        """The rows' rest fits: the last batch's again, or each one stored, remembered or solved now."""
        if self._latest and self._latest[0] == keys:
            return self._latest[1]
        self._latest = None
        known = {key: self._positions[key] for key in keys if key in self._positions}
        known |= {key: row.rest_fit for key, row in zip(keys, rows, strict=True) if row.rest_fit is not None}
        targets = TargetBatch.of([row.start_target for row in rows], self.source.device)
        if missing := {key: row for row, key in enumerate(keys) if key not in known}:
            solved = method.fit(self.source, targets.subset(list(missing.values())), self.settings)
            self.remember(list(missing), solved)
            known |= zip(missing, to_host(solved.positions), strict=True)
        positions = to_device([known[key] for key in keys], self.source.device)
        fit = Fit(self.source, targets, self.settings, positions, np.zeros((len(keys), len(self.source.layers))))
        self._latest = keys, fit
        return fit

    def warm_start(self, keys: Sequence[str], rows: Sequence[StagedPose]) -> WarmStart | None:
        known = {key: self._warm_starts[key] for key in keys if key in self._warm_starts}
        if missing := {key: row.start_target for key, row in zip(keys, rows, strict=True) if key not in known}:
            targets = TargetBatch.of(list(missing.values()), self.source.device)
            solved = method.warm_start(self.source, targets, self.settings)
            if solved is None:
                return None
            known |= {key: solved.row(row) for row, key in enumerate(missing)}
            self._warm_starts.update(known)
        return WarmStart.concatenate([known[key] for key in keys])

    def remember(self, keys: Sequence[str], fit: Fit) -> None:
        for row, (key, positions) in enumerate(zip(keys, to_host(fit.positions), strict=True)):
            self._positions[key] = positions.copy()
            if fit.warm_start:
                self._warm_starts[key] = fit.warm_start.row(row)
        self._unstored = self._unstored.union(keys).intersection(self._positions)

    def to_store(self, key: str) -> Array | None:
        """A rest fit that was solved here, the first time that it is asked for."""
        if key not in self._unstored:
            return None
        self._unstored.remove(key)
        return self._positions[key]
