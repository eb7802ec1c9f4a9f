"""How commands open a run that they read."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from manifests.snapshot import Snapshot
from manifests.storage import Place


@contextmanager
def opened(run: str) -> Iterator[Snapshot]:
    """One snapshot for the whole command, with a warning if the run is unfinished."""
    with Snapshot(Place(run), retain=True) as snapshot:
        if snapshot.backlog:
            print(f"warning: {run}: {snapshot.backlog} Run it again, with all of its shards.", file=sys.stderr)
        yield snapshot
