"""`lobofit export`."""

from argparse import Namespace

from lobofit.errors import InputError
from manifests.storage import Place
from pipeline.cli.runs import opened
from pipeline.datasets.export import Options, export


def main(arguments: Namespace) -> int:
    if not (min(arguments.splits) >= 0 and 0 < sum(arguments.splits) < float("inf")):
        raise InputError("--splits: give three shares that are zero or more, such as 0.8 0.1 0.1.")
    splitting = arguments.split_by, tuple(arguments.splits), arguments.seed
    options = Options(arguments.format, arguments.shard_size, *splitting, tuple(arguments.where))
    with opened(arguments.run) as run:
        counts = export(run, Place(arguments.out), options)
    print(f"{arguments.out}: {', '.join(f'{count:,} {split}' for split, count in counts.items())}")
    return 0
