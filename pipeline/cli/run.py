"""`lobofit run`."""

import sys
from argparse import Namespace

from manifests import reviews, sequences
from manifests.layout import SNAPSHOT
from manifests.schema import ACCEPTED, FAILED, STATUSES
from manifests.snapshot import Snapshot
from manifests.storage import Place
from pipeline.config.load import load_config
from pipeline.config.schema import Config
from pipeline.execution.run import run
from pipeline.markdown import printable
from pipeline.planning.resume import DONE
from pipeline.words import counted

_MOST_NAMED = 5  # reasons of failure, and sequences


def main(arguments: Namespace) -> int:
    return execute(load_config(arguments.config, arguments.overrides))


def execute(config: Config) -> int:
    outcome, out = run(config), Place(str(config.out))
    made = ", ".join(f"{outcome.made[status]:,} {status}" for status in STATUSES)
    before = f"{outcome.planned[DONE]:,} of {outcome.planned.total():,} triples were already done"
    print(f"{made} in {outcome.seconds:.0f} s; {before}")
    if outcome.made.total() and reviews.files(out):
        print("  That is by the limits. In the manifest, reviews go before them.")
    if outcome.sequences:
        print(f"  {counted(outcome.sequences, 'sequence')} written whole")
    for reason, count in outcome.reasons.most_common(_MOST_NAMED):
        print(f"  {count:,} failed: {reason}")
    if (out / SNAPSHOT).exists():
        print(f"Manifest: {out / SNAPSHOT}\nMeshes:   {out / 'results'}")
        with Snapshot(out) as snapshot:
            if config.report and not outcome.signal:
                from pipeline.report.run import write_report

                print(f"Report:   {write_report(snapshot)}")
            _print_sequences(snapshot)
    if outcome.signal:
        print("Interrupted. Finished rows are kept: run the same command to resume.", file=sys.stderr)
        return 128 + outcome.signal
    if outcome.stopped:
        print(f"error: stopped early: {outcome.stopped}", file=sys.stderr)
    return int(bool(outcome.stopped or (outcome.made[FAILED] and not config.allow_failed_rows)))


def _print_sequences(snapshot: Snapshot) -> None:
    """All that the manifest has, whichever run or shard made them. The worst are named."""
    found = sequences.tallied(snapshot.current(sequences.COLUMNS))
    for name, tally in [*found.items()][:_MOST_NAMED]:
        if tally.status != ACCEPTED:
            print(printable(f"  {name}: {tally}"))
    if found:
        print(f"Sequences: {sequences.summary([tally.status for tally in found.values()])}")
