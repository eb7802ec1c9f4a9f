"""Coarse cloth on bodies that move along paths: at each waypoint, pose the bodies, collide, and step."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import apply, to_device, to_host
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.batch.mesh import one_rings_of
from lobofit.cloth.collide_body import BodyCollider, BodyContacts
from lobofit.cloth.collide_self import SelfCollider
from lobofit.cloth.pinching import Pinches
from lobofit.cloth.skinning import SkinnedPoints
from lobofit.cloth.step import ClothSolver, Control
from lobofit.constants.cloth import Contact
from lobofit.energy.shape import edge_shapes
from lobofit.mesh.topology import concatenate_meshes
from lobofit.model.roles import ROLES
from lobofit.prepare.body import Body
from lobofit.prepare.cloth_model import ClothModel
from lobofit.prepare.colliders import parked_colliders
from lobofit.prepare.path import Path
from lobofit.prepare.pieces import UNMOUNTED


class ClothScene:
    """Each row is in the standard space of its posed body."""

    def __init__(
        self, rest_state: ClothOnBody, bodies: Sequence[Body], paths: Sequence[Path], dt: float, pin_scale: float = 1.0
    ) -> None:
        """The cloth starts as the rest fit, at the first waypoint of each body's path into its pose.

        `pin_scale` is a factor on the stiffness of the soft pins.
        """
        self.device = device = rest_state.device
        model = rest_state.garment.cloth_model
        model = model._replace(soft_pins=pin_scale * model.soft_pins)
        rest = torch.cat([layer.coarse.positions for layer in rest_state.layers], 1)
        gaps = torch.cat([layer.coarse.signed_distances for layer in rest_state.layers], 1)
        first = to_device([path.moves[0] for path in paths], device)

        self.bodies = bodies
        parked = [parked_colliders(body) for body in bodies]
        rows = [
            (body.rest.solid.vertices, body.solid.vertices, own)
            for body, own in zip(bodies, parked, strict=True)
            if body.rest
        ]
        rest_vertices = [np.vstack([at_rest, own]) for at_rest, _, own in rows]
        self._body_points = SkinnedPoints.of(rest_vertices, [body.weights for body in bodies], device)
        _, faces = concatenate_meshes((body.solid.vertices, body.solid.faces) for body in bodies)
        roles = to_device(1 << np.concatenate([body.face_roles for body in bodies]), device).int()
        # Colliders have no weights, so their correctives are their positions.
        self._correctives = to_device(
            np.vstack([part for at_rest, _, own in rows for part in (0 * at_rest, own)]), device
        )
        skin = self._body_points.posed(first) + self._correctives
        self.aim([np.vstack([posed[: len(at_rest)], own]) for at_rest, posed, own in rows], paths)
        face_starts = np.cumsum([0, *(len(body.solid.faces) for body in bodies)])
        margins = _margins(model, rest, gaps)
        self._body_collider = BodyCollider(skin, to_device(faces, device), face_starts, margins, roles)
        self._body_contacts: BodyContacts | None = None
        self._pinches = Pinches(rest_state, bodies, rest) if any(body.unmended for body in bodies) else None

        hips = first[:, 0, None]
        start = apply(hips[..., :3, :3], rest) + hips[..., :3, 3]
        up = to_device([body.standard.rotation[:, 1] for body in bodies], device)
        self.solver = ClothSolver(model, rest, start, up, dt)
        self._self_collider = SelfCollider(one_rings_of(model.faces, rest.shape[1], device), rest, start)

        weights = to_host(torch.cat([layer.weights for layer in rest_state.layers], 1)).copy()
        mounted = model.mounts != UNMOUNTED
        weights[:, mounted] = np.eye(len(ROLES))[model.mounts[mounted]]
        pins = to_host(self.solver.pins)
        seats = to_host(_without_ease(rest_state, rest))
        self._pins = SkinnedPoints.of(list(seats[:, pins]), list(weights[:, pins]), device)
        self._pin_skin = _vertices_under(rest_state.bodies, rest[:, self.solver.pins], bodies)
        self._pin_follows = to_device(~mounted[pins, None], device)  # the correctives of that skin

    def aim(self, vertices: Sequence[Array], paths: Sequence[Path]) -> None:
        """Let each body have exactly these (V, 3) vertices at the end of its next path.

        Correctives are what skinning by the roles does not give, such as bent fingers, morphs or a cache's muscles.
        """
        last = to_device([path.moves[-1] for path in paths], self.device)
        self._earlier_correctives = self._correctives
        self._correctives = to_device(np.vstack(vertices), self.device) - self._body_points.posed(last)

    def advance(self, paths: Sequence[Path], waypoint: int, substeps: Array, drag: float, friction: Array) -> None:
        """Move on to a waypoint. A body whose path is shorter stays at its end.

        Each row has its own number of substeps, and factor on friction.
        """
        ends = np.array([len(path.moves) - 1 for path in paths])
        reached = ends.clip(0, waypoint)
        transforms = to_device([path.moves[k] for path, k in zip(paths, reached, strict=True)], self.device)
        floors = np.array([path.floors[k] for path, k in zip(paths, reached, strict=True)])
        shares = to_device(reached / ends, self.device)[self._body_points.rows, None]
        correctives = self._earlier_correctives * (1 - shares) + self._correctives * shares
        skin = self._body_points.posed(transforms) + correctives
        pin_targets = self._pins.posed(transforms).view(len(paths), len(self.solver.pins), 3)
        pin_targets = pin_targets + correctives[self._pin_skin] * self._pin_follows

        x = self.solver.positions
        row_substeps = to_device(substeps, self.device)
        ignored = self._pinches.ignored if self._pinches else None
        self._body_contacts = self._body_collider.collide(x, skin, row_substeps, self._body_contacts, ignored)
        self_contacts = self._self_collider.collide(x, row_substeps > 0)
        if self._pinches:
            self._pinches.give_way(x, row_substeps, self._body_collider, self._body_contacts, self_contacts)
        self.solver.step(Control(substeps, drag, friction, floors, pin_targets), self._body_contacts, self_contacts)
        self._body_collider.move_to(skin, np.flatnonzero(waypoint <= ends))


def _vertices_under(at_rest: BodyBatch, points: Tensor, bodies: Sequence[Body]) -> Tensor:
    """(B, N) a vertex of the closest skin to each of some points, among the posed `bodies`' concatenated vertices."""
    faces = to_host(at_rest.nearest(points).faces - at_rest.face_spans[at_rest.index, :1])
    starts = np.cumsum([0, *(len(body.solid.vertices) for body in bodies)])
    rows = zip(bodies, faces, starts, strict=False)
    return to_device([body.solid.faces[own, 0] + start for body, own, start in rows], points.device)


def _without_ease(rest_state: ClothOnBody, rest: Tensor) -> Tensor:
    """(B, C, 3) where pins hold the cloth. `ease` lifts it off the shoulders or waist, which must still bear it."""
    layers = rest_state.garment.layers
    if not any(layer.ease > 0 for layer in layers):
        return rest
    eased = np.concatenate([(layer.ease > 0) & ~layer.pieces.stiff for layer in layers])
    source_gaps = np.concatenate([layer.coarse.signed_distances.clip(0) for layer in layers])
    gaps, normals, _ = rest_state.bodies.nearest(rest)
    lifts = (gaps - to_device(source_gaps, rest.device)).clamp(min=0) * to_device(eased, rest.device)
    return rest - lifts[..., None] * normals


def _margins(model: ClothModel, rest: Tensor, gaps: Tensor) -> Tensor:
    """(B, C) each vertex's gap at rest, up to the share of its longest edge that keeps its faces off the skin too."""
    edges = to_device(model.edges, rest.device)
    lengths = edge_shapes(rest, edges[None]).rest
    longest = torch.zeros_like(gaps)
    for ends in edges.long().T:
        longest.scatter_reduce_(1, ends.expand_as(lengths), lengths, "amax")
    return gaps.clamp(min=Contact.MIN_MARGIN).minimum((Contact.MARGIN_SHARE * longest).clamp(*Contact.MARGIN_CAPS))
