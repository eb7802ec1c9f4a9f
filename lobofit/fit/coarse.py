"""The coarse stage: the garment finds its place and shape on the target."""

from dataclasses import replace

import torch
from torch import Tensor

from lobofit.backend.tensors import apply, marked, norm, row_means, scattered, unit
from lobofit.batch.problem import Problem, State
from lobofit.batch.skin import nearest_skin, shadowed
from lobofit.collision.crossings import FaceTree
from lobofit.energy.contact import Contacts, attachment, joined, parting, separation, springs
from lobofit.energy.objective import Cost, objective
from lobofit.energy.shape import detail
from lobofit.fit.costs import STRIDE, constraints, garment_preconditioner, shape_costs, softness
from lobofit.fit.layering import following
from lobofit.model.settings import FastSettings
from lobofit.optim.lbfgs import History, minimise
from lobofit.optim.linear import Solve
from lobofit.optim.preconditioner import CONTACT_REACH, CONTACT_SHARE
from lobofit.priors.cuffs import billow_stops, cuff_stops
from lobofit.priors.hems import hem_stops
from lobofit.untangle.separate import BodyCrossings, SelfCrossings, within_reach

# Contact's stiffness in the first round, which doubles in each one after: from nothing, and from a guess.
_COLD, _WARM = 1 / 32, 1 / 4
STARTS = _COLD, 1 / 8, 1 / 16, 1 / 64  # and in each try from nothing
# Stiffness for each unit of area, towards where a round began. Without it the softest motions end each round wherever
# L-BFGS has got to, which magnifies rounding.
_DAMPING = 1e5
_LEAST_AREA, _USUAL_AREA = 0.1, 1.0  # square metres of a layer
_EASE = 0.03  # metres of the source's distance: the most that loose cloth tries to keep
_YIELD = 0.02  # metres of slide past which the pull along the bones stops growing: the body has overruled it there
_STOP = 1e7  # the stiffness, for each unit of area, of the limits on cuffs and hems
_PARTING = 3e4  # the stiffness of one face's way out of a tangle
_REACH = 0.1  # and the furthest that it may lead, in metres
_PROPPED = 1e-3 * _PARTING  # the load from such contacts at which a vertex is held up by them
_POKE = 0.002  # metres that a coarse triangle may cut into the body, as it does on the source
_DEEP, _EXTRA_ROUNDS = 0.005, 2  # a pose with tangles this deep gets so many more rounds
_CLOSE = 0.04  # metres. The coarse mesh is too rough to tell apart sheets that were nearer than this.
_SELF_POOLING, _BODY_POOLING = 0.03, 0.02  # metres within which crossings agree on a way out
_WORST_MOVE = 10  # times the tolerance that one vertex may still move in the last round


def solve_coarse(problem: Problem, state: State) -> State:
    """Contact starts soft and the cloth stiff, so that it finds its place before it can be held or folded."""
    layer, rest, settings, warm = problem.layer, problem.rest, problem.settings, problem.guess is not None
    level, cloth, under, held = rest.coarse, state.coarse, following(problem), list[Contacts]()
    going = cloth.new_ones((len(cloth), 1), dtype=torch.bool)
    first = _WARM if warm else STARTS[problem.attempt]
    history, learnt_at, cuffs = None, 0.0, cuff_stops(problem, cloth)
    for number in range(settings.frame_rounds + _EXTRA_ROUNDS if warm else settings.coarse_rounds):
        contact_stiffness = min(1, first * 2**number)
        outward, found = unit(layer.smooth_coarse(level.outward(cloth))), []
        if number >= (1 if warm else 2):
            watched = going & ~(state.carried.placed & layer.gloved)  # a finger is no spike to be lifted over
            found = deep_tangles(problem, cloth, outward, watched, with_body=contact_stiffness >= _WARM)
            pushes = [within_reach(c, state.coarse, _REACH).weighted(contact_stiffness * _PARTING) for c in found]
            held = joined(held + pushes)
        skin = nearest_skin(problem.bodies, cloth, outward, rest.parts, going)
        skin = shadowed(problem.bodies, state.carried.origins, cloth, rest.parts, skin)
        easing = (
            contact_stiffness * settings.ease * bool(settings.separation) * level.mesh.areas * (~layer.hats & skin.worn)
        )
        # The first round must be free to go all the way to the seat.
        damping = contact_stiffness * _DAMPING * _smallness(problem) * (warm or number > 0)
        maps = layer.local_maps(level.positions, cloth)
        maps, soft = layer.smooth_coarse(maps), softness(layer, maps)
        stops = cuffs, hem_stops(problem, cloth, contact_stiffness < _WARM), billow_stops(problem, cloth, skin)
        costs = [
            *shape_costs(level, cloth, maps, _stiffened(settings, contact_stiffness), contact_stiffness < _WARM, soft),
            _outline(problem, state, cloth),
            _attachment(problem, state, cloth),
            springs(cloth, damping * level.mesh.areas),
            *constraints(problem, level, cloth, skin, under, contact_stiffness, contact_stiffness),
            separation(
                skin.planes(
                    cloth,
                    (level.signed_distances + problem.ease).clamp(min=0).minimum(_EASE + problem.ease.clamp(min=0)),
                    easing,
                )
            ),
            *(separation(s._replace(weights=s.weights * contact_stiffness * _STOP * level.mesh.areas)) for s in stops),
            *map(parting, held),
        ]
        if history is None or contact_stiffness > learnt_at:  # otherwise the last round's curvature still holds
            history, learnt_at = History(_preconditioner(problem, contact_stiffness), cloth), contact_stiffness
        solved = minimise(objective(costs, cloth), history, cloth, settings.coarse_steps, STRIDE)
        before, cloth = cloth, torch.where(going[..., None], solved, cloth)
        if warm and number + 1 >= settings.frame_rounds:
            going = going & _deeply_tangled(found, before)
        if contact_stiffness == 1:
            moves = norm(cloth - before)
            moving = (row_means(moves) >= settings.tolerance) | (moves.amax(1) >= _WORST_MOVE * settings.tolerance)
            going = going & moving[:, None]
        if not going.any():
            break
    return replace(state, coarse=cloth, propped=_loads(held, cloth) > _PROPPED)


def _stiffened(settings: FastSettings, contact_stiffness: float) -> FastSettings:
    bending, shear = settings.bending / contact_stiffness ** (1 / 3), settings.shear / contact_stiffness**0.5
    return replace(settings, bending=bending, shear=shear, laplacian=settings.laplacian / contact_stiffness)


def _smallness(problem: Problem) -> float:
    """Bending's energy does not depend on size, so a hat needs as much drift and damping in all as a coat."""
    return _USUAL_AREA / float(problem.layer.host.coarse.sheet.areas.sum().clip(_LEAST_AREA, _USUAL_AREA))


def _outline(problem: Problem, state: State, cloth: Tensor) -> Cost:
    """Border edges keep their direction on the bones, at any length: hems stay level and necklines round."""
    (edges, ends), rotations = problem.layer.border, state.carried.rotations
    rest, lengths = edges @ problem.rest.coarse.positions, norm(edges @ cloth)
    wanted = unit(apply(rotations[:, ends[:, 0]] + rotations[:, ends[:, 1]], rest)) * lengths[..., None]
    return detail(edges, wanted, problem.settings.outline * norm(rest) / (norm(rest).maximum(lengths) ** 2 + 1e-12))


def _attachment(problem: Problem, state: State, cloth: Tensor) -> Cost:
    """Firmly along the bones to where they carried the cloth, and faintly across them to its seat."""
    settings, axial = problem.settings, state.carried.axial
    drift = settings.drift * _smallness(problem)
    share = settings.attachment / (settings.attachment + drift)
    points = state.carried.points + state.seat - share * apply(axial, state.seat)
    along = settings.attachment / (1 + (norm(apply(axial, cloth - points)) / _YIELD) ** 2).sqrt()
    metrics = axial * along[..., None, None] + drift * torch.eye(3, dtype=axial.dtype, device=axial.device)
    mesh = problem.layer.coarse
    return attachment(
        points, metrics * torch.where(state.carried.placed, mesh.spring_areas, mesh.areas)[..., None, None]
    )


def _preconditioner(problem: Problem, contact_stiffness: float) -> Solve:
    """Two serve all the rounds as well as one for each would."""
    contact_stiffness = 1 if contact_stiffness >= _WARM else 2 * _COLD
    settings, eased = problem.settings, problem.layer.host.coarse.signed_distances < _EASE + CONTACT_REACH
    free = _smallness(problem) * (settings.drift + contact_stiffness * _DAMPING)
    anchored = settings.attachment / 3 + free + contact_stiffness * CONTACT_SHARE * settings.ease * eased
    return garment_preconditioner(problem, problem.rest.coarse, anchored, contact_stiffness, contact_stiffness)


def deep_tangles(problem: Problem, cloth: Tensor, outward: Tensor, chosen: Tensor, with_body: bool) -> list[Contacts]:
    """Crossings too deep to leave to the last stage: far parts of the cloth that meet, and spikes of the body."""
    rest, faces, found = problem.rest, problem.layer.coarse.fans.faces[0], []
    tree = FaceTree(cloth, faces, chosen.expand(cloth.shape[:2])[:, faces[:, 0]])
    if len((pairs := tree.self_crossings()).rows):
        far = pairs.where(SelfCrossings(cloth, rest.coarse.positions, faces, pairs).rest_distances > _CLOSE)
        if len(far.rows):
            found.append(
                SelfCrossings(cloth, rest.coarse.positions, faces, far).apart(_SELF_POOLING, problem.settings.margin)
            )
    if with_body and problem.settings.separation and len((pairs := tree.body_crossings(problem.bodies)).rows):
        crossings = BodyCrossings(cloth, faces, problem.bodies, pairs)
        found.append(crossings.off_body(crossings.over_the_top(outward, rest.parts, _BODY_POOLING), -_POKE))
    return found


def _deeply_tangled(found: list[Contacts], cloth: Tensor) -> Tensor:
    """(B, 1)."""
    tangled = cloth.new_zeros((len(cloth), 1), dtype=torch.bool)
    for contacts in found:
        rows = contacts.rows[contacts.penetration_depth(cloth) > _DEEP]
        tangled |= marked(tangled.shape, rows, torch.zeros_like(rows)[:, None])
    return tangled


def _loads(held: list[Contacts], cloth: Tensor) -> Tensor:
    """(B, C) the force of the contacts on each vertex."""
    loads = torch.zeros_like(cloth[..., 0])
    for contacts in held:
        pushes = (contacts.weights * contacts.penetration_depth(cloth).clamp(min=0))[:, None]
        loads += scattered(loads.shape, contacts.rows, contacts.corners, pushes * contacts.barycentrics.abs())
    return loads
