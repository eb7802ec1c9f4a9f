"""What the config of a folder's latest run asks for, over all of its shards, and how much of that a snapshot lacks."""

import io
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from manifests.layout import PLANNED
from manifests.schema import FINGERPRINTS, among, numbers
from manifests.storage import Place
from manifests.tables import DamagedError


@dataclass(frozen=True)
class Backlog:
    """Counts of rows. It is true if there is work left."""

    planned: int = 0
    missing: int = 0  # not made yet
    stale: int = 0  # made from other inputs or settings than the config now has

    def __bool__(self) -> bool:
        return bool(self.missing or self.stale)

    def __str__(self) -> str:
        counts = {"not made yet": self.missing, "out of date, from earlier inputs or settings": self.stale}
        clauses = [f"{count:,} {'is' if count == 1 else 'are'} {state}" for state, count in counts.items() if count]
        return f"The run is unfinished: of the {self.planned:,} rows that its config names, {' and '.join(clauses)}."


@dataclass(frozen=True, eq=False)
class Planned:
    ids: NDArray[np.uint64]  # sorted
    fingerprints: NDArray[np.uint64] | None = None  # the XOR of each row's FINGERPRINTS. Earlier releases kept none.
    plan: str = ""  # a hash of all that these follow from

    @classmethod
    def read(cls, run: Place) -> "Planned | None":
        place = run / PLANNED
        try:
            content = place.read()
        except FileNotFoundError:
            return None
        try:
            arrays = dict(np.load(io.BytesIO(content)))
            return cls(arrays["ids"], arrays.get("fingerprints"), str(arrays.get("plan", "")))
        except (ValueError, EOFError, KeyError, OSError, RuntimeError, zipfile.BadZipFile) as error:
            raise DamagedError(place, error) from None

    def write(self, run: Place) -> None:
        assert self.fingerprints is not None
        np.savez(content := io.BytesIO(), ids=self.ids, fingerprints=self.fingerprints, plan=self.plan)
        (run / PLANNED).write(content.getvalue())

    def backlog(self, tables: Iterable[pa.Table]) -> Backlog:
        """`tables` are a snapshot's, with `id` and FINGERPRINTS."""
        made = np.zeros(len(self.ids), bool)
        stale = 0
        for table in tables:
            ids = numbers(table["id"].to_pylist())
            named = among(ids, self.ids)
            positions = self.ids.searchsorted(ids[named])
            made[positions] = True
            if self.fingerprints is not None:
                stored = np.bitwise_xor.reduce([numbers(table[name].to_pylist()) for name in FINGERPRINTS])
                stale += int((stored[named] != self.fingerprints[positions]).sum())
        return Backlog(len(made), int((~made).sum()), stale)
