import contextlib
import os
import shutil
import socket
import subprocess
import sys
import threading
import time

import pytest

from pipeline.cli import main
from pipeline.execution.cluster import loopback_ray
from tests.support import QUICK, write_config


@pytest.fixture(scope="session")
def cluster():
    """Real nodes on loopback, one of them with a logical GPU. This process stays connected."""
    os.environ.update(RAY_worker_niceness="0")  # at Ray's 15, workers starve on a busy machine
    ray = loopback_ray()
    from ray.cluster_utils import Cluster

    nodes = Cluster(
        initialize_head=True,
        head_node_args={"num_cpus": 1, "include_dashboard": False, "object_store_memory": 80 << 20},
    )
    nodes.add_node(num_cpus=1, num_gpus=1, object_store_memory=80 << 20)
    ray.init(address=nodes.address, log_to_driver=False)
    yield nodes
    ray.shutdown()
    nodes.shutdown()


@pytest.fixture
def hang(tmp_path, monkeypatch):
    """A fault that never ends. It names its task, and for that task alone the driver's clock jumps by a year."""
    from pipeline.execution.remote import Step

    real_idle_seconds = Step.idle_seconds

    def idle_seconds(step):
        hung = step.since is not None and (tmp_path / f"hung.{step.stream.completed().task_id().hex()}").exists()
        return real_idle_seconds(step) + (365 * 86400 if hung else 0)

    def fault(tries):
        import ray

        (tmp_path / f"hung.{ray.get_runtime_context().get_task_id()}").touch()
        threading.Event().wait()

    monkeypatch.setattr(Step, "idle_seconds", idle_seconds)
    return fault


@pytest.fixture
def doomed_node(cluster, tmp_path):
    """Adds a node, and gives a fault for tasks to do: they wait until one hangs on that node, which is then removed."""
    busy, thieves = tmp_path / "busy", []

    def until_busy():
        for _ in range(6000):
            if busy.exists():
                return
            time.sleep(0.1)

    def add(**resources):
        node = cluster.add_node(num_cpus=1, object_store_memory=80 << 20, **resources)
        doomed = node.node_id

        def stall(tries):
            import ray

            if ray.get_runtime_context().get_node_id() == doomed:
                busy.touch()
                time.sleep(600)
            until_busy()

        def take_away():
            until_busy()
            cluster.remove_node(node)

        thieves.append(threading.Thread(target=take_away))
        thieves[-1].start()
        return stall

    yield add
    for thief in thieves:
        thief.join()
    assert busy.exists()


@pytest.fixture(scope="session")
def finished(assets, tmp_path_factory):
    """A real run, with a sequence, layers, and an avatar that cannot be read."""
    folder = tmp_path_factory.mktemp("run")
    (folder / "broken.glb").write_bytes((assets / "tall.glb").read_bytes()[:999])
    source, skirt = assets / "model.glb", assets / "skirt.obj"
    rough = {"source": source, "avatars": ["round"], "settings": {"spacing": QUICK["spacing"]}}
    garments = {
        "<b>skirt</b>": {"mesh": skirt, "source": source, "licence": "CC0-1.0", "credit": "The | samples"},
        "outfit": {"layers": [skirt, assets / "sweater.obj"], **rough},
        "sway": {"mesh": skirt, "cache": assets / "skirt_walk.pc2", "clip": "walk", **rough},
    }
    avatars = {"round": assets / "round.glb", "child": assets / "child.glb", "broken": "broken.glb"}
    config = write_config(
        folder, assets, own_garments=garments, own_avatars=avatars, sequence_formats=["pc2", "npz", "usd", "abc"]
    )
    assert main(["run", str(config)]) == 1
    return folder


@pytest.fixture(scope="session")
def small_original(assets, tmp_path_factory):
    config = write_config(tmp_path_factory.mktemp("small"), assets, avatars=("round", "child"), **QUICK)
    assert main(["run", str(config)]) == 0
    return config.parent


@pytest.fixture
def small(small_original, tmp_path):
    """A folder to change, with config.yaml and its finished run of two rows in out/."""
    return shutil.copytree(small_original, tmp_path / "small")


@pytest.fixture
def no_solving(small_original, monkeypatch):
    monkeypatch.setattr("lobofit.method.solve_layers", lambda *_, **__: pytest.fail("it was solved again"))


@pytest.fixture(scope="session")
def s3():
    """The variables for a local S3 server that has a bucket named `bucket`."""
    pytest.importorskip("moto")
    import urllib.request

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    server = subprocess.Popen(
        [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)], stderr=subprocess.DEVNULL
    )
    endpoint, opener = f"http://127.0.0.1:{port}", urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for _ in range(300):
        with contextlib.suppress(OSError):
            opener.open(urllib.request.Request(f"{endpoint}/bucket", method="PUT"))
            break
        time.sleep(0.1)
    keys = {
        "AWS_ACCESS_KEY_ID": "test-key",
        "AWS_SECRET_ACCESS_KEY": "test-secret",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (keys | {"AWS_ENDPOINT_URL": endpoint}).items():
            patch.setenv(name, value)
        yield endpoint
    server.kill()
