"""The energies that the coarse and fine solves share, and their preconditioner."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import apply, cross, dot, norm, total, unit
from lobofit.batch.cloth_on_body import RestLevel
from lobofit.batch.layer import DeviceLayer
from lobofit.batch.problem import Problem
from lobofit.batch.skin import Skin
from lobofit.constants.fit import Shear, SkinContact
from lobofit.constants.garment import OnSkin
from lobofit.constants.numerics import Preconditioning
from lobofit.energy.contact import separation, springs, tightness
from lobofit.energy.objective import Cost
from lobofit.energy.shape import bending, curvature, least_squares, shear
from lobofit.fit.layering import Connections, connection_stiffness
from lobofit.model.settings import FastSettings
from lobofit.optim.linear import Solve, shared_solve
from lobofit.optim.preconditioner import preconditioner, screening


class ContactScale(NamedTuple):
    """A stage's factors on the user's weights."""

    separation: float  # and on the connections to inner layers
    tightness: float


def shape_costs(
    level: RestLevel,
    x: Tensor,
    gradients: Tensor,
    settings: FastSettings,
    shear_scales: Tensor | None = None,
    normal_laplacian: bool = False,
) -> list[Cost]:
    """The energies that keep the rest shape, up to the (B, V, 3, 3) deformation `gradients`.

    The Laplacian's normal component pulls knots out, but would flatten a tube that has grown. So it counts only with
    `normal_laplacian`, and otherwise is left to bending.
    """
    mesh = level.mesh
    triangles = level.shapes.triangles
    laplacian_weights = settings.laplacian / mesh.areas
    if shear_scales is not None:
        triangles = triangles._replace(weights=triangles.weights * shear_scales[:, triangles.corners[0, :, 0]])
        if normal_laplacian:
            laplacian_weights = laplacian_weights * shear_scales.clamp(max=1)
    laplacians = apply(gradients, mesh.laplacian @ level.positions)
    if not normal_laplacian:
        normals = mesh.one_rings.normals(x)
        laplacians = laplacians + normals * dot(normals, mesh.laplacian @ x - laplacians)[..., None]
    tie_offsets = apply(gradients[:, mesh.tie_corners[0, :, 0]], mesh.ties @ level.positions)
    return [
        bending(level.shapes.hinges, settings.bending),
        shear(triangles, settings.shear),
        curvature(level.shapes.border, settings.curvature),
        least_squares(mesh.laplacian, laplacians, laplacian_weights),
        least_squares(mesh.ties, tie_offsets, settings.ties * mesh.seamed_tie_weights),
    ]


def shear_scales(layer: DeviceLayer, gradients: Tensor) -> Tensor:
    """(B, C) factors (a₀ / a)⁵ on shear's weight, for the anisotropy a = s₁/s₂ + s₂/s₁ of the coarse gradients.

    That is about 5 where the cloth keeps its angles. A sleeve on a limb three times as stout and half as long cannot
    keep them, and would buckle in trying. A skirt's factor is 1, or it would lengthen with the girth of the hips.
    """
    determinants = dot(gradients[..., 0], cross(gradients[..., 1], gradients[..., 2])).abs()
    anisotropy = (total(dot(gradients, gradients)) - 1) / (determinants + 1e-9)  # less the normal's unit stretch
    ratio = Shear.NEUTRAL_ANISOTROPY / layer.smooth_coarse(anisotropy.clamp(2, Shear.MAX_ANISOTROPY)).clamp(min=2)
    scales = ratio * ratio * ratio * ratio * ratio  # torch's `pow` rounds differently in different batches
    return torch.where(layer.hanging, 1 + layer.above_waist * (scales - 1).clamp(min=0), scales)


def contact_costs(
    problem: Problem, level: RestLevel, x: Tensor, skin: Skin, inner: Connections | None, scale: ContactScale
) -> list[Cost]:
    """Separation from the body and the inner layers, tightness in the fit region, and springs to the inner layers."""
    settings = problem.settings
    areas = level.mesh.contact_areas
    vertices = problem.layer.samples if level is problem.rest.coarse else slice(None)
    gaps = (level.signed_distances + problem.ease).clamp(min=min(settings.thickness, settings.margin) / 2)
    margins = gaps.minimum(settings.margin + problem.ease.clamp(min=0))
    separation_weights = scale.separation * settings.separation * areas
    in_range = skin.signed_distances < SkinContact.RANGE + problem.ease

    fitted = (problem.rest.fit_mask & problem.rest.on_own_skin)[:, vertices] & skin.own_limb
    tight = _tight_shares(fitted, level.signed_distances + problem.ease.clamp(max=0))
    errors = (skin.signed_distances - gaps).abs()
    tightness_weights = scale.tightness * settings.tightness * areas * tight / (1 + errors / SkinContact.BRIDGING)
    costs = [
        separation(skin.planes(x, margins, separation_weights * in_range)),
        tightness(skin.planes(x, gaps, tightness_weights)),
    ]
    if inner:
        points, offsets, stiffness = (values[:, vertices] for values in inner)
        surface = Skin(dot(x - points + offsets, unit(offsets)), unit(offsets))
        margins = norm(offsets).clamp(max=settings.margin)
        costs.append(separation(surface.planes(x, margins, separation_weights * (stiffness > 0))))
        costs.append(springs(points, scale.separation * settings.connection * areas * stiffness))
    return costs


def garment_preconditioner(problem: Problem, level: RestLevel, anchors: Array | float, scale: ContactScale) -> Solve:
    """A preconditioner for the contacts that the garment has on its source, so that one factor serves every body.

    `anchors` is the stiffness of the stage's own springs, for each unit of area.
    """
    layer = problem.layer
    settings = problem.settings
    coarse = level is problem.rest.coarse
    key = coarse, problem.rest.fit_everywhere, scale, settings, np.asarray(anchors).tobytes()
    if key in layer.preconditioners:
        return layer.preconditioners[key]

    host = layer.host
    prepared = host.coarse if coarse else host.fine
    vertices = host.proxy.samples if coarse else slice(None)
    contact = Preconditioning.CONTACT_SHARE * settings.separation
    reach = settings.margin + Preconditioning.CONTACT_REACH
    lengths = host.connection_lengths
    inner = np.zeros(len(host.vertex_ids))
    inner[host.connections.vertices] = settings.connection * connection_stiffness(lengths) + contact * (lengths < reach)
    fitted = ((host.fit | problem.rest.fit_everywhere) & host.on_own_skin)[vertices]
    tight = Preconditioning.CONTACT_SHARE * settings.tightness * _tight_shares(fitted, prepared.signed_distances)
    touching = prepared.signed_distances < reach
    stiffness = scale.separation * (contact * touching + inner[vertices]) + scale.tightness * tight

    areas = prepared.sheet.areas
    stiffness = (anchors * prepared.contact_areas / areas + stiffness) * prepared.contact_areas
    root = prepared.stiffness_root(settings.ties * prepared.seamed_tie_weights)
    root = root + sparse.diags_array(screening(stiffness, areas))
    solve = preconditioner(shared_solve(root, prepared.sheet.vertices, layer.device), layer.tensor(areas[None]))
    layer.preconditioners[key] = solve
    return solve


def _tight_shares(mask: Any, gaps: Any) -> Any:
    """Within a mask, 1 for cloth that is tight on its source, fading to 0 as its gap grows."""
    return mask * (1 - (gaps - OnSkin.TIGHT) / SkinContact.TIGHT_FADE).clip(0, 1)
