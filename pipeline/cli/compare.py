"""`lobofit compare`."""

import math
from argparse import Namespace

from lobofit.errors import InputError
from manifests import history, store
from manifests.compare import LIMITS, Limit, compare_runs
from manifests.storage import Place
from pipeline.baselines import Displacements
from pipeline.report import comparison


def _limit(text: str) -> tuple[str, Limit]:
    name, _, values = text.partition("=")
    try:
        relative, absolute = map(float, values.split(","))
    except ValueError:
        relative = absolute = math.nan
    if name not in LIMITS or not (relative >= 0 and absolute >= 0):
        raise InputError(f"--limit {text}: give METRIC=RELATIVE,ABSOLUTE for one of {', '.join(LIMITS)}.")
    return name, Limit(relative, absolute)


def main(arguments: Namespace) -> int:
    limits, runs = LIMITS | dict(map(_limit, arguments.limit)), (Place(arguments.baseline), Place(arguments.run))
    folders = [store.snapshot_of(run).parent for run in runs]
    result = compare_runs(*runs, limits, displacements := Displacements(folders[0], folders[1]))
    if displacements.unmeasured:
        print(f"displacement: not measured for {displacements.unmeasured:,} rows, whose positions were not kept")
    print(comparison.text(result))
    for path, write in [(arguments.junit, comparison.junit), (arguments.markdown, comparison.markdown)]:
        if path:
            Place(path).write(write(result).encode())
    if arguments.html:
        Place(arguments.html).write(comparison.page(result, *folders).encode())
    if arguments.history:
        history.record(Place(arguments.history), runs[1], comparison.verdict(result))
    if not result.compared:
        raise InputError(
            f"{arguments.baseline}: no row could be compared. If that is as it should be, run `lobofit baseline`."
        )
    return int(result.regressed)
