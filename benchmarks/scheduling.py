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
from pipeline.planning.tasks import Garment, Job, Steps, Triple, Worker

_SOLVE_S = 0.0068  # a row, as an H100 took at rest
_CORES = 3  # of each node. With so few feeders, each must be quicker than a real one to load them as much as 15 are.
_READ_S = 0.008
_WRITE_S = 0.001
_ROW_BYTES = 20_000  # through the object store, each way. Real rows have 40 times as many.


@dataclass(frozen=True)
class _WaitingSolver:
    def solve(self, job: Job, triples: Sequence[Triple], staged: Sequence[Any], garments: Any) -> list[Any]:
        started = time.monotonic()
        time.sleep(_SOLVE_S * len(triples))
        with open(Path(job.out).with_name("calls.csv"), "a") as log:
            log.write(f"{os.getpid()},{len(triples)},{started},{time.monotonic()}\n")
        return list(staged)


def _nothing(*_: object) -> Any:
    return []


def _garment(job: Job, garment: Garment) -> str:
    return garment.name


def _read(job: Job, triples: Sequence[Triple]) -> list[Any]:
    time.sleep(_READ_S * len(triples))
    return [np.zeros(_ROW_BYTES, np.uint8) for _ in triples]


def _open_solver(job: Job, gpus: list[Any], share: float) -> _WaitingSolver:
    return _WaitingSolver()


def _write(job: Job, triples: Sequence[Triple], staged: list[Any], solved: list[Any]) -> list[Row]:
    time.sleep(_WRITE_S * len(triples))
    return [row | {"status": "accepted"} for triple in triples for row in triple.rows(job)]


def _config(folder: Path, garments: int, bodies: int) -> Path:
    """Its files are never opened as meshes. The device is `auto`."""
    for k in range(garments):
        (folder / f"g{k}.obj").write_text(f"# {k}")
    inputs = {"garments": {"g": {"mesh": "g*.obj", "source": "g0.obj"}}, "avatars": {"p": {"population": bodies}}}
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gpus", type=int, default=8)
    parser.add_argument("--garments", type=int, default=224)
    parser.add_argument("--bodies", type=int, default=500)
    arguments = parser.parse_args()
    os.environ.update(RAY_worker_niceness="0")
    ray = loopback_ray()
    from ray.cluster_utils import Cluster

    memory = {"object_store_memory": 400 << 20}
    nodes = Cluster(initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False, **memory})
    try:
        for gpus in filter(None, [arguments.gpus // 2, arguments.gpus - arguments.gpus // 2]):
            nodes.add_node(num_cpus=_CORES * gpus, num_gpus=gpus, **memory)
        ray.init(address=nodes.address, log_to_driver=False)
        with tempfile.TemporaryDirectory() as folder:
            config = load_config(_config(Path(folder), arguments.garments, arguments.bodies))
            cpu_before = time.process_time()
            outcome = run(config, Worker(_nothing, steps=Steps(_nothing, _garment, _read, _open_solver, _write)))
            driver_s = time.process_time() - cpu_before
            calls = pd.read_csv(Path(folder, "calls.csv"), names=["worker", "rows", "start", "end"])
    finally:
        ray.shutdown()
        nodes.shutdown()
    assert outcome.made == {"accepted": arguments.garments * arguments.bodies}, outcome
    whole = {"triples": outcome.made.total(), "seconds": outcome.seconds, "driver's CPU seconds": driver_s}
    print(table([whole | _figures(calls, arguments.gpus) | {"load": os.getloadavg()[0]}]))


if __name__ == "__main__":
    main()
