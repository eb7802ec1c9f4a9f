"""Intersection contour minimisation (Volino and Magnenat-Thalmann, 2006), which needs to know no sides."""

import torch
from torch import Tensor

from lobofit.backend.tensors import cross, dot, triangle_normals, unit
from lobofit.constants.untangle import Separation


def length_gradients(first: Tensor, second: Tensor) -> Tensor:
    """(K, 3) ∂L/∂t, for the length L of the segment in which (K, 3, 3) triangles cross, as the first is moved by t.

    Each triangle meets the other's plane in an interval of one line, and the segment is where the two overlap.
    """
    line = unit(cross(triangle_normals(first), triangle_normals(second)))
    ours, our_rates = _interval(first, second, line)
    theirs, their_rates = _interval(second, first, line)
    their_rates = line[:, None] - their_rates  # to move the first is to move both, and the second back
    start = torch.where(ours[:, :1] > theirs[:, :1], our_rates[:, 0], their_rates[:, 0])
    end = torch.where(ours[:, 1:] < theirs[:, 1:], our_rates[:, 1], their_rates[:, 1])
    return end - start


def _interval(triangles: Tensor, others: Tensor, line: Tensor) -> tuple[Tensor, Tensor]:
    """(K, 2) where each triangle's edges cut the other's plane, in order along the line; and their (K, 2, 3) gradients.

    As a triangle moves by t, the cut of its edge e moves by t - e (t·n) / (e·n).
    """
    normals = triangle_normals(others)[:, None]
    heights = dot(triangles - others[:, :1], normals)
    edges = triangles.roll(-1, 1) - triangles
    rises = heights.roll(-1, 1) - heights
    cuts = (heights > 0) != (heights.roll(-1, 1) > 0)
    slopes = dot(edges, line[:, None]) / torch.where(cuts, rises, 1)
    places = dot(triangles, line[:, None]) - slopes * heights
    rates = line[:, None] - slopes.clamp(-Separation.MAX_SLOPE, Separation.MAX_SLOPE)[..., None] * normals
    ends = torch.stack([places.where(cuts, torch.inf).argmin(1), places.where(cuts, -torch.inf).argmax(1)], 1)
    return places.gather(1, ends), rates.gather(1, ends[..., None].expand(-1, -1, 3))
