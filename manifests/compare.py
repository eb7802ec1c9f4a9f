"""Whether a run is worse than its baseline."""

import math
import tempfile
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from scipy.special import stdtrit

from manifests import sequences
from manifests.schema import (
    ACCEPTED,
    FAILED,
    KEY,
    MEASURES,
    REJECTED,
    SCHEMA,
    SHAPE_ERRORS,
    UNFINISHED,
    Row,
    label,
    numbers,
)
from manifests.snapshot import Snapshot
from manifests.storage import naming

REGRESSED, NOT_COMPARABLE, NEW, SAME = KINDS = "regressed", "not comparable", "new", "no worse"
_VERDICT = ("status", "reason", "judged", "review", "past_limits", "sequence_status")
_GEOMETRY = ("solve", "mesh_hash")
_FIGURES = (*MEASURES, "source_self_intersection_ratio", "runtime_s")
COLUMNS = ("id", *KEY, *_VERDICT, "preview", *_FIGURES, "fit", "cloth", "machine", "input_hash", *_GEOMETRY)
MOST_KEPT = 10_000  # verdicts of each kind, in a comparison of runs
_PARTITIONS = 64  # by id. One of each manifest is in memory at a time.
_FEWEST_TIMED = 3
_MORE_WRINKLING, _LESS_SQUASHED = 1.1, 1.02  # factors on `wrinkling` and `squash` that show new folds
_ROOM_FOR_FOLDS = 3  # on the limit of displacement. Wrinkles moved a silk skirt by 5 to 8 mm on average.

# The mean distance between two rows' vertices, in metres; None if either has no geometry.
Displacement = Callable[[Row, Row], float | None]


@dataclass(frozen=True)
class Limit:
    """A metric has regressed when it is worse by more than both."""

    relative: float
    absolute: float


LIMITS = {
    "self_intersection_ratio": Limit(0.2, 1e-4),
    "penetration_ratio": Limit(0.2, 1e-4),
    "crossing_ratio": Limit(0.2, 1e-4),
    "wrinkle_error": Limit(0.15, 0.1),
    "shear_error": Limit(0.15, 0.5),
    "fit_error": Limit(0.2, 5e-4),
    "cycle_error": Limit(0.2, 1e-3),
    "flicker": Limit(0.2, 2e-4),
    "stretch": Limit(0.05, 0.05),
    "squash": Limit(0.05, 0.05),
    "area_ratio": Limit(0.2, 0.02),
    "standoff": Limit(0.2, 5e-3),
    "swallowed": Limit(0.2, 0.05),
    "seam_gap": Limit(0.2, 2e-3),
    "slip": Limit(0.2, 5e-3),
    "pinched": Limit(0.2, 0.01),
    "pop": Limit(0.2, 5e-3),
    "sunk_ratio": Limit(0.2, 0.01),
    "displacement": Limit(0, 5e-3),
    "runtime_s": Limit(0.5, 0.05),
}


@dataclass(frozen=True)
class Verdict:
    kind: str
    before: Row | None
    after: Row | None
    causes: tuple[str, ...] = ()
    severity: float = 0  # in multiples of the limit
    whole: bool = False  # it is on a sequence, for which one of its rows stands

    @property
    def label(self) -> str:
        row = self.after or self.before or {}
        return f"{sequences.name_of(row)}, the whole sequence" if self.whole else label(row)


@dataclass(frozen=True)
class Comparison:
    verdicts: list[Verdict] = field(default_factory=list)  # worst first
    runtime: Verdict = Verdict(NOT_COMPARABLE, None, None)
    unlisted: Mapping[str, int] = field(default_factory=dict)  # by kind, the rows that `verdicts` has no room for
    broken_sequences: list[Verdict] = field(default_factory=list)  # those that are no longer accepted whole
    sequence_statuses: tuple[list[str], list[str]] = field(default_factory=lambda: ([], []))  # before and after

    def of_kind(self, kind: str) -> list[Verdict]:
        return [verdict for verdict in self.verdicts if verdict.kind == kind]

    def count(self, kind: str) -> int:
        return len(self.of_kind(kind)) + self.unlisted.get(kind, 0)

    @property
    def left_out(self) -> int:
        return sum(self.unlisted.values())

    @property
    def regressed(self) -> bool:
        return self.runtime.kind == REGRESSED or bool(self.count(REGRESSED) or self.broken_sequences)

    @property
    def compared(self) -> int:
        return self.count(SAME) + self.count(REGRESSED)


def compare(baseline: list[Row], run: list[Row], limits: Mapping[str, Limit] = LIMITS) -> Comparison:
    return _compare([(baseline, run)], limits, lambda *_: None, len(baseline) + len(run))


def compare_runs(
    baseline: Snapshot, run: Snapshot, limits: Mapping[str, Limit], displacement: Displacement
) -> Comparison:
    """The same for stored manifests of any size."""
    with tempfile.TemporaryDirectory(prefix="lobofit-") as folder:
        before, after = _partitioned(baseline, f"{folder}/before"), _partitioned(run, f"{folder}/after")
        return _compare(zip(before, after, strict=True), limits, displacement, MOST_KEPT)


def _partitioned(run: Snapshot, stem: str) -> Iterator[list[Row]]:
    schema, paths = pa.schema(map(SCHEMA.field, COLUMNS)), [f"{stem}{k}" for k in range(_PARTITIONS)]
    with naming(stem), ExitStack() as stack:
        writers = [stack.enter_context(pa.ipc.new_stream(path, schema)) for path in paths]
        for table in run.current(COLUMNS):
            partitions = numbers(table["id"].to_pylist()) % _PARTITIONS
            for k in np.unique(partitions):
                writers[k].write_table(table.filter(partitions == k))
    return (pa.ipc.open_stream(path).read_all().to_pylist() for path in paths)


def _compare(
    partitions: Iterable[tuple[list[Row], list[Row]]],
    limits: Mapping[str, Limit],
    displacement: Displacement,
    most: int,
) -> Comparison:
    kept: dict[str, list[Verdict]] = {kind: [] for kind in KINDS}
    counts, timings = Counter[str](), _Timings()
    wholes = _Sequences()
    for sides in partitions:
        before, after = ({tuple(row[name] for name in KEY): row for row in rows} for rows in sides)
        for key in before | after:
            verdict = _judge(before.get(key), after.get(key), limits, displacement)
            kept[verdict.kind].append(verdict)
            counts[verdict.kind] += 1
            timings.add(verdict)
            wholes.add(verdict)
        for verdicts in kept.values():
            verdicts[:] = sorted(verdicts, key=lambda verdict: (-verdict.severity, verdict.label))[:most]
    unlisted = {kind: counts[kind] - len(kept[kind]) for kind in KINDS}
    listed = [verdict for kind in KINDS for verdict in kept[kind]]
    return Comparison(listed, timings.verdict(limits["runtime_s"]), unlisted, wholes.broken(), wholes.statuses())


def _judge(before: Row | None, after: Row | None, limits: Mapping[str, Limit], displacement: Displacement) -> Verdict:
    if after is None:
        return Verdict(REGRESSED, before, None, ("the row is missing",), 1e9)
    broken = [(1e8, f"{name} is {after[name]}") for name in MEASURES if not math.isfinite(after.get(name) or 0)]
    if before and (before["status"], after["status"]) == (ACCEPTED, REJECTED) and not _forgiven(before, after):
        broken.append((1.0, f"it was accepted, and is now rejected: {after['reason']}"))
    if before is None and after["status"] == FAILED:
        broken.append((1e9, f"it is new, and failed: {after['reason']}"))
    elif before and after["status"] == FAILED and before["status"] != FAILED:
        broken.append((1e10, f"it was {before['status']}, and now fails: {after['reason']}"))
    elif before and after["status"] == FAILED:
        return Verdict(NOT_COMPARABLE, before, after, (f"it failed in the baseline too: {after['reason']}",))
    elif before and before["input_hash"] == after["input_hash"]:
        broken += _worsened(before, after, limits) + _moved(before, after, displacement(before, after), limits)
    elif not broken:
        kind, cause = (NOT_COMPARABLE, "its inputs changed") if before else (NEW, "it is not in the baseline")
        return Verdict(kind, before, after, (cause,))
    broken.sort(reverse=True)
    return Verdict(
        REGRESSED if broken else SAME, before, after, tuple(c for _, c in broken), broken[0][0] if broken else 0
    )


def _forgiven(before: Row, after: Row) -> bool:
    """A new run has no reviews, so the baseline's stands for the limits that it overruled."""
    overruled, past = (set((row.get("past_limits") or "").split()) for row in (before, after))
    return before.get("judged") == REJECTED and not after.get("review") and (past <= overruled or not overruled)


def _worsened(before: Row, after: Row, limits: Mapping[str, Limit]) -> list[tuple[float, str]]:
    found = []
    for name, old, new, limit in _comparable(before, after, limits):
        if old is None or not math.isfinite(old):
            continue
        if new is None:
            turned_off = name == "cycle_error" or (name == "fit_error" and before.get("fit") != after.get("fit"))
            found += [] if turned_off else [(1e8, f"{name} is no longer measured")]
            continue
        old_error, new_error = (_error(name, value) for value in (old, new))
        if (rise := new_error - old_error) > (allowed := max(limit.relative * old_error, limit.absolute)):
            change = "rose" if new > old else "fell"
            found.append((rise / max(allowed, 1e-12), f"{name} {change} from {old:.4g} to {new:.4g}"))
    return found


def _comparable(
    before: Row, after: Row, limits: Mapping[str, Limit]
) -> Iterator[tuple[str, float | None, float | None, Limit]]:
    """Each figure that has a limit and means the same in both rows, with its two values."""
    counts_folds = any(row.get("cloth") and row.get("area_ratio") is None for row in (before, after))
    for name in MEASURES:
        if name == "self_intersection_ratio" and after.get("new_intersection_ratio") is not None:
            yield "new_intersection_ratio", _new_crossings(before, after), after["new_intersection_ratio"], limits[name]
        elif name in limits and not (counts_folds and name in SHAPE_ERRORS):
            yield name, before.get(name), after.get(name), limits[name]


def _new_crossings(before: Row, after: Row) -> float | None:
    """The baseline's. One that has no record of their places had at least as many as its source lacked."""
    if before.get("new_intersection_ratio") is not None or before["self_intersection_ratio"] is None:
        return before.get("new_intersection_ratio")
    if before.get("mesh_hash") and before["mesh_hash"] == after.get("mesh_hash"):
        return after["new_intersection_ratio"]
    return max(before["self_intersection_ratio"] - (before.get("source_self_intersection_ratio") or 0), 0)


def _error(name: str, value: float) -> float:
    """A figure as one in which lower is better. Cloth should keep its area, and its shortest edges their length."""
    if name == "area_ratio":
        return abs(value - 1)
    return max(1 - value, 0) if name == "squash" else value


def _gained_folds(before: Row, after: Row) -> bool:
    """Whether draped cloth has more wrinkles, or has given its shortest edges back their length."""

    def rose(name: str, factor: float) -> bool:
        return bool(before.get(name) and after.get(name) and after[name] > factor * before[name])

    return bool(after.get("cloth")) and (rose("wrinkling", _MORE_WRINKLING) or rose("squash", _LESS_SQUASHED))


def _moved(before: Row, after: Row, distance: float | None, limits: Mapping[str, Limit]) -> list[tuple[float, str]]:
    """The baseline's own displacement is nothing, so only the absolute limit counts."""
    allowed = limits["displacement"].absolute * (_ROOM_FOR_FOLDS if _gained_folds(before, after) else 1)
    if distance is None or distance <= allowed:
        return []
    if not math.isfinite(distance):
        return [(1e8, "its vertices are not those of the baseline")]
    return [(distance / max(allowed, 1e-12), f"its mesh moved by {1e3 * distance:.1f} mm on average")]


class _Sequences:
    """A sequence that was accepted whole can regress by a frame that the baseline lacks, or by not being finished."""

    def __init__(self) -> None:
        self._before: dict[sequences.Name, str] = {}
        self._after: dict[sequences.Name, str] = {}
        self._culprits: dict[sequences.Name, tuple[Row | None, Row]] = {}  # each one's first row at fault, in both

    def add(self, verdict: Verdict) -> None:
        before, after = verdict.before, verdict.after
        for row, statuses in [(before, self._before), (after, self._after)]:
            if row and row.get("sequence_status"):
                statuses[sequences.name_of(row)] = row["sequence_status"]
        if not after or after.get("sequence_status") in (None, ACCEPTED):
            return
        forgiven = before and after["status"] == REJECTED and _forgiven(before, after)
        if after["sequence_status"] in (after["status"], UNFINISHED) and not forgiven:
            name = sequences.name_of(after)
            pairs = (before, after), self._culprits.get(name, (before, after))
            self._culprits[name] = min(pairs, key=lambda pair: (pair[1]["frame"], pair[1]["layer"]))

    def statuses(self) -> tuple[list[str], list[str]]:
        return [*self._before.values()], [*self._after.values()]

    def broken(self) -> list[Verdict]:
        found = []
        for name, (before, after) in sorted(self._culprits.items()):
            if self._before.get(name) == ACCEPTED:
                where = "" if self._after[name] == UNFINISHED else f" from frame {after['frame']}: {after['reason']}"
                cause = f"it was accepted whole, and is now {self._after[name]}{where}"
                found.append(Verdict(REGRESSED, before, after, (cause,), whole=True))
        return found


class _Timings:
    """One row's time is mostly noise, so the rows are judged together: by a t-test on the logarithms of ratios."""

    def __init__(self) -> None:
        self._timed, self._seconds = 0, array("d")  # before and after, of rows from like machines

    def add(self, verdict: Verdict) -> None:
        before, after = verdict.before, verdict.after
        if not before or not after or verdict.kind == NOT_COMPARABLE or before["input_hash"] != after["input_hash"]:
            return
        if (before["runtime_s"] or 0) > 0 and (after["runtime_s"] or 0) > 0:
            self._timed += 1
            self._seconds.extend([before["runtime_s"], after["runtime_s"]] * (before["machine"] == after["machine"]))

    def verdict(self, limit: Limit) -> Verdict:
        before, after = np.array(self._seconds).reshape(-1, 2).T
        if (count := len(before)) < _FEWEST_TIMED:
            few = f"under {_FEWEST_TIMED} rows were timed in both"
            return Verdict(
                NOT_COMPARABLE, None, None, ("the machines differ" if self._timed >= _FEWEST_TIMED else few,)
            )
        logs = np.log(after / before)
        ratio, spread = np.exp(logs.mean()), np.exp(stdtrit(count - 1, 0.95) * logs.std(ddof=1) / math.sqrt(count))
        slower = ratio > 1 + limit.relative and ratio / spread > 1 and (after - before).mean() > limit.absolute
        cause = f"{ratio:.2f} times the baseline's over {count} rows ({ratio / spread:.2f} to {ratio * spread:.2f})"
        return Verdict(REGRESSED if slower else SAME, None, None, (cause,), ratio)
