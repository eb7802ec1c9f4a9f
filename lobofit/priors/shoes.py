"""Shoes keep their shape: each is placed by one smooth, nearly affine map that makes room for the target's foot.

The map takes the source's foot's bounding box to the target's, and adds a polynomial displacement that is fitted to the
shoe's gaps to the skin. It keeps everything under the foot flat, and as thick as it was.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array, blend
from lobofit.backend.tensors import to_device, to_host
from lobofit.batch.problem import Problem
from lobofit.batch.skin import Skin
from lobofit.constants import tuned
from lobofit.constants.fit import Fine
from lobofit.constants.garment import OnSkin
from lobofit.energy.contact import springs
from lobofit.energy.objective import Cost
from lobofit.energy.shape import least_squares
from lobofit.fit.fine import relax
from lobofit.fit.lobomap import Transferred
from lobofit.fit.prior import Prior, Stage
from lobofit.mesh.topology import sample_surface
from lobofit.prepare.feet import Foot, measure_foot
from lobofit.rig.bones import LEG_PARTS, role_to_part

# The displacement's terms: the axis that each moves along, and its powers of a point's place across, above and along
# the foot. Along Y, all but the first have a power of the height, which is 0 in the sole.
_AXES, *_POWERS = np.array(
    [(0, across, 0, along) for across in (0, 1) for along in (0, 1, 2)]
    + [(0, across, 1, along) for across in (0, 1) for along in (0, 1)]
    + [(1, 0, 0, 0), (1, 0, 1, 0), (1, 0, 1, 1), (1, 0, 1, 2), (1, 1, 1, 0)]
    + [(2, 0, 0, 0), (2, 0, 0, 1), (2, 0, 0, 2), (2, 0, 1, 0), (2, 0, 1, 1), (2, 1, 0, 0)]
).T


class Shoes(Prior):
    SAMPLES = tuned(1000, "points", "Sampled on each shoe")
    ITERATIONS = tuned(14, "1", "Gauss-Newton steps")
    MARGIN = tuned(0.003, "m", "Least gap to the skin")
    SUNK = tuned(0.016, "m", "Depth in the source's foot past which a point has no room made for it")
    PENETRATION_WEIGHT = tuned(100, "1", "Cost of being nearer than the margin, over the cost of being loose")
    OUTLIER = tuned(0.005, "m", "Error past which a point counts less")
    REGULARISATION = tuned((0.01, 0.01, 0.03, 0.1), "1", "Cost of a term's squared size, by its degree")
    OUTLINE_WEIGHT = tuned(0.3, "1", "Added to that for the terms that change the sole's outline")
    ANKLE_WEIGHT = tuned(0.1, "1", "Cost of the squared distance by which the map misses the target's ankle")
    SHAFT = tuned((-0.02, 0.04), "m", "Heights above the ankle between which a boot becomes ordinary cloth")
    STIFFNESS = tuned(3e7, "1/m⁴", "Spring that holds the coarse mesh to the map, so that a shaft meets its shoe")

    _positions: Tensor | None = None  # (B, V, 3) by the maps. A drape places nothing, and so has none.
    _shares: Tensor  # (B, V) of those positions in the result

    @staticmethod
    def applies(problem: Problem) -> bool:
        host = problem.layer.host
        return bool(host.pieces.shod.any() and host.enclosed[2:].any())

    def place(self, transferred: Transferred) -> Transferred:
        """Shoes that the first attempt left tangled are fitted as cloth in the second."""
        problem = self.problem
        layer = problem.layer
        left, right = (self._mapped(side) for side in (0, 1))
        self._positions = layer.tensor(left[0] + right[0])
        self._shares = layer.tensor(left[1] + right[1])
        if problem.tangled is not None and problem.attempt == 1:
            self._shares = self._shares * ~(problem.tangled & (self._shares > 0)).any(1, keepdim=True)
        shares = self._shares[:, layer.samples]
        points = _mixed(transferred.points, self._positions[:, layer.samples], shares)
        placed = transferred._replace(points=points).placing(shares == 1, points)
        return placed._replace(conforming=transferred.conforming | (shares == 1))

    def costs(self, x: Tensor, skin: Skin, stiffness: float) -> list[Cost]:
        assert self._positions is not None
        samples = self.problem.layer.samples
        weights = self.STIFFNESS * self.problem.rest.coarse.mesh.areas * (self._shares[:, samples] == 1)
        return [springs(self._positions[:, samples], weights)]

    def project(self, x: Tensor, after: Stage) -> Tensor:
        if after is not Stage.FINE or self._positions is None:
            return x
        return self._off_the_skin(_mixed(x, self._positions, self._shares))

    def _off_the_skin(self, x: Tensor) -> Tensor:
        """A smooth map leaves a toe or a bone grazing the shoe, which is eased off it here."""
        mesh = self.problem.rest.fine.mesh
        settings = self.problem.settings
        costs = [
            least_squares(mesh.laplacian, mesh.laplacian @ x, settings.bending / mesh.areas),
            least_squares(mesh.ties, mesh.ties @ x, settings.ties * mesh.seamed_tie_weights),
            springs(x, Fine.ANCHOR * mesh.areas),
        ]
        relaxed, _ = relax(self.problem, x, lambda _: costs, Fine.ANCHOR, settings.fine_rounds)
        return torch.where(self._shares[..., None] > 0, relaxed, x)

    def _mapped(self, side: int) -> tuple[Array, Array]:
        """One shoe's (B, V, 3) positions and their (B, V) shares. Both are 0 for all other vertices."""
        problem = self.problem
        host = problem.layer.host
        rest = to_host(problem.rest.fine.positions.expand(len(problem.bodies), -1, -1))
        positions = np.zeros(rest.shape)
        shares = np.zeros(rest.shape[:2])
        on_side = (host.weights @ role_to_part())[:, LEG_PARTS].argmax(1) == side
        faces = host.fine.sheet.faces
        faces = faces[(host.pieces.shod & on_side)[host.proxy.clusters][faces].any(1)]
        if not len(faces) or not host.enclosed[2 + side]:
            return positions, shares

        source_feet = {body: measure_foot(body, side) for body in set(problem.source_bodies.hosts)}
        maps = {}
        for row, (source, target) in enumerate(zip(problem.source_bodies.hosts, problem.bodies.hosts, strict=True)):
            if (source_foot := source_feet[source]) and (target_foot := measure_foot(target, side)):
                maps[row] = _ShoeMap(source_foot, target_foot, np.zeros(len(_AXES)))
        corners, barycentrics = sample_surface(host.fine.sheet.vertices, faces, self.SAMPLES)
        samples = np.array([blend(vertices, corners, barycentrics) for vertices in rest])
        in_shoe = (host.pieces.footwear & on_side)[host.proxy.clusters]
        for row, shoe_map in self._fitted(maps, samples).items():
            positions[row, in_shoe] = shoe_map(rest[row, in_shoe])
            shares[row, in_shoe] = shoe_map.shares(rest[row, in_shoe])
        return positions, shares

    def _fitted(self, maps: dict[int, "_ShoeMap"], samples: Array) -> dict[int, "_ShoeMap"]:
        """Some rows' maps, fitted to (B, K, 3) points of the shoe. The systems are small, so the host solves them."""
        problem = self.problem
        device = problem.layer.device
        gaps = to_host(problem.source_bodies.nearest(to_device(samples, device)).signed_distances)
        ease = to_host(problem.ease)[:, 0]
        points = samples.copy()
        for _ in range(self.ITERATIONS):
            for row, shoe_map in maps.items():
                points[row] = shoe_map(samples[row])
            distances, normals = map(to_host, problem.bodies.nearest(to_device(points, device))[:2])
            maps = {k: maps[k].step(samples[k], gaps[k], ease[k], distances[k], normals[k]) for k in maps}
        return maps


class _ShoeMap(NamedTuple):
    """A map of space, from round the source's foot to round the target's. Both are in standard space."""

    source: Foot
    target: Foot
    coefficients: Array  # (T,) metres, of the displacement's terms

    def __call__(self, points: Array) -> Array:
        return self.target.placement(self._local(self.source.placement.inverse()(points)))

    def shares(self, points: Array) -> Array:
        """(N,) 1 on the foot, fading to 0 up the shin."""
        return np.interp(self.source.placement.inverse()(points)[:, 1] - self.source.ankle[1], Shoes.SHAFT, [1, 0])

    def step(self, samples: Array, gaps: Array, ease: float, distances: Array, normals: Array) -> "_ShoeMap":
        """Half a reweighted Gauss-Newton step, given the source's gaps and the target's distances and normals."""
        terms = self._terms(self.source.placement.inverse()(samples))
        jacobian = terms * (normals @ self.target.placement.rotation)[:, _AXES]
        weights = self.shares(samples) * (gaps > -Shoes.SUNK) / len(samples)
        errors = distances - (gaps + ease).clip(Shoes.MARGIN)
        depths = (Shoes.MARGIN - distances).clip(0)
        error_weights = weights * (gaps < OnSkin.TIGHT) / (1 + np.abs(errors) / Shoes.OUTLIER)
        depth_weights = weights * Shoes.PENETRATION_WEIGHT * (depths > 0) / (1 + depths / Shoes.OUTLIER)
        regularisation = np.take(Shoes.REGULARISATION, sum(_POWERS))
        regularisation += Shoes.OUTLINE_WEIGHT * ((_AXES != 1) & (_POWERS[1] == 0))
        hessian = jacobian.T @ (jacobian * (error_weights + depth_weights)[:, None]) + np.diag(regularisation)
        gradient = (error_weights * errors - depth_weights * depths) @ jacobian + regularisation * self.coefficients

        ankle = self.source.ankle[None]
        ankle_jacobian = self._terms(ankle) * np.eye(3)[:, _AXES]
        hessian += Shoes.ANKLE_WEIGHT * ankle_jacobian.T @ ankle_jacobian
        gradient += Shoes.ANKLE_WEIGHT * (self._local(ankle)[0] - self.target.ankle) @ ankle_jacobian
        return self._replace(coefficients=self.coefficients - np.linalg.solve(hessian, gradient) / 2)

    def _local(self, points: Array) -> Array:
        """The map between the feet's own spaces. Heights scale as the ankle's there, and as the forefoot's in front."""
        source, target = self.source, self.target
        _, above, along = self._coordinates(points)
        scales = target.size / source.size
        height_scales = np.interp(along, [-0.5, 0.5], [target.ankle[1] / source.ankle[1], scales[1]])
        toe_bend = (target.toe_lift - source.toe_lift) * ((along - 0.3).clip(0) / 0.4) ** 2
        mapped = points * [scales[0], 1, scales[2]]
        mapped[:, 1] += (height_scales - 1) * above * source.ankle[1] + toe_bend
        return mapped + (self._terms(points) * self.coefficients) @ np.eye(3)[_AXES]

    def _coordinates(self, points: Array) -> Array:
        """(3, N) places across and along the source's foot, from -1 to 1, and above its sole, 1 at the ankle."""
        units = np.array([self.source.size[0] / 2, self.source.ankle[1], self.source.size[2] / 2])
        return (points / units).clip([-2, 0, -2], [2, 1.25, 2]).T

    def _terms(self, points: Array) -> Array:
        """(N, T) the monomials at points in the source's foot's space."""
        coordinates = self._coordinates(points)[..., None]
        powers = np.concatenate([np.ones_like(coordinates), coordinates, coordinates * coordinates], 2)
        return powers[0][:, _POWERS[0]] * powers[1][:, _POWERS[1]] * powers[2][:, _POWERS[2]]


def _mixed(x: Tensor, other: Tensor, shares: Tensor) -> Tensor:
    return torch.where(shares[..., None] > 0, x + shares[..., None] * (other - x), x)
