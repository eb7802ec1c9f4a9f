"""Draped poses: how many are good, what one costs in a run with many avatars, and a simulation's flicker."""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import lobofit, nvidia, python, run, table
from lobofit.io.caches import read_frames
from pipeline.worker.bundle import flicker

_GARMENTS, _POSES = ("sweatshirt", "skirt", "jacket", "jumpsuit"), ("walk", "sit")


def good_rows(shared: Path, folder: Path) -> None:
    config = shared / "corpus/posed.yaml"
    lobofit("run", config, f"out={folder}", "report=false")
    print(python("-B", shared / "tools/judge.py", config, folder).out)
    print(f"stretch, median over rows: {pd.read_parquet(folder / 'manifest.parquet')['stretch'].median():.2f}\n")


def posed_config(shared: Path, folder: Path, bodies: int) -> Path:
    """Four garments on a crowd. Each body has only two poses, so every second row pays for a rest fit."""
    corpus = json.loads((shared / "corpus/posed.yaml").read_text())
    python(shared / "tools/crowd.py", bodies, folder / "bodies")

    def found_from_here(entries: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
        paths = ("mesh", "source", "motion")
        return {n: {k: shared / "corpus" / v if k in paths else v for k, v in entries[n].items()} for n in names}

    config = {
        "garments": found_from_here(corpus["garments"], _GARMENTS),
        "avatars": {"crowd": "bodies/*.glb"},
        "poses": found_from_here(corpus["poses"], _POSES),
        **{"cycle": False, "previews": False, "report": False, "format": "npz", "body_format": "npz"},
    }
    (folder / "config.yaml").write_text(json.dumps(config, default=str))
    return folder / "config.yaml"


def cost(shared: Path, folder: Path, release: Path | None) -> None:
    """Start-up counts too."""
    card = nvidia("name")
    config = posed_config(shared, folder, 256 if card else 4)
    runs: dict[str, tuple[Path | None, list[str]]] = {card or "one core": (None, [] if card else ["workers=1"])}
    runs |= {"the other version, on one core": (release, ["workers=1"])} if release and not card else {}
    found = []
    for k, (name, (checkout, more)) in enumerate(runs.items()):
        command = "-m", "pipeline", "run", config, *more
        python(*command, f"out={folder}/warm{k}", "sample=1", within=checkout)
        seconds = python(*command, f"out={folder}/out{k}", within=checkout).wall_s
        rows = len(pd.read_parquet(folder / f"out{k}/manifest.parquet"))
        found.append({"posed rows on": name, "rows": rows, "seconds a row": seconds / rows, "a second": rows / seconds})
    print(table(found), "\n", flush=True)


def simulation(shared: Path, folder: Path) -> None:
    bench = shared / "bench"
    config = {
        "garments": {"skirt": {"mesh": bench / "skirt.obj", "source": bench / "woman.glb"}},
        "avatars": {name: bench / f"{name}.glb" for name in ("woman", "mannequin")},
        "poses": {"walk": {"motion": bench / "woman_walk.glb", "clip": "walk", "simulate": True}},
    }
    rows = run(folder, config | {"cycle": False})[0]
    cache = read_frames(bench / "skirt_walk.pc2", rows["vertices"][0])
    theirs = pd.Series(flicker(map(cache.read, range(cache.count)))).mean()
    found = [
        {
            "skirt simulated on": name,
            "frames": len(frames),
            "accepted": int((frames["status"] == "accepted").sum()),
            "flicker / the cache's": frames["flicker"].mean() / theirs,
        }
        for name, frames in rows.groupby("avatar")
    ]
    print(table(found))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds corpus, bench and tools")
    parser.add_argument("--release", type=Path, help="a checkout of another version, to time beside this one")
    arguments = parser.parse_args()
    if not ((top := arguments.shared.resolve()) / "corpus/posed.yaml").is_file():
        raise SystemExit(f"{top} has no corpus/posed.yaml. Set SHARED to the benchmark's folder.")
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        good_rows(top, Path(first, "corpus"))
        cost(top, Path(second), arguments.release and arguments.release.resolve())
        simulation(top, Path(first))
