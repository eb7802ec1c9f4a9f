"""Cloth goes over armour that stands off the skin.

The air under a plate is outside the body, so nothing else pushes cloth out of it. Cloth that starts under some plates
and over others then stays threaded between them. A shirt may also lie well under a target's cape or quiver, so this
applies only to one retry.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.tensors import dot, row_means, unit
from lobofit.batch.problem import Problem
from lobofit.batch.skin import Skin
from lobofit.constants import tuned
from lobofit.constants.fit import Initial, SkinContact
from lobofit.energy.contact import Planes
from lobofit.energy.objective import Cost
from lobofit.fit.coarse import barrier
from lobofit.fit.lobomap import Transferred
from lobofit.fit.prior import Prior, Stage


class Armour(Prior):
    ATTEMPT = tuned(2, "1", "The retry in which cloth is lifted. The one before it only has firmer contact.")
    GAP = tuned(0.06, "m", "Widest gap under a plate that cloth is lifted across")
    SURFACES = tuned(6, "1", "Most that a ray passes through")
    LIFTS = tuned(3, "1", "Smoothed lifts of the first guess")
    MIN_COVERED = tuned(0.01, "1", "Share of the first guess under plates, below which a body has no armour")

    _origins: Tensor  # (B, C, 3) each vertex's point on its bones
    _armoured: Tensor  # (B, C) true for the cloth to lift, on the bodies that have armour

    @staticmethod
    def applies(problem: Problem) -> bool:
        return problem.attempt == Armour.ATTEMPT and any(solid.shell_labels.any() for solid in problem.bodies.solids)

    def place(self, transferred: Transferred) -> Transferred:
        self._origins = transferred.origins
        depths = self._depths(transferred.points, ~transferred.placed)
        self._armoured = (row_means((depths > 0).double()) > self.MIN_COVERED)[:, None] & ~transferred.placed
        return transferred

    def project(self, x: Tensor, after: Stage) -> Tensor:
        if after is not Stage.INITIAL:
            return x
        for _ in range(self.LIFTS):
            depths = self._depths(x, self._armoured)
            covered = depths > 0
            votes = covered.double().clamp(min=Initial.OUTSIDE_VOTE)
            smooth = self.problem.layer.coarse.diffusion(Initial.FLOW_RADIUS, votes, covered.any(1, keepdim=True))
            x = x + smooth(unit(x - self._origins) * depths[..., None])
        return x

    def costs(self, x: Tensor, skin: Skin, stiffness: float) -> list[Cost]:
        depths = self._depths(x, self._armoured)
        directions = unit(x - self._origins)
        return [
            barrier(self.problem, Planes(directions, dot(x, directions) + depths, (depths > 0).double()), stiffness)
        ]

    @cached_property
    def _shells(self) -> Tensor:
        """The shell of each of the bodies' faces."""
        return self.problem.layer.tensor(np.concatenate([solid.shell_labels for solid in self.problem.bodies.solids]))

    def _depths(self, x: Tensor, mask: Tensor) -> Tensor:
        """(B, C) how far the vertices of a mask must go from their bones to clear all plates of their own limb; or 0.

        A plate is any shell but the one through which the ray from the bone first leaves.
        """
        bodies = self.problem.bodies
        directions = unit(x - self._origins)
        skin_shells = self._shells[bodies.cast(self._origins, directions, mask).faces]
        depths = torch.zeros_like(x[..., 0])
        travelled = torch.zeros_like(depths)
        for _ in range(self.SURFACES):
            faces, distances = bodies.cast(x + travelled[..., None] * directions, directions, mask, self.GAP)
            mask = (faces >= 0) & bodies.wears(faces, self.problem.rest.parts)
            travelled = travelled + distances + SkinContact.RAY_OFFSET
            on_plate = mask & (self._shells[faces] != skin_shells)
            depths = torch.where(on_plate, travelled + self.problem.settings.margin, depths)
        return depths
