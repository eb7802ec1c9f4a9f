"""Moving just the cloth round a tangle: the smallest smooth move that meets some contacts."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lobofit.backend.tensors import at, blend, dot, scattered, take, unit
from lobofit.batch.cloth_on_body import shapes_of
from lobofit.batch.mesh import ClothMesh, Patch
from lobofit.batch.skin import nearest_skin
from lobofit.energy.contact import Contacts, Planes, parting, separation, springs
from lobofit.energy.objective import objective
from lobofit.energy.shape import bending, curvature, detail, shear
from lobofit.fit.costs import STRIDE
from lobofit.mesh.sparse import Sparse
from lobofit.model.settings import FastSettings
from lobofit.optim.lbfgs import History, minimise
from lobofit.optim.linear import Solve, own_solve
from lobofit.optim.preconditioner import CONTACT_REACH, CONTACT_SHARE, preconditioner, screening
from lobofit.untangle.detect import LayerStack

_STIFFNESS = 3e5  # of one face's contacts: enough to bend cloth at the scale of an edge
_DECAY = 0.4  # of the radius: the length over which a push dies away
_CORE_TRUST = 0.1  # the weight with which a pocket stays where it is while it is smoothed
_SHUT = 30  # times an edge's, the stiffness with which a seam keeps its width meanwhile
_SMOOTH = FastSettings(bending=0.85, laplacian=0.5, shear=60.0, ties=3e8)  # looser ties would let a seam open
_TOLERANCE = 1e-4  # of the solves


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """Each row's cloth within a radius of its tangles, and a rim that stands still."""

    stack: LayerStack
    radius: float
    patch: Patch
    mesh: ClothMesh
    cloth: Tensor  # (B, P, 3)
    free: Tensor  # (B, P)
    outward: Tensor  # (B, P, 3) smoothed normals

    @classmethod
    def of(cls, stack: LayerStack, cloth: Tensor, near: Tensor, radius: float) -> "Neighbourhood":
        layer = stack.layer
        patch = Patch.of(layer.links.grown(near))
        mesh, own = layer.fine.within(patch), take(cloth, patch.vertices)
        normals = mesh.fans.normals(own) * take(stack.facing, patch.vertices)[..., None]
        outward = unit(mesh.diffusion(radius / 2, patch.valid, patch.valid)(normals))
        return cls(stack, radius, patch, mesh, own, take(near & layer.loose, patch.vertices) & patch.valid, outward)

    def drawn_flat(self, core: Tensor) -> "Neighbourhood":
        """With some (B, V) vertices smoothed flat, and their rows held still for this round.

        A pocket that has turned inside out, as in a bent elbow, only grows when pushed.
        """
        mesh, chosen = self.mesh, take(core, self.patch.vertices) & self.free
        layer, level = self.stack.layer, self.stack.layer.host.fine

        def with_seams() -> Sparse:
            seams = level.seams.matrix(len(level.sheet))
            return Sparse.of(level.sheet.conductance + _SHUT * seams.T @ seams, layer.device)

        solve = own_solve(
            self.patch.square(layer.once("with seams", with_seams)),
            _CORE_TRUST * mesh.areas / self.radius**2,
            chosen,
            _TOLERANCE,
        )
        flat = self.cloth - solve(mesh.conductance @ self.cloth)
        return replace(self, cloth=flat, free=self.free & ~core.any(1, keepdim=True))

    def pushed(self, whole: Tensor, contacts: list[Contacts]) -> Tensor:
        """(B, P, 3) given contacts on the whole stack. The patch rests in its present shape, so nothing else moves."""
        stack, mesh, cloth, settings = self.stack, self.mesh, self.cloth, self.stack.settings
        pushes = [self._within(some.weighted(_STIFFNESS), whole) for some in contacts]
        skin = nearest_skin(stack.bodies, cloth, self.outward, take(stack.parts, self.patch.vertices), self.free)
        firmly = self.free.double() * (_STIFFNESS / 3 if settings.separation else 0)
        clear = skin.planes(cloth, skin.signed_distances.clamp(settings.thickness / 2, settings.margin), firmly)
        (hinges, triangles, border), stay = shapes_of(mesh, cloth), mesh.spring_areas / (_DECAY * self.radius) ** 4
        costs = [
            bending(hinges, _SMOOTH.bending),
            shear(triangles, _SMOOTH.shear),
            curvature(border, _SMOOTH.curvature),
            detail(mesh.laplacian, mesh.laplacian @ cloth, _SMOOTH.laplacian / mesh.areas),
            detail(mesh.ties, mesh.ties @ cloth, _SMOOTH.ties * mesh.tie_weights),
            springs(cloth, stay),
            separation(clear),
            *map(parting, pushes),
        ]
        history = History(self._preconditioner(stay, clear, pushes), cloth)
        return minimise(objective(costs, cloth), history, cloth, settings.untangle_steps, STRIDE)

    def _preconditioner(self, stay: Tensor, clear: Planes, pushes: list[Contacts]) -> Solve:
        """Each row's own, since its contacts are far stiffer than the cloth round them."""
        layer, areas = self.stack.layer, self.mesh.areas
        contact = clear.weights * (clear.penetration_depth(self.cloth) > -CONTACT_REACH)
        for some in pushes:
            loads = (some.weights * (some.penetration_depth(self.cloth) > -CONTACT_REACH))[:, None]
            contact = contact + scattered(contact.shape, some.rows, some.corners, loads * some.barycentrics**2)
        fine = layer.host.fine
        root = layer.once(
            "patch root", lambda: Sparse.of(fine.stiffness_root(_SMOOTH.ties * fine.tie_weights), layer.device)
        )
        diagonal = screening(stay + CONTACT_SHARE * contact, areas)
        return preconditioner(own_solve(self.patch.square(root), diagonal, self.free, _TOLERANCE), areas)

    def _within(self, contacts: Contacts, whole: Tensor) -> Contacts:
        """In the patch's own numbering. Corners outside it stand still, so they become part of the offset."""
        (rows, corners, barycentrics, normals, offsets, weights), count = contacts, self.stack.count
        slots = torch.where(corners < count, at(self.patch.slots, rows, corners.clamp(max=count - 1)), -1)
        inside = slots >= 0
        offsets = offsets - dot(blend(at(whole, rows, corners), barycentrics * ~inside), normals)
        return Contacts(rows, slots.clamp(min=0), barycentrics * inside, normals, offsets, weights * inside.any(1))
