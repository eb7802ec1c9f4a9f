"""The scheduler's books, on an imitation of Ray that runs the real steps in a random order, and crashes at random."""

import random
from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from functools import partial
from itertools import count
from types import SimpleNamespace

import pytest
from ray.exceptions import WorkerCrashedError

from pipeline.config.load import load_config
from pipeline.execution import cluster, remote, scheduler
from pipeline.execution.placement import Workload, place, queues
from pipeline.planning.modes import Mode
from pipeline.planning.plan import Plan
from pipeline.planning.tasks import Steps, Worker
from tests.support import write_config

GPU_NODES = [{"CPU": 4, "GPU": 1, "memory": 8 << 30}] * 3
CPU_NODES = [{"CPU": 1, "memory": 8 << 30}]


@dataclass(eq=False)
class Reference:
    value: object


class Stream:
    def __init__(self, messages, process):
        self.messages = messages
        self.process = process
        self.unread = deque()

    def __next__(self):
        return self.unread.popleft()

    def next_ready(self):
        return bool(self.unread)


class ImitatedRay:
    """A process is its queue of streams. A crash fails them all, and takes any messages that were not yet read."""

    def __init__(self, seed, crash_rate):
        self.rng = random.Random(seed)
        self.crash_rate = crash_rate
        self.processes = []

    def submit(self, function, process, *arguments):
        values = [value.value if isinstance(value, Reference) else value for value in arguments]
        process.streams.append(Stream(function(*values), process))
        return process.streams[-1]

    def process(self):
        self.processes.append(SimpleNamespace(streams=[], dead=False))
        return self.processes[-1]

    def task(self, function):
        def submit(*arguments):
            return self.submit(function._function, self.process(), *arguments)

        return SimpleNamespace(options=lambda **_: SimpleNamespace(remote=submit))

    def actor(self, *arguments):
        worker = remote._GpuWorker(*arguments)
        process = self.process()
        solve = SimpleNamespace(remote=partial(self.submit, worker.solve, process))
        return SimpleNamespace(solve=solve, fault=SimpleNamespace(remote=lambda: Reference(None)), process=process)

    def advance(self, process):
        stream = next((stream for stream in process.streams if stream.messages), None)
        process.dead |= bool(stream) and self.rng.random() < self.crash_rate
        if process.dead:
            for lost in process.streams:
                lost.unread = deque([Reference(WorkerCrashedError())])
        elif stream and (message := next(stream.messages, None)) is not None:
            stream.unread.append(Reference(message))
        elif stream:
            stream.messages = None

    def wait(self, awaited, timeout, **_):
        streams = [stream for stream in awaited if isinstance(stream, Stream)]
        for stream in self.rng.choices(streams, k=2 * len(streams)) if timeout else ():
            self.advance(stream.process)
        return [one for one in awaited if isinstance(one, Reference) or one.unread], []

    def get(self, reference):
        if isinstance(reference.value, Exception):
            raise reference.value
        return reference.value

    def get_gpu_ids(self):
        return [0]

    def cancel(self, stream, force):
        pass

    def kill(self, worker):
        pass


@pytest.fixture(scope="module")
def plan(assets, tmp_path_factory):
    poses = {"rest": None, "walk": {"motion": assets / "model.glb", "frames": "0:8", "simulate": True}}
    keys = {"own_avatars": {"p": {"population": 40}}, "executor": "ray", "batch": 10, "retries": 20, "poses": poses}
    return Plan(load_config(write_config(tmp_path_factory.mktemp("plan"), assets, ["skirt", "sweater"], **keys)))


def scheduled(plan, monkeypatch, ray, nodes):
    """It checks that each triple is reported once, and gives each GPU worker's batches in their order."""
    batches = defaultdict(list)
    numbers = count()

    def open_solver(job, gpus, share):
        def solve(number, job, triples, staged, garments):
            batches[number].append(triples)
            return staged

        return SimpleNamespace(solve=partial(solve, next(numbers)))

    def write(job, triples, staged, solved):
        assert staged == solved == [triple.ids() for triple in triples]
        return triples

    steps = Steps(lambda job: None, lambda job, _: 0, lambda job, triples: [triples[0].ids()], open_solver, write)
    for module in (remote, scheduler):
        monkeypatch.setattr(module, "ray", ray)
    for name in ("perform", "prepare_garment", "read", "write"):
        monkeypatch.setattr(remote, name, ray.task(getattr(remote, name)))
    monkeypatch.setattr(remote.GpuWorker, "options", lambda **_: SimpleNamespace(remote=ray.actor))
    monkeypatch.setattr(cluster, "live_nodes", nodes)
    monkeypatch.setattr(scheduler, "_LOOK_S", 0)
    monkeypatch.setattr(scheduler, "_WAIT_S", 1e-9)
    workload = Workload()
    for triple in plan:
        workload.add(triple)
    placement = place(workload, plan.config, cluster.size(plan.config, GPU_NODES))
    assert not placement.on_cpus
    ledger = SimpleNamespace(is_open=lambda triple: True, open_triples=plan.__iter__)
    worker = Worker(lambda item, job: item.triples, steps=steps)
    results = scheduler.Scheduler(plan.config, worker, plan.job, *queues(plan, ledger, workload, placement)).results()
    assert Counter(triple for ended in results for rows in ended for triple in rows) == Counter(plan)
    return batches


def test_a_simulations_frames_come_to_one_gpu_in_order_with_nothing_between(plan, monkeypatch):
    batches = scheduled(plan, monkeypatch, ImitatedRay(0, crash_rate=0), lambda: GPU_NODES)
    assert len(batches) == 3
    for of_worker in batches.values():
        simulated = [batch for batch in of_worker if batch[0].mode is Mode.SIMULATED]
        assert simulated and len(simulated) % 8 == 0
        for start in range(0, len(simulated), 8):
            frames = simulated[start : start + 8]
            assert [[triple.frame for triple in batch] for batch in frames] == [[frame] * 10 for frame in range(8)]
            assert len({(triple.garment, triple.avatar) for batch in frames for triple in batch}) == 10


@pytest.mark.parametrize("seed", range(10))
def test_each_triple_is_reported_once_through_crashes_and_gpus_that_come_and_go(plan, monkeypatch, seed):
    ray = ImitatedRay(seed, crash_rate=0.01)
    batches = scheduled(plan, monkeypatch, ray, lambda: CPU_NODES + (GPU_NODES if ray.rng.random() > 0.01 else []))
    assert len(batches) > 3 and any(process.dead for process in ray.processes)
