"""Every rigged body with its rig taken off: how far a refit is from the rigged body's, and what rigging costs."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

import lobofit
from benchmarks.common import table
from lobofit.io.avatars import rig_mesh
from lobofit.model.avatar import Avatar
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement
from pipeline.machine import use_threads

_GOAL_MM = 15
_PATTERNS = ("bench/*.glb", "wardrobe/bodies/*.glb", "data/*/*.gl*", "data/*/*.vrm")
# These have the shapes of others.
_COPIES = {"woman_walk", "jumpsuit_cage", "pleats_cage", "makehuman_base", "human-male", "human-bunny", "human-zombie"}
_NOT_HUMAN = {"bunny", "fox", "goblin", "trex", "zombie", "Barbarian", "CesiumMan", "Crimsom", "fox-horse"}
_NOT_STANDING = {"mannequiny"}
_WORN = {
    "suit, mm": ("bench/suit.obj", "bench/makehuman.glb"),
    "T-shirt, mm": ("wardrobe/uma/MaleTshirt.obj", "wardrobe/bodies/uma_male.glb"),
}


def stripped(body: Avatar, seed: int) -> tuple[Avatar, float]:
    """The body rigged from its mesh alone, at a random angle and scale, and then put back; and the CPU seconds."""
    rng = np.random.default_rng(seed)
    saved = Placement(10 ** rng.uniform(-1, 3), Rotation.random(rng=rng).as_matrix())
    started = time.process_time()
    bare = rig_mesh(Mesh.of(saved(body.vertices), body.faces), Path(body.name).name)
    seconds = time.process_time() - started
    skeleton = bare.skeleton.moved(bare.placement).moved(saved.inverse())
    return Avatar(body.vertices, bare.faces, skeleton, bare.weights, body.name), seconds


def apart_mm(garment: lobofit.Garment, rigged: tuple[Avatar, Avatar], bare: tuple[Avatar, Avatar]) -> float:
    """The mean distance between the garment's refits for two pairs of a source and a target."""
    settings = lobofit.Settings(device="cpu")
    expected, result = (lobofit.refit(garment, *pair, settings=settings).vertices for pair in (rigged, bare))
    return 1e3 * float(np.linalg.norm(result - expected, axis=1).mean())


def measured(shared: Path, names: list[str]) -> Iterator[dict[str, Any]]:
    """Each body is the target of two garments. One with a top in the wardrobe is also its source, for the athlete."""
    athlete = lobofit.load_avatar(shared / "bench/athlete.glb")
    sources = {column: lobofit.load_avatar(shared / source) for column, (_, source) in _WORN.items()}
    garments = {column: lobofit.load_garment(shared / mesh, sources[column]) for column, (mesh, _) in _WORN.items()}
    tops = pd.read_csv(shared / "wardrobe/catalogue.csv").query("kind == 'top'").groupby("source")["name"].first()
    for seed, path in enumerate(path for pattern in _PATTERNS for path in sorted(shared.glob(pattern))):
        if path.stem in _COPIES or (names and path.stem not in names):
            continue
        kind = "other" if path.stem in _NOT_HUMAN | _NOT_STANDING else "human"
        row: dict[str, Any] = {"body": path.stem, "kind": kind}
        row |= dict.fromkeys([*_WORN, "as source, mm", "seconds", "refused"], "")
        try:
            body = lobofit.load_avatar(path)
            bare, row["seconds"] = stripped(body, seed)
        except lobofit.InputError as error:
            yield row | {"refused": str(error).split(": ")[-1].split(". ")[0]}
            continue
        for column, source in sources.items():
            row[column] = apart_mm(garments[column], (source, body), (source, bare))
        if path.stem in tops:
            top = lobofit.load_garment(shared / f"wardrobe/{tops[path.stem]}.obj", body)
            row["as source, mm"] = apart_mm(top, (body, athlete), (bare, athlete))
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds bench, data and wardrobe")
    parser.add_argument("bodies", nargs="*", help="only these, by their files' stems")
    arguments = parser.parse_args()
    if not (arguments.shared / "wardrobe/catalogue.csv").is_file():
        raise SystemExit(f"{arguments.shared} has no wardrobe/catalogue.csv. Set SHARED to the benchmark's folder.")
    use_threads(1)
    rows = list(measured(arguments.shared, arguments.bodies))
    print(table(rows), end="\n\n")
    humans = pd.DataFrame(rows).query("kind == 'human'")
    for column in _WORN:
        distances = pd.to_numeric(humans[column], errors="coerce")
        within = f"{(distances <= _GOAL_MM).sum()} of {len(humans)} humans are within {_GOAL_MM}"
        print(f"{column}: {within}; the median is {distances.median():.1f}.")
