"""Batching samples whose garments, bodies and skeletons differ in size."""

from collections.abc import Sequence
from typing import Any

import torch

from pipeline.datasets.groups import Sample, common, gathered

_MASKS = {
    "vertex_mask": "positions",
    "face_mask": "faces",
    "body_vertex_mask": "body_vertices",
    "body_face_mask": "body_faces",
    "joint_mask": "joints",
}
_NO_INDEX = ("joint_parents", "joint_roles", "parts", "layers", "layer")  # padded with -1, and all else with 0


def collate_fn(samples: Sequence[Sample]) -> Sample:
    """Tensors are padded to the largest and stacked, with (B, N) masks that are true where they are not padding.

    Text becomes lists. A field that some samples lack, such as `uvs`, is left out.
    """
    batch = {name: _stacked([s[name] for s in samples], -1 * (name in _NO_INDEX)) for name in common(samples)}
    for mask, name in _MASKS.items():
        if name in batch:
            counts = torch.tensor([sample[name].shape[-2] for sample in samples])
            batch[mask] = torch.arange(int(counts.max())) < counts[:, None]
    return batch


def _stacked(values: Sequence[Any], fill: int) -> Any:
    if isinstance(values[0], dict):
        return {name: _stacked([value[name] for value in values], fill) for name in values[0]}
    if not torch.is_tensor(values[0]):
        return gathered(values)
    shape = [max(sizes) for sizes in zip(*(value.shape for value in values), strict=True)]
    padded = values[0].new_full((len(values), *shape), fill)
    for k, value in enumerate(values):
        padded[k][tuple(slice(size) for size in value.shape)] = value
    return padded
