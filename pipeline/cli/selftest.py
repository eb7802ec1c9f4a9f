"""`lobofit selftest`: check this machine's cards and drivers against its CPU."""

import tempfile
from argparse import Namespace
from pathlib import Path

import torch

from lobofit.backend.arrays import Array
from lobofit.backend.devices import choose_device
from lobofit.errors import InputError
from lobofit.model.settings import Settings
from pipeline.machine import use_threads
from pipeline.selftest import Case, difference, write_cases


def main(arguments: Namespace) -> int:
    use_threads(1)
    devices = _devices(arguments.device)
    for device in devices:
        print(f"{device}: {'no GPU is tested' if device == 'cpu' else torch.cuda.get_device_name(device)}")
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for name, read in write_cases(Path(folder)).items():
            case = read()
            on_cpu = case.solve("cpu", batch=1)
            for device in devices:
                passed, finding = _check(case, device, on_cpu)
                failures += not passed
                print(f"{'ok' if passed else 'FAILED':7}{device:8}{name}: {finding}", flush=True)
    print(f"{failures} of the checks failed" if failures else "Every check passed")
    return int(failures > 0)


def _devices(name: str) -> list[str]:
    """`auto` is every GPU, or the CPU alone where torch has no CUDA and so can have none."""
    if faults := list(Settings(device=name).faults()):
        raise InputError(faults[0], named=True)
    if name == "cpu" or (name == "auto" and not torch.backends.cuda.is_built()):
        return ["cpu"]
    every = [f"cuda:{index}" for index in range(max(torch.cuda.device_count(), 1))]
    return [str(choose_device(device)) for device in (every if name in ("auto", "cuda") else [name])]


def _check(case: Case, device: str, on_cpu: Array) -> tuple[bool, str]:
    """A device must come near the CPU's result, and give the same bytes in a batch as row by row."""
    try:
        together = case.solve(device, batch=2)
        singly = on_cpu if device == "cpu" else case.solve(device, batch=1)
    except Exception as error:
        return False, str(error).strip().rpartition("\n")[2] or repr(error)
    distance = difference(together, on_cpu)
    finding = f"{1e3 * distance:.3f} mm from the CPU's result, where {1e3 * case.tolerance:g} is allowed"
    if together.tobytes() != singly.tobytes():
        return False, f"{finding}, and two solves of the same rows differ"
    return distance <= case.tolerance, finding
