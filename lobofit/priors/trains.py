"""A gown that reaches its source's floor reaches the target's, and its train lies on it."""

from functools import cached_property

import numpy as np
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import dot
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.problem import Problem
from lobofit.batch.skin import Skin
from lobofit.constants import tuned
from lobofit.energy.contact import Planes
from lobofit.energy.objective import Cost
from lobofit.fit.coarse import barrier
from lobofit.fit.lobomap import Transferred
from lobofit.fit.prior import Prior, Stage
from lobofit.prepare.body import Body


class Trains(Prior):
    LYING = tuned(0.02, "m", "Height up to which cloth lies on the floor")
    REACH = tuned(0.08, "m", "Height of a hem from which it follows the legs alone")
    SCALES = tuned((0.3, 2), "1", "Range of a hem's scale")
    FAR = tuned(0.35, "m", "Distance from the skin at which a hem no longer follows the legs")
    MARGIN = tuned(0.003, "m", "Least height of the cloth, or its source's if less")
    UPRIGHT = tuned(0.85, "1", "Cosine of a rest pose's lean past which its floor is square to its trunk")
    STANDING = tuned((0.05, 0.15), "m", "Changes of the hips' height between which a pose stops holding the train down")

    @staticmethod
    def applies(problem: Problem) -> bool:
        host = problem.layer.host
        if not host.hanging.any():
            return False
        floor = _floor(host.source)
        return bool((host.coarse.sheet.vertices[host.hanging] @ floor[:3]).min() - floor[3] < Trains.REACH)

    def place(self, transferred: Transferred) -> Transferred:
        """Towards its hem, a gown is scaled as the hips' height is.

        Far from the legs it keeps its own plan, since the shins' slant would tilt a train and fold its halves together.
        """
        rest = self.problem.rest.coarse
        up, level = self._floors
        source_up, source_level = self._floors_of(self.problem.source_bodies)
        source_level = source_level.clamp(max=-self.REACH)
        scale = (level / source_level).clamp(*self.SCALES)
        far = (rest.signed_distances / self.FAR).clamp(0, 1)[..., None]
        plan = _flattened(far * _flattened(rest.positions, source_up) + (1 - far) * transferred.points, up)
        scaled = scale[..., None] * plan + (level + scale * self._source_heights)[..., None] * up
        shares = self._holds * (1 + self._source_heights / source_level).clamp(0, 1)
        points = transferred.points + shares[..., None] * (scaled - transferred.points)
        lying = (self._holds == 1) & (self._source_heights < self.LYING)
        return transferred._replace(points=points).placing(lying, points)

    def costs(self, x: Tensor, skin: Skin, stiffness: float) -> list[Cost]:
        """Planes under all hanging cloth, and over the cloth that lies on the floor."""
        up, level = self._floors
        heights = self._source_heights
        lying = self._holds * (heights < self.LYING)
        under = Planes(up.expand_as(x), level + heights.clamp(max=self.MARGIN), self.problem.layer.hanging.double())
        over = Planes(-up.expand_as(x), -level - heights, lying)
        return [barrier(self.problem, planes, stiffness) for planes in (under, over)]

    def project(self, x: Tensor, after: Stage) -> Tensor:
        """No detail dips under the floor, at rest or after a drape."""
        if after is not Stage.FINE:
            return x
        layer = self.problem.layer
        up, level = self._floors
        least = level + self._above_source_floor(self.problem.rest.fine.positions).clamp(max=0)
        depths = (least - dot(x, up)).clamp(min=0) * layer.hanging[:, layer.clusters]
        return x + depths[..., None] * up

    def _floors_of(self, bodies: BodyBatch) -> tuple[Tensor, Tensor]:
        """(B, 1, 3) normals and (B, 1) offsets."""
        floors = self.problem.layer.tensor([[_floor(body)] for body in bodies.hosts])
        return floors[..., :3], floors[..., 3]

    @cached_property
    def _floors(self) -> tuple[Tensor, Tensor]:
        return self._floors_of(self.problem.bodies)

    def _above_source_floor(self, points: Tensor) -> Tensor:
        up, level = self._floors_of(self.problem.source_bodies)
        return dot(points, up) - level

    @cached_property
    def _source_heights(self) -> Tensor:
        return self._above_source_floor(self.problem.rest.coarse.positions)

    @cached_property
    def _holds(self) -> Tensor:
        """(B, C) from 0 to 1, how firmly the floor holds the cloth: not a high hem, nor in a jump or a squat."""
        problem = self.problem
        hanging = problem.layer.hanging
        hems = self._source_heights.where(hanging, self.REACH).amin(1, keepdim=True)
        reaching = ((self.REACH - hems) / (self.REACH - self.LYING)).clamp(0, 1)
        pairs = zip(problem.source_bodies.hosts, problem.bodies.hosts, strict=True)
        changes = [[abs(_rise(target) - _rise(source))] for source, target in pairs]
        return hanging * reaching * problem.layer.tensor(np.interp(changes, self.STANDING, [1, 0]))


def _flattened(points: Tensor, up: Tensor) -> Tensor:
    return points - dot(points, up)[..., None] * up


def _floor(body: Body) -> Array:
    """(4,) the unit normal n and offset d of the plane n·x = d in standard space, at the level of the soles at rest."""
    up = body.standard.rotation[:, 1]
    if body.rest:
        lowest = min(body.avatar.vertices[:, 1].min(), body.rest.avatar.vertices[:, 1].min())
        return np.append(up, body.standard(np.array([0, lowest, 0])) @ up)
    up = up if up[1] > Trains.UPRIGHT else np.array([0.0, 1, 0])
    return np.append(up, (body.solid.vertices @ up).min())


def _rise(body: Body) -> float:
    """Standard metres by which a pose has raised the hips."""
    rest = body.rest or body
    return float(body.avatar.skeleton.at("Hips")[1] - rest.avatar.skeleton.at("Hips")[1]) / body.size
