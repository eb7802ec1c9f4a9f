"""A dressed character played by its own clips: how many of the cloth's vertices are over 1 mm inside it."""

import argparse
import json
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

import lobofit
from benchmarks.common import refit, scorer, table

_BODY = "data/quaternius/AnimationLibrary_Godot_Standard.gltf"
_GARMENTS = ("sweatshirt", "jumpsuit", "skirt")
_GOALS = {"Walk_Loop": 2, "Jog_Fwd_Loop": 4, "Sitting_Idle_Loop": 6}  # percent, as a mean over the frames


def inside(score: ModuleType, dressed: Path, bare: Path, clip: str, frames: int) -> Iterator[float]:
    """The percentage at evenly spaced keys. Both files are read and played by the benchmark's own tools."""
    worn, body = score.Gltf(dressed), score.Gltf(bare).posed()
    samplers = next(own for own in worn.doc["animations"] if own["name"] == clip)["samplers"]
    keys, count = max((worn.array(sampler["input"])[:, 0] for sampler in samplers), key=len), len(body.vertices)
    # A file repeats a vertex for each of its normals and UVs.
    cloth = count + np.unique(worn.posed().vertices[count:], axis=0, return_index=True)[1]
    # Between two keys whose quaternions differ in sign, that reader would turn a limb the long way round.
    for seconds in keys[np.arange(frames) * (len(keys) - 1) // frames]:
        points = worn.posed(clip, seconds).vertices
        yield 100 * np.mean(score.signed_distance(points[cloth], replace(body, vertices=points[:count])) < -1e-3)


def measured(shared: Path, name: str, folder: Path, frames: int) -> Iterator[dict[str, Any]]:
    """A row for the weights that `--dressed` fits, and one for those taken from the skin."""
    score, bench, body = scorer(shared / "bench"), shared / "bench", shared / _BODY
    case = next(
        own for own in json.loads((bench / "cases.json").read_text()).values() if own["garment"] == f"{name}.obj"
    )
    mesh, source, result = bench / case["garment"], bench / case["source"], folder / "result.obj"
    seconds = refit(mesh, source, body, result, "--dressed", folder / "fitted.glb", "--threads", 1)[1].cpu_s
    target = lobofit.load_avatar(body)
    garment = lobofit.load_garment(result, target)
    lobofit.save_dressed(folder / "skin's.glb", [garment], [garment.vertices], target)
    for weights in ("fitted", "skin's"):
        row: dict[str, Any] = {"garment": name, "weights": weights}
        for clip, goal in _GOALS.items():
            shares = list(inside(score, folder / f"{weights}.glb", body, clip, frames))
            row[f"{clip}, goal {goal}%"] = f"{np.mean(shares):.2f} ({max(shares):.2f})"
        yield row | {"command's CPU seconds": seconds if weights == "fitted" else ""}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds bench, data and tools")
    parser.add_argument("--frames", type=int, default=12, help="of each clip")
    arguments = parser.parse_args()
    if not ((top := arguments.shared.resolve()) / _BODY).is_file():
        raise SystemExit(f"{top} has no {_BODY}. Set SHARED to the benchmark's folder.")
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row for name in _GARMENTS for row in measured(top, name, Path(scratch), arguments.frames)]
    print(f"Percent inside: the mean over {arguments.frames} frames, and the worst frame.\n\n{table(rows)}")
