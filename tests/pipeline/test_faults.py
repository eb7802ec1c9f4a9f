"""Nothing is lost, whatever dies. The processes and the nodes are real."""

import ctypes
import errno
import os
import random
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from manifests import lock, store
from manifests.schema import ManifestError
from manifests.storage import Place
from pipeline.cli import main
from pipeline.config.load import load_config
from pipeline.execution.run import run
from pipeline.planning.tasks import Worker
from tests.support import COMMAND, QUICK, manifest, write_config


def misbehaving(folder, faults):
    """A worker that does no refit, and does `faults[garment]` first, given how often it has tried."""

    def work(triple, job):
        with open(log := folder / f"{triple.garment.name}.{triple.ordinal}.tries", "a") as file:
            file.write(".")
        faults.get(triple.garment.name, lambda tries: None)(log.stat().st_size)
        return [row | {"status": "accepted"} for row in triple.rows(job)]

    return Worker(work)


def many(folder, assets, names, bodies=1, **more):
    more = {"executor": "ray"} | more
    garments = {name: {"mesh": assets / "skirt.obj", "source": assets / "model.glb"} for name in names}
    return load_config(
        write_config(folder, assets, own_garments=garments, own_avatars={"p": {"population": bodies}}, **more)
    )


def test_a_triple_that_kills_its_worker_fails_alone_and_passing_faults_pass(cluster, hang, assets, tmp_path):
    def fail(error):
        raise error

    faults = {
        "crashes": lambda tries: ctypes.string_at(0),
        "hangs": hang,
        "killed once": lambda tries: tries == 1 and os.kill(os.getpid(), signal.SIGKILL),
        "storage once": lambda tries: tries == 1 and fail(OSError("503 Slow Down")),
        "buggy": lambda tries: {}["key"],
        "too big": lambda tries: bytearray(1 << 60),
    }
    names = ["a", "crashes", "b", "hangs", "c", "killed once", "storage once", "too big", "buggy", *"defghij"]
    outcome = run(many(tmp_path, assets, names, retries=1), misbehaving(tmp_path, faults))
    rows = manifest(tmp_path / "out").set_index("garment")
    reasons = rows["reason"].dropna().to_dict()
    assert outcome.made == {"accepted": 12, "failed": 4} and set(reasons) == {"crashes", "hangs", "too big", "buggy"}
    assert "crashed" in reasons["crashes"] and "timeout_s" in reasons["hangs"] and "MemoryError" in reasons["too big"]
    assert reasons["crashes"].endswith("(tried 2 times)") and reasons["buggy"].startswith("internal error")
    assert "test_faults.py" in (tmp_path / "out" / re.search(r"records/\S+txt", reasons["buggy"])[0]).read_text()
    assert run(many(tmp_path, assets, names), misbehaving(tmp_path, {})).made == {"accepted": 4}


def test_a_batch_that_kills_its_worker_is_tried_again_row_by_row(cluster, assets, tmp_path):
    def work(item, job):
        if any(triple.ordinal == 2 for triple in item.triples):
            ctypes.string_at(0)
        return [row | {"status": "accepted"} for triple in item.triples for row in triple.rows(job)]

    outcome = run(many(tmp_path, assets, "a", 8, batch=4, retries=0), Worker(work))
    assert outcome.made == {"accepted": 7, "failed": 1}
    assert manifest(tmp_path / "out").query("status == 'failed'")["avatar"].tolist() == ["p/0002"]


def test_a_crash_is_not_blamed_on_the_row_before_it(cluster, assets, tmp_path):
    """Rows of one body share a task, and a result can still be on its way when the next row kills the worker."""
    faults = dict.fromkeys("dl", lambda tries: ctypes.string_at(0))
    run(many(tmp_path, assets, "abcdefghijklmnop", retries=0, workers=1), misbehaving(tmp_path, faults))
    assert manifest(tmp_path / "out").query("status == 'failed'")["garment"].tolist() == ["d", "l"]


def test_a_node_that_is_taken_away_loses_no_row(doomed_node, assets, tmp_path):
    outcome = run(many(tmp_path, assets, ["a"], 40), misbehaving(tmp_path, {"a": doomed_node()}))
    assert outcome.made == {"accepted": 40}


def test_a_full_disk_stops_the_run_early_but_one_bad_garment_does_not(assets, tmp_path):
    def full(tries):
        raise OSError(errno.ENOSPC, "No space left on device")

    config = many(tmp_path, assets, "abc", 40, retries=0, stop_after_failures=10, executor="in-process")
    outcome = run(config, misbehaving(tmp_path, dict.fromkeys("abc", full)))
    assert "No space left" in outcome.stopped and outcome.made.total() < 20
    outcome = run(config, misbehaving(tmp_path, {"a": lambda tries: 1 / 0}))
    assert not outcome.stopped and outcome.made == {"accepted": 80, "failed": 40}


def test_a_run_in_which_everything_fails_stops_and_says_why(assets, tmp_path):
    outcome = run(
        many(tmp_path, assets, "ab", 50, retries=0, executor="in-process"),
        misbehaving(tmp_path, dict.fromkeys("ab", lambda tries: 1 / 0)),
    )
    assert "division by zero" in outcome.stopped and outcome.made.total() < 30


def started(config, *overrides):
    return subprocess.Popen(
        [*COMMAND, "run", config, "executor=ray", *overrides],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def wait_for_rows(process, out, more_than=0):
    while process.poll() is None:
        if (out / "manifest.parquet").exists() and len(store.read(out)) > more_than:
            return
        time.sleep(0.05)


def meshes(out):
    return {row["id"]: (out / row["mesh"]).read() for row in store.read(out).to_pylist()}


@pytest.fixture(scope="module")
def undisturbed(assets, tmp_path_factory):
    poses = {"walk": {"motion": assets / "model.glb"}}
    config = write_config(tmp_path_factory.mktemp("calm"), assets, poses=poses, **QUICK)
    run(load_config(config))
    return config, meshes(Place(str(config.parent / "out")))


def test_a_driver_killed_at_random_moments_resumes_to_the_same_bytes(cluster, undisturbed, tmp_path):
    (config, wanted), out, rng, rows = undisturbed, Place(str(tmp_path)), random.Random(0), 0
    row_seconds = manifest(config.parent / "out")["runtime_s"].median()
    for where in (f"cluster.address={cluster.address}", "executor=in-process"):
        process = started(config, f"out={out}", where, "workers=1")
        wait_for_rows(process, out, rows)
        time.sleep(rng.uniform(0, row_seconds))
        process.kill()
        process.wait()
        rows = len(so_far := meshes(out))
        assert so_far.items() < wanted.items()
    outcome = run(load_config(config, [f"out={out}"]))
    assert outcome.planned["done"] >= rows > 0 and meshes(out) == wanted


@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="it lists processes through /proc")
def test_an_embedded_run_stays_on_loopback_and_ctrl_c_keeps_rows_and_leaves_no_process(undisturbed, tmp_path):
    (config, wanted), out, log = undisturbed, Place(str(tmp_path / "out")), tmp_path / "trace"
    tracer = ["strace", "-fqq", "--seccomp-bpf", "-I4", "-e", "trace=connect,sendto", "-e", "signal=none", "-o", log]
    tracer = tracer if shutil.which("strace") else []
    command = [*tracer, *COMMAND, "run", config, f"out={out}", "workers=1", "executor=ray"]
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, start_new_session=True, env=os.environ | {"MARK": str(tmp_path)}
    )
    wait_for_rows(process, out)
    with pytest.raises(ManifestError, match="another run"), lock.locked(out, "all"):
        pass
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(600) == 130 and {}.items() < meshes(out).items() < wanted.items()

    def alive(stat):
        try:
            state, _, _, session = stat.read_text().rpartition(")")[2].split()[:4]
        except OSError:
            return False
        return state != "Z" and int(session) == process.pid

    deadline = time.monotonic() + 300
    while any(map(alive, Path("/proc").glob("[0-9]*/stat"))):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    if tracer:
        addresses = set(re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', log.read_text()))
        assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_on_s3_sigterm_and_a_resume_give_the_same_bytes_and_record_no_credentials(s3, assets, undisturbed):
    (config, wanted), bucket = undisturbed, Place("s3://bucket/a b#c")
    for file in assets.glob("*.*"):
        (bucket / file.name).write(file.read_bytes())
    (remote := config.with_name("s3.yaml")).write_text(config.read_text().replace(str(assets), bucket.uri))
    process = started(remote, f"out={bucket}/out", "executor=in-process")
    wait_for_rows(process, bucket / "out")
    process.terminate()
    assert process.wait(600) == 143, process.stdout.read()
    assert main(["run", str(remote), f"out={bucket}/out", "report=true"]) == 0
    assert meshes(bucket / "out") == wanted and (bucket / "out/report.html").exists()
    assert not any(
        b"test-secret" in (bucket / "out/records" / name).read() for name, _ in (bucket / "out/records").entries()
    )
