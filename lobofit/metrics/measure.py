"""A layer's metrics, measured on the device and brought to the host as each row's result."""

from math import isnan
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import to_device, to_host
from lobofit.batch.fit import Fit
from lobofit.metrics.intersections import intersections
from lobofit.metrics.located import Located
from lobofit.metrics.seams import seam_gap
from lobofit.metrics.shape import shape_errors, strains
from lobofit.metrics.slip import slip
from lobofit.metrics.wear import standoff, swallowed
from lobofit.model.result import Metrics, Result


def measure_layer(
    fit: Fit, index: int, rest_fit: Fit | None, cycle_errors: Tensor | None, notes: tuple[str, ...]
) -> list[Result]:
    """Each row's result.

    A pose's `standoff` and `swallowed` are its rest fit's, since loose cloth swings in a pose. So are a drape's errors
    of shape, which would count every new fold.
    """
    garment = fit.source.garment
    crossed = intersections(fit, index)
    located = {
        "penetration_ratio": Located.in_layer(crossed.ratios["penetration_ratio"], crossed.inside, fit, index),
        "pinched": Located.on_faces(crossed.ratios["pinched"], crossed.pinched, fit),
        "standoff": standoff(rest_fit or fit, index),
        "swallowed": swallowed(rest_fit or fit, index),
        "seam_gap": seam_gap(fit, index),
    }
    if rest_fit:
        located["slip"] = slip(fit, index, rest_fit)
    errors = shape_errors(rest_fit if rest_fit and fit.draped else fit, index)
    columns = crossed.ratios | errors | {name: metric.values for name, metric in located.items()}
    if rest_fit:
        columns |= strains(fit, index, rest_fit)
    if cycle_errors is not None:
        columns["cycle_error"] = cycle_errors[:, index]
    if fit.speeds is not None:
        columns["cloth_speed"] = to_device(fit.speeds, fit.source.device) * fit.targets.bodies.sizes
    table = to_host(torch.stack([values.expand(len(fit.targets)) for values in columns.values()], 1))

    span = slice(*garment.vertex_starts[index : index + 2])
    welded = to_device(garment.copy.index[span], fit.source.device)
    faults = {name: _indices_by_row(metric.worst[:, welded]) for name, metric in located.items()}
    vertices = to_host(fit.vertices[:, span])
    rest_vertices = to_host(rest_fit.vertices[:, span]) if rest_fit else None
    results = []
    for row, faces in enumerate(_indices_by_row(crossed.faces)):
        metrics: dict[str, Any] = {"cycle_error": None, "sunk_ratio": float(garment.sunk_ratios[index])}
        metrics |= dict(zip(columns, table[row].tolist(), strict=True))
        if isnan(metrics["fit_error"]):
            metrics["fit_error"] = None
        result = Result(
            vertices=vertices[row].copy(),  # so that keeping one result does not keep its batch
            metrics=Metrics(**metrics, runtime_s=float(fit.seconds[row, index])),
            fit=garment.layers[index].region,
            device=str(fit.positions.device),
            crossed=garment.copy.face_origins[faces] - garment.face_starts[index],
            batch_size=len(fit.targets),
            faults={name: rows[row] for name, rows in faults.items()},
            rest_vertices=None if rest_vertices is None else rest_vertices[row].copy(),
            notes=notes,
        )
        results.append(result)
    return results


def _indices_by_row(mask: Tensor) -> list[Array]:
    """Where each row of a (B, K) mask is true."""
    rows, indices = to_host(mask.nonzero()).T
    return np.split(indices, np.searchsorted(rows, range(1, len(mask))))
