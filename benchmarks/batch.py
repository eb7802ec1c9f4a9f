"""Where one batch's time goes, and what it asks of the host: launches, values read back and bytes copied."""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
import warp as wp
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.common import table
from lobofit import method
from lobofit.backend import devices
from lobofit.constants.numerics import Substructuring
from pipeline.config.load import load_config
from pipeline.planning import outfit_loading
from pipeline.planning.plan import Plan
from pipeline.planning.tasks import Job, Triple
from pipeline.worker import entry, solving

_PARTS = {
    "bodies": (solving, "BodyBatch"),
    "initialise": (method, "initialise"),
    "coarse": (method, "solve_coarse"),
    "fine": (method, "solve_fine"),
    "untangle": (method, "untangle"),
    "drape": (method, "settle"),
    "detail": (method, "restore_detail"),
    "metrics": (method, "measure_layer"),
}
_WAITS = ("_local_scalar_dense", "nonzero", "masked_select", "bincount")  # the host needs a value to go on


class _Counting(TorchDispatchMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        indices = args[1] if name in ("index", "index_put_") else []
        masked = any(index is not None and index.dtype is torch.bool for index in indices)
        self.counts["read back"] += name in _WAITS or masked
        self.counts["launches"] += not func.is_view and "empty" not in name
        return func(*args, **(kwargs or {}))


@contextmanager
def _wrapped(owner: Any, name: str, around: Callable[..., Any]) -> Iterator[None]:
    inner = getattr(owner, name)
    with patch.object(owner, name, lambda *arguments, **named: around(inner, *arguments, **named)):
        yield


def counted(solve: Callable[[], object]) -> Counter[str]:
    counts = Counter[str]()

    def launch(inner: Any, *arguments: Any, **named: Any) -> Any:
        counts["launches"] += not named.get("record_cmd")
        return inner(*arguments, **named)

    def fetch(inner: Any, tensor: torch.Tensor) -> Any:
        counts.update({"read back": 1, "bytes": tensor.nbytes})
        return inner(tensor)

    def send(inner: Any, array: Any) -> Any:
        counts["bytes"] += array.nbytes
        return inner(array)

    hooks = [
        (wp, "launch", launch),
        (wp.Launch, "launch", launch),
        (torch.cuda.CUDAGraph, "replay", launch),
        (torch.Tensor, "numpy", fetch),
        (torch, "from_numpy", send),
    ]
    with ExitStack() as stack, _Counting(counts):
        for hook in hooks:
            stack.enter_context(_wrapped(*hook))
        solve()
    return counts


def timed(solve: Callable[[], object]) -> dict[str, float]:
    """Seconds in each part, and in all."""
    seconds = dict.fromkeys(_PARTS, 0.0)

    def clock(part: str) -> Callable[..., Any]:
        def around(inner: Any, *arguments: Any) -> Any:
            torch.cuda.synchronize()
            started, found = time.perf_counter(), inner(*arguments)
            torch.cuda.synchronize()
            seconds[part] += time.perf_counter() - started
            return found

        return around

    with ExitStack() as stack:
        for part, (owner, name) in _PARTS.items():
            stack.enter_context(_wrapped(owner, name, clock(part)))
        started = time.perf_counter()
        solve()
        seconds["all"] = time.perf_counter() - started
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        solve()
    return seconds | {"in kernels": sum(event.self_device_time_total for event in profile.key_averages()) / 1e6}


def _read(job: Job, triples: list[Triple]) -> tuple[list[Any], float]:
    for triple in triples:
        outfit_loading.source(triple.garment)  # once for a whole run
    started = time.process_time()
    return entry.read(replace(job, device="cuda"), triples), time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--rows", type=int, required=True, help="bodies in the batch")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as out, ProcessPoolExecutor(mp_context=get_context("fork")) as pool:
        plan = Plan(load_config(arguments.config, [*arguments.overrides, f"out={out}", f"batch={arguments.rows}"]))
        job, count = plan.job, len(plan.garments)
        triples = list(islice(plan, arguments.rows * count))
        entry.configure(job)
        preparing = pool.map(partial(entry.garment, job), plan.garments)
        loads = list(
            pool.map(partial(_read, job), (triples[k : k + 8 * count] for k in range(0, len(triples), 8 * count)))
        )
        garments, staged = dict(zip(plan.garments, preparing, strict=True)), [one for load, _ in loads for one in load]
        worker = solving.Solver("cuda:0" if (gpu := torch.cuda.is_available()) else "cpu")

        def solve(some: slice = slice(None)) -> list[Any]:
            worker.forget_bodies()
            return worker.solve(job, triples[some], staged[some], garments.__getitem__)

        solved, written = solve(), min(len(triples), 9 * count)
        entry.write(job, triples[:count], staged[:count], solved[:count])  # reads the garments, once for a whole run
        started = time.process_time()
        entry.write(job, triples[count:written], staged[count:written], solved[count:written])
        host = {
            "read": sum(s for _, s in loads) / len(triples),
            "write": (time.process_time() - started) / (written - count),
        }
        print(f"The host's time outside the solver, in ms a triple:\n\n{table([_each(host, 1e3)])}\n", flush=True)
        if gpu:
            parts, card = _each(timed(solve), 1e3 / len(triples)), torch.cuda.get_device_name()
            print(f"In batches of {arguments.rows} on {card}, in ms a triple:\n\n{table([parts])}\n", flush=True)
        last = slice(count - 1, None, count)
        if not gpu:  # the GPU's own solves, run here. Its graphs are not, so every launch counts.
            patch.object(devices, "on_host", lambda device: False).start()
            patch.object(Substructuring, "BLOCK_COLUMNS", 3 * arguments.rows).start()
            worker = solving.Solver("cpu")
            solve(last)
        counts = counted(partial(solve, last))
        figures = {name: counts[name] for name in ("launches", "read back")}
        copied = {"MB copied a triple": counts["bytes"] / arguments.rows / 1e6}
        print(f"For the last garment's batch of {arguments.rows}:\n\n{table([figures | copied])}")


def _each(values: dict[str, float], scale: float) -> dict[str, float]:
    return {name: value * scale for name, value in values.items()}


if __name__ == "__main__":
    main()
