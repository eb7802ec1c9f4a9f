"""What the pipeline costs beside the refit, and how far the plan, the driver and the store scale."""

import json
import logging
import os
import resource
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import lobofit, python, run, yardstick
from manifests.schema import METRICS, Row, row_id, to_table, with_columns
from manifests.storage import Place
from manifests.store import Store
from manifests.tables import GROUP, write_snapshot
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


def sample(_: Path, folder: Path) -> None:
    for k in range(200):
        (folder / f"{k}.bvh").write_text(_bvh(500))
    done = lobofit("plan", _product(folder, 1, 1000, poses={"mocap": "*.bvh"}, sample=1000))
    cost = f"{done.cpu_s:.1f} s of CPU, {done.peak_mb:.0f} MB"
    print(f"plan of a sample of 1,000, from 1,000 bodies in 200 motions of 500 frames: {cost}")


def report(_: Path, folder: Path, count: int = 1_000_000) -> None:
    """2,000 garments on 500 bodies. A fifth of the rows are rejected, each with a reason of its own."""
    rng = np.random.default_rng(0)
    blank = to_table([{"layer": 0, "pose": "rest", "frame": 0}])

    def rows(numbers: range) -> Any:
        metrics = {name: rng.random(len(numbers)) for name in (*METRICS, "squash", "cloth_speed", "runtime_s")}
        reasons = [f"standoff is {x:.4g}, over the limit of 0.8" if x > 0.8 else None for x in metrics["standoff"]]
        return with_columns(
            blank.take(np.zeros(len(numbers), int)),
            id=[f"{k:016x}" for k in numbers],
            garment=[f"catalogue/garment-{k // 500:04d}" for k in numbers],
            avatar=[f"people/{k % 500:04d}" for k in numbers],
            status=["rejected" if reason else "accepted" for reason in reasons],
            reason=reasons,
            **metrics,
        )

    groups = (range(start, min(start + GROUP, count)) for start in range(0, count, GROUP))
    write_snapshot(Place(str(folder / "manifest.parquet")), map(rows, groups))
    done = lobofit("report", folder)
    print(f"report of {count:,} rows: {done.cpu_s:.0f} s of CPU, {done.peak_mb:.0f} MB")


@contextmanager
def _counting_s3() -> Iterator[list[int]]:
    """moto on loopback, 10 ms away, with a bucket. Gives, for each request, how many were then in flight."""
    import boto3
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    moto = DomainDispatcherApplication(create_backend_app)
    requests: list[int] = []
    in_flight: list[None] = []

    def application(*request: Any) -> Any:
        in_flight.append(None)
        requests.append(len(in_flight))
        try:
            time.sleep(0.01)
            return moto(*request)
        finally:
            in_flight.pop()

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.port}"
    os.environ.update(AWS_ENDPOINT_URL=endpoint, AWS_ENDPOINT_URL_S3=endpoint, AWS_EC2_METADATA_DISABLED="true")
    os.environ.update(AWS_ACCESS_KEY_ID="test", AWS_SECRET_ACCESS_KEY="test", AWS_REGION="us-east-1")
    boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1").create_bucket(Bucket="bucket")
    try:
        yield requests
    finally:
        server.shutdown()


def _write_bodies(folder: Path, count: int) -> None:
    """The samples, coarse, and one of their bodies in many sizes."""
    from lobofit.io.avatars import load_avatar
    from lobofit.io.gltf import write_glb
    from lobofit.model.scene import Mesh
    from lobofit.model.space import Placement
    from lobofit.samples.assets import write_assets

    write_assets(folder, coarseness=6)
    avatar = load_avatar(folder / "round.glb")
    for k in range(count):
        scaled = Placement(1 + k / 1000, np.eye(3), np.zeros(3))
        mesh = Mesh.of(scaled(avatar.vertices), avatar.faces)
        glb = write_glb(mesh, avatar.skeleton.moved(scaled), avatar.weights.toarray(), "body", None)
        (folder / f"body{k}.glb").write_bytes(glb)


def requests(_: Path, folder: Path) -> None:
    """Runs of 100 rows at rest, with previews, from local inputs. No two bodies are alike."""
    _write_bodies(folder, 100)
    counts = []
    with _counting_s3() as seen:
        for garments, avatars in [(10, 10), (1, 100)]:
            skirt = {"mesh": "skirt.obj", "source": "model.glb"}
            config = {
                "out": (out := f"s3://bucket/{garments}/run"),
                "garments": {f"skirt{k}": skirt | {"ease": k / 2000} for k in range(garments)},
                "avatars": {f"body{k}": f"body{k}.glb" for k in range(avatars)},
                "limits": dict.fromkeys(METRICS[:3]),
            }
            quick = {"executor": "in-process", "cycle": False, "report": False, "spacing": 0.05}
            (folder / "config.yaml").write_text(json.dumps(config | quick))
            commands = {
                "run": ("run", folder / "config.yaml"),
                "export to disk": ("export", out, folder / f"set{garments}"),
                "export to S3": ("export", out, f"s3://bucket/{garments}/set"),
            }
            for name, words in commands.items():
                seen.clear()
                lobofit(*words)
                counts.append(f"{garments} × {avatars}, {name}: {len(seen) / 100:.1f} (up to {max(seen)} at once)")
    print(f"S3 requests a row: {'; '.join(counts)}")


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
    parts = {part.__name__: part for part in (overhead, plan, sample, report, requests, store, small_driver, driver)}
    if len(sys.argv) == 2:  # each in a process of its own, for its peak memory
        for name in parts:
            lines = python("-m", "benchmarks.pipeline", sys.argv[1], name).out.splitlines()
            print(*lines[-2 if name == "store" else -1 :], sep="\n", flush=True)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            parts[sys.argv[2]](Path(sys.argv[1]).resolve(), Path(scratch))
