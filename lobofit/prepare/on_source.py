"""A layer as it was given, on the body that it was made for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.garment import Sunk
from lobofit.errors import InputError, reading
from lobofit.mesh.repair import WorkingCopy, working_copy
from lobofit.model.garment import Garment, alteration_faults
from lobofit.model.scene import Mesh
from lobofit.prepare.body import Body
from lobofit.prepare.sunk import find_sunk


@dataclass(frozen=True, eq=False)
class LayerOnSource:
    """Finding seams, replacing hidden skin and welding all need its sunk faces, which are found once."""

    garment: Garment
    body: Body

    def __post_init__(self) -> None:
        garment = self.garment
        with reading(garment.name):
            Mesh.of(garment.vertices, garment.faces).checked()
            if faults := list(alteration_faults(garment.ease, garment.length)):
                raise InputError("; ".join(faults))

    @cached_property
    def points(self) -> Array:
        """(N, 3) the user's vertices, in standard space."""
        return self.body.standard(self.garment.vertices)

    @cached_property
    def copy(self) -> WorkingCopy:
        """With its sunk faces."""
        with reading(self.garment.name):
            return working_copy(self.points, self.garment.faces)

    @cached_property
    def sunk(self) -> Array:
        """(G,) a mask of that copy's faces."""
        return find_sunk(self.copy.vertices, self.copy.faces, self.body)

    @cached_property
    def flanges(self) -> Array:
        """(G,) the sunk faces that only reach to the skin: the ring of a lid that lies between a hem and the body."""
        corners = self.copy.vertices[self.copy.faces[self.sunk]]
        points = np.hstack([corners, (corners + np.roll(corners, 1, 1)) / 2, corners.mean(1, keepdims=True)])
        flanges = self.sunk.copy()
        if flanges.any():
            gaps = self.body.solid.signed_distances(points.reshape(-1, 3))[0].reshape(points.shape[:2])
            flanges[self.sunk] = gaps.min(1) > -Sunk.FLANGE_DEPTH
        return flanges

    def left_out(self, in_outfit: bool) -> Array:
        """(G,) the faces that are not solved. In an outfit a flange is cloth, since it must clear other garments."""
        return self.sunk & ~self.flanges if in_outfit else self.sunk

    def on(self, body: Body) -> "LayerOnSource":
        """On the same source with more or less skin."""
        return self if body is self.body else LayerOnSource(self.garment, body)
