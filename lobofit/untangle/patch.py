"""Moving only the cloth near a tangle: the smallest smooth displacement that satisfies some contacts."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lobofit.backend.tensors import at, blend, dot, scatter_add, take, unit
from lobofit.batch.mesh import ClothMesh, Patch
from lobofit.batch.problem import stage_weights
from lobofit.batch.skin import nearest_skin
from lobofit.constants.fit import Coarse
from lobofit.constants.numerics import Preconditioning
from lobofit.constants.untangle import PatchSolve
from lobofit.energy.contact import Contacts, Planes, crossing_penalty, separation, springs
from lobofit.energy.objective import objective
from lobofit.energy.shape import bending, curvature, edge_shapes, least_squares, shear, strain
from lobofit.mesh.sparse import Sparse
from lobofit.optim.lbfgs import History, minimise
from lobofit.optim.linear import Solve, per_row_solve
from lobofit.optim.preconditioner import preconditioner, screening
from lobofit.untangle.detect import LayerStack


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Each row's cloth within a geodesic radius of its tangles, with a ring of fixed vertices round it."""

    stack: LayerStack
    radius: float
    patch: Patch
    mesh: ClothMesh
    x: Tensor  # (B, P, 3)
    free: Tensor  # (B, P)
    outward: Tensor  # (B, P, 3) smoothed normals

    @classmethod
    def of(cls, stack: LayerStack, x: Tensor, near: Tensor, radius: float) -> "Neighbourhood":
        """From the layer's (B, V, 3) positions, and the (B, V) mask of the vertices within the radius."""
        layer = stack.layer
        patch = Patch.of(layer.graph.dilate(near))
        mesh = layer.fine.restricted(patch)
        x = take(x, patch.vertices)
        normals = mesh.one_rings.normals(x) * take(stack.orientation, patch.vertices)[..., None]
        outward = unit(mesh.diffusion(radius / 2, patch.valid, patch.valid)(normals))
        return cls(stack, radius, patch, mesh, x, take(near & layer.free, patch.vertices) & patch.valid, outward)

    def flattened(self, pockets: Tensor) -> "Neighbourhood":
        """With a (B, V) mask of vertices smoothed to a membrane, and their rows fixed for the rest of the round.

        A pocket of cloth that has turned inside out, as in a bent elbow, only grows when it is pushed.
        """
        layer = self.stack.layer
        if "membrane" not in layer.preconditioners:
            level = layer.host.fine
            seams = level.seams.matrix(len(level.sheet))
            membrane = level.sheet.conductance + PatchSolve.FLATTEN_SEAMS * seams.T @ seams
            layer.preconditioners["membrane"] = Sparse.of(membrane, layer.device)
        solve = per_row_solve(
            self.patch.submatrix(layer.preconditioners["membrane"]),
            PatchSolve.FLATTEN_ANCHOR * self.mesh.areas / self.radius**2,
            take(pockets, self.patch.vertices) & self.free,
            PatchSolve.TOLERANCE,
        )
        x = self.x - solve(self.mesh.conductance @ self.x)
        return replace(self, x=x, free=self.free & ~pockets.any(1, keepdim=True))

    def solve(self, stacked: Tensor, contacts: list[Contacts], strain_scales: Tensor | None) -> Tensor:
        """(B, P, 3) positions that satisfy contacts on the (B, S, 3) stack.

        The patch's rest shape is its present one, so nothing moves that the contacts do not move. With
        (B,) `strain_scales`, its edges also stay near their lengths in the stack's rest state.
        """
        mesh = self.mesh
        x = self.x
        settings = stage_weights(
            self.stack.settings,
            bending=PatchSolve.BENDING,
            laplacian=PatchSolve.LAPLACIAN,
            shear=PatchSolve.SHEAR,
            ties=PatchSolve.TIES,
        )
        contacts = [self._in_patch(some.weighted(PatchSolve.CONTACT_STIFFNESS), stacked) for some in contacts]
        skin = nearest_skin(self.stack.bodies, x, self.outward, take(self.stack.parts, self.patch.vertices), self.free)
        margins = skin.signed_distances.clamp(settings.thickness / 2, settings.margin)
        vertex_stiffness = PatchSolve.CONTACT_STIFFNESS / 3 if settings.separation else 0
        skin_planes = skin.planes(x, margins, self.free.double() * vertex_stiffness)
        anchors = mesh.spring_areas / (PatchSolve.DECAY * self.radius) ** 4
        shapes = mesh.rest_shapes(x)
        costs = [
            bending(shapes.hinges, settings.bending),
            shear(shapes.triangles, settings.shear),
            curvature(shapes.border, settings.curvature),
            least_squares(mesh.laplacian, mesh.laplacian @ x, settings.laplacian / mesh.areas),
            least_squares(mesh.ties, mesh.ties @ x, settings.ties * mesh.tie_weights),
            springs(x, anchors),
            separation(skin_planes),
            *map(crossing_penalty, contacts),
        ]
        if strain_scales is not None:
            faces = mesh.one_rings.faces
            sides = torch.stack([faces, faces.roll(1, 2)], 3).flatten(1, 2)
            edges = edge_shapes(take(self.stack.rest, self.patch.vertices), sides)
            edges = edges._replace(weights=edges.weights * strain_scales[:, None])
            costs.append(strain(edges, PatchSolve.STRAIN, PatchSolve.STRAIN_LIMITS))
        history = History(self._preconditioner(settings.ties, anchors, skin_planes, contacts), x)
        return minimise(objective(costs, x), history, x, settings.untangle_steps, Coarse.MAX_STEP)

    def _preconditioner(self, ties: float, anchors: Tensor, skin: Planes, contacts: list[Contacts]) -> Solve:
        """Each row has its own, since its contacts are far stiffer than the cloth round them."""
        stiffness = skin.weights * (skin.penetration_depth(self.x) > -Preconditioning.CONTACT_REACH)
        for some in contacts:
            active = (some.weights * (some.penetration_depth(self.x) > -Preconditioning.CONTACT_REACH))[:, None]
            stiffness = stiffness + scatter_add(stiffness.shape, some.rows, some.corners, active * some.barycentrics**2)
        layer = self.stack.layer
        if ("patch", ties) not in layer.preconditioners:
            root = layer.host.fine.stiffness_root(ties * layer.host.fine.tie_weights)
            layer.preconditioners["patch", ties] = Sparse.of(root, layer.device)
        diagonal = screening(anchors + Preconditioning.CONTACT_SHARE * stiffness, self.mesh.areas)
        root = self.patch.submatrix(layer.preconditioners["patch", ties])
        return preconditioner(per_row_solve(root, diagonal, self.free, PatchSolve.TOLERANCE), self.mesh.areas)

    def _in_patch(self, contacts: Contacts, stacked: Tensor) -> Contacts:
        """Contacts with the patch's own indices. A corner outside the patch is fixed, and so joins the offset."""
        rows, corners, barycentrics, normals, offsets, weights = contacts
        size = self.stack.layer_size
        slots = torch.where(corners < size, at(self.patch.slots, rows, corners.clamp(max=size - 1)), -1)
        inside = slots >= 0
        offsets = offsets - dot(blend(at(stacked, rows, corners), barycentrics * ~inside), normals)
        return Contacts(rows, slots.clamp(min=0), barycentrics * inside, normals, offsets, weights * inside.any(1))
