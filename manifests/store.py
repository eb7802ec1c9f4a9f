"""Rows go to append-only parts. `manifest.parquet` is a snapshot of the newest row for each id."""

import io
import time
import zipfile
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from manifests import reviews
from manifests.schema import SCHEMA, ManifestError, Row, to_table, with_columns
from manifests.storage import Place
from manifests.tables import GROUP, PART, DamagedError, check_part, read_tables, write_part, write_snapshot

SNAPSHOT = "manifest.parquet"
_PLANNED = "planned.npz"


def numbers(digests: Sequence[str | None]) -> NDArray[np.uint64]:
    """Hex digests as integers, which take a tenth of the memory."""
    return np.frombuffer(bytes.fromhex("".join(digest or "0" * 16 for digest in digests)), ">u8").astype(np.uint64)


def among(values: NDArray[np.integer], ordered: NDArray[np.integer]) -> NDArray[np.bool_]:
    """`np.isin`, for a large array that is already sorted."""
    if not len(ordered):
        return np.zeros(len(values), bool)
    return ordered[np.searchsorted(ordered, values).clip(0, len(ordered) - 1)] == values


def snapshot_of(run: Place) -> Place:
    place = run if run.uri.endswith(".parquet") and not run.is_dir() else run / SNAPSHOT
    if not place.exists():
        raise ManifestError(f"{place}: no such manifest. Give the `out` folder of a run.")
    return place


def scan(run: Place, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
    """A run's snapshot, some rows at a time."""
    return read_tables(snapshot_of(run), columns)


def current(run: Place, columns: Sequence[str] = SCHEMA.names) -> Iterator[pa.Table]:
    """The same, of the rows that its config still names."""
    for table in scan(run, [*dict.fromkeys([*columns, "in_config"])]):
        yield table.filter(table["in_config"].fill_null(True)).select(columns)


def read(run: Place, columns: Sequence[str] | None = None, only_current: bool = False) -> pa.Table:
    tables = current(run, columns or SCHEMA.names) if only_current else scan(run, columns)
    return pa.concat_tables([SCHEMA.empty_table().select(columns or SCHEMA.names), *tables])


class Store:
    """One shard's writer. It reads the parts of all."""

    def __init__(self, out: Place, shard: str = "all") -> None:
        self.out, self._folder, self._pending = out, out / "parts" / shard, list[Row]()
        names = (name.rpartition("/")[2] for name, _ in self._folder.entries(recursive=True))
        self._count = max((int(name.partition("-")[0]) + 1 for name in names if PART.fullmatch(name)), default=0)
        self._clock = 0
        self._damaged: list[Place] = []
        self._only_in_snapshot = np.zeros(0, np.uint64)  # sorted ids

    @property
    def pending(self) -> int:
        return len(self._pending)

    def add(self, rows: Sequence[Row]) -> None:
        self._clock = max(self._clock + 1, time.time_ns() // 1000)
        self._pending += [row | {"recorded_at": self._clock} for row in rows]

    def commit(self) -> None:
        if self._pending:
            self._append(to_table(self._pending))
            self._pending = []

    def _append(self, table: pa.Table) -> None:
        write_part(self._folder, self._count, table)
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
            shown, shown_at = _times(read_tables(snapshot) if snapshot.exists() else [])
        except DamagedError:
            if not self._parts():
                raise ManifestError(
                    f"{snapshot}: it is damaged, and there are no parts to make it from. Move it away and run again."
                ) from None
            self._damaged, (shown, shown_at) = [snapshot], _times([])
        for part in self._parts():
            try:
                check_part(part)
            except DamagedError:
                self._damaged.append(part)
        held, held_at = _times(_batches(self._parts(), ["id", "recorded_at"]))
        newest = _newest(np.append(shown, held), np.append(shown_at, held_at))
        self._only_in_snapshot = np.sort(shown[newest[: len(shown)]])
        return list(self._damaged)

    def repair(self) -> list[Place]:
        """Give the parts every row of the snapshot, and move damaged files to `damaged/`. It can be cut short."""
        damaged, known = self.inspect(), reviews.read(self.out)
        if len(self._only_in_snapshot):
            for table in scan(self.out):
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
        ids, times = _times(_batches(parts, ["id", "recorded_at"]))
        self._clock = max(self._clock, int(times.max(initial=0)))  # so a slow clock cannot hide a new row
        newest, start = _newest(ids, times), 0
        del ids, times
        for table in _batches(parts, columns):
            yield table, newest[start : start + len(table)]
            start += len(table)

    def newest(self, columns: Sequence[str], parts: Sequence[Place] | None = None) -> Iterator[pa.Table]:
        return (table.filter(newest) for table, newest in self.versions(columns, parts))

    def set_planned(self, ids: NDArray[np.uint64]) -> None:
        """The rows that the config names, over all of its shards."""
        np.savez(content := io.BytesIO(), ids=np.sort(ids))
        (self.out / _PLANNED).write(content.getvalue())

    def _planned(self) -> NDArray[np.uint64] | None:
        if not (place := self.out / _PLANNED).exists():
            return None
        try:
            return np.load(io.BytesIO(place.read()))["ids"]
        except (ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
            raise DamagedError(place, error) from None

    def publish(self, tries: int = 1) -> None:
        """Replace the snapshot. With more tries, go on until nobody has committed or reviewed meanwhile."""
        written = None
        for _ in range(tries):
            if (now := (self._parts(), reviews.files(self.out))) == written:
                return
            write_snapshot(self.out / SNAPSHOT, self._shown(now[0]))
            written = now

    def _shown(self, parts: Sequence[Place]) -> Iterator[pa.Table]:
        planned, verdicts = self._planned(), reviews.read(self.out)
        for table in self.newest(SCHEMA.names, parts):
            if planned is not None:
                table = with_columns(table, in_config=among(numbers(table["id"].to_pylist()), planned))
            yield reviews.applied(table, verdicts)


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


def _batches(parts: Sequence[Place], columns: Sequence[str]) -> Iterator[pa.Table]:
    """Small parts are gathered, so that the snapshot has no tiny row groups."""
    gathered, rows = list[pa.Table](), 0
    for table in (table for part in parts for table in read_tables(part, columns)):
        gathered, rows = [*gathered, table], rows + len(table)
        if rows >= GROUP or len(gathered) >= 256:
            yield pa.concat_tables(gathered)
            gathered, rows = [], 0
    if gathered:
        yield pa.concat_tables(gathered)
