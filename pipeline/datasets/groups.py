"""Several rows as one sample: an outfit's layers, or a window of a sequence's frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from manifests.schema import KEY
from pipeline.datasets.samples import FIELDS
from pipeline.datasets.selection import Steps, in_sequences

Sample = dict[str, Any]
COLUMNS = (*KEY, "cloth", "flicker")  # that grouping reads
_CLIP = ["garment", "pose"]
_PER_VERTEX = ("positions", "rest_positions", "source_positions", "weights", "pinned")
_SMPL = ("smpl_pose", "smpl_trans", "amass_pose", "amass_trans")
_PER_FRAME = ("positions", "body_vertices", "joints", "joint_rotations", *_SMPL)
_OF_A_TAKE = ("garment", "avatar", "pose", "fps", "cloth", "avatar_parameters", "avatar_hash", "sequence_status")
_OF_A_SEQUENCE = (*_OF_A_TAKE, "layer", "garment_parameters", "piece_hash")
_OF_A_TRIPLE = (*_OF_A_TAKE, "frame", "pose_flagged")


class Groups:
    """Which rows make each sample: for each of its frames, those of its layers."""

    def __init__(self, keys: pd.DataFrame, outfits: bool, window: int | None, stride: int, steps: Steps) -> None:
        """`keys` has COLUMNS for each row. A window never spans a missing frame, such as a rejected one."""
        take = ["garment", "avatar", "pose", *["layer"] * (not outfits)]
        keys = keys.reset_index(drop=True).sort_values([*take, "frame", *["layer"] * outfits])
        self._rows, self._window = keys.index.to_numpy(), window or 1
        first = ~keys.duplicated([*take, "frame"]).to_numpy()
        self._bounds = np.append(np.flatnonzero(first), len(keys))  # of each frame's rows
        frames = keys[first].reset_index(drop=True)
        self._starts = np.arange(len(frames))
        if window:
            runs = _unbroken(frames, take, steps)
            within, left = (runs.groupby(runs).cumcount(ascending=way) for way in (True, False))
            clips, moving = (pd.MultiIndex.from_frame(rows[_CLIP]) for rows in (frames, keys[in_sequences(keys)]))
            self._starts = np.flatnonzero(clips.isin(moving) & (within % stride == 0) & (left >= window - 1))

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: int) -> list[list[int]]:
        frames = range(start := self._starts[index], start + self._window)
        return [self._rows[self._bounds[k] : self._bounds[k + 1]].tolist() for k in frames]


def _unbroken(frames: pd.DataFrame, take: list[str], steps: Steps) -> pd.Series:
    """A number for each run of consecutive frames. Earlier exports have no `steps`: the smallest gap stands in."""
    gaps = frames.groupby(take, sort=False)["frame"].diff()
    known = [steps.get(garment, {}).get(pose, np.nan) for garment, pose in frames[_CLIP].to_numpy()]
    smallest = gaps.groupby([frames[name] for name in _CLIP]).transform("min")
    return (gaps != smallest.where(np.isnan(known), known)).cumsum()


def common(samples: Sequence[Sample]) -> list[str]:
    return [name for name in samples[0] if all(name in sample for sample in samples)]


def gathered(values: Sequence[Any]) -> Any:
    """Numbers as a tensor, mappings key by key, and text as a list."""
    if isinstance(values[0], dict):
        return {name: gathered([value[name] for value in values]) for name in values[0]}
    if isinstance(values[0], str | list):
        return list(values)
    return torch.stack([torch.as_tensor(value) for value in values])


def outfit(layers: Sequence[Sample]) -> Sample:
    """The layers as one mesh, with each vertex's layer in `layers`. A row's own fields have one entry a layer."""
    counts = torch.tensor([len(layer["positions"]) for layer in layers])
    found: Sample = {"layers": torch.repeat_interleave(counts)}
    for name in common(layers):
        values = [layer[name] for layer in layers]
        if name in ("faces", "parts"):
            sizes = counts.tolist() if name == "faces" else [len(layer["part_names"]) for layer in layers]
            found[name] = torch.cat([own + sum(sizes[:k]) for k, own in enumerate(values)])
        elif name in (*_PER_VERTEX, "uvs"):
            found[name] = torch.cat(values)
        elif name == "part_names":
            found[name] = [part for own in values for part in own]
        else:
            shared = name in (*_OF_A_TRIPLE, "joint_names") or torch.is_tensor(values[0])
            found[name] = values[0] if shared else gathered(values)
    return found


def window(frames: Sequence[Sample]) -> Sample:
    """What changes from frame to frame gains a first axis."""
    changing = {*_PER_FRAME, *FIELDS} - {*_OF_A_SEQUENCE}
    return {
        name: gathered([own[name] for own in frames]) if name in changing else frames[0][name]
        for name in common(frames)
    }
