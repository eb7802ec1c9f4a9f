"""Which of a run's rows are samples. Memory is a few numbers a row: the rest is mapped from a temporary file."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from manifests import sequences
from manifests.schema import ACCEPTED, FAILED, KEY, among
from manifests.snapshot import Snapshot
from pipeline.where import Where
from pipeline.words import counted

TRIPLE = [name for name in KEY if name != "layer"]
Scan = Callable[[Sequence[str]], Iterable[pa.Table]]  # some columns of all rows, some rows at a time
Steps = dict[str, dict[str, int]]  # frames, by garment and pose


def whole_outfits(scan: Scan, columns: Sequence[str], where: Where) -> Iterable[pa.Table]:
    """The triples whose layers all meet `where`. Only a condition on `layer` or `id` takes some layers alone."""
    picking, judging = where.on("layer", "id"), where.without("layer", "id")
    needed, short = [*dict.fromkeys([*TRIPLE, *where.columns])], [np.zeros(0, np.uint64)]
    for table in map(picking, scan(needed)):
        short.append(_triples(table.filter(judging.unmet)))
    spoiled = np.unique(np.concatenate(short))
    for table in map(picking, scan([*dict.fromkeys([*columns, *needed])])):
        yield table.filter(~among(_triples(table), spoiled)).select(columns)


def _triples(table: pa.Table) -> np.ndarray:
    return pd.util.hash_pandas_object(table.select(TRIPLE).to_pandas(), index=False).to_numpy()


def in_config(run: Snapshot, where: Where) -> Scan:
    """The rows that the config still names, unless `where` asks for others."""
    return run.scan if "in_config" in where.columns else run.current


def selected(run: Snapshot, columns: Sequence[str], where: Where) -> Iterable[pa.Table]:
    """Accepted rows, and of sequences only those that are accepted whole, unless `where` names such a status."""
    status = f"status!={FAILED}" if "status" in where.columns else f"status={ACCEPTED}"
    whole = ["sequence_status=null", f"sequence_status={ACCEPTED}"] * _whole_only(where)
    return whole_outfits(in_config(run, where), columns, Where.of([*where.conditions, status, *whole]))


def _whole_only(where: Where) -> bool:
    return not {"status", "sequence_status"} & {*where.columns}


def sequences_left_out(run: Snapshot, where: Where) -> str:
    """A line on the sequences whose accepted rows `selected` leaves out. Empty if there are none."""
    spoiled = Where.of([*where.conditions, "sequence_status!=null", f"sequence_status!={ACCEPTED}"])
    names = set[sequences.Name]()
    for table in in_config(run, where)([*dict.fromkeys([*sequences.Name._fields, "status", *spoiled.columns])]):
        names.update(map(sequences.name_of, spoiled(table).filter(pc.field("status") == ACCEPTED).to_pylist()))
    if not (names and _whole_only(where)):
        return ""
    way = "`--where status=accepted` takes every accepted frame."
    return f"Left out: {counted(len(names), 'sequence')} not accepted whole. {way}"


def frame_steps(run: Snapshot) -> Steps:
    """Each sequence's step between frames. Rows of any status count, or a rejected frame would leave no gap."""
    frames: dict[tuple[str, str], set[int]] = {}
    for table in run.current(["garment", "pose", "flicker", "cloth"]):
        rows = table.to_pandas()
        frames |= {clip: set() for clip in rows[in_sequences(rows)].set_index(["garment", "pose"]).index.unique()}
    for table in run.current(["garment", "pose", "frame"]) if frames else ():
        for row in table.group_by(table.column_names).aggregate([]).to_pylist():
            frames.get((row["garment"], row["pose"]), set()).add(row["frame"])
    found: Steps = {}
    for (garment, pose), own in sorted(frames.items()):
        found.setdefault(garment, {})[pose] = int(min(np.diff(sorted(own)), default=1))
    return found


def in_sequences(rows: pd.DataFrame) -> pd.Series:
    """True for some rows of every cached or simulated sequence, and for no others."""
    return rows["flicker"].notna() | (rows["cloth"] == "simulated")


def order(table: pa.Table, by: Sequence[str]) -> np.ndarray:
    return pc.sort_indices(table.select(by), [(name, "ascending") for name in by]).to_numpy()
