"""The record that each run leaves in its folder: config, input files, versions, machine and timings."""

import hashlib
import json
import platform
import re
from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import lobofit
from lobofit.errors import parsing
from lobofit.model.settings import SOLVER_VERSION
from manifests.storage import Place
from pipeline.machine import cores, processor

if TYPE_CHECKING:
    from pipeline.planning.inputs import Input
    from pipeline.planning.plan import Plan

_LIBRARIES = ("torch", "ray", "numpy", "scipy", "numba", "libigl", "pyarrow")


def write_record(plan: "Plan", started: float, outcome: dict[str, Any]) -> None:
    config, when = asdict(plan.config), datetime.fromtimestamp(started, UTC)
    if address := config["cluster"]["address"]:
        config["cluster"]["address"] = re.sub(r"[^/]*@|\?.*", "", address)
    versions = {"lobofit": lobofit.__version__, "solver": SOLVER_VERSION, "python": platform.python_version()}
    inputs: list[Input] = [*plan.representatives(), *plan.avatars, *filter(None, plan.poses.values())]
    record = {
        "started": when.isoformat(),
        "outcome": outcome,
        "versions": versions | {"source": _source_hash()} | {name: version(name) for name in _LIBRARIES},
        "machine": {"system": platform.platform(), "processor": processor(), "cores": cores()},
        "config": config,
        "files": {file.uri: file.sha for given in inputs for file in given.files},
    }
    place = Place(plan.job.out) / "records" / f"{when:%Y%m%dT%H%M%S.%f}-{plan.shard_name}.json"
    place.write(json.dumps(record, indent=1).encode())


@cache
def _source_hash() -> str:
    """Of the solver's code, which changes far more often than its version does."""
    paths = sorted(path for path in Path(lobofit.__file__).parent.rglob("*.py") if path.is_file())
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:10]


def records(run: Place) -> Iterator[dict[str, Any]]:
    """Newest first, and one at a time: each has a whole config."""
    names = [name for name, _ in (run / "records").entries() if re.fullmatch(r"\d+T.*\.json", name)]
    for place in (run / "records" / name for name in reversed(names)):
        with parsing(str(place)):
            record = json.loads(place.read())
        yield record
