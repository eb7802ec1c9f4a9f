"""The parts of the objective that the coarse and fine stages share, and their preconditioner."""

from typing import Any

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
from lobofit.constants.garment import OnSkin
from lobofit.energy.contact import separation, springs, tightness
from lobofit.energy.objective import Cost
from lobofit.energy.shape import bending, curvature, detail, shear
from lobofit.fit.layering import Following, connection_stiffness
from lobofit.model.settings import FastSettings
from lobofit.optim.linear import Solve, shared_solve
from lobofit.optim.preconditioner import CONTACT_REACH, CONTACT_SHARE, preconditioner, screening

STRIDE = 0.03  # metres: the longest step
_FADE = 0.25 * OnSkin.TIGHT  # metres past OnSkin.TIGHT over which tightness fades out
_BRIDGE = 0.002  # metres of misfit past which tightness grows linearly, so cloth bridges a crease and does not dive in
# Of s + 1 / s, for a stretch s times greater one way: where shear has its own weight, and where it softens no more.
_BEARABLE, _MOST_RATIO = 2.8, 8
_WAIST = 0.1, 0.2  # metres above the hips, between which hanging cloth ceases to be a skirt
_CONTACT_RANGE = 0.05  # metres from the skin past which its plane says nothing


def shape_costs(
    level: RestLevel, cloth: Tensor, maps: Tensor, weights: FastSettings, ironing: bool, soft: Tensor | None = None
) -> list[Cost]:
    """`maps` say how the cloth round each vertex is turned and stretched.

    Along the normal, the Laplacian takes out knots, but would flatten a tube that has grown. So it acts
    that way only while `ironing`, and after that bending does.
    """
    mesh, (hinges, triangles, border) = level.mesh, level.shapes
    if soft is not None:
        triangles = triangles._replace(weights=triangles.weights * soft[:, triangles.corners[0, :, 0]])
    smoothing = weights.laplacian / mesh.areas * (soft.clamp(max=1) if ironing and soft is not None else 1)
    wrinkles = apply(maps, mesh.laplacian @ level.positions)
    if not ironing:
        normals = mesh.fans.normals(cloth)
        wrinkles = wrinkles + normals * dot(normals, mesh.laplacian @ cloth - wrinkles)[..., None]
    offsets = apply(maps[:, mesh.tie_corners[0, :, 0]], mesh.ties @ level.positions)
    return [
        bending(hinges, weights.bending),
        shear(triangles, weights.shear),
        curvature(border, weights.curvature),
        detail(mesh.laplacian, wrinkles, smoothing),
        detail(mesh.ties, offsets, weights.ties * mesh.shut_weights),
    ]


def softness(layer: DeviceLayer, maps: Tensor) -> Tensor:
    """(B, C) a factor on the cost of shear: five where the coarse mesh's local maps keep angles, and less elsewhere.

    A sleeve on a limb three times as stout and half as long cannot keep them, and would buckle in trying.
    A skirt's factor is one, since a higher one would lengthen it with the girth of the hips.
    """
    areas = dot(maps[..., 0], cross(maps[..., 1], maps[..., 2])).abs()
    ratios = (total(dot(maps, maps)) - 1) / (areas + 1e-9)
    room = _BEARABLE / layer.smooth_coarse(ratios.clamp(2, _MOST_RATIO)).clamp(min=2)
    factors = room * room * room * room * room
    heights = layer.host.coarse.sheet.vertices[:, 1]
    above = layer.once("above the waist", lambda: layer.tensor(np.interp(heights, _WAIST, [0, 1])))
    return torch.where(layer.hanging, 1 + above * (factors - 1).clamp(min=0), factors)


def constraints(
    problem: Problem, level: RestLevel, cloth: Tensor, skin: Skin, under: Following | None, clear: float, tight: float
) -> list[Cost]:
    """Contact with the body and with the layers under this one, at so many times the settings' weights."""
    settings, areas, chosen = problem.settings, level.mesh.contact_areas, _vertices(problem, level)
    wanted, clearing = _wanted(level.signed_distances + problem.ease, settings), clear * settings.separation * areas
    misfit = (skin.signed_distances - wanted).abs()
    holding = _tight(
        (problem.rest.fit & problem.rest.worn)[:, chosen] & skin.worn,
        level.signed_distances + problem.ease.clamp(max=0),
    )
    in_range = skin.signed_distances < _CONTACT_RANGE + problem.ease
    holding = tight * settings.tightness * areas * holding / (1 + misfit / _BRIDGE)
    costs = [
        separation(
            skin.planes(cloth, wanted.minimum(settings.margin + problem.ease.clamp(min=0)), clearing * in_range)
        ),
        tightness(skin.planes(cloth, wanted, holding)),
    ]
    if under:
        points, offsets, stiffness = (part[:, chosen] for part in under)
        lining = Skin(dot(cloth - points + offsets, unit(offsets)), unit(offsets))
        costs.append(
            separation(lining.planes(cloth, norm(offsets).clamp(max=settings.margin), clearing * (stiffness > 0)))
        )
        costs.append(springs(points, clear * settings.connection * areas * stiffness))
    return costs


def garment_preconditioner(
    problem: Problem, level: RestLevel, anchored: Array | float, clear: float, tight: float
) -> Solve:
    """For the contacts that the garment has on its source, so that one factor serves every body.

    `anchored` is the stage's own stiffness for each unit of area, and the rest are as in `constraints`.
    """
    layer, settings, everywhere = problem.layer, problem.settings, problem.rest.everywhere
    host, coarse = layer.host, level is problem.rest.coarse

    def build() -> Solve:
        own, chosen = (host.coarse, host.proxy.samples) if coarse else (host.fine, slice(None))
        areas, distances, lengths = own.sheet.areas, own.signed_distances, host.connection_lengths
        lying, joined = CONTACT_SHARE * settings.separation, np.zeros(len(host.vertex_ids))
        touching = settings.margin + CONTACT_REACH
        joined[host.connections.vertices] = settings.connection * connection_stiffness(lengths) + lying * (
            lengths < touching
        )
        holding = CONTACT_SHARE * settings.tightness * _tight(((host.fit | everywhere) & host.worn)[chosen], distances)
        contact = clear * (lying * (distances < touching) + joined[chosen]) + tight * holding
        root = own.stiffness_root(settings.ties * own.shut_weights) + sparse.diags_array(
            screening((anchored * own.contact_areas / areas + contact) * own.contact_areas, areas)
        )
        return preconditioner(shared_solve(root, own.sheet.vertices, layer.device), level.mesh.areas)

    return layer.once((coarse, everywhere, clear, tight, settings), build)


def _vertices(problem: Problem, level: RestLevel) -> Tensor | slice:
    return problem.layer.kept if level is problem.rest.coarse else slice(None)


def _wanted(source_distances: Tensor, settings: FastSettings) -> Tensor:
    return source_distances.clamp(min=min(settings.thickness, settings.margin) / 2)


def _tight(chosen: Any, source_distances: Any) -> Any:
    return chosen * (1 - (source_distances - OnSkin.TIGHT) / _FADE).clip(0, 1)
