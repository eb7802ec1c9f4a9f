"""A run's report. Counts, grids and distributions are over all rows; the page holds the worst rows and a sample."""

import json
import math
from bisect import insort
from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lobofit.errors import InputError
from lobofit.preview.marks import KINDS
from lobofit.preview.pictures import CLOTH, SKIN
from manifests import sequences
from manifests.layout import PARTIAL_REPORT, REPORT
from manifests.schema import ACCEPTED, FAILED, KEY, MEASURES, REJECTED, SCHEMA, STATUSES, Row
from manifests.snapshot import Snapshot
from manifests.storage import Place
from manifests.transfers import concurrently
from pipeline.report import pops, reasons
from pipeline.report.figures import in_units
from pipeline.report.models import views
from pipeline.report.page import data_of, embedded, page
from pipeline.report.ranking import chosen, in_turn, worst_first
from pipeline.report.viewer import library
from pipeline.report.yields import yields
from pipeline.where import Where

_HELD = {REJECTED: 1000, FAILED: 500, ACCEPTED: 1000}  # rows, beside those that show the grids' cells
_PICTURED = {REJECTED: 200, ACCEPTED: 100}
_MOST_PLAYED = 24
_MOST_SEQUENCES = 1000  # with a line of their own
_BINS = 24
_MOST_PLAYED_BYTES = 20_000_000
_FIGURES = (*MEASURES, "cloth_speed", "runtime_s")
_RANKED = (*KEY, "status", "reason", "review", *_FIGURES, "source_self_intersection_ratio", "source_flicker")
_PICTURES = ("preview", "source_preview", "sequence_preview")
# Columns of text. The rows can be filtered by each of _MENUS, and a row's card gives each of _DETAILS that it has.
_MENUS = ("status", "garment", "avatar", "pose")
_DETAILS = tuple(name for name in SCHEMA.names if name.endswith("_parameters"))
_CARD = (
    "id",
    *_RANKED,
    "review_reason",
    "judged",
    "judged_reason",
    "notes",
    "pose_flagged",
    "cloth",
    "mesh",
    "sequence",
    "sequence_status",
    *_PICTURES,
)
_SHOWN = tuple(dict.fromkeys([*_CARD, *_MENUS, *_DETAILS]))
_READ = (*_SHOWN, "sequence_files", "past_limits", "body", "marks", "rig", "skeleton", "source")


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
        failures = [pc.if_else(pc.equal(table["status"], FAILED), table["reason"], None) for table in tables]
        return worst_first(rows.assign(reason=self._series(failures, "reason")), self)


def refresh_report(manifest: Snapshot, place: Place) -> Place:
    """Write one of a run's pages again, with the same conditions, and with the pictures and meshes that it has."""
    earlier = data_of(place)
    conditions = earlier.get("where", [])
    if place.name == PARTIAL_REPORT and not conditions:
        raise InputError("Its conditions cannot be read.")
    return write_report(manifest, conditions if place.name == PARTIAL_REPORT else [], earlier)


def write_report(manifest: Snapshot, conditions: Sequence[str] = (), earlier: Mapping[str, Any] | None = None) -> Place:
    """`conditions` choose some of the rows, for a second page beside the whole run's. `earlier` is a page's data."""
    earlier = earlier or {}
    run = manifest.folder
    selection = _Selection(manifest, Where.of(conditions))
    if conditions and not len(selection):
        raise InputError(f"{run}: none of its rows has {' and '.join(conditions)}.")
    rows = selection.ranked()
    tallies, examples = yields(rows)
    pictured, reviewed = chosen(rows, _PICTURED), rows.index[rows["review"].notna()][: _HELD[REJECTED]]
    held = rows.index[rows.index.isin(chosen(rows, _HELD).append([pictured, reviewed, examples]))]
    records = _records(manifest, held)
    first = [records[k] for k in in_turn(rows[rows.index.isin(pictured)])]
    first = sorted((row for row in first if row["mesh"] and row["body"]), key=lambda row: row["status"] == ACCEPTED)
    pop_vertices = pops.pop_vertices(run, records.values())
    turnable, meshes = views(run, first, _outfits(manifest, first), earlier, pop_vertices)
    kinds = {name: kind._asdict() for name, kind in (KINDS | {pops.POP: pops.KIND}).items()}
    folder = run if run.remote else Place(run.path)
    listed = [records[k] for k in held]
    layered = set(rows["garment"][rows["layer"] > 0].unique())
    data = {
        "name": folder.name,
        "run": manifest.address,
        "folder": folder.uri,
        "where": list(conditions),
        "dropped": selection.dropped,
        "unfinished": str(manifest.backlog) if manifest.backlog else None,
        "counts": {status: int((rows["status"] == status).sum()) for status in STATUSES},
        "reviewed": {status: int((rows["review"] == status).sum()) for status in (ACCEPTED, REJECTED)},
        "layered": sorted(layered & {row["garment"] for row in listed}),
        **reasons.commonest(selection.scan(reasons.COLUMNS)),
        "histograms": {name: found for name in _FIGURES if (found := _histogram(selection[name]))},
        **tallies,
        "wholes": _wholes(manifest, selection),
        "menus": _MENUS,
        "details": _DETAILS,
        "columns": [*_SHOWN, "causes"],
        "rows": [*map(_listed, listed)],
        "sequences": _sequences(manifest, listed),
        "popVertices": pop_vertices,
        "pictures": _pictures(run, [records[k] for k in held[held.isin(pictured)]], earlier.get("pictures", {})),
        "views": turnable,
        "meshes": meshes,
        "colours": {"body": SKIN, "layers": CLOTH, "marks": kinds},
        "library": library() if turnable else None,
    }
    place = run / (PARTIAL_REPORT if conditions else REPORT)
    place.write(page("report", data, "list", "summary", "yields", "player", "viewer").encode())
    return place


def _wholes(manifest: Snapshot, selection: _Selection) -> dict[str, Any]:
    """The verdicts on the sequences that have a row in the report, each from all of its rows. Worst first."""
    named = sequences.tallied(selection.scan(sequences.COLUMNS))
    every = sequences.tallied(manifest.current(sequences.COLUMNS)) if named else {}
    found = [(name, tally) for name, tally in every.items() if name in named]
    lines = [
        {"name": name._asdict(), "label": str(name), "status": tally.status, "rows": str(tally), "pop": tally.pop}
        for name, tally in found[:_MOST_SEQUENCES]
    ]
    return {"summary": sequences.summary([tally.status for _, tally in found]), "count": len(found), "lines": lines}


def _records(manifest: Snapshot, places: pd.Index) -> dict[int, Row]:
    found, start = dict[int, Row](), 0
    for table in manifest.scan(_READ):
        own = np.array(places[(places >= start) & (places < start + len(table))], int)
        found |= dict(zip(own.tolist(), table.take(own - start).to_pylist(), strict=True))
        start += len(table)
    return found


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
    causes = reasons.causes_of(row["status"], row["reason"], bool(row["review"]))
    return [*(short(worded[name]) for name in _SHOWN), [cause.general for cause in causes]]


def _pictures(run: Place, rows: Sequence[Row], earlier: Mapping[str, str | None]) -> dict[str, str | None]:
    def picture(path: str) -> str | None:
        return earlier.get(path) or embedded(run, path)

    paths = [row[name] for row in rows for name in ("preview", "source_preview")]
    paths = [*dict.fromkeys(filter(None, paths))]
    found = dict(zip(paths, concurrently(picture, paths), strict=True))
    room = _MOST_PLAYED_BYTES
    for path in [*dict.fromkeys(filter(None, (row["sequence_preview"] for row in rows)))][:_MOST_PLAYED]:
        if room > 0:
            found[path] = picture(path)
            room -= len(found[path] or "")
    return found


def _sequences(manifest: Snapshot, rows: Sequence[Row]) -> dict[str, dict[str, list[Any]]]:
    """By its path, each of the rows' sequences: its file in each format, and its frames' numbers in order."""
    found: dict[str, dict[str, list[Any]]] = {}
    for row in rows:
        if (path := row["sequence"]) and path not in found:
            stem = path.rpartition(".")[0]
            formats = [file for file in json.loads(row["sequence_files"] or "{}") if file.rpartition(".")[0] == stem]
            files = [file for file in dict.fromkeys([path, *formats]) if file != row["sequence_preview"]]
            found[path] = {"files": files, "frames": []}
    for table in manifest.scan(["sequence", "frame"]) if found else ():
        for row in table.filter(pc.field("sequence").isin([*found])).to_pylist():
            insort(found[row["sequence"]]["frames"], row["frame"])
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
