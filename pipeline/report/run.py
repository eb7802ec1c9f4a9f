"""A run's report. Counts, grids and distributions are over all rows; the page holds the worst rows and a sample."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from heapq import nsmallest
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lobofit.errors import InputError
from lobofit.preview.marks import KINDS
from lobofit.preview.pictures import CLOTH, SKIN
from manifests.schema import ACCEPTED, FAILED, KEY, MEASURES, REJECTED, SCHEMA, STATUSES, Row
from manifests.snapshot import Snapshot
from manifests.storage import Place
from manifests.transfers import concurrently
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
_MOST_PLAYED_BYTES = 20_000_000
_FIGURES = (*MEASURES, "cloth_speed", "runtime_s")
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


class _Selection:
    """The rows that a report is of. Their columns are read one at a time, so that few are in memory at once."""

    def __init__(self, snapshot: Snapshot, where: Where) -> None:
        self._snapshot = snapshot
        self.dropped = 0  # rows that would be chosen, had they not left the config
        masks = [np.zeros(0, bool)]
        for table in snapshot.scan([*dict.fromkeys(["in_config", *where.columns])]):
            met = where(table.append_column("position", [np.arange(len(table))]))
            shown = met if "in_config" in where.columns else met.filter(met["in_config"].fill_null(True))
            self.dropped += len(met) - len(shown)
            masks.append(np.isin(np.arange(len(table)), shown["position"].to_numpy()))
        self._mask = np.concatenate(masks)
        self._index = pd.Index(np.flatnonzero(self._mask))  # positions in the manifest

    def __len__(self) -> int:
        return len(self._index)

    def scan(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        start = 0
        for table in self._snapshot.scan(columns):
            yield table.filter(self._mask[start : start + len(table)])
            start += len(table)

    def __getitem__(self, name: str) -> pd.Series:
        return self._series([table[name] for table in self.scan([name])], name)

    def _series(self, columns: Sequence[pa.ChunkedArray], name: str) -> pd.Series:
        """Text becomes categories."""
        kind = SCHEMA.field(name).type
        values = pa.chunked_array([chunk for column in columns for chunk in column.chunks], kind)
        if kind != pa.string():
            return pd.Series(values.to_numpy(), self._index)
        names = values.unique().drop_null().sort()
        codes = pc.index_in(values, names).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, names.to_pandas()), self._index)

    def ranked(self) -> pd.DataFrame:
        """Worst first: each row's key, status and review, and a failed row's reason."""
        rows = pd.DataFrame({name: self[name] for name in (*KEY, "status", "review")})
        tables = self.scan(["status", "reason"])
        reasons = [pc.if_else(pc.equal(table["status"], FAILED), table["reason"], None) for table in tables]
        return worst_first(rows.assign(reason=self._series(reasons, "reason")), self)


def write_report(manifest: Snapshot, conditions: Sequence[str] = ()) -> Place:
    """`conditions` choose some of the rows, for a second page beside the whole run's."""
    run = manifest.folder
    selection = _Selection(manifest, Where.of(conditions))
    if conditions and not len(selection):
        raise InputError(f"{run}: none of its rows has {' and '.join(conditions)}.")
    rows = selection.ranked()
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
        "dropped": selection.dropped,
        "unfinished": str(manifest.backlog) if manifest.backlog else None,
        "counts": {status: int((rows["status"] == status).sum()) for status in STATUSES},
        "reviewed": {status: int((rows["review"] == status).sum()) for status in (ACCEPTED, REJECTED)},
        "layered": sorted(rows["garment"][rows["layer"] > 0].unique()),
        **_reasons(selection),
        "histograms": {name: found for name in _FIGURES if (found := _histogram(selection[name]))},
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


def _records(manifest: Snapshot, places: pd.Index) -> dict[int, Row]:
    found, start = dict[int, Row](), 0
    for table in manifest.scan(_READ):
        own = np.array(places[(places >= start) & (places < start + len(table))], int)
        found |= dict(zip(own.tolist(), table.take(own - start).to_pylist(), strict=True))
        start += len(table)
    return found


def _causes(status: str, reason: str | None, reviewed: bool) -> list[str]:
    if not reason or status == ACCEPTED:
        return []
    return [reason] if status == FAILED else ["rejected in review"] if reviewed else causes(reason)


def _reasons(rows: _Selection) -> dict[str, Any]:
    """The commonest of each status, and how many others there are."""
    counts: dict[str, Counter[str]] = {REJECTED: Counter(), FAILED: Counter()}
    for table in rows.scan(["status", "reason", "review"]):
        for row in table.group_by(table.column_names).aggregate([([], "count_all")]).to_pylist():
            for cause in set(_causes(row["status"], row["reason"], bool(row["review"]))):
                counts[row["status"]][cause] += row["count_all"]
    listed = [
        [status, cause, count]
        for status, counter in counts.items()
        for cause, count in nsmallest(_MOST_REASONS, counter.items(), key=lambda item: (-item[1], item[0]))
    ]
    return {"reasons": listed, "otherReasons": sum(map(len, counts.values())) - len(listed)}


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
    paths = [*dict.fromkeys(filter(None, paths))]
    found = dict(zip(paths, concurrently(partial(embedded, run), paths), strict=True))
    room = _MOST_PLAYED_BYTES
    for path in [*dict.fromkeys(filter(None, (row["sequence_preview"] for row in rows)))][:_MOST_PLAYED]:
        if room > 0:
            found[path] = embedded(run, path)
            room -= len(found[path] or "")
    return found


def _outfits(manifest: Snapshot, rows: Sequence[Row]) -> dict[str, list[Row]]:
    """By id, all the layers of each row's triple, innermost first."""
    names = ("garment", "avatar", "pose", "frame")
    triple = itemgetter(*names)
    layers: dict[tuple[Any, ...], list[Row]] = {triple(row): [] for row in rows}
    for table in manifest.scan([*KEY, "mesh", "body", "rig", "source"]) if rows else ():
        for name in names:
            table = table.filter(pc.field(name).isin([row[name] for row in rows]))
        for row in table.to_pylist():
            layers.get(triple(row), []).append(row)
    return {row["id"]: sorted(layers[triple(row)], key=itemgetter("layer")) for row in rows}
