"""The rows of a run, or of an export, by number."""

from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, parsing
from manifests.schema import ACCEPTED, KEY, SCHEMA, Row, numbers
from manifests.snapshot import Snapshot
from manifests.storage import Place
from manifests.tables import mapped
from pipeline.datasets import samples
from pipeline.datasets.selection import order, selected, whole_outfits
from pipeline.datasets.shards import Shard
from pipeline.datasets.splitting import SPLIT_COLUMNS, Splitter, Splitting
from pipeline.rigs import unpacked
from pipeline.where import Where

_shared = lru_cache(64)(unpacked)  # their names follow their content


def _sample(row: Row, positions: Array, readers: samples.Readers, canonical: bool) -> dict[str, Any]:
    if canonical:
        positions, readers = samples.in_canonical_form(row, positions, readers)
    return samples.assembled(row, positions, {part: read() for part, read in readers.items()})


class RunRows:
    """Those that `lobofit export` would take."""

    def __init__(self, run: Snapshot, where: Where, split: str | None, splitting: Splitting, canonical: bool) -> None:
        tables = selected(run, samples.COLUMNS, where)
        if split or splitting.hold_out:
            splitter = Splitter.of_run(run, splitting)
            tables = (table.filter(_is_in(splitter.splits(table), split)) for table in tables)
        self._folder = run.folder
        self._canonical = canonical
        self._rows = mapped(tables, samples.COLUMNS)
        self._order = order(self._rows, KEY)

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, index: int) -> dict[str, Any]:
        row = self._rows.slice(self._order[index], 1).to_pylist()[0]
        return _sample(row, *samples.stored(self._folder, row), self._canonical)

    def keys(self, columns: Sequence[str]) -> pd.DataFrame:
        return self._rows.select(columns).take(self._order).to_pandas()


def _is_in(splits: Array, split: str | None) -> Array:
    return splits == split if split else splits != ""


class ExportRows:
    def __init__(
        self,
        folder: Place,
        index: dict[str, Any],
        where: Where,
        split: str | None,
        hold_out: tuple[str, ...],
        canonical: bool,
    ) -> None:
        """With another `hold_out` than its own, its rows are split again."""
        again = bool(hold_out) and set(hold_out) != set(index.get("hold_out", ()))
        listed = [shard for shard in index["shards"] if again or split in (None, shard["split"])]
        self._folder = folder
        self._canonical = canonical and not index.get("canonical")
        self._shards = [Shard(folder / shard["file"], shard.get("bytes")) for shard in listed]
        self._starts = np.cumsum([0, *(shard["rows"] for shard in listed)])
        self._chosen: Any = range(self._starts[-1])
        if unknown := [column for column in where.columns if column not in samples.FIELDS]:
            raise InputError(f"{folder}: an export has no {unknown[0]}, only {', '.join(samples.FIELDS)}.")
        if where.conditions:
            ids = _numbers(whole_outfits(self._scan, ["id"], where))
            self._chosen = np.flatnonzero(np.isin(_numbers(self._scan(["id"])), ids))
        if again:
            splitting = Splitting(index["split_by"], tuple(index["splits"]), index["seed"], hold_out)
            splitter = Splitter(splitting, self._scan, self._scan, lambda _: {})
            splits = np.concatenate([splitter.splits(table) for table in self._scan(SPLIT_COLUMNS)])
            self._chosen = np.intersect1d(self._chosen, np.flatnonzero(_is_in(splits, split)))

    def _scan(self, columns: Sequence[str]) -> Iterable[pa.Table]:
        for shard in self._shards:
            with parsing(shard.place.uri):
                table = shard.table(columns)
            if "status" in columns:  # the first release exported only accepted rows, and did not say so
                table = table.set_column(columns.index("status"), "status", table["status"].fill_null(ACCEPTED))
            yield table

    def __len__(self) -> int:
        return len(self._chosen)

    def __getitem__(self, index: int) -> dict[str, Any]:
        shard = int(np.searchsorted(self._starts, number := self._chosen[index], "right")) - 1
        with parsing(self._shards[shard].place.uri):
            row, positions = self._shards[shard].row(int(number - self._starts[shard]))
        readers: samples.Readers = {
            part: partial(_shared, self._folder / row[part]) for part in samples.PARTS if row.get(part)
        }
        return _sample({"status": ACCEPTED} | row, positions, readers, self._canonical)

    def keys(self, columns: Sequence[str]) -> pd.DataFrame:
        table = pa.concat_tables([pa.schema(map(SCHEMA.field, columns)).empty_table(), *self._scan(columns)])
        return table.take(np.asarray(self._chosen, int)).to_pandas()


def _numbers(tables: Iterable[pa.Table]) -> np.ndarray:
    return np.concatenate([numbers([]), *(numbers(table["id"].to_pylist()) for table in tables)])
