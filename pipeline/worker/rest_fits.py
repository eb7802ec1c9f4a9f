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
from pipeline.worker.solves import FitAlone, RestFit
from pipeline.worker.targets import Staged, StagedPose

_KEPT_BYTES = 64 << 20  # of each garment's rest fits, and as many again of its warm starts
_KEPT_ALONE = 128  # fits of each garment of an outfit: those of a GPU's batch


class RestFits:
    """One garment's, or one outfit's. A key is an avatar's content hash."""

    def __init__(
        self,
        source: ClothOnBody,
        settings: Settings,
        shared_with: "RestFits | None" = None,
        garments: Sequence["RestFits"] = (),
        in_outfit: bool = False,
    ) -> None:
        """`shared_with` is the same garment's in another fabric.

        An outfit has those of its `garments`, which are `in_outfit`, and which other outfits may have too.
        """
        self.source = source
        self.settings = settings
        self._garments = garments
        self._in_outfit = in_outfit
        capacity = max(1, _KEPT_BYTES // source.positions.nbytes)
        capacity = min(capacity, _KEPT_ALONE) if in_outfit else capacity
        self._fits: LRUCache[str, RestFit] = LRUCache(capacity)
        self._warm_starts: LRUCache[str, WarmStart] = LRUCache(capacity // 2 + 1)
        self._unstored: set[str] = set()
        if shared_with:
            self._fits = shared_with._fits
            self._warm_starts = shared_with._warm_starts
            self._unstored = shared_with._unstored
        self._latest: tuple[list[tuple[str, bool]], Fit] | None = None

    def get_or_solve(self, keys: Sequence[str], rows: Sequence[StagedPose]) -> Fit:
        """The rows' rest fits: the last batch's again, or each one remembered, stored or solved now."""
        wanted = [(key, row.start_target.bone_map_back is not None) for key, row in zip(keys, rows, strict=True)]
        if self._latest and self._latest[0] == wanted:
            return self._latest[1]
        self._latest = None
        targets = TargetBatch.of([row.start_target for row in rows], self.source.device)
        fit = self._completed(keys, rows, targets, [row.rest_fit for row in rows])
        self._latest = wanted, fit
        return fit

    def solve(self, keys: Sequence[str], rows: Sequence[Staged], targets: TargetBatch) -> Fit:
        """As `method.fit` on avatars at rest, but an outfit's garments are fitted alone only if they never were."""
        if not self._garments:
            return method.fit(self.source, self._own(targets, self.source), self.settings)
        stored = zip(*([own.fit for own in row.alone] for row in rows), strict=True)
        alone = [own._completed(keys, rows, targets, fits) for own, fits in zip(self._garments, stored, strict=True)]
        return method.stack(self.source, alone)

    def solve_posed(
        self, source: ClothOnBody, keys: Sequence[str], rows: Sequence[StagedPose], targets: TargetBatch
    ) -> Fit:
        """With no drape, from each garment's warm start. `source` is this one's own, or that in a cache's frames."""
        if self._garments:
            pairs = zip(self._garments, source.garments, strict=True)
            return method.stack(source, [fits.solve_posed(own, keys, rows, targets) for fits, own in pairs])
        return method.fit(source, self._own(targets, source), self.settings, self.warm_start(keys, rows))

    def _own(self, targets: TargetBatch, source: ClothOnBody) -> TargetBatch:
        return targets.from_sources(source.bodies) if self._in_outfit else targets

    def _completed(
        self, keys: Sequence[str], rows: Sequence[Staged], targets: TargetBatch, stored: Sequence[RestFit | None]
    ) -> Fit:
        found = {key: fit for key, fit in zip(keys, stored, strict=True) if fit}
        found |= {key: self._fits[key] for key in keys if key in self._fits}
        self._fits.update(found)
        known = {key: fit.positions for key, fit in found.items()}
        if missing := {key: row for row, key in enumerate(keys) if key not in known}:
            chosen = list(missing.values())
            solved = self.solve(list(missing), [rows[row] for row in chosen], targets.subset(chosen))
            self.remember(list(missing), solved)
            known |= zip(missing, to_host(solved.positions), strict=True)
        positions = to_device([known[key] for key in keys], self.source.device)
        return Fit(self.source, targets, self.settings, positions, np.zeros((len(keys), len(self.source.layers))))

    def cycle_errors(self, keys: Sequence[str], fit: Fit) -> list[Array]:
        """(L,) for each row of these rest fits. Each is a refit of its own, so it is kept with them."""
        found = {key: self._fits[key].cycle_errors for key in keys if key in self._fits}
        known = {key: errors for key, errors in found.items() if errors is not None}
        if missing := {key: row for row, key in enumerate(keys) if key not in known}:
            unmeasured = fit.subset(list(missing.values()))
            known |= zip(missing, to_host(method.cycle_error(unmeasured)), strict=True)
            for key, positions in zip(missing, to_host(unmeasured.positions), strict=True):
                self._keep(key, RestFit(positions.copy(), known[key]))
        return [known[key] for key in keys]

    def warm_start(self, keys: Sequence[str], rows: Sequence[StagedPose]) -> WarmStart | None:
        known = {key: self._warm_starts[key] for key in keys if key in self._warm_starts}
        if missing := {key: row.start_target for key, row in zip(keys, rows, strict=True) if key not in known}:
            targets = TargetBatch.of(list(missing.values()), self.source.device)
            solved = method.warm_start(self.source, self._own(targets, self.source), self.settings)
            if solved is None:
                return None
            known |= {key: solved.row(row) for row, key in enumerate(missing)}
            self._warm_starts.update(known)
        return WarmStart.concatenate([known[key] for key in keys])

    def remember(self, keys: Sequence[str], fit: Fit) -> None:
        for row, (key, positions) in enumerate(zip(keys, to_host(fit.positions), strict=True)):
            self._keep(key, RestFit(positions.copy()))
            if fit.warm_start:
                self._warm_starts[key] = fit.warm_start.row(row)

    def _keep(self, key: str, fit: RestFit) -> None:
        self._fits[key] = fit
        self._unstored.add(key)
        self._unstored.intersection_update(self._fits)

    def to_store(self, key: str) -> RestFit | None:
        """A rest fit that was solved here, the first time that it is asked for."""
        if key not in self._unstored:
            return None
        self._unstored.remove(key)
        return self._fits.get(key)

    def alone_to_store(self, key: str, row: Staged) -> tuple[FitAlone, ...]:
        """The same for an outfit's garments."""
        return tuple(FitAlone(own.key, fits.to_store(key)) for own, fits in zip(row.alone, self._garments, strict=True))
