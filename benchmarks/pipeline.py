"""What the pipeline costs beside the refit, and how far the plan, the driver and the store scale."""

import json
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.common import lobofit, python, run, yardstick
from manifests.schema import Row, row_id
from manifests.storage import Place
from manifests.store import Store
from pipeline.config.load import load_config
from pipeline.execution.run import run as run_config
from pipeline.planning.tasks import Job, Triple, Worker


def overhead(bench: Path, folder: Path) -> None:
    for k in range(48):
        shutil.copy(bench / ("mannequin.glb", "zombie.glb", "fox.glb", "dancer.glb")[k % 4], folder / f"{k}.glb")
    garment, stick = {"mesh": bench / "skirt.obj", "source": bench / "woman.glb"}, yardstick(bench)
    rows, done = run(
        folder, {"garments": {"skirt": garment}, "avatars": {"all": "*.glb"}, "cycle": False, "workers": 2}
    )
    other = (2 * done.wall_s - rows["runtime_s"].sum()) / len(rows) / ((stick + yardstick(bench)) / 2)
    print(
        f"skirt on 48 bodies, two workers: {done.wall_s:.0f} s, of which {other:.1f} yardsticks a triple are not refit"
    )


def _product(folder: Path, garments: int, avatars: int, **more: Any) -> Path:
    """A config of files that are never opened as meshes."""
    for name, count in [("g", garments), ("a", avatars)]:
        for k in range(count):
            (folder / f"{name}{k}.obj").write_text(f"# {name} {k}")
    config = {"out": "out", "garments": {"g": {"mesh": "g*.obj", "source": "a0.obj"}}, "avatars": {"a": "a*.obj"}}
    (folder / "config.yaml").write_text(json.dumps(config | more))
    return folder / "config.yaml"


def plan(_: Path, folder: Path) -> None:
    done = lobofit("plan", _product(folder, 1000, 1000))
    print(f"plan of 1,000 × 1,000: {done.wall_s:.0f} s, {done.peak_mb:.0f} MB")


def _peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"


def driver(_: Path, folder: Path, count: int = 100_000) -> None:
    """One garment, so that every triple is a Ray task of its own."""

    def nothing(triple: Triple, job: Job) -> list[Row]:
        return [row | {"status": "accepted"} for row in triple.rows(job)]

    frames = {"m": {"motion": "still.bvh"}}
    (folder / "still.bvh").write_text(_bvh(count // 100))
    config, used = load_config(_product(folder, 1, 100, poses=frames, workers=2)), time.process_time()
    outcome = run_config(config, Worker(nothing))
    rate = count / (time.process_time() - used)
    print(f"driver, {outcome.made.total():,} tasks: {outcome.seconds:.0f} s, {rate:.0f} a second of its CPU, {_peak()}")


def small_driver(bench: Path, folder: Path) -> None:
    driver(bench, folder, 10_000)


def _bvh(frames: int) -> str:
    def chain(names: str, step: str) -> str:
        return "".join(f"JOINT {name} {{ OFFSET {step} \n" for name in names.split()) + "}" * len(names.split())

    limbs = "".join(
        chain(f"{side}Arm {side}ForeArm {side}Hand", f"{x} 2 0")
        + chain(f"{side}UpLeg {side}Leg {side}Foot", f"{x} -4 0")
        for side, x in [("Left", 1), ("Right", -1)]
    )
    joints = f"ROOT Hips {{ OFFSET 0 0 0\nCHANNELS 1 Xposition\n{chain('Spine Neck', '0 2 0')}{limbs}}}"
    return f"HIERARCHY\n{joints}\nMOTION\nFrames: {frames}\nFrame Time: 0.1\n" + "0\n" * frames


def store(_: Path, folder: Path) -> None:
    kept, commits = Store(Place(str(folder))), []
    for part in range(1000):
        keys = [(f"g{part}", 0, f"a{k}", "rest", 0) for k in range(1000)]
        rows = [dict(zip(("garment", "layer", "avatar", "pose", "frame"), key, strict=True)) for key in keys]
        started = time.perf_counter()
        kept.add([row | {"id": row_id(*key), "status": "accepted"} for row, key in zip(rows, keys, strict=True)])
        kept.commit()
        commits.append(time.perf_counter() - started)
        if part + 1 in (100, 1000):
            started = time.perf_counter()
            kept.publish()
            costs = (
                f"{10 * sum(commits[-100:]):.0f} ms a commit of 1,000, {time.perf_counter() - started:.1f} s a snapshot"
            )
            print(f"store, {1000 * (part + 1):,} rows: {costs}, {_peak()}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (overhead, plan, store, small_driver, driver)}
    if len(sys.argv) == 2:  # each in a process of its own, for its peak memory
        for name in parts:
            lines = python("-m", "benchmarks.pipeline", sys.argv[1], name).out.splitlines()
            print(*lines[-2 if name == "store" else -1 :], sep="\n", flush=True)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            parts[sys.argv[2]](Path(sys.argv[1]).resolve(), Path(scratch))
