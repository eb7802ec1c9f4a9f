"""The first guess on the coarse mesh: carried by the bones, then brought to the skin along bone-guided rays."""

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, TINY, ZERO, Flags, Vectors, kernel, launch, real, vec3
from lobofit.backend.tensors import apply, dot, norm, unit
from lobofit.batch.problem import Carried, Problem, State
from lobofit.batch.skin import bone_rays
from lobofit.constants.garment import OnSkin
from lobofit.fit.lobomap import blend_rotations, carry
from lobofit.priors.cuffs import cuff_bones
from lobofit.priors.gloves import with_fingers
from lobofit.priors.hats import seat_hats
from lobofit.priors.hems import across_legs, hem_stops
from lobofit.rig.bone_map import ALWAYS

_UNDER_SKIN = 0.02  # metres. A ray that left the source further out than the cloth has hit something else.
_SEAT_SCALE = 0.03  # metres of clearance, or of disagreement with its neighbours, that halve a ray's vote
_SEAT_ROUNDS, _LEAST_VOTE = 4, 1e-4
_GROWTH_STEPS, _WARM_GROWTH_STEPS = 8, 3
_SHALLOW = 0.008  # metres. Cloth no deeper than this finds its own way out.
_FOREIGN, _FOREIGN_DEPTH = 0.9, 0.04  # a limb with none of the garment on it pushes only cloth this deep in it
_SLEEVE = 0.5  # of some vertex's weight on an arm makes that a sleeve
_OVERSHOOT, _CLEARANCE, _LONGEST = 1.05, 0.002, 0.04  # a step out of the body: times its depth, plus, and at most
_GROWTH_RADIUS, _FOLLOWER = 0.03, 0.3  # metres over which steps are averaged, and the vote of a vertex that is out
_BONE_RADIUS = real(0.005)  # metres; keeps the field finite on a bone


def initialise(problem: Problem) -> State:
    carried = _carried(problem)
    if problem.guess and problem.since_guess is not None:
        turned = blend_rotations(problem.rest.weights, problem.since_guess)
        seat = apply(turned, problem.guess.seat)
        coarse = grow(problem, carried.points + apply(turned, problem.guess.coarse), _WARM_GROWTH_STEPS)
    elif problem.settings.bone_rays:
        seat = _let_hang(problem, carried.points + find_seat(problem, carried)) - carried.points
        coarse = _let_hang(problem, grow(problem, carried.points, _GROWTH_STEPS))
    else:
        seat, coarse = torch.zeros_like(carried.points), carried.points
    placed = carried.placed[..., None]
    return State(carried, seat * ~placed, torch.where(placed, carried.points, coarse), torch.zeros_like(carried.placed))


def _carried(problem: Problem) -> Carried:
    """Gloves and hats go straight to their place. The field that grows cloth would sweep them off it."""
    weights, bones, fingered = with_fingers(problem, cuff_bones(problem))
    carried = carry(problem.rest.coarse.positions, across_legs(problem, weights), bones)
    if problem.layer.host.fingers:
        carried = carried.placing(fingered, carried.points + find_seat(problem, carried))
    return seat_hats(problem, carried) if problem.layer.host.pieces.hats.any() else carried


def _let_hang(problem: Problem, points: Tensor) -> Tensor:
    stops = hem_stops(problem, points)
    return points + stops.normals * stops.penetration_depth(points).clamp(min=0)[..., None]


def find_seat(problem: Problem, carried: Carried) -> Tensor:
    """Along the ray from its bones, each vertex keeps its clearance. Stray hits, as on a tail, are outvoted."""
    rest, ray = problem.rest, carried.points - carried.origins
    old, old_valid = bone_rays(problem.sources, carried.source_origins, rest.coarse.positions, rest.parts)
    new, new_valid = bone_rays(problem.bodies, carried.origins, carried.points, rest.parts)
    clearance = norm(rest.coarse.positions - carried.source_origins) - old
    valid = old_valid & new_valid & (clearance > -_UNDER_SKIN)
    seat = moves = (valid * (new + clearance + problem.ease - norm(ray)))[..., None] * unit(ray)
    for _ in range(_SEAT_ROUNDS):
        votes = valid / (1 + (clearance / _SEAT_SCALE) ** 2) / (1 + (norm(seat - moves) / _SEAT_SCALE) ** 2)
        seat = rest.coarse.mesh.diffusion(OnSkin.SMOOTHING_RADIUS, votes + _LEAST_VOTE, torch.ones_like(valid))(moves)
    return seat


def grow(problem: Problem, points: Tensor, steps: int) -> Tensor:
    """Flow buried cloth out along a field that leaves every bone, as if the body grew from its skeleton.

    The field bends between an arm and the trunk, so an armpit slides out of its crease. The nearest way out
    would send its two halves to opposite sides of the arm.
    """
    bodies, bones, most = problem.bodies, problem.bones, problem.rest.parts.amax(1, keepdim=True)
    # A hand that hangs beside a skirt must not push it.
    sleeves = [(bones.limbs == arm) & (most[..., arm] >= _SLEEVE) for arm in (1, 2)]
    pushing = (bones.limbs == ALWAYS) | sleeves[0] | sleeves[1]
    start, going = points, points.new_ones((len(points), 1), dtype=torch.bool)
    for step in range(steps):
        distances, _, faces = bodies.nearest(points, going)
        foreign = dot(bodies.parts(faces), most < OnSkin.SAME_LIMB) > _FOREIGN
        buried = (distances < 0) & ~(foreign & (distances > -_FOREIGN_DEPTH))
        going = (buried & (distances < -_SHALLOW)).any(1, keepdim=True)
        if not going.any():
            break
        buried, flow = buried & going, torch.zeros_like(points)
        launch(_away_from_bones, buried.shape, points, buried, bones.segments, pushing, flow)
        lengths = (_OVERSHOOT * bodies.cast(points, flow, buried).distances + _CLEARANCE).clamp(max=_LONGEST)
        votes = buried.double().clamp(min=_FOLLOWER)
        points = points + problem.layer.coarse.diffusion(_GROWTH_RADIUS, votes, going)(flow * lengths[..., None])
        if step == steps - 3:  # where two flows meet, they have pinched a knot
            points = torch.where(going[..., None], start + problem.layer.smooth_coarse(points - start), points)
    return points


@kernel
def _away_from_bones(points: Vectors, chosen: Flags, segments: wp.array3d[vec3], pushing: Flags, flow: Vectors) -> None:
    """Each bone repels as the inverse cube of its distance."""
    row, i = wp.tid()
    if not chosen[row, i]:
        return
    summed = vec3()
    for k in range(pushing.shape[1]):
        if pushing[row, k]:
            offset, bone = points[row, i] - segments[row, k, 0], segments[row, k, 1] - segments[row, k, 0]
            away = offset - wp.clamp(wp.dot(offset, bone) / (wp.length_sq(bone) + TINY), ZERO, ONE) * bone
            distance = wp.length(away) + _BONE_RADIUS
            summed += wp.normalize(away) / (distance * distance * distance)
    flow[row, i] = wp.normalize(summed)
