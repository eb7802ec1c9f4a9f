"""An avatar made ready for refits, in the solvers' space."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, blend, per_topology
from lobofit.collision.solid import Solid
from lobofit.mesh.topology import evenly_by_area, face_normals, scattered_points
from lobofit.model.avatar import Avatar
from lobofit.model.roles import ARMS, LEGS, ROLES, SIDES
from lobofit.rig.bones import parts
from lobofit.rig.envelope import envelope
from lobofit.rig.fingers import Hand, find_hand
from lobofit.rig.leaks import without_leaks
from lobofit.rig.limb_ends import limb_ends

_ABOVE_NECK = 1.3  # trunks from the hips to the middle of a head that has no weights
_SAMPLES, _COVER = 1024, 0.05  # of the hands or feet; and the share of a body's height within which cloth covers them


class Body:
    """Each part is built when first asked for, and then serves any number of garments."""

    def __init__(self, avatar: Avatar, rest: "Body | None" = None, rough: bool = False) -> None:
        """`rest` is the same body before it was posed. A `rough` one is only to measure distances from."""
        self.avatar, self.rest, self._rough = avatar, rest, rough
        self.standard, self.size = avatar.skeleton.standard(), avatar.skeleton.size
        self.skeleton = avatar.skeleton.moved(self.standard)

    @cached_property
    def solid(self) -> Solid:
        return Solid(
            self.standard(self.avatar.vertices),
            self.avatar.faces,
            self.rest.solid if self.rest and self._rough else None,
        )

    @cached_property
    def _skin(self) -> tuple[Array, Array]:
        weights = self.avatar.weights
        return (
            self.rest._skin
            if self.rest
            else _by_role(
                weights.data, weights.indices, weights.indptr, self.avatar.skeleton.owners(), self.avatar.faces
            )
        )

    @property
    def weights(self) -> Array:
        """(V, len(ROLES))."""
        return self._skin[0]

    @property
    def parts(self) -> Array:
        """(V, 6) how much each vertex belongs to the trunk, each limb and the head."""
        return self._skin[1]

    @cached_property
    def limb_ends(self) -> Array:
        """(4, 2) where each hand and foot begins and ends."""
        if self.rest:
            return self.rest.limb_ends
        return limb_ends(self.solid.vertices, self.solid.faces, self.weights, self.skeleton)

    @cached_property
    def hands(self) -> list[Hand | None]:
        return [find_hand(self.avatar, self.standard, side) for side in SIDES]

    @cached_property
    def head_middle(self) -> Array:
        vertices, faces = self.solid.vertices, self.solid.faces
        if not len(own := faces[self.parts[faces, 5].mean(1) > 0.5]):
            return _ABOVE_NECK * self.skeleton.at("Neck")
        return np.median(blend(vertices, *scattered_points(vertices, own, _SAMPLES)), 0)

    @cached_property
    def envelope(self) -> Array:
        return envelope(self.solid.vertices, self.solid.faces, self.parts)

    @cached_property
    def extremities(self) -> Array:
        """(2, S, 2, 3) points spread evenly over the hands and over the feet, each with a ray along its normal."""
        vertices, faces, found = self.solid.vertices, self.solid.faces, np.zeros((2, _SAMPLES, 2, 3))
        for k, limbs in enumerate((ARMS, LEGS)):
            weights = self.weights[:, [ROLES.index(role) for limb in limbs for role in limb[-2:]]].sum(1)
            if len(own := faces[weights[faces].mean(1) > 0.5]):
                own = own[evenly_by_area(vertices, own, _SAMPLES)]
                rays = face_normals(vertices, own) * _COVER * np.ptp(vertices[:, 1])
                found[k] = np.stack([vertices[own].mean(1), rays], 1)
        return found


@per_topology
def _by_role(values: Array, joints: Array, starts: Array, owners: Array, faces: Array) -> tuple[Array, Array]:
    weights = sparse.csr_array((values, owners[joints], starts), shape=(len(starts) - 1, len(ROLES))).toarray()
    weights = without_leaks(weights, faces)
    return weights, weights @ parts()


@lru_cache(maxsize=8)
def body_of(avatar: Avatar) -> Body:
    return Body(avatar)
