"""A run: plan, dispatch, commit each row after its files, and publish the snapshot."""

import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from lobofit.errors import InputError, StoppedError
from manifests.lock import locked
from manifests.schema import FAILED, Row
from manifests.storage import Place
from manifests.store import Store
from pipeline import cluster
from pipeline.config.schema import Config
from pipeline.plan import CHUNK, Plan, tasks
from pipeline.progress import Progress
from pipeline.record import write_record
from pipeline.resume import DONE, TO_DO, Ledger, open_bundles, remove_superseded
from pipeline.tasks import STORAGE, Task, Worker
from pipeline.work import entry

if TYPE_CHECKING:
    pass

REFIT = Worker(entry.work, entry.prepare)
_MOST_PENDING = 2000  # rows


@dataclass
class Outcome:
    planned: Counter[str] = field(default_factory=Counter)  # triples, by their state at the start
    made: Counter[str] = field(default_factory=Counter)  # this run's rows, by status
    reasons: Counter[str] = field(default_factory=Counter)
    signal: int = 0
    stopped: str | None = None
    seconds: float = 0.0


def run(config: Config, worker: Worker = REFIT) -> Outcome:
    started, plan, out = time.time(), Plan(config), Place(str(config.out))
    with locked(out, plan.shard_name) as lost:
        store, outcome = Store(out, plan.shard_name), Outcome()
        store.adopt_snapshot()
        ledger = Ledger(plan, store)
        outcome.planned.update(map(ledger.state, plan))
        left = outcome.planned.total() - outcome.planned[DONE]
        write_record(plan, started, vars(outcome))
        try:
            if left or next(open_bundles(plan, store), None):
                with cluster.connected(config), _signals(outcome):
                    _Driver(plan, store, outcome, lost, worker).work(ledger, left)
        except StoppedError as error:
            outcome.stopped = str(error)
        finally:
            with _signals(outcome):
                store.commit()
                if outcome.made or outcome.planned[DONE] or not left:
                    store.publish(tries=4)
            outcome.seconds = time.time() - started
            with suppress(OSError):
                write_record(plan, started, vars(outcome))
        if left > outcome.planned[TO_DO] and not outcome.signal and plan.shards == 1:
            remove_superseded(store)
    return outcome


@contextmanager
def _signals(outcome: Outcome) -> Iterator[None]:
    """Ctrl-C and SIGTERM are only noted, so that they never land in the middle of a commit."""
    numbers = [signal.SIGINT, signal.SIGTERM] if threading.current_thread() is threading.main_thread() else []
    before = {number: signal.signal(number, lambda got, _: setattr(outcome, "signal", got)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Driver:
    def __init__(self, plan: Plan, store: Store, outcome: Outcome, lost: threading.Event, worker: Worker) -> None:
        from pipeline.dispatch import Dispatcher

        self.plan, self.store, self.outcome, self.lost = plan, store, outcome, lost
        self.dispatcher: Dispatcher = Dispatcher(plan.config, worker)
        self.started = self.commit_at = self.publish_at = time.monotonic()
        self.failing: list[Row] = []  # the latest failures, since the last success

    def work(self, ledger: Ledger, left: int) -> None:
        config, job = self.plan.config, self.plan.job
        nodes = cluster.live_nodes()
        if not (slots := sum(lane.slots for lane in cluster.lanes(config, nodes))):
            raise InputError(cluster.unmet(config, nodes), named=True)
        with Progress(left, slots) as progress:
            for rows in self._results(tasks(job, ledger.open_triples(), max(1, min(CHUNK, left // (2 * slots))))):
                self._count(rows)
                progress.advance(rows)
                self._give_up_if_hopeless(rows[0])
        self.store.commit()
        for rows in self._results(Task(job, (bundle,)) for bundle in open_bundles(self.plan, self.store)):
            self._count([row for row in rows if row["status"] == FAILED])

    def _results(self, pending: Iterator[Task]) -> Iterator[list[Row]]:
        for ended in self.dispatcher.results(pending) if not self.outcome.signal else ():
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
        """Commit every second at first, and every half minute in a long run. Snapshots get a twentieth of the time."""
        now = time.monotonic()
        if not self.store.pending or (now < self.commit_at and self.store.pending < _MOST_PENDING):
            return
        self.store.commit()
        self.commit_at = now + min(30, max(1, (now - self.started) / 200))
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
