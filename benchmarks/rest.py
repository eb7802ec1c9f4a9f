"""Garments at rest on bodies of every kind: how many are good, and the sweatshirt's cycle error on them."""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.common import lobofit, python, run


def good_rows(shared: Path, folder: Path) -> None:
    config = shared / "corpus/rest.yaml"
    lobofit("run", config, f"out={folder}/corpus", "report=false")
    print(python("-B", shared / "tools/judge.py", config, folder / "corpus").out)


def cycle_error(shared: Path, folder: Path) -> None:
    corpus = json.loads((shared / "corpus/rest.yaml").read_text())
    top, avatars = (
        {k: shared / "corpus" / v for k, v in own.items()}
        for own in (corpus["garments"]["sweatshirt"], corpus["avatars"])
    )
    rows = run(folder, {"garments": {"sweatshirt": top}, "avatars": avatars, "cycle": True, "report": False})[0]
    print(f"the sweatshirt's cycle error, mean over {len(rows)} avatars: {1e3 * rows['cycle_error'].mean():.1f} mm")


if __name__ == "__main__":
    if not ((top := Path(sys.argv[1]).resolve()) / "corpus/rest.yaml").is_file():
        raise SystemExit(f"{top} has no corpus/rest.yaml. Set SHARED to the benchmark's folder.")
    with tempfile.TemporaryDirectory() as scratch:
        good_rows(top, Path(scratch))
        cycle_error(top, Path(scratch))
