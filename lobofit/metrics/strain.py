"""How far a garment's edges are from their lengths in another state, such as on the same body at rest."""

from torch import Tensor

from lobofit.backend.tensors import norm, quantile
from lobofit.batch.cloth_on_body import Rest

_OUTLIERS = 0.01  # the share of edges at each end that does not count
_SHORTEST = 1e-12  # metres


def edge_ratios(rest: Rest, number: int, before: Tensor, now: Tensor) -> Tensor:
    """(B, 3 F) for the sides of one layer's faces, between two (B, W, 3) states of the outfit."""
    faces = rest.faces[rest.face_layers == number]
    starts, ends = faces.flatten(), faces.roll(1, 1).flatten()
    new, old = (norm(cloth[:, starts] - cloth[:, ends]) + _SHORTEST for cloth in (now, before))
    return new / old


def strains(rest: Rest, number: int, fits: Tensor, dressed: Tensor) -> dict[str, Tensor]:
    """(B,) each, from (B, W, 3) rest fits and results."""
    ratios = edge_ratios(rest, number, fits, dressed)
    return {"stretch": quantile(ratios, 1 - _OUTLIERS), "squash": quantile(ratios, _OUTLIERS)}
