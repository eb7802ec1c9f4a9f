"""Judging stored rows by new limits, in the driver."""

from collections.abc import Iterator

from manifests.schema import SCHEMA, Row, among, numbers
from manifests.store import Store
from pipeline.planning.plan import Plan, ids_of
from pipeline.planning.resume import JUDGING, Ledger
from pipeline.worker.verdict import judged


def judged_again(plan: Plan, store: Store, ledger: Ledger) -> Iterator[list[Row]]:
    """The rows that need nothing else. A triple that is now past other limits needs other marks, from a worker."""
    job, ids = plan.job, ids_of(triple for triple in plan if ledger.needs(triple) == JUDGING)
    for table in store.newest(SCHEMA.names):
        rows = table.filter(among(numbers(table["id"].to_pylist()), ids)).to_pylist()
        pairs = [(row, judged(row, job.limits)) for row in rows]
        marked = {_triple(row) for row, verdict in pairs if _marked(row) != _marked(verdict)}
        yield [
            row | verdict | job.fingerprints(int(row["solve_fingerprint"], 16), int(row["write_fingerprint"], 16))
            for row, verdict in pairs
            if _triple(row) not in marked
        ]


def _marked(row: Row) -> set[str]:
    """The limits that its picture shows. A pop is found only after the picture is drawn."""
    return set((row["past_limits"] or "").split()) - {"pop"}


def _triple(row: Row) -> tuple[object, ...]:
    return row["garment"], row["avatar"], row["pose"], row["frame"]
