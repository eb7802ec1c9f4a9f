"""How busy the scheduler keeps several GPUs' workers, on real Ray nodes whose GPUs are only numbers.

Every step only waits, so this measures the scheduler and Ray, and says nothing of a real GPU's speed.
"""

import argparse
import json
import os
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import table
from manifests.schema import Row
from pipeline.config.load import load_config
from pipeline.execution.cluster import loopback_ray
from pipeline.execution.run import run
from pipeline.planning.tasks import Job, Steps, Triple, Worker

# The seconds that a row holds its GPU, and the garments of each run. The second is an H100's pace at rest.
_RUNS = ((0.02, 64), (0.0068, 96))
_BODIES = 500
_CORES = 2  # for each GPU. One process stands for its 15 feeders, and waits for these shares of the GPU's time.
_READING = 0.4
_WRITING = 0.05
_ROW_BYTES = 5000  # through the object store, each way. A real row has 170 times as many.


@dataclass(frozen=True)
class _Waiting:
    """The steps, and the solver."""

    row_s: float

    def read(self, job: Job, triples: Sequence[Triple]) -> list[Any]:
        time.sleep(_READING * self.row_s * len(triples))
        return [np.zeros(_ROW_BYTES, np.uint8) for _ in triples]

    def open_solver(self, job: Job, gpus: list[Any], share: float) -> "_Waiting":
        return self

    def solve(self, job: Job, triples: Sequence[Triple], staged: Sequence[Any], garments: Any) -> list[Any]:
        started = time.monotonic()
        time.sleep(self.row_s * len(triples))
        with open(Path(job.out).with_name("calls.csv"), "a") as log:
            log.write(f"{os.getpid()},{len(triples)},{started},{time.monotonic()}\n")
        return list(staged)

    def write(self, job: Job, triples: Sequence[Triple], staged: list[Any], solved: list[Any]) -> list[Row]:
        time.sleep(_WRITING * self.row_s * len(triples))
        return [row | {"status": "accepted"} for triple in triples for row in triple.rows(job)]


def _nothing(*_: object) -> Any:
    return []


def _config(folder: Path, garments: int) -> Path:
    """Its files are never opened as meshes. The device is `auto`."""
    for k in range(garments):
        (folder / f"g{k}.obj").write_text(f"# {k}")
    inputs = {"garments": {"g": {"mesh": "g*.obj", "source": "g0.obj"}}, "avatars": {"p": {"population": _BODIES}}}
    (folder / "config.yaml").write_text(json.dumps(inputs | {"out": "out", "resources": {"memory_gb": 0.05}}))
    return folder / "config.yaml"


def _figures(calls: pd.DataFrame, gpus: int) -> dict[str, float]:
    """A worker is busy while it is in the solver. Under way is from when all have begun until the first has ended."""

    def busy(start: float, end: float) -> float:
        return 100 * (calls["end"].clip(start, end) - calls["start"].clip(start, end)).sum() / gpus / (end - start)

    workers = calls.groupby("worker")
    return {
        "GPU workers": len(workers),
        "rows a batch": calls["rows"].mean(),
        "busy, first solve to last, %": busy(calls["start"].min(), calls["end"].max()),
        "busy under way, %": busy(workers["start"].min().max(), workers["end"].max().min()),
    }


def _measure(row_s: float, garments: int, gpus: int) -> dict[str, float]:
    waiting = _Waiting(row_s)
    worker = Worker(_nothing, steps=Steps(_nothing, _nothing, waiting.read, waiting.open_solver, waiting.write))
    with tempfile.TemporaryDirectory() as folder:
        config = load_config(_config(Path(folder), garments))
        cpu_before = time.process_time()
        outcome = run(config, worker)
        driver_s = time.process_time() - cpu_before
        calls = pd.read_csv(Path(folder, "calls.csv"), names=["worker", "rows", "start", "end"])
    triples = garments * _BODIES
    assert outcome.made == {"accepted": triples}, outcome
    whole = {"ms a row": 1000 * row_s, "triples": triples, "seconds": outcome.seconds}
    costs = {"driver's CPU, ms a row": 1000 * driver_s / triples, "load": os.getloadavg()[0]}
    return whole | _figures(calls, gpus) | costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gpus", type=int, default=8)
    gpus = parser.parse_args().gpus
    os.environ.update(RAY_worker_niceness="0")
    ray = loopback_ray()
    from ray.cluster_utils import Cluster

    memory: dict[str, Any] = {"object_store_memory": 200 << 20}
    nodes = Cluster(initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False, **memory})
    try:
        for count in filter(None, [gpus // 2, gpus - gpus // 2]):
            nodes.add_node(num_cpus=_CORES * count, num_gpus=count, **memory)
        ray.init(address=nodes.address, log_to_driver=False)
        for row_s, garments in _RUNS:
            print(table([_measure(row_s, garments, gpus)]), flush=True)
    finally:
        ray.shutdown()
        nodes.shutdown()


if __name__ == "__main__":
    main()
