"""The coarse mesh's first guess: transferred by the bones, then advected out of the body."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, TINY, ZERO, Flags, Vectors, kernel, launch, real, vec3
from lobofit.backend.tensors import apply, dot, norm, unit
from lobofit.batch.fit import CoarseOffsets, WarmStart
from lobofit.batch.problem import Problem
from lobofit.batch.skin import bone_rays
from lobofit.constants.body import BodyParts
from lobofit.constants.fit import Initial
from lobofit.constants.garment import OnSkin
from lobofit.fit.lobomap import Binding, Transferred, blend_rotations, transfer
from lobofit.fit.prior import Prior, Stage, project
from lobofit.rig.bone_map import ALWAYS, role_rotations
from lobofit.rig.bones import ARM_PARTS


class CoarseState(NamedTuple):
    x: Tensor  # (B, C, 3)
    transferred: Transferred
    clearance_offsets: Tensor  # (B, C, 3) from the transferred points to where they have the source's clearance
    on_spike: Tensor  # (B, C) true where the cloth rests on the contacts that lift it off a spike
    warm: bool  # whether it started from the solution in another pose

    @property
    def offsets(self) -> CoarseOffsets:
        return CoarseOffsets(self.clearance_offsets, self.x - self.transferred.points)


def initialise(problem: Problem, priors: Sequence[Prior], start: WarmStart | None = None) -> CoarseState:
    binding = Binding(problem.rest.weights, problem.bone_map)
    for prior in priors:
        binding = prior.bind(binding)
    transferred = transfer(problem.rest.coarse.positions, binding)
    for prior in priors:
        transferred = prior.place(transferred)
    points = transferred.points

    if start:
        poses = zip(start.bones, problem.targets.rows, strict=True)
        turns = problem.layer.tensor([role_rotations(before, target.bones) for before, target in poses])
        rotations = blend_rotations(problem.rest.weights, turns)
        earlier = start.layers[problem.index]
        offsets = apply(rotations, earlier.clearance)
        x = flow_out_of_body(problem, points + apply(rotations, earlier.solution), Initial.WARM_FLOW_STEPS)
    elif problem.settings.bone_rays:
        offsets = project(priors, points + clearance_offsets(problem, transferred), Stage.INITIAL) - points
        x = project(priors, flow_out_of_body(problem, points, Initial.FLOW_STEPS), Stage.INITIAL)
    else:
        offsets = torch.zeros_like(points)
        x = points
    placed = transferred.placed[..., None]
    x = torch.where(placed, points, x)
    return CoarseState(x, transferred, offsets * ~placed, torch.zeros_like(transferred.placed), warm=bool(start))


def clearance_offsets(problem: Problem, transferred: Transferred) -> Tensor:
    """(B, C, 3) moves along the rays from the bones that give each vertex its source's clearance from the skin.

    They are smoothed by iteratively reweighted diffusion, so that stray hits, as on a tail, are outvoted.
    """
    rest = problem.rest
    rays = transferred.points - transferred.origins
    source_exits, source_valid = bone_rays(
        problem.source_bodies, transferred.source_origins, rest.coarse.positions, rest.parts
    )
    exits, valid = bone_rays(problem.bodies, transferred.origins, transferred.points, rest.parts)
    clearances = norm(rest.coarse.positions - transferred.source_origins) - source_exits
    valid = source_valid & valid & (clearances > -Initial.MAX_RAY_DEPTH)
    moves = (valid * (exits + clearances + problem.ease - norm(rays)))[..., None] * unit(rays)
    smoothed = moves
    for _ in range(Initial.VOTE_ITERATIONS):
        votes = valid / (1 + (clearances / Initial.VOTE_SCALE) ** 2)
        votes = votes / (1 + (norm(smoothed - moves) / Initial.VOTE_SCALE) ** 2)
        smooth = rest.coarse.mesh.diffusion(OnSkin.SMOOTHING_RADIUS, votes + Initial.MIN_VOTE, torch.ones_like(valid))
        smoothed = smooth(moves)
    return smoothed


def flow_out_of_body(problem: Problem, start: Tensor, steps: int) -> Tensor:
    """Advect buried cloth along a field that points away from every bone, as if the body grew from its skeleton.

    The field bends between an arm and the trunk, so an armpit slides out of its crease. Projecting to the closest skin
    would send its two halves to opposite sides of the arm.
    """
    bodies = problem.bodies
    bones = problem.bone_map
    coverage = problem.rest.parts.amax(1, keepdim=True)  # (B or 1, 1, 6) the most that any vertex is on each part
    repelling = bones.limbs == ALWAYS
    for arm in ARM_PARTS:  # only with a sleeve: a hand that hangs beside a skirt must not push it
        repelling = repelling | ((bones.limbs == arm) & (coverage[..., arm] >= BodyParts.MAJORITY))
    x = start
    active = x.new_ones((len(x), 1), dtype=torch.bool)
    for step in range(steps):
        distances, _, faces = bodies.nearest(x, active)
        in_bare_limb = 1 - dot(bodies.parts(faces), coverage >= OnSkin.SAME_LIMB) > Initial.BARE_LIMB
        buried = (distances < 0) & ~(in_bare_limb & (distances > -Initial.BARE_LIMB_DEPTH))
        active = (buried & (distances < -Initial.SHALLOW)).any(1, keepdim=True)
        if not active.any():
            break
        buried = buried & active
        flow = torch.zeros_like(x)
        launch(_bone_field, buried.shape, x, buried, bones.segments, repelling, flow)
        lengths = Initial.OVERSHOOT * bodies.cast(x, flow, buried).distances + Initial.STEP_CLEARANCE
        smooth = problem.layer.coarse.diffusion(
            Initial.FLOW_RADIUS, buried.double().clamp(min=Initial.OUTSIDE_VOTE), active
        )
        x = x + smooth(flow * lengths.clamp(max=Initial.MAX_STEP)[..., None])
        if step == steps - Initial.SMOOTH_BEFORE_END:  # where two flows meet, they have pinched the cloth
            x = torch.where(active[..., None], start + problem.layer.smooth_coarse(x - start), x)
    return x


@kernel
def _bone_field(x: Vectors, mask: Flags, segments: wp.array3d[vec3], repelling: Flags, flow: Vectors) -> None:
    """The direction of Σ n / (d + ε)³, for the direction n and distance d from each bone's closest point."""
    row, i = wp.tid()
    if not mask[row, i]:
        return
    field = vec3()
    for k in range(repelling.shape[1]):
        if repelling[row, k]:
            offset = x[row, i] - segments[row, k, 0]
            bone = segments[row, k, 1] - segments[row, k, 0]
            away = offset - wp.clamp(wp.dot(offset, bone) / (wp.length_sq(bone) + TINY), ZERO, ONE) * bone
            distance = wp.length(away) + real(Initial.BONE_RADIUS)
            field += wp.normalize(away) / (distance * distance * distance)
    flow[row, i] = wp.normalize(field)
