"""How far a layer's angles, lengths and gaps to the skin have changed."""

from math import pi

from torch import Tensor

from lobofit.backend.tensors import norm, quantile, row_means, row_sums
from lobofit.batch.fit import Fit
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
    """(B, 3 F) the length of each side of a layer's faces, over its length in (B or 1, W, 3) other positions."""
    faces = fit.source.faces[fit.source.face_layers == index]
    starts = faces.flatten()
    ends = faces.roll(1, 1).flatten()
    new, old = (norm(x[:, starts] - x[:, ends]) + Measure.LENGTH_EPSILON for x in (fit.positions, reference))
    return new / old


def strains(fit: Fit, index: int, rest_fit: Fit) -> dict[str, Tensor]:
    """(B,) the 99th and 1st percentiles of a pose's edge lengths over its rest fit's."""
    ratios = edge_ratios(fit, index, rest_fit.positions)
    return {"stretch": quantile(ratios, 1 - Measure.OUTLIERS), "squash": quantile(ratios, Measure.OUTLIERS)}
