"""Other artists' garments, with their faults: how many are good, at rest and in a pose, and what the run costs."""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.common import python


def cpu_seconds(config: Path, out: Path, checkout: Path | None, more: list[str]) -> float:
    """In one process, so that all of the time is counted."""
    command = "-m", "pipeline", "run", config, f"out={out}", "executor=in-process", "report=false"
    return python(*command, "allow_failed_rows=true", *more, within=checkout).cpu_s


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds corpus, wardrobe and tools")
    parser.add_argument("--release", type=Path, help="a checkout of another version, to time beside this one")
    parser.add_argument("overrides", nargs="*", help="such as triples=some.csv")
    arguments = parser.parse_intermixed_args()
    shared = arguments.shared.resolve()
    if not (corpus := shared / "corpus/wardrobe.yaml").is_file():
        raise SystemExit(f"{shared} has no corpus/wardrobe.yaml. Set SHARED to the benchmark's folder.")
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
        checkouts = {"ours": None} | ({"theirs": arguments.release.resolve()} if arguments.release else {})
        runs = {
            name: pool.submit(cpu_seconds, corpus, Path(scratch, name), checkout, arguments.overrides)
            for name, checkout in checkouts.items()
        }
        seconds = {name: run.result() for name, run in runs.items()}
        print(python("-B", shared / "tools/visible.py", corpus, Path(scratch, "ours")).out)
    if arguments.release:
        print(f"CPU time over the other version's: {seconds['ours'] / seconds['theirs']:.2f}")
