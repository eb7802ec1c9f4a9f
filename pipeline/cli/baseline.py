"""`lobofit baseline`."""

from argparse import Namespace

from manifests.storage import Place
from pipeline.baselines import write_baseline


def main(arguments: Namespace) -> int:
    count = write_baseline(run := Place(arguments.run), baseline := Place(arguments.baseline))
    print(f"{baseline} is now the {count:,} rows of {run}")
    return 0
