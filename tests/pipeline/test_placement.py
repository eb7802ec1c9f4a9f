"""What runs where, in which batches, and what follows a loss. The clusters are made up, and Ray is not started."""

from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pytest
import yaml

from pipeline.config.load import load_config
from pipeline.config.schema import Cluster, Config, Resources
from pipeline.execution import cluster
from pipeline.execution.batching import GPU_ROWS, MOST_GARMENTS, TaskQueue, parts_of
from pipeline.execution.cluster import Size
from pipeline.execution.placement import Workload, place, queues
from pipeline.execution.retries import Loss, after_loss
from pipeline.planning.modes import Mode
from pipeline.planning.plan import Plan
from pipeline.planning.tasks import Task
from pipeline.worker.device_faults import GpuError, check_gpu
from pipeline.worker.faults import Failure
from tests.support import ROOT, command, write_config

LARGE = [{"CPU": 16, "GPU": 1, "memory": 64 << 30}] * 32
CRASH = Loss("it crashed", fatal=True, crashed=True)


@pytest.fixture
def planned(assets, tmp_path):
    def plan(garments, bodies, **more):
        entry = {"mesh": assets / "skirt.obj", "source": assets / "model.glb"}
        keys = {"own_garments": {f"g{k}": entry for k in range(garments)}, "own_avatars": {"p": {"population": bodies}}}
        return Plan(load_config(write_config(tmp_path, assets, **keys | {"executor": "ray"} | more)))

    return plan


@pytest.fixture
def walking(assets):
    return {name: {"motion": assets / "model.glb", "frames": "0:4", "simulate": True} for name in ("walk", "again")}


@pytest.fixture
def product(planned):
    """So many garments on so many bodies, as counts alone."""
    (garment,) = planned(1, 1).garments

    def workload(garments, bodies, mode=Mode.REST, **settings):
        like = replace(garment, entry=replace(garment.entry, settings=replace(garment.entry.settings, **settings)))
        counts = Workload()
        counts.rows.update({(replace(like, name=f"g{k}"), None): Counter({mode: bodies}) for k in range(garments)})
        return counts

    return workload


def queued(plan, size, is_open=lambda triple: True):
    """The CPUs' tasks and the GPUs', which between them must hold each open triple once."""
    workload = Workload()
    for triple in filter(is_open, plan):
        workload.add(triple)
    ledger = SimpleNamespace(is_open=is_open, open_triples=lambda: filter(is_open, plan))
    for_cpus, for_gpus = map(drained, queues(plan, ledger, workload, place(workload, plan.config, size)))
    assert Counter(triples_of(*for_cpus, *for_gpus)) == Counter(filter(is_open, plan))
    return for_cpus, for_gpus


def drained(queue, take=TaskQueue.take):
    tasks = []
    while queue:
        tasks.append(take(queue))
    return tasks


def triples_of(*tasks):
    return [triple for task in tasks for item in task.items for triple in item.triples]


@pytest.mark.parametrize("mode", [Mode.REST, Mode.POSED, Mode.DRAPED, Mode.CACHED])
def test_a_large_cluster_uses_all_its_gpus_for_many_bodies_and_none_for_few(product, mode):
    size = cluster.size(Config(), LARGE)
    assert size == Size(gpus=32, cores=512) and cluster.capacity(Config(), LARGE).solvers == 32
    many = place(product(2000, 500, mode), Config(), size)
    assert len(many.on_gpus) == 2000 and not many.on_cpus
    few = place(product(20_000, 5, mode), Config(), size)
    assert len(few.on_cpus) == 20_000 and not few.on_gpus


@pytest.mark.parametrize(
    ("config", "settings", "bodies", "on_gpus"),
    [
        (Config(), {}, 500, False),  # 512 cores finish before a GPU has started
        (Config(), {}, 50_000, True),
        (Config(), {"solver": "paper"}, 50_000, False),
        (Config(), {"device": "cpu"}, 50_000, False),
        (Config(), {"device": "cuda"}, 1, True),
        (Config(device="cuda"), {"solver": "paper"}, 1, True),
        (Config(device="cpu"), {}, 50_000, False),
        (Config(resources=Resources(use_cpu_nodes=False)), {}, 1, True),
        (Config(resources=Resources(gpus=0), cluster=Cluster(address="auto")), {}, 50_000, False),
    ],
)
def test_settings_and_the_size_of_the_run_decide_too(product, config, settings, bodies, on_gpus):
    assert bool(place(product(1, bodies, **settings), config, cluster.size(config, LARGE)).on_gpus) == on_gpus


def test_the_shipped_config_keeps_the_shipped_clusters_gpus_fed(product):
    keys = yaml.safe_load((ROOT / "configs/cluster.yaml").read_text())
    config = Config(
        cluster=Cluster(**keys["cluster"]), resources=Resources(**keys["resources"]), workers=keys["workers"]
    )
    spec = yaml.safe_load((ROOT / "configs/deploy/rayjob.yaml").read_text())["spec"]["rayClusterSpec"]
    (group,) = spec["workerGroupSpecs"]
    limits = group["template"]["spec"]["containers"][0]["resources"]["limits"]
    memory = 0.6 * int(limits["memory"].removesuffix("Gi")) * 2**30  # less the object store's, and Ray's own
    node = {"CPU": int(limits["cpu"]), "GPU": int(limits["nvidia.com/gpu"]), "memory": memory}
    for count in (0, group["replicas"], group["maxReplicas"]):
        nodes = [{"memory": 4 << 30}, *[node] * count]
        assert not place(product(200, 100), config, cluster.size(config, nodes)).on_cpus
        room = cluster.capacity(config, nodes)
        assert room.solvers > count and room.feeders >= cluster.FEEDERS * count
    assert "LD_LIBRARY_PATH=/usr/local/nvidia/lib64" in (ROOT / "configs/deploy/Dockerfile").read_text()


@pytest.mark.parametrize(("garments", "bodies", "sizes"), [(9, 500, {125}), (6, 131, {65, 66})])
def test_calls_hold_many_rows_of_each_garment_and_read_each_body_once(planned, garments, bodies, sizes):
    for_cpus, for_gpus = queued(planned(garments, bodies), Size(gpus=2, cores=32))
    calls = [triples_of(task) for task in for_gpus]
    assert not for_cpus
    assert {count for call in calls for count in Counter(triple.garment for triple in call).values()} == sizes
    for call in calls:
        read = [body for part in parts_of(call) for body in {triple.body for triple in part}]
        assert len(read) == len(set(read)) <= GPU_ROWS


def test_a_sparse_sample_fills_its_calls_and_few_bodies_do_not_crowd_one(planned):
    _, for_gpus = queued(planned(4, 1000, sample=1000), Size(gpus=1, cores=16))
    assert min(len(triples_of(task)) for task in for_gpus[:-1]) > 2 * GPU_ROWS
    _, for_gpus = queued(planned(40, 1, device="cuda"), Size(gpus=1, cores=16))
    assert 1 < max(len(triples_of(task)) for task in for_gpus) <= MOST_GARMENTS
    _, for_gpus = queued(planned(2, 3, device="cuda", solver="paper"), Size(gpus=1, cores=16))
    assert len(for_gpus) == 6


def test_simulations_share_a_gpu_only_on_enough_bodies_and_go_frame_by_frame(planned, walking):
    for_cpus, for_gpus = queued(planned(2, 31, poses=walking), Size(gpus=1, cores=16))
    assert not for_gpus and all([triple.frame for triple in task.items] == [0, 1, 2, 3] for task in for_cpus)
    for gpus, bodies in [(1, 96), (12, 32)]:
        for_cpus, for_gpus = queued(planned(2, 96, poses=walking), Size(gpus, 16 * gpus))
        assert not for_cpus and len(for_gpus) == 4 * 96 // bodies
        for task in for_gpus:
            assert len({(triple.garment, triple.pose) for triple in triples_of(task)}) == 1
            assert [[triple.frame for triple in item.triples] for item in task.items] == [
                [k] * bodies for k in range(4)
            ]


def test_a_resumed_simulation_has_only_its_open_frames(planned, walking):
    plan = planned(1, 2, poses=walking, device="cuda")
    _, for_gpus = queued(plan, Size(gpus=1, cores=16), lambda triple: triple.frame > (triple.avatar.name == "p/0000"))
    assert [[len(item.triples) for item in task.items] for task in for_gpus] == [[1, 2, 2]] * 2


def test_a_spare_cpu_takes_one_body_of_a_gpus_task_at_a_time(planned, walking):
    _, for_gpus = queued(planned(2, 3, poses=walking | {"rest": None}, device="cuda"), Size(gpus=1, cores=16))
    shares = drained(TaskQueue(for_gpus), TaskQueue.take_cpu_share)
    assert Counter(triples_of(*shares)) == Counter(triples_of(*for_gpus))
    assert [[triple.frame for triple in task.items] for task in shares] == [[0, 0]] * 3 + [[0, 1, 2, 3]] * 12


def test_a_crash_counts_only_against_a_triple_that_was_alone(planned):
    first, second = plan = planned(2, 1)
    assert after_loss(Task((first, second)), plan.job, CRASH, 0) == ([Task((first,)), Task((second,))], [])
    assert after_loss(Task((first,)), plan.job, CRASH, 1)[0][0] == Task((first,), attempts=1)
    tasks, [[row]] = after_loss(Task((first,), attempts=1), plan.job, CRASH, 1)
    assert not triples_of(*tasks) and row["reason"] == "it crashed (tried 2 times)"


def test_a_lost_simulation_is_split_by_body_and_each_keeps_its_later_frames(planned, walking):
    plan = planned(1, 16, poses=walking, device="cuda")
    task = queued(plan, Size(gpus=1, cores=16))[1][0]
    tasks, failed = after_loss(task, plan.job, CRASH, 0)
    assert not failed and Counter(triples_of(*tasks)) == Counter(triples_of(task))
    assert [[len(item.triples) for item in part.items] for part in tasks if part.items] == [[2] * 4] * 8


@pytest.mark.parametrize(
    "message",
    [
        "CUDA error: unspecified launch failure",
        "Warp CUDA error 700: an illegal memory access was encountered",
        "cusolver error: CUSOLVER_STATUS_EXECUTION_FAILED",
        "Error launching kernel: collide on device cuda:0",
    ],
)
def test_a_cuda_error_is_told_from_a_rows_own_fault(message):
    for outcome in (RuntimeError(message), Failure.of(RuntimeError(message))):
        with pytest.raises(GpuError, match=f"^RuntimeError: {message}$"):
            check_gpu([None, outcome])
    check_gpu([Failure.of(KeyError("hem")), Failure(f"{message}.obj: it has no faces.")])


def test_a_broken_context_is_found_whatever_error_it_caused(monkeypatch):
    def synchronize():
        raise RuntimeError("CUDA error: misaligned address")

    monkeypatch.setattr("torch.cuda.is_initialized", lambda: True)
    monkeypatch.setattr("torch.cuda.synchronize", synchronize)
    with pytest.raises(GpuError, match="misaligned"):
        check_gpu([Failure.of(IndexError("index 7 is out of bounds"))])


def test_plan_says_what_will_run_where(planned, walking, tmp_path, capsys, monkeypatch):
    planned(3, 20, poses=walking | {f"rest{k}": walking["walk"] | {"simulate": False} for k in (1, 2)})
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert command("plan", tmp_path / "config.yaml") == 0
    assert "on CPUs: 960 triples (480 simulated frames) of 3 garments" in capsys.readouterr().out
    assert command("plan", tmp_path / "config.yaml", "cluster.address=auto") == 0
    printed = capsys.readouterr().out
    assert "on GPUs: 480 triples of 3 garments" in printed and "on CPUs: 480 triples (480 simulated" in printed
