"""Each metric over the nights: one small file a run, so that nothing is ever rewritten."""

import json
import re
from typing import Any

import pandas as pd

from manifests.schema import MEASURES, STATUSES
from manifests.snapshot import Snapshot
from manifests.storage import Place

FIGURES = (*MEASURES, "runtime_s")


def summarise(run: Snapshot) -> dict[str, Any]:
    """A run's time, its rows by status, and each metric's mean."""
    rows = run.read(["recorded_at", "status", *FIGURES], only_current=True).to_pandas()
    means = {name: None if pd.isna(mean := rows[name].mean()) else float(mean) for name in FIGURES}
    counts = {status: int((rows["status"] == status).sum()) for status in STATUSES}
    return {"time": rows["recorded_at"].max().isoformat() if len(rows) else "", **counts, **means}


def record(history: Place, run: Snapshot, verdict: str) -> None:
    night = summarise(run) | {"verdict": verdict}
    name = "".join(character for character in night["time"] if character.isdigit())
    (history / f"night-{name}.json").write(json.dumps(night, indent=1).encode())


def files(history: Place) -> list[Place]:
    return [history / name for name, _ in history.entries() if re.fullmatch(r"night-\d*\.json", name)]


def nights(history: Place) -> list[dict[str, Any]]:
    """Oldest first."""
    return [json.loads(place.read()) for place in files(history)]
