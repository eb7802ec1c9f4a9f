"""A measured batch, brought to the host as each row's results."""

from math import isnan
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import to_device, to_host
from lobofit.metrics.measure import Measured
from lobofit.model.result import Metrics, Outcome, Result
from lobofit.prepare.garment import PreparedGarment


def outcomes(
    garment: PreparedGarment, worn: Tensor, at_rest: Tensor | None, measured: Measured, seconds: Array
) -> list[Outcome]:
    """From all layers' (B, N, 3) vertices in their targets' own space, any rest fits', and each layer's time."""
    vertices, rest_vertices = to_host(worn), None if at_rest is None else to_host(at_rest)
    crossed, index = _by_row(measured.crossed), to_device(garment.copy.index, worn.device)

    def results(k: int) -> list[Result]:
        own, (first, end) = slice(*garment.vertex_starts[k : k + 2]), garment.face_starts[k : k + 2]
        faults = {name: _by_row(worst[:, index[own]]) for name, worst in measured.faults[k].items()}
        found = []
        for row, values in enumerate(to_host(torch.stack(list(measured.figures[k].values()), 1)).tolist()):
            figures: dict[str, Any] = {"cycle_error": None} | dict(zip(measured.figures[k], values, strict=True))
            figures["fit_error"] = None if isnan(figures["fit_error"]) else figures["fit_error"]
            faces = garment.copy.face_origins[crossed[row]]
            found.append(
                Result(
                    vertices[row, own],
                    Metrics(**figures, runtime_s=float(seconds[k])),
                    garment.layers[k].region,
                    str(worn.device),
                    faces[(faces >= first) & (faces < end)] - first,
                    len(worn),
                    faults={name: rows[row] for name, rows in faults.items()},
                    rest_vertices=None if rest_vertices is None else rest_vertices[row, own],
                )
            )
        return found

    diverged = f"{', '.join(garment.names)}: the solver diverged. Check its weights."
    rows = zip(to_host(worn.isfinite().flatten(1).all(1)), *map(results, range(len(garment.layers))), strict=True)
    return [layers if finite else FloatingPointError(diverged) for finite, *layers in rows]


def _by_row(mask: Tensor) -> list[Array]:
    """Each row's indices, from a (B, N) mask."""
    rows, indices = to_host(mask.nonzero()).T
    return np.split(indices, np.searchsorted(rows, range(1, len(mask))))
