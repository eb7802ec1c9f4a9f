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
from pipeline.execution.batching import TaskQueue
from pipeline.execution.executors import Executor
from pipeline.execution.placement import Workload, place, queues
from pipeline.execution.progress import Progress
from pipeline.planning.plan import Plan
from pipeline.planning.resume import DONE, Ledger, open_bundles
from pipeline.planning.tasks import STORAGE, Task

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
        self.plan = plan
        self.store = store
        self.outcome = outcome
        self.lost = lost
        self.executor = executor
        self.started = self.commit_at = self.publish_at = time.monotonic()
        self.failing: list[Row] = []  # the latest failures, since the last success

    def work(self, ledger: Ledger, can_use_gpus: bool) -> None:
        """Make the rows that are open, and then write the sequences that they complete."""
        workload = Workload()
        for triple in ledger.open_triples():
            workload.add(triple)
        placement = place(workload, self.plan.config, self.executor.size(can_use_gpus))
        with Progress(workload.total(), self.executor.capacity(bool(placement.on_gpus))) as progress:
            for rows in self._results(*queues(self.plan, ledger, workload, placement)):
                for triple_rows in _by_triple(rows):
                    self._count(triple_rows)
                    progress.advance(triple_rows)
                    self._give_up_if_hopeless(triple_rows[0])
        self.store.commit()
        self._write_sequences()

    def _write_sequences(self) -> None:
        """That measures their pops, so a row that this run has counted may change its status."""
        counted: dict[str, str] = {}  # by id, for the sequences under way

        def tasks() -> Iterator[Task]:
            for bundle in open_bundles(self.plan, self.store):
                counted.update((row["id"], row["status"]) for row in bundle.rows if self.store.added(row))
                yield Task((bundle,))

        for rows in self._results(TaskQueue(tasks()), TaskQueue()):
            self._count([row for row in rows if row["id"] in counted or row["status"] == FAILED])
            self.outcome.made -= Counter(counted.pop(row["id"]) for row in rows if row["id"] in counted)
            self.outcome.sequences += all(row["status"] != FAILED for row in rows)

    def _results(self, for_cpus: TaskQueue, for_gpus: TaskQueue) -> Iterator[list[Row]]:
        if self.outcome.signal:
            return
        for ended in self.executor.results(self.plan.job, for_cpus, for_gpus):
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
            for key, among in [("garment", self.plan.garment_count), ("avatar", len(self.plan.avatars))]
        )
        all_failed = self.outcome.made[FAILED] == self.outcome.made.total() and not self.outcome.planned[DONE]
        unwritable = all(failed["reason"].startswith(STORAGE) for failed in self.failing)
        if len(self.failing) == enough and ((all_failed and spans) or unwritable):
            raise StoppedError(
                f"the last {enough} triples all failed (see stop_after_failures). The last: {row['reason']}"
            )
