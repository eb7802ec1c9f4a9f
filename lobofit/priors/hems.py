"""Skirts and coat tails hang from the widest part of the hips, without tucking back under it, and inside the arms."""

from functools import cached_property

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import ONE, TINY, TWO, ZERO, Flags, Reals, Vectors, kernel, launch, real, vec3
from lobofit.batch.problem import Problem
from lobofit.batch.skin import Skin
from lobofit.constants import tuned
from lobofit.constants.body import Envelope
from lobofit.constants.fit import Coarse
from lobofit.energy.contact import Planes
from lobofit.energy.objective import Cost
from lobofit.fit.coarse import barrier
from lobofit.fit.lobomap import Binding
from lobofit.fit.prior import Prior, Stage
from lobofit.model.roles import LEGS, ROLES
from lobofit.prepare.body import Body


class Hems(Prior):
    LEG_BLEND = tuned(0.24, "m", "Width over which a skirt's weight passes from one leg to the other")
    SLACK = tuned(0.015, "m", "Most that the envelope's coarse cells overstate a body")
    FREE_FLEXION = tuned(0.25, "rad", "Turn of a thigh from rest up to which a skirt still hangs along the trunk")
    FLEXION_SLACK = tuned(0.4, "m/rad", "Growth of that slack with a further turn")
    OVER_ARM = tuned(0.06, "m", "Distance past the source's arm from which cloth lies over it, as a cloak does")

    @staticmethod
    def applies(problem: Problem) -> bool:
        return bool(problem.layer.host.hanging.any())

    def bind(self, binding: Binding) -> Binding:
        """A skirt is shared between the legs by position. With the skin's weights, its halves cross when legs close."""
        layer = self.problem.layer
        weights = binding.weights
        left, right = ([ROLES.index(role) for role in leg] for leg in LEGS)
        left_shares = layer.tensor((0.5 + layer.host.coarse.sheet.vertices[:, :1] / self.LEG_BLEND).clip(0, 1))
        on_legs = weights[..., left] + weights[..., right]
        shared = weights.clone()
        shared[..., left] = on_legs * left_shares
        shared[..., right] = on_legs * (1 - left_shares)
        return binding._replace(weights=torch.where(layer.hanging[..., None], shared, weights))

    def costs(self, x: Tensor, skin: Skin, stiffness: float) -> list[Cost]:
        """The envelope of the arms is rough. It only brings cloth to their right side, and contact keeps it there."""
        return [barrier(self.problem, self._planes(x, arms=stiffness < Coarse.FIRM_STIFFNESS), stiffness)]

    def project(self, x: Tensor, after: Stage) -> Tensor:
        if after is not Stage.INITIAL:
            return x
        planes = self._planes(x, arms=True)
        return x + planes.normals * planes.penetration_depth(x).clamp(min=0)[..., None]

    @cached_property
    def _envelopes(self) -> list[Tensor]:
        """The sources' and the targets', each (B, 2, levels, sectors): the radii of the hips, and of the arms."""
        batches = self.problem.source_bodies, self.problem.bodies
        return [self.problem.layer.tensor([body.envelope for body in bodies.hosts]) for bodies in batches]

    @cached_property
    def _slacks(self) -> Tensor:
        """(B,) the envelope is swept along the trunk, so it gives way smoothly as the hips bend."""
        flexions = np.array([_hip_flexion(body) for body in self.problem.bodies.hosts])
        return self.problem.layer.tensor(self.SLACK + self.FLEXION_SLACK * (flexions - self.FREE_FLEXION).clip(0))

    def _planes(self, x: Tensor, arms: bool) -> Planes:
        """Vertical planes that keep hanging cloth between the two radii, as far as it is on the source."""
        planes = Planes(x.new_zeros(x.shape), *x.new_zeros(2, *x.shape[:2]))
        rest = self.problem.rest.coarse.positions
        envelopes = *self._envelopes, self._slacks
        launch(_envelope_planes, x.shape[:2], self.problem.layer.hanging, rest, x, *envelopes, arms, *planes)
        return planes


def _hip_flexion(body: Body) -> float:
    """Radians by which the thighs have turned from rest, on average, relative to the trunk."""
    if body.rest is None:
        return 0.0
    skeletons = body.skeleton, body.rest.skeleton
    posed, rest = (sum(own.at(leg[1]) - own.at(leg[0]) for leg in LEGS) for own in skeletons)
    return float(np.arctan2(np.linalg.norm(np.cross(posed, rest)), np.dot(posed, rest)))


@wp.func
def _radius(envelopes: wp.array4d[real], row: int, side: int, point: vec3) -> real:
    """An envelope's radius at a point's height and azimuth, interpolated bilinearly."""
    level = wp.clamp((real(Envelope.TOP) - point[1]) / real(Envelope.STEP), ZERO, real(Envelope.LEVELS - 1))
    sector = (wp.atan2(point[0], point[2]) / (TWO * real(wp.pi)) + ONE) * real(Envelope.SECTORS)
    i = wp.min(int(level), Envelope.LEVELS - 2)
    j = int(sector)
    radii = envelopes[row, side]
    left = wp.lerp(radii[i, j % Envelope.SECTORS], radii[i + 1, j % Envelope.SECTORS], level - real(i))
    right = wp.lerp(radii[i, (j + 1) % Envelope.SECTORS], radii[i + 1, (j + 1) % Envelope.SECTORS], level - real(i))
    return wp.lerp(left, right, sector - real(j))


@kernel
def _envelope_planes(
    hanging: Flags,
    rest: Vectors,
    x: Vectors,
    sources: wp.array4d[real],
    targets: wp.array4d[real],
    slacks: wp.array[real],
    arms: bool,
    normals: Vectors,
    offsets: Reals,
    weights: Reals,
) -> None:
    row, i = wp.tid()
    original = rest[row, i]
    point = x[row, i]
    if hanging[row, i] and point[1] < real(Envelope.TOP) and original[1] < real(Envelope.TOP):
        rest_radius = wp.length(vec3(original[0], ZERO, original[2]))
        radial = vec3(point[0], ZERO, point[2] + TINY)
        tucked = wp.min(rest_radius - _radius(sources, row, 0, original), ZERO)
        inner = _radius(targets, row, 0, point) + tucked - slacks[row]
        past_arm = rest_radius - _radius(sources, row, 1, original)
        outer = _radius(targets, row, 1, point) + wp.max(past_arm, ZERO)
        outer = wp.where(past_arm > real(Hems.OVER_ARM) or not arms, real(Envelope.FAR), outer)
        nearer_hips = wp.length(radial) < (inner + outer) / TWO
        normals[row, i] = wp.normalize(radial) * wp.where(nearer_hips, ONE, -ONE)
        offsets[row, i] = wp.where(nearer_hips, inner, -outer)
        weights[row, i] = ONE
