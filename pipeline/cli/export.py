"""`lobofit export`."""

from argparse import Namespace

from manifests.splits import SPLITS
from manifests.storage import Place
from pipeline.cli.runs import opened
from pipeline.datasets.export import export
from pipeline.datasets.options import Options
from pipeline.datasets.selection import sequences_left_out
from pipeline.execution.progress import warn
from pipeline.where import Where


def main(arguments: Namespace) -> int:
    options = Options(
        format=arguments.format,
        shard_size=arguments.shard_size,
        split_by=arguments.split_by,
        splits=tuple(arguments.splits),
        seed=arguments.seed,
        where=tuple(arguments.where),
        hold_out=tuple(arguments.hold_out),
        canonical=arguments.canonical,
    )
    splitting = options.splitting
    with opened(arguments.run) as run:
        tally = export(run, Place(arguments.out), options)
        spoiled = sequences_left_out(run, Where.of(options.where))
    print(f"{arguments.out}: {', '.join(f'{tally.rows[split]:,} {split}' for split in SPLITS)}")
    if tally.left_out:
        print(tally.omission(splitting))
    if spoiled:
        print(spoiled)
    for split, share in zip(SPLITS, options.splits, strict=True):
        if split == "test" and options.hold_out:
            if not tally.rows[split]:
                warn("test is empty: none of the rows that are held out is among those exported.")
        elif share and not tally.rows[split] and options.split_by == "garment":
            warn(f"{split} is empty: there are too few outfits that share no piece.")
        elif share and not tally.rows[split] and split == "train":
            why = "too much is held out or left out" if options.hold_out else "its few bodies fell in the other splits"
            warn(f"train is empty: {why}.")
    return 0
