"""The method as published: AdamW over bone-local residuals and weight residuals, coarse and then fine."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array, blend, dot, norm
from lobofit.backend.tensors import rows_of, to_host
from lobofit.batch.cloth_on_body import Rest, shapes_of
from lobofit.batch.layer import DeviceLayer
from lobofit.batch.mesh import ClothMesh
from lobofit.constants.garment import OnSkin
from lobofit.energy.contact import Planes, separation, tightness
from lobofit.energy.objective import objective
from lobofit.energy.shape import curvature, detail, unsigned_bending
from lobofit.mesh import topology
from lobofit.mesh.sheet import Sheet
from lobofit.mesh.sparse import Sparse
from lobofit.model.settings import PaperSettings
from lobofit.paper.ground import Ground, grounds
from lobofit.paper.losses import connection, linear_separation
from lobofit.prepare.body import Body
from lobofit.rig.bones import Bones, frames, shared_bones
from lobofit.rig.lobomap import to_local, transfer

# Tightness is printed as a plain sum, which would grow with the mesh. This total gives the authors' fit error.
_TIGHT_TOTAL = 2.5
_RELATED = 1e-3  # the least weight on a bone that a vertex may add to
_SCALE = 1e3  # of the shared costs while they are summed in fixed point, since these losses are tiny


@dataclass(frozen=True, eq=False)
class Stage:
    layer: DeviceLayer
    mesh: ClothMesh
    sheet: Sheet
    roles: Array  # (V, len(ROLES))
    signed_distances: Array  # (V,) on the source, to the body or an inner layer
    tight: Array  # (V,)
    stitches: tuple[Array, Array, Array]  # vertices, their points on an inner layer, and their distances from those


def losses(stage: Stage, cloth: Array, skin: tuple[Array, Array], weights: PaperSettings) -> Callable[[Tensor], Tensor]:
    """Every loss but the two on the residuals, as a function of (V, 3) cloth that has their gradient."""
    sheet, tensor, contact = stage.sheet, stage.layer.tensor, weights.contact

    def planes(distances: Array | float, shares: Array) -> Planes:
        return Planes(*map(tensor, (skin[1][None], (dot(cloth, skin[1]) - skin[0] + distances)[None], shares[None])))

    rest, laplacian = tensor(sheet.vertices[None]), Sparse.of(sheet.laplacian, stage.layer.device)
    (hinges, _, border), wrinkles = shapes_of(stage.mesh, rest), laplacian @ rest
    lengths = _shares(norm(np.subtract(*sheet.vertices[sheet.hinges[:, :2].T])))
    clear = planes(weights.margin, contact * weights.separation * _shares(sheet.areas))
    targets, keeping = wrinkles.clone(), (_SCALE * weights.laplacian / wrinkles.square().sum()).view(1, 1).clone()
    tight = _SCALE * contact * weights.tightness * _TIGHT_TOTAL * _shares(1.0 * stage.tight)
    costs = [
        unsigned_bending(hinges._replace(weights=tensor(lengths[None])), _SCALE * weights.bending),
        tightness(planes(stage.signed_distances, tight)),
        detail(laplacian, targets, keeping.expand(1, len(sheet))),
        curvature(border._replace(weights=tensor(_by_loop(sheet)[None])), _SCALE * weights.curvature),
        *[separation(clear._replace(weights=_SCALE * clear.weights))] * weights.squared_separation,
    ]
    shared, (stitched, ends, spans) = objective(costs, rest), map(tensor, stage.stitches)

    def loss(points: Tensor) -> Tensor:
        fixed = points.detach().double()[None]
        if weights.normalise_laplacian:  # the normaliser is held constant in the gradient
            size = (laplacian @ fixed).norm()
            targets.copy_(wrinkles * (size / wrinkles.norm()))
            keeping.copy_(_SCALE * weights.laplacian / size**2)
        summed = (points * (shared(fixed)[1][0] / _SCALE).to(points.dtype)).sum()
        summed = summed if weights.squared_separation else summed + linear_separation(points, clear)
        return (
            summed + connection(points[stitched], ends, spans, contact * weights.connection)
            if len(stitched)
            else summed
        )

    return loss


def _shares(weights: Array) -> Array:
    return weights / max(weights.sum(), 1e-30)


def _by_loop(sheet: Sheet) -> Array:
    """Border corners' weights by length, summing to one on each loop."""
    corners = sheet.border_corners
    lengths = norm(np.subtract(*sheet.vertices[corners[:, 1:].T])) + 1e-12
    loop = topology.components(sheet.border_edges, len(sheet))[corners[:, 1]]
    return lengths / np.bincount(loop, lengths)[loop]


def solve(
    outfit: Rest, number: int, dressed: Tensor, row: int, source: Body, target: Body, settings: PaperSettings
) -> Tensor:
    """(V, 3) one layer of one row. This solver is not batched."""
    layer, fit = outfit.layers[number].layer, to_host(outfit.layers[number].fit[0])
    host, rest, inner = layer.host, to_host(rows_of(outfit.positions, layer.tensor([row]))[0]), to_host(dressed[row])
    before, after = shared_bones(source.skeleton, target.skeleton)
    (old, new), points = grounds(host.under, source, rest, target, inner), rest[host.vertex_ids]
    distances, (vertices, corners, barycentrics) = old.nearest(points)[0], host.connections
    lengths = norm(points[vertices] - blend(rest, corners, barycentrics))
    inherited = source.solid.skin.sample(source.weights, source.solid.skin.nearest(points))

    def stage(mesh: ClothMesh, sheet: Sheet, chosen: Array) -> Stage:
        joined = (lengths < settings.stitch) & np.isin(vertices, chosen)
        ends = np.searchsorted(chosen, vertices[joined]), blend(inner, corners, barycentrics)[joined], lengths[joined]
        known = inherited[chosen], distances[chosen], (fit & (distances < OnSkin.TIGHT))[chosen]
        return Stage(layer, mesh, replace(sheet, vertices=points[chosen]), *known, ends)

    def first(of: Stage) -> Array:
        return transfer(of.sheet.vertices, of.roles @ before.folding(), before, after)

    coarse = stage(layer.coarse, host.coarse.sheet, host.proxy.samples)
    fine = stage(layer.fine, host.fine.sheet, np.arange(len(points)))
    if settings.coarse_steps:
        schedule = settings.coarse_steps, settings.coarse_rate, settings.bone_rays
        cloth = _descend(coarse, first(coarse), before, after, new, *schedule, settings)
        cloth = to_host(layer.prolong(layer.tensor(points[None]), layer.tensor(cloth[None]))[0][0])
        fine = replace(fine, roles=to_host(layer.smooth_fine(layer.tensor(coarse.roles[None, host.proxy.clusters]))[0]))
        cloth = _descend(fine, cloth, None, after, new, settings.fine_steps, settings.fine_rate, False, settings)
    else:
        schedule = settings.fine_steps, settings.coarse_rate, settings.bone_rays
        cloth = _descend(fine, first(fine), before, after, new, *schedule, settings)
    distances, directions = new.nearest(cloth)
    pushes = (settings.last_margin - distances).clip(0) * (settings.last_margin > 0)
    return layer.tensor(cloth + pushes[:, None] * directions)


def _descend(
    stage: Stage,
    cloth: Array,
    source: Bones | None,
    target: Bones,
    ground: Ground,
    steps: int,
    rate: float,
    guided: bool,
    settings: PaperSettings,
) -> Array:
    """With `source`, start from its local coordinates; without, from those of `cloth` on the target."""

    def tensor(values: Array) -> Tensor:
        return stage.layer.tensor(values).float()

    local = tensor(to_local(stage.sheet.vertices, source) if source else to_local(cloth, target))
    inherited, heads, start = tensor(stage.roles @ target.folding()), tensor(target.heads), tensor(cloth)
    spans = tensor((frames(target) * target.lengths[:, None, None]).mT.reshape(-1, 3))
    residuals = torch.zeros_like(local if settings.bone_local else start, requires_grad=True)
    # Weight on an unrelated bone would let cloth slide along its own bones at no cost in Δz.
    related = inherited > _RELATED
    reweighting = torch.zeros_like(inherited, requires_grad=True)
    optimiser = torch.optim.AdamW([residuals, reweighting], lr=rate, amsgrad=True, fused=True)

    def decode() -> tuple[Tensor, Tensor]:
        """The cloth, and the two regularisers."""
        if not settings.bone_local:
            return start + residuals, residuals.new_zeros(())
        change = settings.weight_range * reweighting.tanh() * related
        weights = (inherited + change) / (inherited + change).sum(1, keepdim=True)
        points = weights @ heads + (weights[..., None] * (local + residuals)).flatten(1) @ spans
        sliding, reweighted = residuals[..., 2].square().sum(), change.square().sum()
        return points, settings.attachment * sliding + settings.weight_change * reweighted

    for done in range(0, steps, settings.refresh):
        skin = ground.guided(cloth, target, stage.roles) if guided and not done else ground.nearest(cloth)
        loss = losses(stage, cloth, skin, settings)
        for _ in range(min(settings.refresh, steps - done)):
            optimiser.zero_grad()
            points, regularisers = decode()
            (loss(points) + regularisers).backward()
            optimiser.step()
        cloth = to_host(decode()[0].detach().double())
    return cloth
