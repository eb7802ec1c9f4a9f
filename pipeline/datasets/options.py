"""What `lobofit export` is asked for. An export's index keeps it."""

from dataclasses import dataclass

from pipeline.datasets.splitting import Splitting


@dataclass(frozen=True)
class Options:
    format: str = "parquet"
    shard_size: int = 500
    split_by: str = "avatar"
    splits: tuple[float, ...] = (0.8, 0.1, 0.1)
    seed: int = 0
    where: tuple[str, ...] = ()
    hold_out: tuple[str, ...] = ()
    canonical: bool = False

    @property
    def splitting(self) -> Splitting:
        return Splitting(self.split_by, self.splits, self.seed, self.hold_out)
