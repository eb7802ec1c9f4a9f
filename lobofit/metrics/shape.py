"""How far a layer's angles, lengths, area and gaps to the skin have changed."""

from math import pi

import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import cross, norm, quantile, row_means, row_sums, to_host
from lobofit.batch.fit import Fit
from lobofit.batch.layer import DeviceLayer
from lobofit.constants.cloth import Drape
from lobofit.constants.garment import OnSkin
from lobofit.constants.metrics import Measure
from lobofit.mesh.differential import corner_angles, dihedral_angles


def shape_errors(fit: Fit, index: int) -> dict[str, Tensor]:
    """(B,) mean changes from the source, in degrees and world metres. The fit error is NaN where nothing is tight."""
    rest = fit.source.layers[index]
    level = rest.fine
    x = fit.positions[:, rest.layer.vertex_ids]
    hinges = level.mesh.hinges
    faces = level.mesh.one_rings.faces
    bending = (dihedral_angles(x, hinges) - dihedral_angles(level.positions, hinges)).abs()
    shear = (corner_angles(x, faces) - corner_angles(level.positions, faces)).abs()
    gap_changes = (fit.signed_distances[index] - level.signed_distances) * fit.targets.bodies.sizes[:, None]
    tight = rest.fit_mask & (level.signed_distances < OnSkin.TIGHT)
    return {
        "wrinkle_error": row_means(bending.minimum(2 * pi - bending)).rad2deg(),
        "shear_error": row_means(shear.flatten(1)).rad2deg(),
        "fit_error": row_sums((gap_changes - rest.layer.host.ease).abs() * tight) / tight.sum(1),
    }


def edge_ratios(fit: Fit, index: int, reference: Tensor) -> Tensor:
    """(B, 3 F) the length of each side of a layer's faces, over its length in (B or 1, W, 3) other positions.

    A pinch may crush cloth, so no side counts as shortened there. It may not stretch it.
    """
    faces = fit.source.faces[fit.source.face_layers == index]
    starts = faces.flatten()
    ends = faces.roll(1, 1).flatten()
    new, old = (norm(x[:, starts] - x[:, ends]) + Measure.LENGTH_EPSILON for x in (fit.positions, reference))
    ratios = new / old
    return torch.where(fit.in_pinch[:, starts] | fit.in_pinch[:, ends], ratios.clamp(min=1), ratios)


def strains(fit: Fit, index: int, rest_fit: Fit) -> dict[str, Tensor]:
    """(B,) a pose against its rest fit: the extremes of its edges' lengths, its area, and its wrinkling in 1/m."""
    layer = fit.source.layers[index].layer
    x, rest = (state.positions[:, layer.vertex_ids] for state in (fit, rest_fit))
    ratios = edge_ratios(fit, index, rest_fit.positions)
    rest_area = _area(rest, layer.fine.faces)
    return {
        "stretch": quantile(ratios, 1 - Measure.OUTLIERS),
        "squash": quantile(ratios, Measure.OUTLIERS),
        "area_ratio": _area(x, layer.fine.faces) / rest_area,
        "wrinkling": _curvature_change(layer, x, rest) / rest_area / fit.targets.bodies.sizes,
    }


def keeps_lengths(fit: Fit, rest_fit: Fit) -> Array:
    """(B,) true where every layer's `squash` and `stretch` are those of sound cloth."""
    least, most = Drape.SOUND_LENGTHS
    layers = (edge_ratios(fit, index, rest_fit.positions) for index in range(len(fit.source.layers)))
    sound = [(quantile(r, Measure.OUTLIERS) >= least) & (quantile(r, 1 - Measure.OUTLIERS) <= most) for r in layers]
    return to_host(torch.stack(sound).all(0))


def _area(x: Tensor, faces: Tensor) -> Tensor:
    a, b, c = (x[:, corner] for corner in faces.T)
    return row_sums(norm(cross(b - a, c - a))) / 2


def _curvature_change(layer: DeviceLayer, x: Tensor, rest: Tensor) -> Tensor:
    """(B,) the integral of |Δ(κ₁ + κ₂)| over the cloth. A hinge's share of κ₁ + κ₂ is its angle times its length."""
    hinges = layer.fine.hinges
    turns = (dihedral_angles(x, hinges) - dihedral_angles(rest, hinges) + pi) % (2 * pi) - pi
    lengths = norm(rest[:, hinges[0, :, 0]] - rest[:, hinges[0, :, 1]])
    return row_sums(layer.spread_from_hinges(turns * lengths).abs())
