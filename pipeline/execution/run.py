"""A run: plan, dispatch, commit each row after its files, and publish the snapshot."""

import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import pairwise

from lobofit.errors import InputError, StoppedError
from manifests.lock import locked
from manifests.schema import FAILED, Row
from manifests.storage import Place
from manifests.store import Store
from pipeline.config.schema import Config
from pipeline.execution import cluster
from pipeline.execution.progress import Progress
from pipeline.execution.record import write_record
from pipeline.planning.plan import CHUNK, Plan, tasks, whole_sequences
from pipeline.planning.resume import DONE, TO_DO, Ledger, open_bundles, remove_superseded
from pipeline.planning.tasks import STORAGE, Task, Worker
from pipeline.worker.entry import REFIT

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


def run(config: Config, worker: Worker = REFIT) -> Outcome:
    started, plan, out = time.time(), Plan(config), Place(str(config.out))
    with locked(out, plan.shard_name) as lost:
        store, outcome = Store(out, plan.shard_name), Outcome()
        store.adopt_snapshot()
        ledger = Ledger(plan, store)
        left, simulated = Counter[str](), 0
        for triple in plan:
            outcome.planned[state := ledger.state(triple)] += 1
            left[triple.garment.name] += state != DONE and not triple.simulated
            simulated += state != DONE and triple.simulated
        left = +left
        write_record(plan, started, vars(outcome))
        try:
            if left or simulated or any(open_bundles(plan, store)):
                with cluster.connected(config), _signals(outcome):
                    _Driver(plan, store, outcome, lost, worker).work(ledger, left, simulated)
        except StoppedError as error:
            outcome.stopped = str(error)
        finally:
            with _signals(outcome):
                store.commit()
                if outcome.made or outcome.planned[DONE] or not (left or simulated):
                    store.publish(tries=4)
            outcome.seconds = time.time() - started
            with suppress(OSError):
                write_record(plan, started, vars(outcome))
        if left.total() + simulated > outcome.planned[TO_DO] and not outcome.signal and plan.shards == 1:
            remove_superseded(store)
    return outcome


def _by_triple(rows: list[Row]) -> list[list[Row]]:
    starts = [k for k, row in enumerate(rows) if row["layer"] == 0]
    return [rows[start:end] for start, end in pairwise([*starts, len(rows)])]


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
        self.plan, self.store, self.outcome, self.lost, self.worker = plan, store, outcome, lost, worker
        self.started = self.commit_at = self.publish_at = time.monotonic()
        self.failing: list[Row] = []  # the latest failures, since the last success

    def work(self, ledger: Ledger, left: Counter[str], simulated: int) -> None:
        """`left` counts each garment's triples, apart from the simulated. Those go one by one, so CPUs take them."""
        config, job, nodes = self.plan.config, self.plan.job, cluster.live_nodes()
        alone = cluster.capacity(config, nodes, with_gpus=False).cpus
        room = cluster.capacity(config, nodes, self.worker.steps is not None)
        if not room.solvers and not room.cpus:
            raise InputError(cluster.unmet(config, nodes), named=True)
        may_join = config.cluster.address and self.worker.steps and not job.batch
        on_gpus = self._for_gpus(left, alone) if room.solvers or may_join else set()
        most = max(1, min(CHUNK, left.total() // (2 * max(alone, 1))))
        with Progress(left.total() + simulated, room if on_gpus else cluster.Capacity(alone)) as progress:
            for garments in filter(None, [on_gpus, set(left) - on_gpus]):
                triples = (own for own in ledger.open_triples() if own.garment.name in garments and not own.simulated)
                batch = None if garments is on_gpus else job.batch  # a feeder makes its own
                self._do(tasks(job, triples, most, batch), garments is on_gpus, progress)
            if simulated:
                self._do(whole_sequences(job, (own for own in ledger.open_triples() if own.simulated)), False, progress)
        self.store.commit()
        for rows in self._results((Task(job, (bundle,)) for bundle in open_bundles(self.plan, self.store)), False):
            self._count([row for row in rows if row["status"] == FAILED])

    def _do(self, pending: Iterator[Task], with_gpus: bool, progress: Progress) -> None:
        for rows in self._results(pending, with_gpus):
            for own in _by_triple(rows):
                self._count(own)
                progress.advance(own)
                self._give_up_if_hopeless(own[0])

    def _for_gpus(self, left: Counter[str], cores: int) -> set[str]:
        """The garments that ask for a GPU, and those that a GPU would finish sooner than so many cores."""
        config, settings = self.plan.config, {g.name: g.entry.settings for g in self.plan.garments if left[g.name]}
        only_gpus = not config.resources.use_cpu_nodes or config.device.startswith("cuda")
        willing = {name: own for name, own in settings.items() if own and own.device != "cpu"}
        asked = {name for name, own in willing.items() if only_gpus or own.device.startswith("cuda")}
        # A batch takes a GPU about as long as one refit takes a core.
        faster = {name for name, own in willing.items() if own.solver == "fast" and left[name] >= cores}
        return asked | faster if asked or sum(left[name] for name in faster) >= _GPU_FROM * cores else set()

    def _results(self, pending: Iterator[Task], with_gpus: bool) -> Iterator[list[Row]]:
        from pipeline.execution.dispatch import Dispatcher
        from pipeline.execution.feeder import Feeder

        config, steps = self.plan.config, self.worker.steps
        dispatcher = Dispatcher(
            config, self.worker, Feeder(config, self.plan.job, steps) if steps and with_gpus else None
        )
        for ended in dispatcher.results(pending) if not self.outcome.signal else ():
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
