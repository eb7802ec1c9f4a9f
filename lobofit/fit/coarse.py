"""The coarse solve, in which the garment finds its place and shape on the target.

It runs in rounds. Each finds the contacts, and takes a few L-BFGS steps with them fixed. Contact starts soft and the
cloth stiff, and each round moves towards the user's weights, so the cloth is in place before it can snag or fold.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lobofit.backend.tensors import apply, norm, row_means, scatter_add, scatter_mask, unit
from lobofit.batch.problem import Problem
from lobofit.batch.skin import Skin, nearest_skin, with_occluders
from lobofit.collision.crossings import FaceTree
from lobofit.constants.fit import Coarse
from lobofit.constants.numerics import Preconditioning
from lobofit.energy.contact import (
    Contacts,
    Planes,
    attachment,
    concatenate_contacts,
    crossing_penalty,
    separation,
    springs,
)
from lobofit.energy.objective import Cost, objective
from lobofit.energy.shape import least_squares
from lobofit.fit.costs import ContactScale, contact_costs, garment_preconditioner, shape_costs, shear_scales
from lobofit.fit.initialise import CoarseState
from lobofit.fit.layering import find_connections
from lobofit.fit.prior import Prior
from lobofit.optim.lbfgs import History, minimise
from lobofit.optim.linear import Solve
from lobofit.untangle.separate import BodyCrossings, SelfCrossings, limit_travel


def solve_coarse(problem: Problem, priors: Sequence[Prior], start: CoarseState) -> CoarseState:
    settings = problem.settings
    level = problem.rest.coarse
    inner = find_connections(problem)
    rounds = settings.frame_rounds + Coarse.EXTRA_ROUNDS if start.warm else settings.coarse_rounds
    first_stiffness = Coarse.FIRM_STIFFNESS if start.warm else Coarse.COLD_STIFFNESS[problem.attempt]

    x = start.x
    active = x.new_ones((len(x), 1), dtype=torch.bool)
    crossing_contacts: list[Contacts] = []  # of all rounds so far
    history = None
    stiffness = 0.0
    for number in range(rounds):
        previous_stiffness = stiffness
        stiffness = min(1, first_stiffness * 2**number)

        outward = unit(problem.layer.smooth_coarse(level.outward_normals(x)))
        skin = nearest_skin(problem.bodies, x, outward, problem.rest.parts, active)
        skin = with_occluders(skin, problem.bodies, start.transferred.origins, x, problem.rest.parts)
        crossings = []
        if number >= (1 if start.warm else 2):  # before that, too much crosses that will come out by itself
            crossings = _deep_crossings(problem, x, outward, active & ~start.transferred.conforming, stiffness)
        for contacts in crossings:
            contacts = limit_travel(contacts, start.x, Coarse.CROSSING_REACH)
            crossing_contacts = concatenate_contacts(
                [*crossing_contacts, contacts.weighted(stiffness * Coarse.CROSSING_STIFFNESS)]
            )

        damped = start.warm or number > 0  # the first round must be free to go all the way
        costs = [
            *_shape(problem, x, stiffness),
            _outline(problem, start, x),
            _attachment(problem, start, x),
            springs(x, stiffness * Coarse.DAMPING * _area_scale(problem) * damped * level.mesh.areas),
            *contact_costs(problem, level, x, skin, inner, ContactScale(stiffness, stiffness)),
            _loft(problem, x, skin, stiffness),
            *map(crossing_penalty, crossing_contacts),
            *(cost for prior in priors for cost in prior.costs(x, skin, stiffness)),
        ]
        if history is None or stiffness > previous_stiffness:  # otherwise the last round's curvature still holds
            history = History(_preconditioner(problem, stiffness), x)
        solved = minimise(objective(costs, x), history, x, settings.coarse_steps, Coarse.MAX_STEP)

        previous = x
        x = torch.where(active[..., None], solved, x)
        if start.warm and number + 1 >= settings.frame_rounds:
            active = active & _has_deep_crossing(crossings, previous)
        if stiffness == 1:
            active = active & ~_converged(norm(x - previous), settings.tolerance)
        if not active.any():
            break
    return start._replace(x=x, on_spike=_contact_forces(crossing_contacts, x) > Coarse.SPIKE_FORCE)


def barrier(problem: Problem, planes: Planes, stiffness: float) -> Cost:
    """The cost with which a prior keeps the coarse mesh above some planes, whose weights are relative."""
    weights = planes.weights * stiffness * Coarse.BARRIER_STIFFNESS * problem.rest.coarse.mesh.areas
    return separation(planes._replace(weights=weights))


def _shape(problem: Problem, x: Tensor, stiffness: float) -> list[Cost]:
    """The shape energies. While contact's stiffness k is under 1, they are stiffened by powers of 1 / k."""
    settings = problem.settings
    stiffened = replace(
        settings,
        bending=settings.bending / stiffness ** (1 / 3),
        shear=settings.shear / stiffness**0.5,
        laplacian=settings.laplacian / stiffness,
    )
    layer = problem.layer
    level = problem.rest.coarse
    gradients = layer.deformation_gradients(level.positions, x)
    scales = shear_scales(layer, gradients)
    return shape_costs(level, x, layer.smooth_coarse(gradients), stiffened, scales, stiffness < Coarse.FIRM_STIFFNESS)


def _outline(problem: Problem, start: CoarseState, x: Tensor) -> Cost:
    """Border edges keep the directions that the bones give them, at any length: hems stay level and necklines round."""
    differences, edges = problem.layer.coarse_border
    rotations = start.transferred.rotations
    rest = differences @ problem.rest.coarse.positions
    lengths = norm(differences @ x)
    wanted = unit(apply(rotations[:, edges[:, 0]] + rotations[:, edges[:, 1]], rest)) * lengths[..., None]
    weights = problem.settings.outline * norm(rest) / (norm(rest).maximum(lengths) ** 2 + 1e-12)
    return least_squares(differences, wanted, weights)


def _attachment(problem: Problem, start: CoarseState, x: Tensor) -> Cost:
    """An anisotropic anchor dᵀMd, with M = k∥ aaᵀ + k I for the bones' axis a.

    Along the bones it holds the cloth firmly at its transferred point. Across them it draws it faintly to where it has
    its source's clearance. k∥ is reweighted so that the force levels off where the body has overruled the bones.
    """
    settings = problem.settings
    transferred = start.transferred
    offsets = start.clearance_offsets
    drift = settings.drift * _area_scale(problem)
    axial_share = settings.attachment / (settings.attachment + drift)
    anchors = transferred.points + offsets - axial_share * apply(transferred.axial, offsets)
    slides = norm(apply(transferred.axial, x - anchors))
    axial_stiffness = settings.attachment / (1 + (slides / Coarse.ATTACHMENT_YIELD) ** 2).sqrt()
    identity = torch.eye(3, dtype=x.dtype, device=x.device)
    metrics = transferred.axial * axial_stiffness[..., None, None] + drift * identity
    mesh = problem.rest.coarse.mesh
    areas = torch.where(transferred.placed, mesh.spring_areas, mesh.areas)
    return attachment(anchors, metrics * areas[..., None, None])


def _loft(problem: Problem, x: Tensor, skin: Skin, stiffness: float) -> Cost:
    """A soft separation at the source's whole gap, so that loose or padded cloth keeps its distance from the skin."""
    settings = problem.settings
    level = problem.rest.coarse
    gaps = (level.signed_distances + problem.ease).clamp(min=0).minimum(Coarse.MAX_LOFT + problem.ease.clamp(min=0))
    weight = stiffness * settings.ease if settings.separation else 0  # the setting is a stiffness, not a length
    return separation(skin.planes(x, gaps, weight * level.mesh.areas * (~problem.layer.mounted & skin.own_limb)))


def _area_scale(problem: Problem) -> float:
    """A factor on drift and damping. Bending's energy does not depend on size, so a small garment needs as much."""
    smallest, usual = Coarse.AREA_RANGE
    return usual / float(problem.layer.host.coarse.sheet.areas.sum().clip(smallest, usual))


def _preconditioner(problem: Problem, stiffness: float) -> Solve:
    """One for the soft rounds and one for the firm ones do as well as one for each round."""
    stiffness = 1 if stiffness >= Coarse.FIRM_STIFFNESS else Coarse.SOFT_STIFFNESS
    settings = problem.settings
    lofted = problem.layer.host.coarse.signed_distances < Coarse.MAX_LOFT + Preconditioning.CONTACT_REACH
    isotropic = _area_scale(problem) * (settings.drift + stiffness * Coarse.DAMPING)
    anchors = settings.attachment / 3 + isotropic + stiffness * Preconditioning.CONTACT_SHARE * settings.ease * lofted
    return garment_preconditioner(problem, problem.rest.coarse, anchors, ContactScale(stiffness, stiffness))


def _deep_crossings(problem: Problem, x: Tensor, outward: Tensor, mask: Tensor, stiffness: float) -> list[Contacts]:
    """Contacts for crossings too deep to leave to untangling: far parts of the cloth, and spikes of the body."""
    rest = problem.rest.coarse.positions
    faces = problem.layer.coarse.faces
    tree = FaceTree(x, faces, mask.expand(x.shape[:2])[:, faces[:, 0]])
    contacts = []
    pairs = tree.self_crossings()
    if len(pairs.rows):
        pairs = pairs.where(SelfCrossings(x, rest, faces, pairs).rest_distances > Coarse.RESOLUTION)
    if len(pairs.rows):
        crossings = SelfCrossings(x, rest, faces, pairs)
        contacts.append(crossings.by_rest_sides(Coarse.SELF_POOLING, problem.settings.margin))
    if stiffness >= Coarse.FIRM_STIFFNESS and problem.settings.separation:
        spikes = BodyCrossings(x, faces, problem.bodies, tree.body_crossings(problem.bodies))
        if len(spikes.pairs.rows):
            directions = spikes.pooled_normals(outward, problem.rest.parts, Coarse.BODY_POOLING)
            contacts.append(spikes.contacts(directions, -Coarse.ALLOWED_DEPTH))
    return contacts


def _has_deep_crossing(crossings: list[Contacts], x: Tensor) -> Tensor:
    """(B, 1)."""
    deep = x.new_zeros((len(x), 1), dtype=torch.bool)
    for contacts in crossings:
        rows = contacts.rows[contacts.penetration_depth(x) > Coarse.DEEP_CROSSING]
        deep |= scatter_mask(deep.shape, rows, torch.zeros_like(rows)[:, None])
    return deep


def _converged(moves: Tensor, tolerance: float) -> Tensor:
    """(B, 1) from the (B, C) distances moved in a round."""
    return ~((row_means(moves) >= tolerance) | (moves.amax(1) >= Coarse.MAX_MOVE * tolerance))[:, None]


def _contact_forces(crossings: list[Contacts], x: Tensor) -> Tensor:
    """(B, C) the magnitude of the contacts' force on each vertex."""
    forces = torch.zeros_like(x[..., 0])
    for contacts in crossings:
        magnitudes = (contacts.weights * contacts.penetration_depth(x).clamp(min=0))[:, None]
        forces += scatter_add(forces.shape, contacts.rows, contacts.corners, magnitudes * contacts.barycentrics.abs())
    return forces
