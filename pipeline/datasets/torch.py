"""A torch Dataset over a run or an export."""

import warnings
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import Dataset

from lobofit.errors import InputError
from manifests.planned import Backlog
from manifests.snapshot import Snapshot
from manifests.splits import SPLITS
from manifests.storage import Place
from pipeline.datasets import groups
from pipeline.datasets.collate import collate_fn
from pipeline.datasets.folder import read_index
from pipeline.datasets.groups import Groups, Sample
from pipeline.datasets.readers import ExportRows, RunRows
from pipeline.datasets.selection import frame_steps
from pipeline.datasets.splitting import Splitting
from pipeline.where import Where

__all__ = ["RefitDataset", "collate_fn"]


class RefitDataset(Dataset[Sample]):
    """Accepted rows, each a dict of the fields that `docs/datasets.md` lists.

    Any number of loader workers can share it. An export has its own splits; `split_by`, `splits` and `seed` give a
    run the same ones that `lobofit export` would, and `where`, `hold_out` and `canonical` are that command's too.

    With `outfits`, a triple's layers are one sample. With `window`, so many frames of a sequence are, and one starts
    every `stride` frames.
    """

    def __init__(
        self,
        path: str | Path,
        split: str | None = None,
        *,
        split_by: str = "avatar",
        splits: Sequence[float] = (0.8, 0.1, 0.1),
        seed: int = 0,
        where: Sequence[str] = (),
        outfits: bool = False,
        window: int | None = None,
        stride: int = 1,
        hold_out: str | Sequence[str] = (),
        canonical: bool = False,
    ) -> None:
        if split not in (None, *SPLITS) or split_by not in ("garment", "avatar"):
            raise InputError(f"`split` is one of {', '.join(SPLITS)}, and `split_by` is garment or avatar.")
        if not all(isinstance(count, int) and count >= 1 for count in (1 if window is None else window, stride)):
            raise InputError(f"`window` and `stride` are whole numbers of frames from 1, not {window} and {stride}.")
        self.folder, self._outfits, self._window = Place(str(path)), outfits, window
        held = (hold_out,) if isinstance(hold_out, str) else tuple(hold_out)
        self._rows: ExportRows | RunRows
        if index := read_index(self.folder):
            self._rows = ExportRows(self.folder, index, Where.of(where), split, held, canonical)
            steps = index.get("steps", {})
            backlog = Backlog(**index.get("backlog", {}))
        else:
            run = Snapshot(self.folder, retain=True)
            weakref.finalize(self, run.close)
            self._rows = RunRows(run, Where.of(where), split, Splitting(split_by, tuple(splits), seed, held), canonical)
            steps = frame_steps(run) if window else {}
            backlog = run.backlog
        if backlog:
            warnings.warn(f"{path}: {backlog}", stacklevel=2)
        self._groups = None
        if outfits or window:
            self._groups = Groups(self._rows.keys(groups.COLUMNS), outfits, window, stride, steps)

    def __len__(self) -> int:
        return len(self._rows if self._groups is None else self._groups)

    def __getitem__(self, index: int) -> Sample:
        index = range(len(self))[index]
        if self._groups is None:
            return self._row(index)
        rows = [[*map(self._row, layers)] for layers in self._groups[index]]
        frames = [groups.outfit(layers) if self._outfits else layers[0] for layers in rows]
        return groups.window(frames) if self._window else frames[0]

    def _row(self, index: int) -> Sample:
        return {name: torch.tensor(v) if isinstance(v, np.ndarray) else v for name, v in self._rows[index].items()}
