"""Coarse cloth on bodies that move along paths: at each waypoint, pose the bodies, collide, and step."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import apply, to_device, to_host
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.batch.mesh import one_rings_of
from lobofit.cloth.collide_body import BodyCollider, BodyContacts
from lobofit.cloth.collide_self import SelfCollider
from lobofit.cloth.skinning import SkinnedPoints
from lobofit.cloth.step import ClothSolver, Control
from lobofit.constants.cloth import Contact
from lobofit.energy.shape import edge_shapes
from lobofit.mesh.topology import concatenate_meshes
from lobofit.model.roles import ROLES
from lobofit.prepare.body import Body
from lobofit.prepare.cloth_model import ClothModel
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
        last = to_device([path.moves[-1] for path in paths], device)

        rest_vertices = [body.rest.solid.vertices for body in bodies if body.rest]
        self._body_points = SkinnedPoints.of(rest_vertices, [body.weights for body in bodies], device)
        posed_vertices, faces = concatenate_meshes((body.solid.vertices, body.solid.faces) for body in bodies)
        # What a pose has that skinning by the roles does not give, such as bent fingers.
        self._correctives = to_device(posed_vertices, device) - self._body_points.posed(last)
        face_starts = np.cumsum([0, *(len(body.solid.faces) for body in bodies)])
        margins = _margins(model, rest, gaps)
        self._body_collider = BodyCollider(
            self._body_points.posed(first), to_device(faces, device), face_starts, margins
        )
        self._body_contacts: BodyContacts | None = None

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

    def advance(
        self, paths: Sequence[Path], waypoint: int, substeps: Array, drag: float, friction: Array, correctives: Array
    ) -> None:
        """Move on to a waypoint. A body whose path is shorter stays at its end.

        Each row has its own number of substeps, factor on friction, and share of the pose's correctives.
        """
        ends = np.array([len(path.moves) - 1 for path in paths])
        reached = ends.clip(0, waypoint)
        transforms = to_device([path.moves[k] for path, k in zip(paths, reached, strict=True)], self.device)
        floors = np.array([path.floors[k] for path, k in zip(paths, reached, strict=True)])
        shares = to_device(correctives, self.device)[self._body_points.rows, None]
        skin = self._body_points.posed(transforms) + self._correctives * shares
        pin_targets = self._pins.posed(transforms).view(len(paths), len(self.solver.pins), 3)

        x = self.solver.positions
        row_substeps = to_device(substeps, self.device)
        self._body_contacts = self._body_collider.collide(x, skin, row_substeps, self._body_contacts)
        self_contacts = self._self_collider.collide(x, row_substeps > 0)
        self.solver.step(Control(substeps, drag, friction, floors, pin_targets), self._body_contacts, self_contacts)
        self._body_collider.move_to(skin, np.flatnonzero(waypoint <= ends))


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
