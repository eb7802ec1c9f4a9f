"""`lobofit baseline`."""

from argparse import Namespace

from manifests.storage import Place
from pipeline.baselines import write_baseline
from pipeline.words import counted


def main(arguments: Namespace) -> int:
    count = write_baseline(run := Place(arguments.run), baseline := Place(arguments.baseline))
    print(f"{baseline} is now the {counted(count, 'row')} of {run}")
    return 0
