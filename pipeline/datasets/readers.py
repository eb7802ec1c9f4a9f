"""The rows of a run, or of an export, by number."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lobofit.errors import InputError, parsing
from manifests.schema import ACCEPTED, KEY, SCHEMA, numbers
from manifests.snapshot import Snapshot
from manifests.splits import split_of
from manifests.storage import Place
from manifests.tables import mapped
from pipeline.datasets import samples
from pipeline.datasets.selection import order, selected, whole_outfits
from pipeline.datasets.shards import Shard
from pipeline.rigs import unpacked
from pipeline.where import Where

_shared = lru_cache(64)(unpacked)  # their names follow their content


class RunRows:
    """Those that `lobofit export` would take."""

    def __init__(
        self, run: Snapshot, where: Where, split: str | None, by: str, shares: Sequence[float], seed: int
    ) -> None:
        def within(table: pa.Table) -> pa.Table:
            keys = list(zip(table[by].to_pylist(), table[f"{by}_hash"].to_pylist(), strict=True))
            splits = {key: split_of({by: key[0], f"{by}_hash": key[1]}, by, shares, seed) for key in set(keys)}
            return table.filter(np.array([splits[key] == split for key in keys], bool))

        tables = selected(run, [*samples.COLUMNS, f"{by}_hash"], where)
        self._folder = run.folder
        self._rows = mapped(map(within, tables) if split else tables, samples.COLUMNS)
        self._order = order(self._rows, KEY)

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, index: int) -> dict[str, Any]:
        row = self._rows.slice(self._order[index], 1).to_pylist()[0]
        positions, readers = samples.stored(self._folder, row)
        return samples.assembled(row, positions, {part: read() for part, read in readers.items()})

    def keys(self, columns: Sequence[str]) -> pd.DataFrame:
        return self._rows.select(columns).take(self._order).to_pandas()


class ExportRows:
    def __init__(self, folder: Place, index: dict[str, Any], where: Where, split: str | None) -> None:
        listed = [shard for shard in index["shards"] if split in (None, shard["split"])]
        self._folder = folder
        self._shards = [Shard(folder / shard["file"], shard.get("bytes")) for shard in listed]
        self._starts = np.cumsum([0, *(shard["rows"] for shard in listed)])
        self._chosen: Any = range(self._starts[-1])
        if unknown := [column for column in where.columns if column not in samples.FIELDS]:
            raise InputError(f"{folder}: an export has no {unknown[0]}, only {', '.join(samples.FIELDS)}.")
        if where.conditions:
            ids = _numbers(whole_outfits(self._scan, ["id"], where))
            self._chosen = np.flatnonzero(np.isin(_numbers(self._scan(["id"])), ids))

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
        parts = {part: _shared(self._folder / row[part]) for part in samples.PARTS if row.get(part)}
        return samples.assembled({"status": ACCEPTED} | row, positions, parts)

    def keys(self, columns: Sequence[str]) -> pd.DataFrame:
        table = pa.concat_tables([pa.schema(map(SCHEMA.field, columns)).empty_table(), *self._scan(columns)])
        return table.take(np.asarray(self._chosen, int)).to_pandas()


def _numbers(tables: Iterable[pa.Table]) -> np.ndarray:
    return np.concatenate([numbers([]), *(numbers(table["id"].to_pylist()) for table in tables)])
