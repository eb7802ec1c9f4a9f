"""Buckling: a layer's own mesh, as an elastic sheet, finds its equilibrium near the coarse cloth.

The coarse cloth shrinks where real cloth would wrinkle. This gives it its area back (Bergou et al., TRACKS, 2007). It
minimises membrane, bending and gravitational energy, with contact, and weak springs to that smooth cloth.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import apply, at, blend, dot
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.batch.mesh import one_rings_of
from lobofit.batch.problem import Problem
from lobofit.batch.skin import Skin
from lobofit.cloth.collide_self import Reach, SelfCollider, SelfContacts
from lobofit.cloth.detail import prolonged
from lobofit.constants.cloth import Step, Wrinkles
from lobofit.energy.contact import Contacts, Planes, crossing_penalty, separation, springs
from lobofit.energy.elastic import flexure, membrane
from lobofit.energy.objective import Cost, objective
from lobofit.energy.shape import least_squares
from lobofit.optim.lbfgs import History, minimise
from lobofit.optim.linear import Solve, shared_solve
from lobofit.prepare.buckling import Elasticity


def buckle(problem: Problem, smooth: Tensor, start: Tensor, schedule: Sequence[int]) -> Tensor:
    """The layer's (B, V, 3) positions near `smooth`, after rounds of so many steps from the (B, W, 3) outfit `start`.

    The other layers stand still: those under it as they were finished, and those over it as in `start`. No step is long
    enough for cloth to pass through cloth between two searches for contact.
    """
    layer = problem.layer
    source = problem.source
    elasticity = source.garment.elasticities[problem.index]
    outfit = start.clone()
    finished = layer.tensor(np.unique(layer.host.inner_faces))
    outfit[:, finished] = problem.outfit[:, finished]
    x = outfit[:, layer.vertex_ids]

    elastic = _elastic_costs(problem, elasticity, smooth)
    one_rings = one_rings_of(source.garment.copy.faces, outfit.shape[1], layer.device)
    reach = Reach(Wrinkles.SELF_RANGE, Wrinkles.THICKNESS, Wrinkles.SELF_REST_SHARE)
    collider = SelfCollider(one_rings, source.positions, outfit, reach)
    margins = problem.rest.fine.signed_distances.clamp(Wrinkles.THICKNESS / 2, Wrinkles.THICKNESS)
    weights = Wrinkles.ENERGY_SCALE * Wrinkles.SKIN_STIFFNESS * problem.rest.fine.mesh.areas
    floor = separation(_floor(problem, smooth, weights))
    history = History(_preconditioner(problem, elasticity), x)
    uncaught = problem.uncaught(torch.ones_like(x[..., 0], dtype=torch.bool))
    for steps in schedule:
        distances, normals, _ = problem.bodies.nearest(x, uncaught)
        skin = separation(Skin(distances, normals).planes(x, margins, weights))
        outfit[:, layer.vertex_ids] = x
        found = collider.collide(outfit, x.new_ones(len(x), dtype=torch.bool))
        cloth = crossing_penalty(_cloth_contacts(problem, found, outfit))
        x = minimise(objective([*elastic, floor, skin, cloth], x), history, x, steps, Wrinkles.MAX_STEP)
    return x


class CarriedWrinkles:
    """A sequence's wrinkles from one frame to the next, as offsets from the smooth cloth, which turn with it."""

    def __init__(self, rest_state: ClothOnBody) -> None:
        self._rest_state = rest_state
        self._smooth: list[Tensor] = []

    def advance(self, coarse: Sequence[Tensor], last: Tensor) -> tuple[list[Tensor], Tensor]:
        """Each layer's smooth (B, V, 3) positions on its coarse ones, and the `last` (B, W, 3) outfit carried there."""
        layers = self._rest_state.layers
        smooth = [prolonged(rest, x)[0] for rest, x in zip(layers, coarse, strict=True)]
        carried = last.clone()
        for rest, x, before, after in zip(layers, coarse, self._smooth, smooth, strict=False):
            ids = rest.layer.vertex_ids
            carried[:, ids] = after + apply(rest.layer.prolong(before, x)[1], last[:, ids] - before)
        self._smooth = smooth
        return smooth, carried


def _up(problem: Problem) -> Array:
    """(B, 3) against gravity, in each body's standard space."""
    return np.array([body.standard.rotation[:, 1] for body in problem.bodies.hosts])


def _elastic_costs(problem: Problem, elasticity: Elasticity, smooth: Tensor) -> list[Cost]:
    """Gravity on a spring of stiffness k only lowers its anchor, by m g / k."""
    layer = problem.layer
    level = problem.rest.fine
    fabric = layer.host.fabric
    scale = Wrinkles.ENERGY_SCALE
    sags = Step.GRAVITY * fabric.density * layer.host.fine.sheet.areas / elasticity.anchors
    anchors = smooth - layer.tensor(sags[None, :, None]) * layer.tensor(_up(problem)[:, None])
    gradients = layer.prolong(level.positions, smooth[:, layer.samples])[1]
    tie_offsets = apply(gradients[:, level.mesh.tie_corners[0, :, 0]], level.mesh.ties @ level.positions)
    return [
        membrane(level.shapes.triangles, scale * elasticity.compression, scale * elasticity.tension),
        flexure(level.shapes.hinges, scale * fabric.bending, Wrinkles.STIFFENING),
        springs(anchors, layer.tensor(scale * elasticity.anchors[None] / 2)),
        least_squares(level.mesh.ties, tie_offsets, layer.tensor(scale * elasticity.ties[None] / 2)),
    ]


def _floor(problem: Problem, smooth: Tensor, weights: Tensor) -> Planes:
    """The level of the body's lowest point, or of the smooth cloth's if that is lower."""
    up = _up(problem)
    soles = [(body.solid.vertices @ along).min() for body, along in zip(problem.bodies.hosts, up, strict=True)]
    normals = problem.layer.tensor(up[:, None]).expand_as(smooth).contiguous()
    heights = dot(smooth, normals)
    floors = heights.amin(1).minimum(problem.layer.tensor(soles) + Wrinkles.THICKNESS)
    return Planes(normals, floors[:, None].expand_as(heights).contiguous(), weights)


def _cloth_contacts(problem: Problem, found: SelfContacts, outfit: Tensor) -> Contacts:
    """The outfit's contacts, on the layer's vertices. A corner in another layer is fixed, and so joins the offset."""
    layer = problem.layer
    rows, vertices, sides = (found.faces >= 0).nonzero().unbind(1)
    faces, normals, on_face, distances = (values[rows, vertices, sides] for values in found)
    corners = torch.cat([vertices[:, None].expand(-1, 3), problem.source.faces[faces]], 1)
    barycentrics = torch.cat([torch.full_like(on_face, 1 / 3), -on_face], 1)
    slots = layer.slots[corners]
    own = slots >= 0
    offsets = distances - dot(blend(at(outfit, rows, corners), barycentrics * ~own), normals)
    weights = torch.full_like(offsets, Wrinkles.ENERGY_SCALE * Wrinkles.SELF_STIFFNESS)
    contacts = Contacts(rows, slots.clamp(min=0), barycentrics * own, normals, offsets, weights)
    if problem.caught is None:
        return contacts.where(own.any(1))
    return contacts.where(own.any(1) & ~(own & at(problem.caught, rows, contacts.corners)).any(1))


def _preconditioner(problem: Problem, elasticity: Elasticity) -> Solve:
    """The inverse of projective dynamics' matrix, Y L + K, which serves every pose (Liu, Bouaziz and Kavan, 2017)."""
    layer = problem.layer
    if "wrinkles" not in layer.preconditioners:
        level = layer.host.fine
        anchors = sparse.diags_array(elasticity.anchors + Wrinkles.CONTACT_SPRING * level.sheet.areas)
        ties = level.tie_matrix.T @ sparse.diags_array(elasticity.ties) @ level.tie_matrix
        modulus = np.sqrt(elasticity.compression * elasticity.tension)
        matrix = Wrinkles.ENERGY_SCALE * (modulus * level.sheet.laplacian + anchors + ties)
        layer.preconditioners["wrinkles"] = shared_solve(matrix, level.sheet.vertices, layer.device)
    return layer.preconditioners["wrinkles"]
