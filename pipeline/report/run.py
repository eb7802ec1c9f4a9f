"""A run's report. Counts, grids and distributions are over all rows; the page holds the worst rows and a sample."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lobofit.errors import InputError
from lobofit.preview.marks import KINDS
from lobofit.preview.pictures import CLOTH, SKIN
from manifests import store
from manifests.schema import ACCEPTED, FAILED, KEY, METRICS, REJECTED, STATUSES, Row
from manifests.storage import Place
from pipeline.report.figures import causes, in_units
from pipeline.report.models import views
from pipeline.report.page import embedded, page
from pipeline.report.ranking import chosen, in_turn, worst_first
from pipeline.report.viewer import library
from pipeline.report.yields import grid
from pipeline.where import Where

_HELD = {REJECTED: 1000, FAILED: 500, ACCEPTED: 1000}  # rows, beside those that show the grids' cells
_PICTURED = {REJECTED: 200, ACCEPTED: 100}
_MOST_PLAYED, _MOST_REASONS, _BINS = 24, 20, 24
_FIGURES = (*METRICS, "squash", "cloth_speed", "runtime_s")
_RANKED = (*KEY, "status", "reason", "review", *_FIGURES, "source_self_intersection_ratio", "source_flicker")
_PICTURES = ("preview", "source_preview", "sequence_preview")
_SHOWN = (
    "id",
    *_RANKED,
    "review_reason",
    "judged",
    "judged_reason",
    "notes",
    "pose_flagged",
    "cloth",
    "mesh",
    *_PICTURES,
)
_READ = (*_SHOWN, "body", "marks", "rig", "skeleton", "source")


def write_report(run: Place, conditions: Sequence[str] = ()) -> Place:
    """`conditions` choose some of the rows, for a second page beside the whole run's."""
    manifest = store.snapshot_of(run)
    (rows, dropped), run = _ranked(manifest, Where.of(conditions)), manifest.parent
    if conditions and not len(rows):
        raise InputError(f"{run}: none of its rows has {' and '.join(conditions)}.")
    grids, in_cells = zip(*(grid(rows, across) for across in ("avatar", "pose")), strict=True)
    pictured, reviewed = chosen(rows, _PICTURED), rows.index[rows["review"].notna()][: _HELD[REJECTED]]
    held = rows.index[rows.index.isin(chosen(rows, _HELD).append([pictured, reviewed, *in_cells]))]
    records = _records(manifest, held)
    first = [records[k] for k in in_turn(rows[rows.index.isin(pictured)])]
    first = sorted((row for row in first if row["mesh"] and row["body"]), key=lambda row: row["status"] == ACCEPTED)
    turnable, meshes = views(run, first, _outfits(manifest, first))
    data = {
        "name": run.name,
        "where": list(conditions),
        "dropped": dropped,
        "counts": {status: int((rows["status"] == status).sum()) for status in STATUSES},
        "reviewed": {status: int((rows["review"] == status).sum()) for status in (ACCEPTED, REJECTED)},
        "layered": sorted(rows["garment"][rows["layer"] > 0].unique()),
        **_reasons(rows),
        "histograms": {name: found for name in _FIGURES if (found := _histogram(rows[name]))},
        "grids": grids,
        "columns": [*_SHOWN, "causes"],
        "rows": [_listed(records[k]) for k in held],
        "pictures": _pictures(run, [records[k] for k in held[held.isin(pictured)]]),
        "views": turnable,
        "meshes": meshes,
        "colours": {"body": SKIN, "layers": CLOTH, "marks": {name: kind._asdict() for name, kind in KINDS.items()}},
        "library": library() if turnable else None,
    }
    place = run / ("report-where.html" if conditions else "report.html")
    place.write(page("report", data, "list", "summary", "viewer").encode())
    return place


def _ranked(manifest: Place, where: Where) -> tuple[pd.DataFrame, int]:
    """The chosen rows, worst first and indexed by their places in the manifest; and how many left the config."""
    table = store.read(manifest, [*dict.fromkeys([*_RANKED, "in_config", *where.columns])])
    table = where(table.append_column("place", [np.arange(len(table))]))
    kept = table if "in_config" in where.columns else table.filter(table["in_config"].fill_null(True))
    return worst_first(kept.select([*_RANKED, "place"]).to_pandas().set_index("place")), len(table) - len(kept)


def _records(manifest: Place, places: pd.Index) -> dict[int, Row]:
    found, start = dict[int, Row](), 0
    for table in store.scan(manifest, _READ):
        own = np.array(places[(places >= start) & (places < start + len(table))], int)
        found |= dict(zip(own.tolist(), table.take(own - start).to_pylist(), strict=True))
        start += len(table)
    return found


def _causes(status: str, reason: str | None, reviewed: bool) -> list[str]:
    if not reason or status == ACCEPTED:
        return []
    return [reason] if status == FAILED else ["rejected in review"] if reviewed else causes(reason)


def _reasons(rows: pd.DataFrame) -> dict[str, Any]:
    """The commonest of each status, and how many others there are."""
    listed, unlisted = [], 0
    for status in (REJECTED, FAILED):
        counts = Counter[str]()
        own = rows[rows["status"] == status]
        for (reason, reviewed), count in own.groupby(["reason", own["review"].notna()]).size().items():
            counts.update(dict.fromkeys(_causes(status, reason, reviewed), int(count)))
        listed += [[status, cause, count] for cause, count in counts.most_common(_MOST_REASONS)]
        unlisted += max(len(counts) - _MOST_REASONS, 0)
    return {"reasons": listed, "otherReasons": unlisted}


def _histogram(values: pd.Series) -> dict[str, Any] | None:
    if not len(values := values[np.isfinite(values)]):
        return None
    least, most = float(values.min()), float(values.max())
    bins = ((values - least) / (most - least or 1) * _BINS).astype(int).clip(upper=_BINS - 1)
    counts = np.bincount(bins, minlength=_BINS).tolist()
    return {"counts": counts, "least": least, "median": float(values.median()), "most": most}


def _listed(row: Row) -> list[Any]:
    def short(value: Any) -> Any:
        if not isinstance(value, float):
            return value
        return float(f"{value:.4g}") if math.isfinite(value) else None

    worded = row | {name: row[name] and in_units(row[name]) for name in ("reason", "judged_reason")}
    worded |= {} if row["review"] else {"judged": None, "judged_reason": None}
    return [*(short(worded[name]) for name in _SHOWN), _causes(row["status"], row["reason"], bool(row["review"]))]


def _pictures(run: Place, rows: Sequence[Row]) -> dict[str, str | None]:
    paths = [row[name] for row in rows for name in ("preview", "source_preview")]
    paths += [*dict.fromkeys(filter(None, (row["sequence_preview"] for row in rows)))][:_MOST_PLAYED]
    return {path: embedded(run, path) for path in dict.fromkeys(filter(None, paths))}


def _outfits(manifest: Place, rows: Sequence[Row]) -> dict[str, list[Row]]:
    """By id, all the layers of each row's triple, innermost first."""
    triple, layers = itemgetter("garment", "avatar", "pose", "frame"), defaultdict(list)
    bodies = pa.array([row["body"] for row in rows], pa.string())  # which a triple's layers share
    for table in store.scan(manifest, [*KEY, "mesh", "body", "rig", "source"]):
        for row in table.filter(pc.is_in(table["body"], bodies)).to_pylist():
            layers[triple(row)].append(row)
    return {row["id"]: sorted(layers[triple(row)], key=itemgetter("layer")) for row in rows}
