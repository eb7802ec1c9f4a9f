"""The record that each run leaves in its folder: config, versions, machine and timings."""

import json
import platform
import re
from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import lobofit
from lobofit.errors import parsing
from lobofit.model.settings import SOLVER_VERSION
from manifests.storage import Place
from pipeline.machine import cores, processor

if TYPE_CHECKING:
    from pipeline.planning.plan import Plan

_LIBRARIES = ("torch", "ray", "numpy", "scipy", "numba", "libigl", "pyarrow")


def write_record(plan: "Plan", started: float, outcome: dict[str, Any]) -> None:
    config, when = asdict(plan.config), datetime.fromtimestamp(started, UTC)
    if address := config["cluster"]["address"]:
        config["cluster"]["address"] = re.sub(r"[^/]*@|\?.*", "", address)
    versions = {"lobofit": lobofit.__version__, "solver": SOLVER_VERSION, "python": platform.python_version()}
    record = {
        "started": when.isoformat(),
        "outcome": outcome,
        "versions": versions | {name: version(name) for name in _LIBRARIES},
        "machine": {"system": platform.platform(), "processor": processor(), "cores": cores()},
        "config": config,
    }
    place = Place(plan.job.out) / "records" / f"{when:%Y%m%dT%H%M%S.%f}-{plan.shard_name}.json"
    place.write(json.dumps(record, indent=1).encode())


def records(run: Place) -> Iterator[dict[str, Any]]:
    """Newest first, and one at a time: each has a whole config."""
    names = [name for name, _ in (run / "records").entries() if re.fullmatch(r"\d+T.*\.json", name)]
    for place in (run / "records" / name for name in reversed(names)):
        with parsing(str(place)):
            record = json.loads(place.read())
        yield record
