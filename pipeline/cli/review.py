"""`lobofit review`."""

from argparse import Namespace

import pyarrow as pa
import pyarrow.compute as pc

from lobofit.errors import InputError
from manifests import reviews
from manifests.layout import REPORTS, SNAPSHOT
from manifests.schema import ACCEPTED, FAILED, KEY, REJECTED, Row, label
from manifests.snapshot import Snapshot, snapshot_of
from manifests.storage import Place
from manifests.store import Store
from pipeline.baselines import is_run
from pipeline.execution.outdated import mark_outdated
from pipeline.execution.progress import warn
from pipeline.markdown import printable

_COLUMNS = ("id", *KEY, "status", "reason", "mesh", "mesh_hash")
_MOST_NAMED = 20


def main(arguments: Namespace) -> int:
    run = snapshot_of(Place(arguments.run)).parent
    verdict = ACCEPTED if arguments.accept else REJECTED
    if not is_run(run):
        raise InputError(f"{run}: this is a baseline. Review the run, and make it the baseline again.")
    with Snapshot(run) as snapshot:
        rows = _rows(snapshot, [name.strip().lower() for name in arguments.ids])
    for row in (row for row in rows if row["status"] == FAILED):
        raise InputError(f"{run}: {row['id']}, {label(row)}, has no mesh to review. It failed: {row['reason']}")
    kept, why = Store(run, "review"), arguments.why and arguments.why.encode(errors="replace").decode()
    for place in kept.repair():
        warn(f"{place} was damaged, and is now in {run / 'damaged'}. Run the config again to make it good.")
    reviews.record(run, [reviews.Review.of(row, verdict, why or None) for row in rows])
    mark_outdated(run, "a review")
    kept.publish(tries=4)
    print(*(printable(f"{verdict}: {row['id']} {label(row)}") for row in rows), sep="\n")
    for page in (run / name for name in REPORTS if (run / name).exists()):
        from pipeline.report.run import refresh_report

        with Snapshot(run) as snapshot:
            try:
                print(f"Report: {refresh_report(snapshot, page)}")
            except InputError as error:
                warn(f"{page} is marked as out of date, and was not written again. {error}")
    return 0


def _rows(run: Snapshot, ids: list[str]) -> list[Row]:
    """If any is not there, nothing is reviewed."""
    wanted = pa.array([name.encode(errors="replace").decode() for name in ids])
    found = {
        row["id"]: row
        for table in run.scan(_COLUMNS)
        for row in table.filter(pc.is_in(table["id"], wanted)).to_pylist()
    }
    if missing := [name for name in ids if name not in found]:
        raise InputError(f"{run.folder}: it has no row {', '.join(missing)}. {_what_there_is(run, missing[0])}")
    return [*found.values()]


def _what_there_is(run: Snapshot, typed: str) -> str:
    """The ids that begin like the one typed come first."""
    near, first, count = list[Row](), list[Row](), 0
    for table in run.scan(["id", *KEY]):
        near += table.filter(pc.starts_with(table["id"], typed[:6].encode(errors="replace").decode())).to_pylist()
        near, first, count = near[:_MOST_NAMED], first or table[:_MOST_NAMED].to_pylist(), count + len(table)
    shown = [*{row["id"]: row for row in (*near, *first)}.values()][:_MOST_NAMED]
    lines = "".join(f"\n  {row['id']}  {printable(label(row))}" for row in shown)
    more = f"\n  and more, in the column `id` of {SNAPSHOT}" * (count > len(shown))
    return f"It has {count:,}{':' if count else '.'}{lines}{more}"
