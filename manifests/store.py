"""Rows go to append-only parts. `manifest.parquet` is a snapshot of the newest row for each id."""

import math
import os
import tempfile
import time
import weakref
from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from manifests import reviews, sequences
from manifests.layout import SNAPSHOT
from manifests.planned import Planned
from manifests.schema import SCHEMA, ManifestError, Row, among, numbers, to_table, with_columns
from manifests.snapshot import Snapshot
from manifests.storage import Place, naming
from manifests.tables import GROUP, PART, DamagedError, check_part, encode_part, read_part, write_snapshot
from manifests.transfers import concurrently


def read(run: Place, columns: Sequence[str] | None = None, only_current: bool = False) -> pa.Table:
    """A run's snapshot, whole."""
    with Snapshot(run) as snapshot:
        return snapshot.read(columns or SCHEMA.names, only_current)


class _PartCache:
    """Parts never change, so each one on S3 is downloaded once, into a temporary file that goes with this object."""

    def __init__(self) -> None:
        self._extents: dict[Place, tuple[int, int]] = {}  # length and offset
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, part: Place, content: bytes) -> None:
        if part.remote:
            with naming(tempfile.gettempdir()):
                self._extents[part] = len(content), self._file.tell()
                self._file.write(content)
                self._file.flush()

    def contents(self, parts: Sequence[Place]) -> Iterator[tuple[Place, bytes]]:
        absent = [part for part in parts if part.remote and part not in self._extents]
        for part, content in zip(absent, concurrently(Place.read, absent), strict=True):
            self.add(part, content)
        for part in parts:
            yield part, os.pread(self._file.fileno(), *self._extents[part]) if part.remote else part.read()


class Store:
    """One shard's writer. It reads the parts of all."""

    def __init__(self, out: Place, shard: str = "all", publish_interval_s: float = 0) -> None:
        """`publish_interval_s` is the least time between the snapshots that only show a run's progress."""
        self.out = out
        self._folder = out / "parts" / shard
        self._pending: list[Row] = []
        self._cache = _PartCache()
        self._publish_interval_s = publish_interval_s
        self._published_at = -math.inf
        names = (name.rpartition("/")[2] for name, _ in self._folder.entries(recursive=True))
        self._count = max((int(name.partition("-")[0]) + 1 for name in names if PART.fullmatch(name)), default=0)
        self._clock = 0
        self._first_added: float = math.inf
        self._damaged: list[Place] = []
        self._only_in_snapshot = np.zeros(0, np.uint64)  # sorted ids

    @property
    def pending(self) -> int:
        return len(self._pending)

    def add(self, rows: Sequence[Row]) -> None:
        self._clock = max(self._clock + 1, time.time_ns() // 1000)
        self._first_added = min(self._first_added, self._clock)
        self._pending += [row | {"recorded_at": self._clock} for row in rows]

    def added(self, row: Row) -> bool:
        """Whether a stored row of this shard was added through this object, and not by an earlier run."""
        return pa.scalar(row["recorded_at"], SCHEMA.field("recorded_at").type).value >= self._first_added

    def commit(self) -> None:
        if self._pending:
            self._append(to_table(self._pending))
            self._pending = []

    def _append(self, table: pa.Table) -> None:
        name, content = encode_part(self._count, table)
        (self._folder / name).write(content)
        self._cache.add(self._folder / name, content)
        self._count += 1

    def _parts(self) -> list[Place]:
        folder = self.out / "parts"
        found = (folder / name for name, _ in folder.entries(recursive=True) if name.count("/") == 2)
        return [part for part in found if PART.fullmatch(part.name) and part not in self._damaged]

    def inspect(self) -> list[Place]:
        """Find the damaged files, and the rows that only the snapshot has. Reading then allows for both."""
        self._damaged, self._only_in_snapshot = [], np.zeros(0, np.uint64)
        # The snapshot first: whatever another shard has put into it is in the parts that are listed afterwards.
        snapshot = self.out / SNAPSHOT
        try:
            shown, shown_at = _times(self._scan_snapshot() if snapshot.exists() else [])
        except DamagedError:
            if not self._parts():
                raise ManifestError(
                    f"{snapshot}: it is damaged, and there are no parts to make it from. Move it away and run again."
                ) from None
            self._damaged, (shown, shown_at) = [snapshot], _times([])
        parts = self._parts()
        for part, content in self._cache.contents(parts):
            try:
                check_part(part, content)
            except DamagedError:
                self._damaged.append(part)
        intact = [part for part in parts if part not in self._damaged]
        held, held_at = _times(self._batches(intact, ["id", "recorded_at"]))
        newest = _newest(np.append(shown, held), np.append(shown_at, held_at))
        self._only_in_snapshot = np.sort(shown[newest[: len(shown)]])
        return list(self._damaged)

    def repair(self) -> list[Place]:
        """Give the parts every row of the snapshot, and move damaged files to `damaged/`. It can be cut short."""
        damaged, known = self.inspect(), reviews.read(self.out)
        if len(self._only_in_snapshot):
            for table in self._scan_snapshot():
                table = table.filter(among(numbers(table["id"].to_pylist()), self._only_in_snapshot))
                table, found = reviews.taken_out(table)
                if lost := [review for review in found if review.id not in known]:
                    reviews.record(self.out, lost)
                if len(table):
                    self._append(table)
        for place in damaged:
            place.move(self.out / "damaged" / place.name)
        self._damaged, self._only_in_snapshot = [], np.zeros(0, np.uint64)
        return damaged

    def adopt_snapshot(self) -> None:
        """The name of `repair` in earlier releases."""
        self.repair()

    def versions(
        self, columns: Sequence[str], parts: Sequence[Place] | None = None
    ) -> Iterator[tuple[pa.Table, NDArray[np.bool_]]]:
        """Every stored row, and whether it is the newest of its id. Memory is a few numbers a row."""
        if parts is None:
            parts = [self.out / SNAPSHOT] * bool(len(self._only_in_snapshot)) + self._parts()
        ids, times = _times(self._batches(parts, ["id", "recorded_at"]))
        self._clock = max(self._clock, int(times.max(initial=0)))  # so a slow clock cannot hide a new row
        newest, start = _newest(ids, times), 0
        del ids, times
        for table in self._batches(parts, columns):
            yield table, newest[start : start + len(table)]
            start += len(table)

    def newest(self, columns: Sequence[str], parts: Sequence[Place] | None = None) -> Iterator[pa.Table]:
        return (table.filter(newest) for table, newest in self.versions(columns, parts))

    def publish(self, tries: int = 1) -> None:
        """Replace the snapshot. With more tries it is a last one: go on until nobody commits or reviews meanwhile."""
        if tries == 1 and time.monotonic() < self._published_at + self._publish_interval_s:
            return
        written = None
        for _ in range(tries):
            if (now := (self._parts(), reviews.files(self.out))) == written:
                break
            write_snapshot(self.out / SNAPSHOT, self._shown(now[0]))
            written = now
        self._published_at = time.monotonic()

    def _shown(self, parts: Sequence[Place]) -> Iterator[pa.Table]:
        planned = Planned.read(self.out)
        verdicts = reviews.read(self.out)

        def reviewed(columns: Sequence[str]) -> Iterator[pa.Table]:
            for table in self.newest([*dict.fromkeys(columns)], parts):
                if planned is not None:
                    table = with_columns(table, in_config=among(numbers(table["id"].to_pylist()), planned.ids))
                yield reviews.applied(table, verdicts)

        @cache  # a second pass over the parts, which a run with no sequence is spared
        def tallies() -> dict[sequences.Name, sequences.Tally]:
            tables = reviewed([*reviews.COLUMNS, *sequences.COLUMNS, "in_config"])
            return sequences.tallied(table.filter(table["in_config"].fill_null(True)) for table in tables)

        for table in reviewed(SCHEMA.names):
            yield sequences.applied(table, tallies()) if pc.any(sequences.members(table)).as_py() else table

    def _scan_snapshot(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        with Snapshot(self.out / SNAPSHOT) as snapshot:
            yield from snapshot.scan(columns)

    def _tables(self, parts: Sequence[Place], columns: Sequence[str]) -> Iterator[pa.Table]:
        """The snapshot may be the first of `parts`."""
        if parts and parts[0].name == SNAPSHOT:
            yield from self._scan_snapshot(columns)
            parts = parts[1:]
        for part, content in self._cache.contents(parts):
            yield from read_part(part, content, columns)

    def _batches(self, parts: Sequence[Place], columns: Sequence[str]) -> Iterator[pa.Table]:
        """Small parts are gathered, so that the snapshot has no tiny row groups."""
        gathered: list[pa.Table] = []
        for table in self._tables(parts, columns):
            gathered.append(table)
            if sum(map(len, gathered)) >= GROUP or len(gathered) >= 256:
                yield pa.concat_tables(gathered)
                gathered = []
        if gathered:
            yield pa.concat_tables(gathered)


def _times(tables: Iterable[pa.Table]) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
    """Each row's id, and when it was recorded."""
    ids, times = [np.zeros(0, np.uint64)], [np.zeros(0, np.int64)]
    for table in tables:
        ids.append(numbers(table["id"].to_pylist()))
        times.append(table["recorded_at"].cast(pa.int64()).fill_null(0).to_numpy())
    return np.concatenate(ids), np.concatenate(times)


def _newest(ids: NDArray[np.uint64], times: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Of two with the same time, the later in the list."""
    order, newest = np.lexsort((times, ids)), np.zeros(len(ids), bool)
    newest[order] = np.append(ids[order][1:] != ids[order][:-1], True)[: len(ids)]
    return newest
