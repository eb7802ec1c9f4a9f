"""The published losses, all but the two on the residuals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lobofit.backend.arrays import Array, dot, norm
from lobofit.batch.layer import DeviceLayer
from lobofit.batch.mesh import ClothMesh
from lobofit.constants.metrics import Paper
from lobofit.energy.contact import Planes, separation, tightness
from lobofit.energy.objective import objective
from lobofit.energy.shape import curvature, least_squares, unsigned_bending
from lobofit.mesh import topology
from lobofit.mesh.sheet import Sheet
from lobofit.mesh.sparse import Sparse
from lobofit.model.settings import PaperSettings
from lobofit.paper.contacts import Gaps


@dataclass(frozen=True, eq=False)
class PaperLevel:
    """One row's coarse or fine mesh, on its source."""

    layer: DeviceLayer
    mesh: ClothMesh
    sheet: Sheet
    weights: Array  # (V, R) skin weights
    signed_distances: Array  # (V,) to the body or an inner layer
    tight: Array  # (V,) true where that distance is to be kept
    stitches: tuple[Array, Array, Array]  # vertices, their points on a finished inner layer, and their rest distances


def losses(level: PaperLevel, x: Array, gaps: Gaps, settings: PaperSettings) -> Callable[[Tensor], Tensor]:
    """A function of (V, 3) points that has the losses' gradient, with the contacts that were found at `x`."""
    sheet = level.sheet
    tensor = level.layer.tensor
    scale = Paper.FIXED_POINT_SCALE

    def planes(distances: Array | float, weights: Array) -> Planes:
        offsets = dot(x, gaps.normals) - gaps.distances + distances
        return Planes(tensor(gaps.normals[None]), tensor(offsets[None]), tensor(weights[None]))

    rest = tensor(sheet.vertices[None])
    shapes = level.mesh.rest_shapes(rest)
    laplacian = Sparse.of(sheet.laplacian, level.layer.device)
    rest_laplacians = laplacian @ rest
    laplacian_targets = rest_laplacians.clone()
    laplacian_weight = (scale * settings.laplacian / rest_laplacians.square().sum()).view(1, 1).clone()
    hinge_weights = _normalised(norm(np.subtract(*sheet.vertices[sheet.hinges[:, :2].T])))
    margins = planes(settings.margin, settings.contact * settings.separation * _normalised(sheet.areas))
    tight = scale * settings.contact * settings.tightness * Paper.TIGHTNESS_TOTAL * _normalised(1.0 * level.tight)
    costs = [
        unsigned_bending(shapes.hinges._replace(weights=tensor(hinge_weights[None])), scale * settings.bending),
        tightness(planes(level.signed_distances, tight)),
        least_squares(laplacian, laplacian_targets, laplacian_weight.expand(1, len(sheet))),
        curvature(shapes.border._replace(weights=tensor(_loop_weights(sheet)[None])), scale * settings.curvature),
    ]
    if settings.squared_separation:
        costs.append(separation(margins._replace(weights=scale * margins.weights)))
    energy = objective(costs, rest)
    stitched, anchors, lengths = map(tensor, level.stitches)

    def loss(points: Tensor) -> Tensor:
        detached = points.detach().double()[None]
        if settings.normalise_laplacian:  # the normaliser is held constant in the gradient
            size = (laplacian @ detached).norm()
            laplacian_targets.copy_(rest_laplacians * (size / rest_laplacians.norm()))
            laplacian_weight.copy_(scale * settings.laplacian / size**2)
        gradient = energy(detached)[1][0] / scale
        value = (points * gradient.to(points.dtype)).sum()
        if not settings.squared_separation:
            value = value + linear_separation(points, margins)
        if len(stitched):
            value = value + connection(points[stitched], anchors, lengths, settings.contact * settings.connection)
        return value

    return loss


def linear_separation(points: Tensor, planes: Planes) -> Tensor:
    """Σ w max(depth, 0) for (V, 3) points: without the printed square, as in the authors' release."""
    return (planes.weights * (planes.offsets - (points * planes.normals).sum(-1)).relu()).sum()


def connection(points: Tensor, anchors: Tensor, lengths: Tensor, weight: float) -> Tensor:
    """w · mean (|p - anchor| - length)², for (K, 3) stitched vertices."""
    distances = ((points - anchors).square().sum(1) + 1e-18).sqrt()
    return weight * (distances - lengths).square().sum() / max(len(anchors), 1)


def _normalised(weights: Array) -> Array:
    return weights / max(weights.sum(), 1e-30)


def _loop_weights(sheet: Sheet) -> Array:
    """The border corners' weights by length, summing to 1 on each loop."""
    corners = sheet.border_corners
    lengths = norm(np.subtract(*sheet.vertices[corners[:, 1:].T])) + 1e-12
    loops = topology.components(sheet.border_edges, len(sheet))[corners[:, 1]]
    return lengths / np.bincount(loops, lengths)[loops]
