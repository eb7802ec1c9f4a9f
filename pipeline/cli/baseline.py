"""`lobofit baseline`."""

import sys
from argparse import Namespace

from manifests.storage import Place
from pipeline.baselines import write_baseline
from pipeline.cli.runs import opened
from pipeline.provenance import provenance_of
from pipeline.words import counted


def main(arguments: Namespace) -> int:
    with opened(arguments.run) as run:
        provenance = provenance_of(run)
        count = write_baseline(run, Place(arguments.baseline), provenance)
    if not provenance.config:
        cause = provenance.fault or f"{arguments.run} has no record of its config."
        print(f"warning: {cause} `compare` will not be able to name changed settings.", file=sys.stderr)
    print(f"{arguments.baseline} is now the {counted(count, 'row')} of {arguments.run}")
    return 0
