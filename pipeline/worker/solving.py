"""The solve step: staged triples go through `lobofit.method` in batches, on one device. It touches no storage."""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from math import ceil
from typing import Any

import torch
from cachetools import LRUCache

from lobofit import method
from lobofit.backend import kernels
from lobofit.backend.arrays import Array
from lobofit.backend.devices import out_of_memory, rows_that_fit
from lobofit.batch.bodies import BodyBatch, TargetBatch
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.batch.fit import Fit
from lobofit.batch.splitting import outcomes_of, row_bytes
from lobofit.model.result import Outcome
from lobofit.model.settings import Settings
from lobofit.prepare.garment import PreparedGarment
from pipeline.config.schema import GarmentConfig
from pipeline.machine import machine
from pipeline.planning.inputs import Input
from pipeline.planning.modes import Mode
from pipeline.planning.plan import TILE
from pipeline.planning.tasks import Job, Triple, fitting
from pipeline.worker.cached_frames import CachedFrames
from pipeline.worker.faults import Failure, ReplayError, caught
from pipeline.worker.preparing import KEPT_VERTICES, vertex_count
from pipeline.worker.rest_fits import RestFits
from pipeline.worker.simulating import Playback
from pipeline.worker.solves import Solved
from pipeline.worker.targets import Staged

Garments = Callable[[Input[GarmentConfig]], PreparedGarment | Failure]


class Solver:
    """It owns what is kept on its device: the last few garments and their rest fits, bodies, and simulations."""

    def __init__(self, device: str, share: float = 1.0) -> None:
        """`share` is how much of the GPU is this process's."""
        self.device = torch.device(device)
        self.share = share
        self._garments: LRUCache[Input[GarmentConfig], RestFits] = LRUCache(TILE)
        self._alone = LRUCache[str, RestFits](KEPT_VERTICES, lambda fits: vertex_count(fits.source.garment))
        self._playbacks: LRUCache[Hashable, Playback] = LRUCache(TILE)
        self._cached_frames = CachedFrames()
        self._bodies: BodyBatch | None = None
        self._preparation_seconds = 0.0  # of garments, to add to the next batch's runtime
        kernels.load(self.device)

    def solve(
        self, job: Job, triples: Sequence[Triple], staged: Sequence[Staged | Failure], garments: Garments
    ) -> list[Solved | Failure]:
        solved: dict[int, Solved | Failure] = {}
        groups: dict[Hashable, list[tuple[int, Staged]]] = defaultdict(list)
        for k, (triple, row) in enumerate(zip(triples, staged, strict=True)):
            if isinstance(row, Failure):
                solved[k] = row
            elif row.stored:
                solved[k] = row.stored
            else:
                moment = (triple.pose, triple.frame) if triple.mode is Mode.SIMULATED else None
                groups[triple.garment, triple.mode, triple.wrinkles, moment].append((k, row))
        for group in groups.values():
            outcomes = self._solve_alike(job, [(triples[k], row) for k, row in group], garments)
            solved |= {k: outcome for (k, _), outcome in zip(group, outcomes, strict=True)}
        return [solved[k] for k in range(len(staged))]

    def _solve_alike(self, job: Job, rows: list[tuple[Triple, Staged]], garments: Garments) -> list[Solved | Failure]:
        """Rows of one garment and mode, in the fewest even batches that fit."""
        triple, first = rows[0]
        rest_fits = caught(self._garment, triple.garment, [own.key for own in first.alone], garments)
        if isinstance(rest_fits, Failure):
            return [rest_fits] * len(rows)
        body_faces = max(len(staged.target.body.avatar.faces) for _, staged in rows)
        each = row_bytes(rest_fits.source.garment, body_faces, triple.mode.dynamic)
        size = job.batch or ceil(len(rows) / ceil(len(rows) / rows_that_fit(self.device, each, self.share)))
        solve = partial(self._solve_batch, job, rest_fits)
        outcomes = [outcome for k in range(0, len(rows), size) for outcome in outcomes_of(solve, rows[k : k + size])]

        where = machine(str(self.device), job.threads)
        solved: list[Solved | Failure] = []
        for (triple, staged), outcome in zip(rows, outcomes, strict=True):
            if not isinstance(outcome, Exception):
                key = triple.avatar.content
                solved.append(Solved(outcome, where, rest_fits.to_store(key), rest_fits.alone_to_store(key, staged)))
            elif out_of_memory(outcome):
                raise MemoryError(str(outcome))
            elif isinstance(outcome, ReplayError):
                raise outcome
            else:
                solved.append(Failure.of(outcome))
        return solved

    def _solve_batch(self, job: Job, rest_fits: RestFits, batch: list[tuple[Triple, Staged]]) -> list[Outcome]:
        started = time.perf_counter()
        triple = batch[0][0]
        keys = [triple.avatar.content for triple, _ in batch]
        rows: list[Any] = [staged for _, staged in batch]
        rest_fit = None
        match triple.mode:
            case Mode.REST if triple.shares_fit(job):
                fit = rest_fits.get_or_solve(keys, rows)
            case Mode.REST:
                fit = rest_fits.solve(keys, rows, self._targets(rows))
                if job.posed:
                    rest_fits.remember(keys, fit)
            case Mode.POSED:
                rest_fit = rest_fits.get_or_solve(keys, rows)
                fit = rest_fits.solve_posed(rest_fits.source, keys, rows, self._targets(rows))
            case Mode.DRAPED:
                rest_fit = rest_fits.get_or_solve(keys, rows)
                fit = method.drape(rest_fit, self._targets(rows), [row.path for row in rows])
                if triple.wrinkles:
                    fit = method.wrinkle(fit, rest_fit)
            case Mode.SIMULATED:
                rest_fit, fit = self._simulate(triple, keys, rows, rest_fits)
            case Mode.CACHED:
                fit = self._cached_frames.solve(rest_fits, keys, rows, self._targets(rows))
        fit = fit.with_overhead(time.perf_counter() - started - fit.seconds.sum() + self._preparation_seconds)
        self._preparation_seconds = 0.0
        others_need_it = triple.mode is Mode.REST and (job.posed or triple.shares_fit(job))
        if not (job.cycle and (triple.mode.dynamic or others_need_it)):
            return method.evaluate(fit, rest_fit, job.cycle, triple.wrinkles)
        outcomes = method.evaluate(fit, rest_fit, wrinkles=triple.wrinkles)
        return list(map(_with_cycle_errors, outcomes, rest_fits.cycle_errors(keys, rest_fit or fit)))

    def _simulate(self, triple: Triple, keys: list[str], rows: list[Any], rest_fits: RestFits) -> tuple[Fit, Fit]:
        """The rest fit and the triple's frame. A playback is put back only if it has not failed, and has more to do."""
        name = triple.garment, triple.pose, tuple(keys)
        playback = self._playbacks.pop(name, None)
        if playback is None or playback.frame >= triple.frame:
            playback = Playback(rest_fits.get_or_solve(keys, rows), rows, triple.wrinkles)
        fit = playback.advance_to(triple.frame, rows)
        if triple.frame < playback.frames[-1]:
            self._playbacks[name] = playback
        return playback.rest_fit, fit

    def _garment(self, garment: Input[GarmentConfig], keys: list[str], garments: Garments) -> RestFits | Failure:
        """`keys` are those of an outfit's several garments."""
        if garment not in self._garments:
            if isinstance(prepared := garments(garment), Failure):
                return prepared
            assert garment.entry.settings
            alike = next(
                (self._garments[other] for other in self._garments if fitting(other) == fitting(garment)), None
            )
            if len(self._garments) == TILE:
                self._garments.popitem()  # first, to free its memory
            settings = garment.entry.settings
            alone = [self._in_outfit(key, own, settings) for key, own in zip(keys, prepared.garments, strict=True)]
            source = ClothOnBody.of(prepared, self.device, [fits.source for fits in alone])
            self._preparation_seconds += source.seconds
            self._garments[garment] = RestFits(source, settings, alike, alone)
        return self._garments[garment]

    def _in_outfit(self, key: str, garment: PreparedGarment, settings: Settings) -> RestFits:
        if key not in self._alone:
            source = ClothOnBody.of(garment, self.device)
            self._preparation_seconds += source.seconds - garment.seconds  # the outfit's own include those
            self._alone[key] = RestFits(source, settings, in_outfit=True)
        return self._alone[key]

    def _targets(self, rows: Sequence[Staged]) -> TargetBatch:
        """Several garments take turns on the same bodies, so their trees are kept."""
        bodies = [row.target.body for row in rows]
        if self._bodies is None or self._bodies.hosts != bodies:
            self.forget_bodies()  # first, to free their memory
            self._bodies = BodyBatch(bodies, self.device)
        return TargetBatch([row.target for row in rows], self._bodies)

    def forget_bodies(self) -> None:
        self._bodies = None


def _with_cycle_errors(outcome: Outcome, errors: Array) -> Outcome:
    if isinstance(outcome, Exception):
        return outcome
    layers = zip(outcome, errors.tolist(), strict=True)
    return [replace(layer, metrics=replace(layer.metrics, cycle_error=error)) for layer, error in layers]


@cache
def on_cpu() -> Solver:
    return Solver("cpu")
