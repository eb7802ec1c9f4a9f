"""A run: see what is left to do, have it done, and publish the snapshot."""

import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lobofit.errors import InputError, StoppedError
from manifests.layout import is_export, refuse_owned
from manifests.lock import locked
from manifests.planned import Planned
from manifests.storage import Place
from manifests.store import Store
from manifests.tables import DamagedError
from pipeline.baselines import is_baseline
from pipeline.config.schema import Config
from pipeline.execution.driver import Driver, Outcome
from pipeline.execution.executors import executor_for
from pipeline.execution.judging import judged_again
from pipeline.execution.outdated import mark_outdated
from pipeline.execution.progress import warn
from pipeline.execution.record import write_record
from pipeline.execution.superseded import remove_superseded
from pipeline.planning.plan import Plan
from pipeline.planning.resume import DONE, JUDGING, Ledger, open_bundles, state_of
from pipeline.planning.tasks import Worker
from pipeline.worker.entry import REFIT

_REMOTE_PUBLISH_S = 60  # the least time between snapshots on S3, where each takes several requests


def run(config: Config, worker: Worker = REFIT) -> Outcome:
    if is_baseline(out := Place(str(config.out))):
        raise InputError(f"out: {out} is a baseline, which only `lobofit baseline` changes. Name another folder.", True)
    refuse_owned(out)
    if is_export(out):
        raise InputError(f"out: {out} is an export, which only `lobofit export` changes. Name another folder.", True)
    started = time.time()
    plan = Plan(config)
    for warning in plan.warnings:
        warn(warning)
    with locked(out, plan.shard_name, config.seed) as lost:
        store = Store(out, plan.shard_name, _REMOTE_PUBLISH_S if out.remote else 0)
        outcome = Outcome()
        for place in store.repair():
            warn(f"{place} was damaged, and is now in {out / 'damaged'}. Its rows are recovered or made again.")
        replanned = _write_planned(plan, out)
        ledger = Ledger(plan, store)
        needs = Counter(map(ledger.needs, plan))
        for kind, count in needs.items():
            outcome.planned[state_of(kind)] += count
        write_record(plan, started, vars(outcome))
        if replanned or outcome.planned[DONE] < outcome.planned.total():
            mark_outdated(out, "a run")  # before the work, which may be killed
        try:
            if needs[JUDGING]:
                ledger = _judge_again(plan, store, ledger, outcome)
            if any(ledger.open_triples()) or any(open_bundles(plan, store)):
                with executor_for(config, worker) as executor, _signals(outcome):
                    Driver(plan, store, outcome, lost, executor).work(ledger, worker.steps is not None)
        except StoppedError as error:
            outcome.stopped = str(error)
        finally:
            with _signals(outcome):
                store.commit()
                if not needs or any(store.newest(["id"])):
                    store.publish(tries=4)
                if outcome.made or outcome.sequences:
                    mark_outdated(out, "a run")  # a page may have been written meanwhile
            outcome.seconds = time.time() - started
            with suppress(OSError):
                write_record(plan, started, vars(outcome))
        if not outcome.signal and not outcome.stopped:
            remove_superseded(store, plan)
    return outcome


def _write_planned(plan: Plan, out: Place) -> bool:
    """Whether the plan is new. Only the first of a config's shards has to go through the rows of all."""
    with suppress(DamagedError):
        stored = Planned.read(out)
        if stored and stored.plan == plan.whole_hash():
            return False
    plan.planned().write(out)
    return True


def _judge_again(plan: Plan, store: Store, ledger: Ledger, outcome: Outcome) -> Ledger:
    for rows in judged_again(plan, store, ledger):
        store.add(rows)
        store.commit()
        outcome.made.update(row["status"] for row in rows)
    return Ledger(plan, store)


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
