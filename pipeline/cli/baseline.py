"""`lobofit baseline`."""

from argparse import Namespace

from manifests.storage import Place
from pipeline.baselines import write_baseline
from pipeline.cli.runs import opened
from pipeline.words import counted


def main(arguments: Namespace) -> int:
    with opened(arguments.run) as run:
        count = write_baseline(run, Place(arguments.baseline))
    print(f"{arguments.baseline} is now the {counted(count, 'row')} of {arguments.run}")
    return 0
