"""`lobofit compare`."""

import math
from argparse import Namespace

from lobofit.errors import InputError
from manifests import history
from manifests.compare import LIMITS, Limit, compare_runs
from manifests.snapshot import Snapshot
from manifests.storage import Place
from pipeline.baselines import Displacements
from pipeline.cli.guard import check_places
from pipeline.cli.runs import opened
from pipeline.report import comparison
from pipeline.report.differences import differences

_MOST_IN_HISTORY = 20  # differences from the baseline that a night keeps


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
    limits = LIMITS | dict(map(_limit, arguments.limit))
    with opened(arguments.baseline) as baseline, opened(arguments.run) as run:
        nights = history.files(Place(arguments.history)) if arguments.history else []
        outputs = arguments.junit, arguments.markdown, arguments.html, arguments.history
        check_places(outputs, [baseline.place, run.place, *nights])
        return _compare(arguments, baseline, run, limits)


def _compare(arguments: Namespace, baseline: Snapshot, run: Snapshot, limits: dict[str, Limit]) -> int:
    changes = differences(baseline, run)
    displacements = Displacements(baseline.folder, run.folder)
    result = compare_runs(baseline, run, limits, displacements)
    if displacements.unmeasured:
        print(f"displacement: not measured for {displacements.unmeasured:,} rows, whose positions were not kept")
    print(comparison.text(result, changes))
    for path, write in [(arguments.junit, comparison.junit), (arguments.markdown, comparison.markdown)]:
        if path:
            Place(path).write(write(result, changes).encode())
    if arguments.html:
        Place(arguments.html).write(comparison.page(result, changes, baseline, run).encode())
    if arguments.history:
        lines = comparison.changed(changes, _MOST_IN_HISTORY)
        earlier = history.record(Place(arguments.history), run, comparison.verdict(result), changes.baseline_run, lines)
        if earlier:
            first = history.read_night(earlier)["verdict"]
            print(f"The history keeps this run's first verdict, {first}. To replace it, delete {earlier}.")
    if not result.compared:
        raise InputError(
            f"{arguments.baseline}: no row could be compared. If that is as it should be, run `lobofit baseline`."
        )
    return int(result.regressed)
