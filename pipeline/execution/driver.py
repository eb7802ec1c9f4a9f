"""The driver's loop: hand out what is left, commit each row after its files, and stop if it is hopeless."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from lobofit.errors import StoppedError
from manifests.schema import FAILED, Row
from manifests.store import Store
from pipeline.config.schema import RAY, GarmentConfig
from pipeline.execution.cluster import Capacity
from pipeline.execution.executors import Executor
from pipeline.execution.progress import Progress
from pipeline.planning.inputs import Input
from pipeline.planning.modes import Mode
from pipeline.planning.plan import CHUNK, Plan, tasks
from pipeline.planning.resume import DONE, Ledger, open_bundles
from pipeline.planning.tasks import STORAGE, Task

Garment = Input[GarmentConfig]
_GPU_FROM = 4  # triples a core. With fewer, CPUs are done before a GPU has started.
_MOST_PENDING = 2000  # rows


@dataclass
class Outcome:
    planned: Counter[str] = field(default_factory=Counter)  # triples, by their state at the start
    made: Counter[str] = field(default_factory=Counter)  # this run's rows, by status
    reasons: Counter[str] = field(default_factory=Counter)
    signal: int = 0
    stopped: str | None = None
    seconds: float = 0.0
    sequences: int = 0  # written whole


def _by_triple(rows: list[Row]) -> list[list[Row]]:
    starts = [k for k, row in enumerate(rows) if row["layer"] == 0]
    return [rows[start:end] for start, end in pairwise([*starts, len(rows)])]


class Driver:
    def __init__(self, plan: Plan, store: Store, outcome: Outcome, lost: threading.Event, executor: Executor) -> None:
        self.plan, self.store, self.outcome, self.lost, self.executor = plan, store, outcome, lost, executor
        self.started = self.commit_at = self.publish_at = time.monotonic()
        self.failing: list[Row] = []  # the latest failures, since the last success

    def work(self, ledger: Ledger, can_use_gpus: bool) -> None:
        """Simulated frames follow from each other, so one CPU takes all of a sequence's."""
        config, job, left, total = self.plan.config, self.plan.job, Counter[Garment](), 0
        for triple in ledger.open_triples():
            left[triple.garment] += triple.mode is not Mode.SIMULATED
            total += 1
        room, alone, left = self.executor.capacity(True), self.executor.capacity(False).cpus, +left
        may_join = config.cluster.address and config.executor == RAY and can_use_gpus and not job.batch
        on_gpus = self._for_gpus(left, alone) if room.solvers or may_join else set()
        most = max(1, min(CHUNK, left.total() // (2 * max(alone, 1))))
        with Progress(total, room if on_gpus else Capacity(alone)) as progress:
            for garments in filter(None, [on_gpus, set(left) - on_gpus]):
                triples = (
                    own for own in ledger.open_triples() if own.garment in garments and own.mode is not Mode.SIMULATED
                )
                batch = None if garments is on_gpus else job.batch  # a feeder makes its own
                self._do(tasks(job, triples, most, batch), garments is on_gpus, progress)
            if total > left.total():
                open_frames = (tuple(filter(ledger.is_open, frames)) for frames in self.plan.simulations())
                self._do((Task(job, frames) for frames in open_frames if frames), False, progress)
        self.store.commit()
        for rows in self._results((Task(job, (bundle,)) for bundle in open_bundles(self.plan, self.store)), False):
            self._count(failed := [row for row in rows if row["status"] == FAILED])
            self.outcome.sequences += not failed

    def _do(self, pending: Iterator[Task], with_gpus: bool, progress: Progress) -> None:
        for rows in self._results(pending, with_gpus):
            for own in _by_triple(rows):
                self._count(own)
                progress.advance(own)
                self._give_up_if_hopeless(own[0])

    def _for_gpus(self, left: Counter[Garment], cores: int) -> set[Garment]:
        """The garments that ask for a GPU, and those that a GPU would finish sooner than so many cores."""
        config, settings = self.plan.config, {garment: garment.entry.settings for garment in left}
        only_gpus = not config.resources.use_cpu_nodes or config.device.startswith("cuda")
        willing = {g: own for g, own in settings.items() if own and own.device != "cpu"}
        asked = {g for g, own in willing.items() if only_gpus or own.device.startswith("cuda")}
        # A batch takes a GPU about as long as one refit takes a core.
        faster = {g for g, own in willing.items() if own.solver == "fast" and left[g] >= cores}
        return asked | faster if asked or sum(left[g] for g in faster) >= _GPU_FROM * cores else set()

    def _results(self, pending: Iterator[Task], with_gpus: bool) -> Iterator[list[Row]]:
        for ended in self.executor.results(self.plan.job, pending, with_gpus) if not self.outcome.signal else ():
            if self.lost.is_set():
                raise StoppedError("another run has taken over this folder's lease.")
            for rows in ended:
                self.store.add(rows)
            yield from ended
            self._keep()
            if self.outcome.signal:
                return

    def _count(self, rows: list[Row]) -> None:
        self.outcome.made.update(row["status"] for row in rows)
        self.outcome.reasons.update(
            r["reason"] for r in rows if r["status"] == FAILED and len(self.outcome.reasons) < 100
        )

    def _keep(self) -> None:
        """Commit every second at first (10 s on S3), and every 30 s later. Snapshots get a twentieth of the time."""
        now = time.monotonic()
        if not self.store.pending or (now < self.commit_at and self.store.pending < _MOST_PENDING):
            return
        self.store.commit()
        self.commit_at = now + min(30, max(10 if self.store.out.remote else 1, (now - self.started) / 200))
        if now >= self.publish_at:
            self.store.publish()
            self.publish_at = now + 20 * (time.monotonic() - now)

    def _give_up_if_hopeless(self, row: Row) -> None:
        """One bad garment or avatar must not stop a run, so the failures have to span several of each."""
        if not (enough := self.plan.config.stop_after_failures) or row["status"] != FAILED:
            self.failing.clear()
            return
        self.failing = [*self.failing[1 - enough :][: enough - 1], row]
        spans = all(
            len({failed[key] for failed in self.failing}) >= min(3, among, enough)
            for key, among in [("garment", len(self.plan.garments)), ("avatar", len(self.plan.avatars))]
        )
        all_failed = self.outcome.made[FAILED] == self.outcome.made.total() and not self.outcome.planned[DONE]
        unwritable = all(failed["reason"].startswith(STORAGE) for failed in self.failing)
        if len(self.failing) == enough and ((all_failed and spans) or unwritable):
            raise StoppedError(
                f"the last {enough} triples all failed (see stop_after_failures). The last: {row['reason']}"
            )
