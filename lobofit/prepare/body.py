"""An avatar prepared for refits, in standard space: a human's size, hips at the origin, Y along the trunk."""

import hashlib
import threading
from functools import cached_property

import numpy as np
from cachetools import LRUCache, cached
from scipy import sparse

from lobofit.backend.arrays import Array, blend, per_topology
from lobofit.collision.pinches import PinchedSkin, find_pinches
from lobofit.collision.solid import Solid
from lobofit.constants.body import BodyParts
from lobofit.constants.cloth import Pinch
from lobofit.constants.garment import BodySamples
from lobofit.mesh.topology import concatenate_meshes, face_normals, sample_faces, sample_surface
from lobofit.model.avatar import Avatar
from lobofit.model.roles import ARMS, LEGS, ROLES, SIDES
from lobofit.rig.bones import HEAD_PART, role_to_part
from lobofit.rig.envelope import envelope
from lobofit.rig.fingers import Hand, find_hand
from lobofit.rig.leaks import without_leaks
from lobofit.rig.limb_ends import limb_ends


class Body:
    """Each property is computed when first asked for, and then serves any number of garments."""

    def __init__(self, avatar: Avatar, rest: "Body | None" = None, rough: bool = False) -> None:
        """`rest` is the same body before it was posed.

        A `rough` pose takes the rest pose's exposed faces on trust. That is quick, and good enough for the distances
        of a cached frame's cloth from its source.
        """
        self.avatar = avatar
        self.rest = rest
        self.rough = rough
        self.colliders = avatar.colliders if rest else ()  # they are shells of its solid, which no bone moves
        self.unmended = avatar.unmended or bool(self.colliders)  # no pose is mended for them
        self.standard = avatar.skeleton.standard()
        self.size = avatar.skeleton.size
        self.skeleton = avatar.skeleton.moved(self.standard)

    @cached_property
    def solid(self) -> Solid:
        like = self.rest.solid if self.rest and self.rough else None
        vertices, faces = concatenate_meshes([(self.avatar.vertices, self.avatar.faces), *self.colliders])
        return Solid(self.standard(vertices), faces, like)

    @cached_property
    def exact(self) -> "Body":
        """Of a `rough` body: the same pose, with its own exposed faces."""
        return Body(self.avatar, self.rest)

    @cached_property
    def _skin_weights(self) -> tuple[Array, Array]:
        if self.rest and self.colliders:
            padding = (0, len(self.solid.vertices) - len(self.avatar.vertices)), (0, 0)
            return np.pad(self.rest.weights, padding), np.pad(self.rest.parts, padding)
        if self.rest:
            return self.rest._skin_weights
        matrix = self.avatar.weights
        roles = self.avatar.skeleton.owners()
        if "Head" not in self.avatar.skeleton.roles:  # one joint serves the neck and the head, and hats need the head
            roles[roles == ROLES.index("Neck")] = ROLES.index("Head")
        return _weights_by_role(matrix.data, matrix.indices, matrix.indptr, roles, self.avatar.faces)

    @property
    def weights(self) -> Array:
        """(V, R) skin weights, summed over the joints of each role."""
        return self._skin_weights[0]

    @property
    def parts(self) -> Array:
        """(V, 6) skin weights, summed over the trunk, each limb and the head."""
        return self._skin_weights[1]

    @cached_property
    def face_roles(self) -> Array:
        """(F,) the index in ROLES of the bone that moves each face most. A collider's is past the last."""
        if self.rest:
            padding = 0, len(self.solid.faces) - len(self.avatar.faces)
            return np.pad(self.rest.face_roles, padding, constant_values=len(ROLES))
        return self.weights[self.solid.faces].sum(1).argmax(1)

    @cached_property
    def pinches(self) -> PinchedSkin:
        """Where an `unmended` pose leaves cloth no room."""
        if not (self.rest and self.unmended):
            return PinchedSkin()
        face_parts = role_to_part().argmax(1)[self.rest.face_roles]
        return find_pinches(self.solid, self.rest.solid, *self.rest._skin_points, face_parts)

    @cached_property
    def _skin_points(self) -> tuple[Array, Array]:
        """The (N,) faces and (N, 3) barycentrics of points that are spread evenly over the exposed skin."""
        exposed = self.solid.outside.faces
        corners = self.solid.faces[exposed]
        barycentrics = sample_surface(self.solid.vertices, corners, Pinch.SAMPLES)[1]
        return exposed[sample_faces(self.solid.vertices, corners, Pinch.SAMPLES)], barycentrics

    @cached_property
    def limb_ends(self) -> Array:
        """(4, 2) metres past the wrist or ankle at which each hand and foot begins and ends."""
        if self.rest:
            return self.rest.limb_ends
        return limb_ends(self.solid.vertices, self.solid.faces, self.weights, self.skeleton)

    @cached_property
    def hands(self) -> list[Hand | None]:
        """The left and right hands' finger bones, where the rig has them."""
        return [find_hand(self.avatar, self.standard, side) for side in SIDES]

    @cached_property
    def head_centre(self) -> Array:
        """(3,) the median of the head's skin."""
        vertices = self.solid.vertices
        faces = self.solid.faces[self.parts[self.solid.faces, HEAD_PART].mean(1) > BodyParts.MAJORITY]
        if not len(faces):
            return BodySamples.HEAD_HEIGHT * self.skeleton.at("Neck")
        return np.median(blend(vertices, *sample_surface(vertices, faces, BodySamples.COUNT)), 0)

    @cached_property
    def envelope(self) -> Array:
        return envelope(self.solid.vertices, self.solid.faces, self.parts)

    @cached_property
    def extremity_rays(self) -> Array:
        """(2, S, 2, 3) for the hands and for the feet: evenly spread origins, and short rays along the normals."""
        vertices = self.solid.vertices
        rays = np.zeros((2, BodySamples.COUNT, 2, 3))
        for k, limbs in enumerate((ARMS, LEGS)):
            weights = self.weights[:, [ROLES.index(role) for limb in limbs for role in limb[-2:]]].sum(1)
            faces = self.solid.faces[weights[self.solid.faces].mean(1) > BodyParts.MAJORITY]
            if len(faces):
                faces = faces[sample_faces(vertices, faces, BodySamples.COUNT)]
                directions = face_normals(vertices, faces) * BodySamples.COVER_REACH * np.ptp(vertices[:, 1])
                rays[k] = np.stack([vertices[faces].mean(1), directions], 1)
        return rays

    def precompute(self) -> None:
        """Compute now what every solve will need, so that it is not left to a GPU's worker."""
        self.solid.outside, self.parts, self.extremity_rays, self.envelope, self.pinches  # noqa: B018


@per_topology
def _weights_by_role(values: Array, joints: Array, starts: Array, roles: Array, faces: Array) -> tuple[Array, Array]:
    """(V, R) and (V, 6) weights, from the CSR arrays of the joints' weights and the (J,) role of each joint."""
    weights = sparse.csr_array((values, roles[joints], starts), shape=(len(starts) - 1, len(ROLES))).toarray()
    weights = without_leaks(weights, faces)
    return weights, weights @ role_to_part()


def _identity_and_content(avatar: Avatar) -> tuple[Avatar, bytes]:
    weights = avatar.weights
    skeleton = avatar.skeleton
    arrays = avatar.vertices, avatar.faces, weights.data, weights.indices, skeleton.transforms, skeleton.parents
    digest = hashlib.sha256(repr(skeleton.roles).encode())
    for array in arrays:
        digest.update(array.tobytes())
    return avatar, digest.digest()


@cached(LRUCache(BodySamples.CACHED_BODIES), _identity_and_content, threading.Lock())
def body_of(avatar: Avatar) -> Body:
    """The avatar's `Body`. It is kept, so that a script's calls prepare an avatar once, until its arrays change."""
    return Body(avatar)
