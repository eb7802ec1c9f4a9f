"""The second step: solve triples in batches, on one device."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from math import ceil

import torch

from lobofit.backend import kernels
from lobofit.backend.devices import out_of_memory, rows_that_fit
from lobofit.batch.bodies import BodyBatch
from lobofit.model.avatar import Avatar
from lobofit.model.fabric import Fabric
from lobofit.model.result import Outcome
from lobofit.model.settings import Settings
from lobofit.outfit import Outfit
from lobofit.prepare.body import Body
from lobofit.prepare.garment import PreparedGarment
from lobofit.prepare.target import Target
from lobofit.skinning import fit_weights
from pipeline.config.schema import GarmentConfig
from pipeline.machine import machine
from pipeline.planning import reading
from pipeline.planning.inputs import Input
from pipeline.planning.modes import Mode
from pipeline.planning.plan import TILE
from pipeline.planning.tasks import Job, Triple
from pipeline.worker.faults import Failure, caught
from pipeline.worker.fits import StoredFits
from pipeline.worker.simulating import Player
from pipeline.worker.solves import Solved
from pipeline.worker.targets import Staged

Garments = Callable[[Input[GarmentConfig]], PreparedGarment | Failure]


class Solver:
    """It keeps the last few garments on its device, and the last batch's bodies for the next garment to wear."""

    def __init__(self, device: str, share: float = 1.0) -> None:
        """`share` is how much of the GPU is this process's."""
        self.device, self.share = torch.device(device), share
        self._outfits: OrderedDict[Input[GarmentConfig], Outfit] = OrderedDict()
        self._worn: BodyBatch | None = None
        self._player = Player()
        kernels.load(self.device)

    def solve(
        self, job: Job, triples: Sequence[Triple], staged: Sequence[Staged | Failure], garments: Garments
    ) -> list[Solved | Failure]:
        found: dict[int, Solved | Failure] = {k: row for k, row in enumerate(staged) if isinstance(row, Failure)}
        found |= {k: row.stored for k, row in enumerate(staged) if isinstance(row, Staged) and row.stored}
        ready = {k: row for k, row in enumerate(staged) if isinstance(row, Staged) and not row.stored}
        alike: dict[tuple[Input[GarmentConfig], tuple[bool, ...]], list[int]] = {}
        for k, row in ready.items():
            alike.setdefault((triples[k].garment, row.target.kind), []).append(k)
        where = machine(str(self.device), job.threads)
        for (garment, _), rows in alike.items():
            if isinstance(outfit := caught(self._outfit, garment, garments), Failure):
                found |= dict.fromkeys(rows, outfit)
                continue
            shared = job.posed and not garment.entry.moving
            outfit.references.store = StoredFits(job.out, garment, self.device.type) if shared else None
            for k in (k for k in rows if triples[k].mode is Mode.SIMULATED):
                outcome = caught(self._player.solve, outfit, triples[k], ready[k])
                found[k] = outcome if isinstance(outcome, Failure) else _solved(outcome, where)
            if not (rows := [k for k in rows if k not in found]):
                continue
            size = job.batch or self._batch_size(outfit, [ready[k].target for k in rows])
            for some in (rows[k : k + size] for k in range(0, len(rows), size)):
                outcomes = outfit.refit([ready[k].target for k in some], self._bodies)
                found |= {k: _solved(outcome, where) for k, outcome in zip(some, outcomes, strict=True)}
        for k, own in enumerate(staged):
            if isinstance(own, Staged) and isinstance(solved := found[k], Solved) and triples[k].dressed(job):
                found[k] = caught(self._with_weights, triples[k], own.target.body.avatar, solved)
        return [found[k] for k in range(len(staged))]

    def _with_weights(self, triple: Triple, avatar: Avatar, solved: Solved) -> Solved:
        """Fitting them drapes the cloth, which a task that only writes cannot do."""
        loaded, vertices = reading.loaded_outfit(triple.garment), [result.vertices for result in solved.layers]
        fabrics, settings = (
            [layer.material or Fabric() for layer in loaded.entry.layers],
            Settings(device=str(self.device)),
        )
        weights = fit_weights(
            loaded.garments, vertices, avatar, materials=fabrics, pins=loaded.pins(), settings=settings
        )
        return replace(solved, weights=weights)

    def _batch_size(self, outfit: Outfit, targets: list[Target]) -> int:
        """The fewest batches that fit, of even sizes."""
        row = outfit.row_bytes(max(len(target.body.avatar.faces) for target in targets), bool(targets[0].path))
        return ceil(len(targets) / ceil(len(targets) / rows_that_fit(self.device, row, self.share)))

    def _outfit(self, garment: Input[GarmentConfig], garments: Garments) -> Outfit | Failure:
        if garment not in self._outfits:
            if isinstance(prepared := garments(garment), Failure):
                return prepared
            assert garment.entry.settings
            while len(self._outfits) >= TILE:
                self._outfits.popitem(last=False)
            self._outfits[garment] = Outfit(prepared, garment.entry.settings, self.device)
        self._outfits.move_to_end(garment)
        return self._outfits[garment]

    def forget_bodies(self) -> None:
        self._worn = None

    def _bodies(self, bodies: list[Body], device: torch.device) -> BodyBatch:
        if not self._worn or self._worn.rows != bodies:
            self.forget_bodies()  # first, to free their memory
            self._worn = BodyBatch(bodies, device)
        return self._worn


def _solved(outcome: Outcome, where: str) -> Solved | Failure:
    if not isinstance(outcome, Exception):
        return Solved(outcome, where)
    if out_of_memory(outcome):
        raise MemoryError(str(outcome))
    return Failure.of(outcome)


@cache
def on_cpu() -> Solver:
    return Solver("cpu")
