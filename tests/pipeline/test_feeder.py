"""The GPUs' path, on a node whose GPU is only a number in Ray's books. Its processes are real."""

import ctypes
import os
import re
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from lobofit import InputError
from pipeline.config.load import load_config
from pipeline.execution import batching, remote, scheduler
from pipeline.execution.run import run
from pipeline.planning.tasks import Steps, Worker
from pipeline.worker import entry
from pipeline.worker.faults import Failure, caught
from tests.support import manifest, write_config


def crowd(folder, assets, bodies, **more):
    more = {"executor": "ray", "device": "cuda", "batch": 8, "retries": 1} | more
    return load_config(
        write_config(folder, assets, ["skirt", "sweater"], own_avatars={"p": {"population": bodies}}, **more)
    )


def pretending(folder, faults=None, unusable=None):
    """Steps that do no refit, log what they are given, and do `faults[step, garment, body]` given its tries."""

    def visit(step, job, triples):
        assert job.device == "cuda"
        with open(folder / "log", "a") as log:
            log.write(f"{step} {len(triples)} {os.getpid()}\n")
        failures = []
        for triple in triples:
            failure = None
            if fault := (faults or {}).get((step, triple.garment.name, triple.ordinal)):
                with open(tries := folder / f"{step}.{triple.garment.name}.{triple.ordinal}", "a") as file:
                    file.write(".")
                failure = fault(tries.stat().st_size)
            failures.append(failure if isinstance(failure, Failure) else None)
        return failures

    def check(triples, staged):
        for triple, (ids, array) in zip(triples, staged, strict=True):
            assert ids == triple.ids()
            array.sort()  # as scipy does, which Ray's own arrays would refuse

    def solve(job, triples, staged, garments):
        check(triples, staged)
        results = []
        for triple, failure in zip(triples, visit("solve", job, triples), strict=True):
            prepared = garments(triple.garment)
            if isinstance(prepared, Failure):
                results.append(prepared)
                continue
            assert prepared[0] == triple.garment.name
            prepared[1].sort()
            results.append(failure or triple.ids())
        return results

    def write(job, triples, staged, solved):
        visit("write", job, triples)
        check(triples, staged)
        rows = []
        for triple, result in zip(triples, solved, strict=True):
            if isinstance(result, Failure):
                rows += triple.failed(job, result.reason)
            else:
                assert result == triple.ids()
                rows.append(triple.rows(job)[0] | {"status": "accepted", "device": "cuda"})
        return rows

    def work(item, job):
        assert job.device == "cpu"
        return [row | {"status": "accepted", "device": "cpu"} for triple in item.triples for row in triple.rows(job)]

    def garment(job, given):
        (faults or {}).get(("prepare", given.name), lambda: None)()
        return given.name, np.arange(9)

    def read(job, triples):
        visit("read", job, triples)
        return [(triple.ids(), np.arange(9)) for triple in triples]

    def open_solver(job, gpus, share):
        return unusable or SimpleNamespace(solve=solve)

    return Worker(work, steps=Steps(lambda job: None, garment, read, open_solver, write))


def logged(folder):
    return [(step, int(count), pid) for step, count, pid in map(str.split, (folder / "log").read_text().splitlines())]


def test_one_worker_owns_the_gpu_and_reading_stays_a_bounded_way_ahead(cluster, assets, tmp_path):
    def until_reading_is_ahead(tries):
        """It calls none of this module's functions, or each worker would import it, and torch."""
        while sum(map(int, re.findall(r"read (\d+) ", (tmp_path / "log").read_text()))) <= 2 * 16:
            time.sleep(0.05)
        time.sleep(1)  # in which unbounded reading would go further

    slow = {("solve", "skirt", 0): until_reading_is_ahead}
    assert run(crowd(tmp_path, assets, 120), pretending(tmp_path, slow)).made == {"accepted": 240}
    log, ahead, most = logged(tmp_path), 0, 0
    for step, count, _ in log:
        ahead += count * {"read": 1, "solve": 0, "write": -1}[step]
        most = max(most, ahead)
    assert 2 * 16 < most <= scheduler._DEPTH * 16
    assert [count for count, _ in {(count, pid) for step, count, pid in log if step == "solve"}] == [8]


def test_a_fault_in_any_step_costs_one_triple(cluster, hang, assets, tmp_path):
    def unwritable(tries):
        if tries < 3:
            raise OSError("503 Slow Down")

    faults = {
        ("read", "skirt", 1): lambda tries: ctypes.string_at(0),
        ("solve", "sweater", 2): lambda tries: ctypes.string_at(0),
        ("solve", "skirt", 5): lambda tries: tries == 1 and hang(tries),
        ("write", "skirt", 6): unwritable,
        ("write", "sweater", 7): hang,
    }
    outcome = run(crowd(tmp_path, assets, 8, batch=2), pretending(tmp_path, faults))
    failed = manifest(tmp_path / "out").query("status == 'failed'").set_index(["garment", "avatar"])["reason"]
    assert outcome.made == {"accepted": 13, "failed": 3}
    assert "crashed" in failed["skirt", "p/0001"] and "crashed" in failed["sweater", "p/0002"]
    assert "timeout_s, 1800 s (tried 2 times)" in failed["sweater", "p/0007"]


def test_a_cuda_error_replaces_the_worker_and_is_never_an_internal_error(cluster, assets, tmp_path):
    def illegal_access():
        raise RuntimeError("CUDA error: an illegal memory access was encountered\nFor debugging consider...")

    faults = {
        ("solve", "skirt", 0): lambda tries: tries == 1 and illegal_access(),
        ("solve", "sweater", 0): lambda tries: caught(illegal_access),
    }
    outcome = run(crowd(tmp_path, assets, 1), pretending(tmp_path, faults))
    assert outcome.made == {"accepted": 1, "failed": 1}
    assert list(outcome.reasons) == [
        "its GPU failed: RuntimeError: CUDA error: an illegal memory access was encountered (tried 2 times)"
    ]
    assert len({pid for step, _, pid in logged(tmp_path) if step == "solve"}) == 3


def test_the_time_limit_starts_again_with_each_row_that_is_read_or_written(monkeypatch):
    """Each row takes 6 s on this clock, as with `dressed`."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(remote, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def slow(job, triples, *_):
        clock.now += 6 * len(triples)
        return list(triples)

    steps = Steps(lambda job: None, None, slow, None, slow)
    triples = list(range(32))
    for step, values in [(remote.read, []), (remote.write, [remote.pack(triples)] * 2)]:
        times = [clock.now for _ in step._function(steps, None, triples, *values)]
        assert times[-1] - times[0] == 6 * 32 and np.diff(times).max() == 6


def test_a_garment_that_cannot_be_prepared_fails_its_own_rows_and_spares_the_gpus_worker(cluster, assets, tmp_path):
    outcome = run(
        crowd(tmp_path, assets, 12), pretending(tmp_path, {("prepare", "skirt"): lambda: ctypes.string_at(0)})
    )
    assert outcome.made == {"accepted": 12, "failed": 12} and all("crashed" in reason for reason in outcome.reasons)
    assert len({pid for step, _, pid in logged(tmp_path) if step == "solve"}) == 1


def test_many_garments_on_few_bodies_still_go_in_small_loads(cluster, assets, tmp_path):
    garments = {f"g{k}": {"mesh": assets / "skirt.obj", "source": assets / "model.glb"} for k in range(40)}
    config = crowd(tmp_path, assets, 2, own_garments=garments, batch="auto")
    assert run(config, pretending(tmp_path)).made == {"accepted": 80}
    assert max(count for _, count, _ in logged(tmp_path)) <= 2 * batching.MOST_GARMENTS


def test_workers_that_a_cluster_never_places_do_not_hide_an_unusable_gpu(cluster, assets, tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "_GRACE_S", 1)
    with pytest.raises(InputError, match="no driver"):
        run(crowd(tmp_path, assets, 9, cluster={"autoscale": True}), pretending(tmp_path, unusable="no driver."))


def test_a_gpu_node_that_is_taken_away_loses_no_row(doomed_node, assets, tmp_path):
    faults = dict.fromkeys((("solve", "skirt", body) for body in range(48)), doomed_node(num_gpus=1))
    assert run(crowd(tmp_path, assets, 48), pretending(tmp_path, faults)).made == {"accepted": 96}


def test_an_unusable_gpu_is_an_error_only_when_cuda_was_asked_for(cluster, assets, tmp_path, capsys):
    worker = pretending(tmp_path, unusable="the NVIDIA driver is too old.")
    with pytest.raises(InputError, match="device cuda: the NVIDIA driver is too old"):
        run(crowd(tmp_path, assets, 30), worker)
    assert run(crowd(tmp_path, assets, 30, device="auto"), worker).made == {"accepted": 60}
    assert "a GPU is left unused: the NVIDIA driver" in capsys.readouterr().err


@pytest.mark.parametrize(("bodies", "wanted"), [(2, {"cpu"}), (60, {"cpu", "cuda"})])
def test_auto_leaves_a_small_run_to_the_cpus(cluster, assets, tmp_path, bodies, wanted):
    run(crowd(tmp_path, assets, bodies, device="auto", batch="auto"), pretending(tmp_path))
    assert set(manifest(tmp_path / "out")["device"]) == wanted


def test_the_real_steps_in_batches_give_the_bytes_of_single_refits(cluster, finished, tmp_path):
    """Layers, a sequence, the cycle and an unreadable avatar, with the CPU standing in for the GPU."""

    def open_solver(job, gpus, share):
        entry.configure(job)
        from pipeline.worker.solving import Solver

        return Solver("cpu")

    worker = replace(entry.REFIT, steps=replace(entry.REFIT.steps, open_solver=open_solver))
    run(load_config(finished / "config.yaml", [f"out={tmp_path}", "executor=ray", "device=cuda", "batch=4"]), worker)
    singly, batched = manifest(finished / "out"), manifest(tmp_path)
    same = [name for name in singly if name not in ("runtime_s", "batch_size", "recorded_at", "machine", "files")]
    assert batched[same].equals(singly[same]) and singly["batch_size"].max() == 1 < batched["batch_size"].max() <= 4
    for path in batched[["mesh", "body", "preview", "source_preview", "sequence"]].stack().dropna():
        assert (tmp_path / path).read_bytes() == (finished / "out" / path).read_bytes()
