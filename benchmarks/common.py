"""Running the command in a process of its own, and the benchmark's independent tools."""

import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Finished:
    out: str
    wall_s: float
    cpu_s: float
    peak_mb: float


def python(*arguments: object, within: Path | None = None) -> Finished:
    """`within` is the checkout whose code it runs."""
    started, paths = time.perf_counter(), os.pathsep.join(filter(None, [str(within or ""), os.getenv("PYTHONPATH")]))
    command, environment = [sys.executable, *map(str, arguments)], os.environ | {"PYTHONPATH": paths}
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=within, env=environment)
    out = process.stdout.read() if process.stdout else ""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed:\n{out}")
    return Finished(out, time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def lobofit(*arguments: object) -> Finished:
    return python("-m", "pipeline", *arguments)


def refit(garment: Path, source: Path, target: Path, out: Path, *more: object) -> tuple[dict[str, Any], Finished]:
    done = lobofit("refit", garment, "--source", source, "--target", target, "--out", out, "--json", *more)
    return json.loads(done.out), done


def run(folder: Path, config: dict[str, Any], within: Path | None = None) -> tuple[pd.DataFrame, Finished]:
    (folder / "config.yaml").write_text(json.dumps(config | {"out": "out"}, default=str))
    done = python("-m", "pipeline", "run", folder / "config.yaml", within=within)
    return pd.read_parquet(folder / "out" / "manifest.parquet"), done


def scorer(bench: Path) -> ModuleType:
    """The benchmark's own scorer, from the folder `tools` beside it."""
    if not (bench / "cases.json").is_file():
        raise SystemExit(f"{bench} has no cases.json. Set BENCH to the benchmark's folder.")
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(bench.resolve().parent / "tools"))
    return import_module("score")


def yardstick(bench: Path) -> float:
    """Seconds that a fixed workload takes now, which carries timings between machines."""
    return float(python(bench.resolve().parent / "tools" / "yardstick.py").out)


def nvidia(query: str) -> str:
    if not shutil.which("nvidia-smi"):
        return ""
    asked = ["nvidia-smi", "--id=0", f"--query-gpu={query}", "--format=csv,noheader,nounits"]
    answer = subprocess.run(asked, capture_output=True, text=True)
    return "" if answer.returncode else answer.stdout.strip()


def table(rows: list[dict[str, Any]]) -> str:
    cells = [[f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values()] for row in rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in [list(rows[0]), ["---"] * len(rows[0]), *cells])
