"""Four garments in three fabrics and two poses: whether the cloth keeps its area, and how much each fabric wrinkles."""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.common import lobofit, run, scorer, table

_FINE_GARMENTS = ("skirt", "sweatshirt")
_TIMED: dict[str, dict[str, Any]] = {
    "a draped row": {"frames": "0:30:5"},
    "a simulated frame": {"frames": "0:20", "simulate": True},
}


def summary(rows: pd.DataFrame) -> str:
    """Of the rows that the benchmark's own tool has measured."""
    rows[["cut", "fabric"]] = rows["garment"].str.rsplit("-", n=1, expand=True)
    wrinkling = rows.pivot_table("wrinkling", ["cut", "pose"], "fabric")[["silk", "cotton", "denim"]]
    in_order = (wrinkling["silk"] > wrinkling["cotton"]) & (wrinkling["cotton"] > wrinkling["denim"])
    figures = {
        "accepted": f"{(rows['status'] == 'accepted').sum()} of {len(rows)}",
        "area": f"{rows['area'].min():.3f} to {rows['area'].max():.3f}",
        "shortest edges": rows["shortest"].min(),
        "sharp_pct": rows["sharp_pct"].max(),
        "silk over denim, median": (wrinkling["silk"] / wrinkling["denim"]).median(),
        "cotton between": f"{in_order.sum()} of {len(in_order)}",
    }
    return f"{table(wrinkling.reset_index().to_dict('records'))}\n\n{table([figures])}"


def costs(shared: Path, folder: Path, release: Path) -> str:
    """The two versions run at once, on two fine meshes. A row's cost is what it adds to a run of the first frame."""
    bench = shared / "bench"
    garments = {name: {"mesh": bench / f"{name}.obj", "source": bench / "woman.glb"} for name in _FINE_GARMENTS}
    motion = {"motion": shared / "data/quaternius/AnimationLibrary_Godot_Standard.gltf", "clip": "Walk_Loop"}

    def cpu_seconds(checkout: Path | None, pose: dict[str, Any]) -> float:
        config = {"garments": garments, "avatars": {"petite": bench / "petite.glb"}, "poses": {"walk": motion | pose}}
        config |= {"cycle": False, "previews": False, "report": False, "allow_failed_rows": True}
        return run(Path(tempfile.mkdtemp(dir=folder)), config | {"executor": "in-process"}, checkout)[1].cpu_s

    def added(checkout: Path | None, pose: dict[str, Any]) -> float:
        return cpu_seconds(checkout, pose) - cpu_seconds(checkout, pose | {"frames": "0:1"})

    ratios = {}
    with ThreadPoolExecutor() as pool:
        for name, pose in _TIMED.items():
            ours, theirs = pool.map(added, [None, release], [pose] * 2)
            ratios[f"{name}, over the other version's"] = ours / theirs
    return table([ratios])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds corpus, bench and tools")
    parser.add_argument("--release", type=Path, help="a checkout of another version, to time beside this one")
    arguments = parser.parse_args()
    scorer((top := arguments.shared.resolve()) / "bench")
    with tempfile.TemporaryDirectory() as scratch:
        lobofit("run", top / "corpus/fabrics.yaml", f"out={scratch}/corpus", "report=false")
        print(summary(import_module("wrinkles").measure(Path(scratch, "corpus"))), end="\n\n")
        if arguments.release:
            print(costs(top, Path(scratch), arguments.release.resolve()))
