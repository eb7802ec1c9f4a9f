"""One verdict for each whole sequence. It follows from the sequence's rows, so reviews and new limits carry over."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from manifests.schema import ACCEPTED, FAILED, REJECTED, UNFINISHED, with_columns

VERDICTS = (FAILED, REJECTED, UNFINISHED, ACCEPTED)  # a sequence has the first that any of its rows has


class Name(NamedTuple):
    """What all frames and layers of a sequence have in common."""

    garment: str
    avatar: str
    pose: str

    def __str__(self) -> str:
        return f"{self.garment} on {self.avatar}, {self.pose}"


COLUMNS = (*Name._fields, "status", "cloth", "sequence", "sequence_status", "pop")  # that `tallied` reads


@dataclass
class Tally:
    """Of one sequence."""

    rows: Counter[str] = field(default_factory=Counter)  # by verdict
    pop: float | None = None  # the worst

    @property
    def status(self) -> str:
        return next(verdict for verdict in VERDICTS if self.rows[verdict])

    def __str__(self) -> str:
        if self.status == UNFINISHED:
            return "it is not yet written whole"
        return f"{self.rows[self.status]:,} of {self.rows.total():,} rows {self.status}"


def members(table: pa.Table) -> pa.ChunkedArray:
    """True for the rows of sequences. Earlier releases marked only those that were simulated or written whole."""
    marked = pc.or_(table["sequence_status"].is_valid(), table["sequence"].is_valid())
    return pc.or_(marked, pc.equal(table["cloth"], "simulated").fill_null(False))


def tallied(tables: Iterable[pa.Table]) -> dict[Name, Tally]:
    """The sequences among rows that have COLUMNS, worst first. An accepted row is unfinished until all are written."""
    found: dict[Name, Tally] = {}
    for table in (table.filter(members(table)) for table in tables):
        waiting = pc.and_(pc.equal(table["status"], ACCEPTED), table["sequence"].is_null())
        table = with_columns(table, status=pc.if_else(waiting, UNFINISHED, table["status"]))
        groups = table.group_by([*Name._fields, "status"], use_threads=False)
        for group in groups.aggregate([([], "count_all"), ("pop", "max")]).to_pylist():
            tally = found.setdefault(name_of(group), Tally())
            tally.rows[group["status"]] += group["count_all"]
            tally.pop = max((pop for pop in (tally.pop, group["pop_max"]) if pop is not None), default=None)
    return dict(sorted(found.items(), key=lambda item: (VERDICTS.index(item[1].status), -(item[1].pop or 0), item[0])))


def name_of(row: Mapping[str, str]) -> Name:
    return Name(row["garment"], row["avatar"], row["pose"])


def applied(table: pa.Table, sequences: Mapping[Name, Tally]) -> pa.Table:
    """With each row's `sequence_status`. A row that has left the config is no part of a sequence."""
    current = pc.and_(members(table), table["in_config"].fill_null(True)).to_pylist()
    names = map(name_of, table.select(Name._fields).to_pylist())
    statuses = [sequences[name].status if is_member else None for name, is_member in zip(names, current, strict=True)]
    return with_columns(table, sequence_status=statuses)


def summary(statuses: Collection[str]) -> str:
    """Such as "3 of 5 accepted whole, 2 rejected"."""
    counts = Counter(statuses)
    others = [f"{counts[verdict]:,} {verdict}" for verdict in (REJECTED, FAILED, UNFINISHED) if counts[verdict]]
    return ", ".join([f"{counts[ACCEPTED]:,} of {len(statuses):,} accepted whole", *others])
