"""Dressing animated characters: sequences accepted whole, the body's error, pops, and speed beside Blender's cloth."""

import argparse
import json
import subprocess
import tempfile
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import igl
import numpy as np
import pandas as pd

from benchmarks.common import Finished, run, scorer, table
from lobofit.io.caches import write_pc2
from pipeline.config.schema import EXECUTORS

_ACTOR = "data/quaternius/AnimationLibrary_Godot_Standard.gltf"
_GARMENTS = {  # each one's mesh and source
    "shirt": ("wardrobe/uma/MaleTshirt.obj", "wardrobe/bodies/uma_male.glb"),
    "dress": ("wardrobe/makehuman/F_Dress_01.obj", "wardrobe/bodies/makehuman_woman.glb"),
    "trousers": ("wardrobe/uma/MaleJeans01.obj", "wardrobe/bodies/uma_male.glb"),
    "skirt": ("wardrobe/uma/FemaleSkirtTurquoise.obj", "wardrobe/bodies/uma_female.glb"),
}
_FINE_GARMENTS = {  # those are a game's meshes, so speed is also measured on a garment designer's
    "fine skirt": ("bench/skirt.obj", "bench/woman.glb"),
    "fine sweatshirt": ("bench/sweatshirt.obj", "bench/woman.glb"),
}
_CLIPS = ("Walk_Loop", "Jog_Fwd_Loop", "Jump_Land", "Sitting_Enter", "Crouch_Fwd_Loop", "Roll")
_PLAIN = {"cycle": False, "previews": False, "report": False, "body_format": "npz", "allow_failed_rows": True}


@dataclass(frozen=True)
class Choice:
    """What the command line asks for."""

    shared: Path
    garments: list[str]
    clips: list[str]
    frames: str | None
    executor: str
    blender: str | None
    pictures: bool

    def config(self, garments: list[str], clips: list[str], frames: str | None) -> dict[str, Any]:
        """Each clip is an animated avatar, so it is played unmended."""
        worn = {
            name: {"mesh": self.shared / mesh, "source": self.shared / source}
            for name, (mesh, source) in (_GARMENTS | _FINE_GARMENTS).items()
            if name in garments
        }
        avatars = {clip: {"mesh": self.shared / _ACTOR, "clip": clip, "frames": frames} for clip in clips}
        return _PLAIN | {"garments": worn, "avatars": avatars}

    def run(self, folder: Path, config: dict[str, Any]) -> pd.DataFrame:
        """The rows of this config. A folder that is kept may have others."""
        rows = run(folder, config | {"executor": self.executor, "previews": self.pictures, "report": self.pictures})[0]
        return rows[rows["in_config"]].sort_values("frame")


def sequences(choice: Choice, folder: Path) -> None:
    """The body is measured against the benchmark's own glTF player."""
    rows = choice.run(folder, choice.config(choice.garments, choice.clips, choice.frames))
    actor = import_module("rigged").Gltf(choice.shared / _ACTOR)
    errors = {}
    for row in rows.dropna(subset="body").drop_duplicates("body").itertuples():
        given = actor.posed(row.avatar, row.frame / row.fps)
        ours = np.load(folder / "out" / row.body)["vertices"].astype(float)
        errors[row.body] = np.sqrt(igl.point_mesh_squared_distance(ours, given.vertices, given.faces)[0].max())
    found = [
        {
            "garment": garment,
            "clip": clip,
            "sequence": frames["sequence_status"].iloc[0],
            "frames accepted": f"{(frames['status'] == 'accepted').sum()} of {len(frames)}",
            "past limits": " ".join(sorted({*" ".join(frames["past_limits"].dropna()).split()})),
            "most pop, mm": 1e3 * frames["pop"].max(),
            "most pinched, %": 100 * frames["pinched"].max(),
            "most stretch": frames["stretch"].max(),
        }
        for (garment, clip), frames in rows.groupby(["garment", "avatar"])
    ]
    print(table(found))
    print(f"\nSequences accepted whole: {sum(line['sequence'] == 'accepted' for line in found)} of {len(found)}")
    print(f"The body's greatest distance from the shot's: {1e3 * max(errors.values(), default=np.nan):.2g} mm\n")


def pop(choice: Choice, folder: Path) -> None:
    """From the files, as well as by the manifest."""
    shot = choice.shared / "shot"
    skirt = {"mesh": shot / "skirt.obj", "cache": shot / "skirt.pc2", "source": shot / "hero.fbx"}
    inputs = {
        "garments": {"skirt": skirt | {"frames": choice.frames}},
        "avatars": {"heavy_woman": choice.shared / "bench/heavy_woman.glb"},
    }
    rows = choice.run(folder, _PLAIN | inputs)
    read_pc2 = import_module("rigged").read_pc2
    caches = read_pc2(folder / "out" / rows["sequence"].iloc[0]), read_pc2(skirt["cache"])[rows["frame"]]
    ours, theirs = (np.linalg.norm(np.diff(frames, 2, axis=0), axis=2) for frames in caches)
    line = {
        "the shot's skirt on": "heavy_woman",
        "sequence": rows["sequence_status"].iloc[0],
        "frames accepted": f"{(rows['status'] == 'accepted').sum()} of {len(rows)}",
        "worst pop, mm": 1e3 * float((ours - 1.5 * theirs).max()),
        "by the manifest": 1e3 * rows["pop"].max(),
    }
    print(table([line]), "\n")


def speed(choice: Choice, folder: Path) -> None:
    """In the first of the clips, on one thread. A frame's cost is what it adds to a run of just the first frame."""
    found = []
    for garment in [*choice.garments, *_FINE_GARMENTS]:
        rows, whole = _timed(choice, garment, choice.frames, out := Path(tempfile.mkdtemp(dir=folder)))
        first = rows["frame"].iloc[0]
        _, start_up = _timed(choice, garment, f"{first}:{first + 1}", Path(tempfile.mkdtemp(dir=folder)))
        ours = (whole.cpu_s - start_up.cpu_s) / (len(rows) - 1)
        line = {"garment": garment, "vertices": rows["vertices"].iloc[0], "frames": len(rows), "CPU s a frame": ours}
        if choice.blender:
            theirs = _blender(choice.blender, out / "out", rows)
            line["Blender's"] = theirs["stepping_s"] / (len(rows) - 1)
            line["ratio"] = ours / line["Blender's"]
            line["ratio with start-up"] = whole.cpu_s / theirs["total_s"]
            line["the two end apart by, mm"] = 1e3 * theirs["apart_m"]
        found.append(line)
    print(table(found), "\n")
    if not choice.blender:
        print("To compare with Blender, set BLENDER to a Python that has its `bpy` wheel.")


def _timed(choice: Choice, garment: str, frames: str | None, folder: Path) -> tuple[pd.DataFrame, Finished]:
    config = choice.config([garment], choice.clips[:1], frames)
    rows, finished = run(folder, config | {"wrinkles": False, "executor": "in-process", "allow_failed_rows": False})
    return rows.sort_values("frame"), finished


def _blender(python: str, out: Path, rows: pd.DataFrame) -> dict[str, float]:
    """Blender gets the run's own first frame, pins and bodies."""
    first = rows.iloc[0]
    bodies = [np.load(out / path) for path in rows["body"]]
    with (out / "body.pc2").open("wb") as file:
        write_pc2(file, len(bodies), len(bodies[0]["vertices"]), (body["vertices"] for body in bodies))
    files = first["source"], first["sequence"], first["body"], "body.pc2"
    program = Path(__file__).with_name("blender_cloth.py")
    command = [python, "-P", str(program), str(len(rows)), str(first["fps"]), *(str(out / name) for name in files)]
    said = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(next(line for line in said.splitlines() if line.startswith("{")))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sequences, pop, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds bench, data, shot, tools and wardrobe")
    parser.add_argument("--parts", nargs="+", choices=parts, default=[*parts])
    parser.add_argument("--garments", nargs="+", choices=_GARMENTS, default=[*_GARMENTS])
    parser.add_argument("--clips", nargs="+", default=[*_CLIPS], help="of the Quaternius body; speed takes the first")
    parser.add_argument("--frames", metavar="START:STOP", help="at least three; by default all")
    parser.add_argument("--executor", choices=EXECUTORS, default=EXECUTORS[0])
    parser.add_argument("--blender", metavar="PYTHON", help="one that has Blender's `bpy` wheel")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the runs, with reports. They resume there.")
    given = parser.parse_args()
    scorer(given.shared / "bench")
    subset = given.garments, given.clips, given.frames
    chosen = Choice(given.shared.resolve(), *subset, given.executor, given.blender, bool(given.keep))
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.parts:
            (own := Path(given.keep or scratch, name).resolve()).mkdir(parents=True, exist_ok=True)
            parts[name](chosen, own)
