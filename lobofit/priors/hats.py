"""Hats keep their proportions: all the cloth on the head is placed by one near-similarity, fitted to the skull.

So is the top of a hood. Its cowl takes less and less of that map, down to the shoulders, where it is ordinary cloth.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from lobofit.backend.arrays import Array, dot, unit
from lobofit.backend.tensors import to_device, to_host
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.problem import Problem
from lobofit.collision.crossings import FaceTree
from lobofit.constants import tuned
from lobofit.constants.fit import Hood
from lobofit.constants.garment import OnSkin
from lobofit.fit.lobomap import Transferred
from lobofit.fit.prior import Prior
from lobofit.model.roles import ROLES
from lobofit.model.space import nearest_rotation
from lobofit.prepare.layer import Layer
from lobofit.rig.bones import HEAD_PART, role_to_part

_HEAD = ROLES.index("Head")
_SCALE, _OVAL, _PITCH = 3, 4, 5  # a hat's parameters after its translation: log scale, log width over depth, radians


class Hats(Prior):
    ITERATIONS = tuned(12, "1", "Gauss-Newton steps")
    MARGIN = tuned(0.002, "m", "Least gap to the skin")
    PENETRATION_WEIGHT = tuned(30, "1", "Cost of being nearer than that, over the cost of being loose")
    OUTLIER = tuned(0.01, "m", "Error past which a vertex counts less, as at an ear")
    REGULARISATION = tuned((0.02, 0.02, 0.02, 0.002, 0.02, 0.003), "m²", "Cost of each parameter, squared")
    MAX_OVAL = tuned(0.04, "1", "Logarithm of the most that a hat is widened, and made less deep")
    PERCH_SCALES = tuned(np.arange(0.95, 0.5, -0.05), "1", "Scales at which a retry perches it above ears or horns")
    PERCH_HEIGHT = tuned(0.92, "1", "Factor on its height then, since the top of a skull is flatter than the whole")
    LIFT = tuned(0.01, "m", "Gap that later stages can be trusted to open")
    COWL_WEIGHT = tuned(0.35, "1", "Skin weight on the head under which a cowl follows the bones alone")
    SKULL_RAYS = tuned(16, "1", "Directions, each way, in which a skull's radius and height are measured")
    SKULL_ITERATIONS = tuned(4, "1", "Times that the rays' origin is centred again")

    @staticmethod
    def applies(problem: Problem) -> bool:
        return bool((problem.layer.host.pieces.mounts == _HEAD).any())

    def place(self, transferred: Transferred) -> Transferred:
        """A hat that the first attempt left tangled is made smaller, until it clears the body. A hood is not."""
        problem = self.problem
        layer = problem.layer
        shares = _shares(layer.host)
        mask = layer.tensor(shares[None] == 1)
        indices = layer.tensor(np.flatnonzero(shares))
        rotations = _head_rotations(problem)
        hats = _hats(problem, shares, rotations)

        def placed(hats: list[_Hat]) -> Tensor:
            weights = layer.tensor(shares[shares > 0, None])
            return (
                weights * layer.tensor(_fitted(problem.bodies, hats)) + (1 - weights) * transferred.points[:, indices]
            )

        points = transferred.points.clone()
        points[:, indices] = placed(hats)
        if problem.tangled is not None:
            shrinking = (problem.tangled & mask[:, layer.clusters]).any(1) & bool(np.isin(shares, [0, 1]).all())
            for scale in self.PERCH_SCALES:
                if not shrinking.any():
                    break
                perched = placed([hat.perched(scale) for hat in hats])
                points[:, indices] = torch.where(shrinking[:, None, None], perched, points[:, indices])
                shrinking &= _pierced(problem, points, mask)
        blended = torch.where(mask[..., None, None], layer.tensor(rotations)[:, None], transferred.rotations)
        return transferred.placing(mask, points)._replace(points=points, rotations=blended)


class _Hat(NamedTuple):
    """One row's K vertices."""

    offsets: Array  # (K, 3) from the top of the source's skull, rotated with the head
    gaps: Array  # (K,) to the source's skin
    areas: Array  # (K,) summing to 1
    top: Array  # (3,) of the target's skull
    scale: float
    scale_fixed: bool = False

    def perched(self, scale: float) -> "_Hat":
        offsets = self.offsets * [1, Hats.PERCH_HEIGHT, 1]
        return self._replace(offsets=offsets, scale=self.scale * scale, scale_fixed=True)

    def points(self, parameters: Array) -> Array:
        scales = self.scale * np.exp(parameters[_SCALE] + parameters[_OVAL] * np.array([1, 0, -1]))
        pitch = Rotation.from_rotvec([parameters[_PITCH], 0, 0])
        return self.top + parameters[:3] + pitch.apply(self.offsets * scales)

    def step(self, parameters: Array, distances: Array, normals: Array) -> Array:
        """Half a reweighted Gauss-Newton step, given the skin's distances and normals. Gaps are at the hat's scale."""
        scale = self.scale * np.exp(parameters[_SCALE])
        arms = self.points(parameters) - self.top - parameters[:3]
        by_scale = dot(normals, arms) - distances
        by_oval = (normals * arms) @ [1, 0, -1]
        jacobian = np.column_stack([normals, by_scale, by_oval, np.cross(arms, normals)[:, 0]]) / scale
        errors = distances / scale - self.gaps
        depths = (self.gaps.clip(max=Hats.MARGIN) - distances / scale).clip(0)
        error_weights = self.areas * (self.gaps < OnSkin.TIGHT) / (1 + np.abs(errors) / Hats.OUTLIER)
        depth_weights = self.areas * Hats.PENETRATION_WEIGHT * (depths > 0) / (1 + depths / Hats.OUTLIER)
        hessian = jacobian.T @ (jacobian * (error_weights + depth_weights)[:, None]) + np.diag(Hats.REGULARISATION)
        hessian[_SCALE, _SCALE] += self.scale_fixed
        gradient = (error_weights * errors - depth_weights * depths) @ jacobian + parameters * Hats.REGULARISATION
        parameters = parameters - np.linalg.solve(hessian, gradient) / 2
        parameters[_OVAL] = parameters[_OVAL].clip(-Hats.MAX_OVAL, Hats.MAX_OVAL)
        return parameters


def _shares(layer: Layer) -> Array:
    """(C,) of the hat's map in each vertex's place: 1 on the skull, and in a hood's cowl by its weight on the head."""
    mounted = layer.pieces.mounts == _HEAD
    in_piece = np.isin(layer.pieces.labels, layer.pieces.labels[mounted])
    head_weights = (layer.weights @ role_to_part())[:, HEAD_PART]
    return np.where(mounted, 1, in_piece * np.interp(head_weights, [Hats.COWL_WEIGHT, Hood.ON_SKULL], [0, 1]))


def _hats(problem: Problem, shares: Array, rotations: Array) -> list[_Hat]:
    """Of the vertices that have a share. Only those on the skull count in the fit."""
    on_head = shares > 0
    level = problem.rest.coarse
    rows = len(rotations)
    points = to_host(level.positions.expand(rows, -1, -1))[:, on_head]
    gaps = to_host(level.signed_distances.expand(rows, -1))[:, on_head] + to_host(problem.ease)
    source_tops, source_radii = _skulls(problem.source_bodies, np.broadcast_to(np.eye(3), rotations.shape))
    tops, radii = _skulls(problem.bodies, rotations)
    offsets = (points - source_tops[:, None]) @ rotations.mT
    areas = problem.layer.host.coarse.sheet.areas[on_head] * (shares[on_head] == 1)
    return [_Hat(offsets[k], gaps[k], areas / areas.sum(), tops[k], radii[k] / source_radii[k]) for k in range(rows)]


def _fitted(bodies: BodyBatch, hats: list[_Hat]) -> Array:
    """(B, K, 3). The systems are 6×6, so the host solves them row by row."""
    parameters = [np.zeros(len(Hats.REGULARISATION)) for _ in hats]
    for _ in range(Hats.ITERATIONS):
        points = to_device(list(map(_Hat.points, hats, parameters)), bodies.device)
        distances, normals = map(to_host, bodies.nearest(points)[:2])
        parameters = list(map(_Hat.step, hats, parameters, distances, normals))
    return np.array(list(map(_Hat.points, hats, parameters)))


def _pierced(problem: Problem, points: Tensor, mask: Tensor) -> Tensor:
    """(B,) true where the hat crosses the body even after a small lift."""
    distances, normals, _ = problem.bodies.nearest(points)
    lifted = points + normals * (Hats.LIFT - distances).clamp(0, 2 * Hats.LIFT)[..., None]
    faces = problem.layer.coarse.faces
    tree = FaceTree(lifted, faces, mask[:, faces].all(2).expand(len(points), -1))
    return torch.bincount(tree.body_crossings(problem.bodies).rows, minlength=len(points)) > 0


def _head_rotations(problem: Problem) -> Array:
    """(B, 3, 3). A neck's slope at rest is the rigger's choice, so only a pose turns a hat from the trunk's axes."""
    pairs = zip(problem.source_bodies.hosts, problem.bodies.hosts, strict=True)
    posed = np.array([any(body.skeleton.rest_size for body in pair) for pair in pairs])
    return np.where(posed[:, None, None], nearest_rotation(to_host(problem.bone_map.rotations[:, _HEAD])), np.eye(3))


def _skulls(bodies: BodyBatch, rotations: Array) -> tuple[Array, Array]:
    """(B, 3) the top of each skull and (B,) its radius: medians of rays from its centre, which ignore ears."""
    angles = np.linspace(0, np.pi, Hats.SKULL_RAYS, endpoint=False)
    level = np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    rays = np.vstack([level, -level, unit(level * 0.3 + [0, 1, 0]), unit(level * -0.3 + [0, 1, 0])]) @ rotations.mT
    centres = np.array([body.head_centre for body in bodies.hosts])
    up = rotations[..., 1]
    for _ in range(Hats.SKULL_ITERATIONS):
        hits = bodies.cast(to_device(centres[:, None] + 0 * rays, bodies.device), to_device(rays, bodies.device))
        around, above = np.split(to_host(hits.distances), 2, 1)
        radii = np.median(around, 1).clip(0.02)
        tops = centres + up * np.median(above, 1)[:, None]
        shifts = 2 * (rays[:, : around.shape[1]] * around.clip(0, 1.3 * radii[:, None])[..., None]).mean(1)
        centres = tops + shifts - up * radii[:, None]
    return tops, radii
