"""Each metric over the nights: one small file a run, so that nothing is ever rewritten."""

import json
import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from manifests.schema import MEASURES, STATUSES, ManifestError, digest
from manifests.snapshot import Snapshot
from manifests.storage import Place

FIGURES = (*MEASURES, "runtime_s")
_NAME = re.compile(r"night-\d*(-[0-9a-f]{8})?\.json")


def summarise(run: Snapshot) -> dict[str, Any]:
    """A run's time, its rows by status, and each metric's mean."""
    rows = run.read(["recorded_at", "status", *FIGURES], only_current=True).to_pandas()
    means = {name: float(mean) if math.isfinite(mean := rows[name].mean()) else None for name in FIGURES}
    counts = {status: int((rows["status"] == status).sum()) for status in STATUSES}
    return {"time": rows["recorded_at"].max().isoformat() if len(rows) else "", **counts, **means}


def record(
    history: Place, run: Snapshot, verdict: str, baseline: str | None = None, changes: Sequence[str] = ()
) -> Place | None:
    """Add a night. If the history has this run with these rows already, that file stands, and is returned.

    `changes` say how the run was made otherwise than its `baseline`.
    """
    night = summarise(run)
    stem = "night-" + re.sub(r"\D", "", night["time"])
    own = history / f"{stem}-{digest(run.address)[:8]}.json"
    for earlier in (own, history / f"{stem}.json"):  # the second is as earlier releases named it
        if earlier.exists():
            return earlier
    now = datetime.now(UTC).isoformat()
    night |= {"time": night["time"] or now, "compared": now, "run": run.address, "baseline": baseline}
    own.write(json.dumps(night | {"verdict": verdict, "changes": list(changes)}, indent=1).encode())
    return None


def files(history: Place) -> list[Place]:
    return [history / name for name, _ in history.entries() if _NAME.fullmatch(name)]


def read_night(place: Place) -> dict[str, Any]:
    """Those of earlier releases have no `run`, `baseline`, `compared` or `changes`."""
    try:
        night = json.loads(place.read(), parse_constant=lambda _: None)
        return night | {"time": str(night["time"]), "verdict": str(night["verdict"])}
    except (ValueError, TypeError, KeyError) as error:
        raise ManifestError(f"{place}: it is damaged ({error}). Mend it, or move it away.") from None


def nights(history: Place) -> list[dict[str, Any]]:
    """Oldest first."""
    return sorted(map(read_night, files(history)), key=lambda night: (night["time"], night.get("compared", "")))
