"""All that needs a card: the self-test, the rates at rest and draped, and the CUDA tests. It prints their table.

With no card it rehearses the same steps on the CPU, on a few rows.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import nvidia, python, table
from benchmarks.drape import posed_config
from pipeline.machine import cores, processor

_BUDGET_S = 465  # for all steps, so that the table is printed within eight minutes whatever hangs


def step(name: str, seconds: float, *arguments: object) -> dict[str, Any]:
    """Run Python, and stop it with all its children if it is out of time."""
    print(f"\n== {name}", flush=True)
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], start_new_session=True)
    try:
        outcome = "failed" if process.wait(max(seconds, 0)) else "passed"
    except subprocess.TimeoutExpired:
        outcome = "out of time"
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    return {"step": name, "outcome": outcome, "seconds": time.perf_counter() - started}


def rates(manifest: Path, seconds: float) -> dict[str, Any]:
    if not manifest.exists():
        return dict.fromkeys(("triples", "a second", "accepted, %", "on a GPU, %", "batch"), "")
    rows = pd.read_parquet(manifest)
    return {
        "triples": len(rows),
        "a second": len(rows) / seconds,
        "accepted, %": f"{100 * (rows['status'] == 'accepted').mean():.1f}",
        "on a GPU, %": f"{100 * rows['device'].str.startswith('cuda').mean():.0f}",
        "batch": rows["batch_size"].median(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds corpus, bench and tools")
    shared = parser.parse_args().shared.resolve()
    if not (shared / "corpus/throughput.yaml").is_file():
        raise SystemExit(f"{shared} has no corpus/throughput.yaml. Set SHARED to the benchmark's folder.")
    deadline = time.perf_counter() + _BUDGET_S
    card = nvidia("name")
    device = "cuda" if card else "cpu"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        python(shared / "tools/crowd.py", 512 if card else 2, folder / "crowd")
        at_rest = shared / "corpus/throughput.yaml", f"avatars.crowd={folder}/crowd/*.glb"
        posed = posed_config(shared, folder, 128 if card else 1)
        run = "-m", "pipeline", "run"
        steps: dict[str, tuple[object, ...]] = {
            "self-test": ("-m", "pipeline", "selftest", "--device", device),  # first, since it compiles the kernels
            "at rest": (*run, *at_rest, f"device={device}", f"out={folder}/at rest"),
            "draped": (*run, posed, f"device={device}", f"out={folder}/draped"),
            "CUDA tests": ("-m", "pytest", "-q", "-n", min(cores(), 6), "-k", "cuda and not compiles", "tests"),
        }
        rows = []
        for name, arguments in steps.items():
            row = step(name, deadline - time.perf_counter(), *arguments)
            rows.append(row | rates(folder / name / "manifest.parquet", row["seconds"]))
    print(f"\n{card or 'No GPU, so this is only a rehearsal'}; {cores()} cores of {processor()}:\n\n{table(rows)}")
    raise SystemExit(any(row["outcome"] != "passed" for row in rows))


if __name__ == "__main__":
    main()
