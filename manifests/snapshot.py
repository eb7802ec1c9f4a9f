"""Reading a run while it may be going on. All that a command reads of its rows comes from one `Snapshot`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Self

import pyarrow as pa

from manifests.layout import SNAPSHOT
from manifests.lock import retaining
from manifests.planned import Backlog, Planned
from manifests.schema import FINGERPRINTS, SCHEMA, ManifestError
from manifests.storage import Place
from manifests.tables import read_tables


def snapshot_of(run: Place) -> Place:
    """`run` is a run's or a baseline's folder, or a manifest itself."""
    place = run if run.uri.endswith(".parquet") and not run.is_dir() else run / SNAPSHOT
    if place.size() is None:
        raise ManifestError(f"{place}: no such manifest. Give the `out` folder of a run.")
    return place


class Snapshot:
    """A manifest as it was when this was made, however often it is scanned or replaced."""

    def __init__(self, run: Place, retain: bool = False) -> None:
        """With `retain`, and on disk, no run deletes the files that its rows name until it is closed."""
        self.place = snapshot_of(run)
        self.folder = self.place.parent
        with ExitStack() as stack:
            if retain:
                stack.enter_context(retaining(self.folder))
            self._file = stack.enter_context(self.place.pinned())
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._resources.close()

    @property
    def address(self) -> str:
        """What to give a command for this manifest, from any working directory."""
        place = self.folder if self.place.name == SNAPSHOT else self.place
        return place.uri if place.remote else place.path

    def scan(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Some rows at a time."""
        return read_tables(self.place, self._file, columns)

    def current(self, columns: Sequence[str] = SCHEMA.names) -> Iterator[pa.Table]:
        """The same, of the rows that its config still names."""
        for table in self.scan([*dict.fromkeys([*columns, "in_config"])]):
            yield table.filter(table["in_config"].fill_null(True)).select(columns)

    def read(self, columns: Sequence[str] = SCHEMA.names, only_current: bool = False) -> pa.Table:
        tables = self.current(columns) if only_current else self.scan(columns)
        return pa.concat_tables([SCHEMA.empty_table().select(columns), *tables])

    @cached_property
    def backlog(self) -> Backlog:
        """What it lacks of the rows that the folder's latest run planned. A baseline has no plan."""
        planned = Planned.read(self.folder) if self.place.name == SNAPSHOT else None
        return planned.backlog(self.scan(["id", *FINGERPRINTS])) if planned else Backlog()
