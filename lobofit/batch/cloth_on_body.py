"""The source's side of every cost. Rows share it, unless each is a frame of a sequence or a result on its way back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lobofit.backend.tensors import dot, to_device, total
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.layer import DeviceLayer
from lobofit.batch.mesh import ClothMesh
from lobofit.collision.bodies import Bodies
from lobofit.collision.crossings import FaceTree, Pairs
from lobofit.constants.garment import OnSkin
from lobofit.energy.shape import Shapes, border_shapes, hinge_shapes, triangle_shapes
from lobofit.mesh.sparse import Sparse
from lobofit.prepare.garment import PreparedGarment
from lobofit.rig.bones import parts


@dataclass(frozen=True, eq=False)
class RestLevel:
    mesh: ClothMesh
    positions: Tensor  # (B or 1, V, 3)
    signed_distances: Tensor  # (B or 1, V) to the source's body
    facing: Tensor  # (B or 1, V) towards 1 where the normals point away from that body, and -1 where towards it

    @cached_property
    def shapes(self) -> tuple[Shapes, Shapes, Shapes]:
        """Hinges, triangles and border corners."""
        return shapes_of(self.mesh, self.positions)

    def outward(self, cloth: Tensor) -> Tensor:
        """(B, V, 3) the cloth's normals, on the side that faced away from the source's body."""
        return self.mesh.fans.normals(cloth) * self.facing[..., None]


def shapes_of(mesh: ClothMesh, positions: Tensor) -> tuple[Shapes, Shapes, Shapes]:
    hinges, triangles = hinge_shapes(positions, mesh.hinges), triangle_shapes(positions, mesh.fans.faces)
    return hinges, triangles, border_shapes(positions, mesh.border_corners)


@dataclass(frozen=True, eq=False)
class RestLayer:
    layer: DeviceLayer
    fine: RestLevel
    weights: Tensor  # (B or 1, C, R) of each role
    worn: Tensor  # (B or 1, V) false where the nearest skin is another limb's
    everywhere: bool = False  # whether the fit region is all of it, in place of the prepared one

    @cached_property
    def coarse(self) -> RestLevel:
        values = self.fine.positions, self.fine.signed_distances, self.fine.facing
        return RestLevel(self.layer.coarse, *(own[:, self.layer.kept] for own in values))

    @cached_property
    def fit(self) -> Tensor:
        """(1, V)."""
        return self.layer.tensor(self.layer.host.fit[None] | self.everywhere)

    @cached_property
    def parts(self) -> Tensor:
        """(B or 1, C, 6) how much each coarse vertex belongs to the trunk, each limb and the head.

        A belly or a kilt may reach to the knees, so what is on a leg is on the trunk too; and a skirt is on both legs.
        """
        trunk, left_arm, right_arm, left, right, head = _by_part(self.weights).unbind(2)
        trunk = trunk + left + right
        left, right = (torch.where(self.layer.hanging, trunk, leg) for leg in (left, right))
        return torch.stack([trunk, left_arm, right_arm, left, right, head], 2)


def _by_part(weights: Tensor) -> Tensor:
    return torch.stack([total(weights[..., roles.nonzero()[0].tolist()]) for roles in parts().T], -1)


@dataclass(frozen=True, eq=False)
class Rest:
    """A whole outfit, in its source's standard space."""

    positions: Tensor  # (B or 1, W, 3) the working copy
    faces: Tensor  # (G, 3)
    face_layers: Tensor  # (G,)
    layers: tuple[RestLayer, ...]
    ordered: bool = False  # whether its layers were put in order, so that only those sewn together may cross

    @classmethod
    def of(cls, garment: PreparedGarment, device: torch.device) -> "Rest":
        layers = []
        for host in garment.layers:
            layer = DeviceLayer(host, device)
            found = host.fine.sheet.vertices, host.fine.signed_distances, host.facing, host.weights, host.worn
            positions, distances, facing, weights, worn = (layer.tensor(values[None]) for values in found)
            fine = RestLevel(layer.fine, positions, distances, layer.smooth_fine(facing))
            layers.append(RestLayer(layer, fine, weights, worn))
        whole = garment.copy.vertices[None], garment.copy.faces, garment.face_layers
        positions, faces, face_layers = map(layer.tensor, whole)
        return cls(positions, faces, face_layers, tuple(layers), ordered=True)

    @cached_property
    def tree(self) -> FaceTree:
        return FaceTree(self.positions, self.faces)

    @cached_property
    def crossings(self) -> Pairs:
        """The faces that cross here, and may in a result."""
        pairs, device = self.tree.self_crossings(), self.faces.device
        if not self.ordered or len(self.layers) == 1:
            return pairs
        sewn = to_device([len(rest.layer.host.stitches) > 0 for rest in self.layers], device)
        inner, outer = self.face_layers[pairs.faces].unbind(1)
        return pairs.where((inner == outer) | sewn[outer])

    def in_frames(self, positions: Tensor, sources: Bodies) -> "Rest":
        """Other frames of a sequence. Weights, ties, the coarse mesh and the fit regions stay as they are."""

        def moved(rest: RestLayer) -> RestLayer:
            own = positions[:, rest.layer.vertex_ids]
            distances = sources.nearest(own).signed_distances
            return replace(rest, fine=replace(rest.fine, positions=own, signed_distances=distances))

        return replace(self, positions=positions, layers=tuple(map(moved, self.layers)), ordered=False)

    def worn_by(self, positions: Tensor, bodies: BodyBatch) -> "Rest":
        """Results, as garments made for their targets. Only the meshes and their operators are kept."""
        layers = tuple(_worn(rest.layer, positions[:, rest.layer.vertex_ids], bodies) for rest in self.layers)
        return replace(self, positions=positions, layers=layers, ordered=False)


class Fitted(NamedTuple):
    """Rest fits, as garments made for their bodies."""

    rest: Rest
    bodies: BodyBatch


def _worn(layer: DeviceLayer, positions: Tensor, bodies: BodyBatch) -> RestLayer:
    """What `prepare` finds on the host for one garment, for a batch."""
    mean = layer.once("restriction", lambda: Sparse.of(layer.host.proxy.restriction, layer.device))
    widely = layer.once("widely", lambda: layer.diffusion(layer.host.coarse.sheet, OnSkin.WIDE_RADIUS))
    distances, normals, faces = bodies.nearest(positions)
    facing = dot(normals, layer.fine.fans.normals(positions))
    trust = torch.where(
        facing * widely(mean @ facing)[:, layer.owners] > OnSkin.OPPOSED, 1, facing.new_full((), OnSkin.LEAST_TRUST)
    )
    facing, trust = facing * trust, torch.where(layer.tensor(layer.host.caped), OnSkin.LEAST_TRUST, trust)
    inherited, limbs = bodies.weights(faces, positions - distances[..., None] * normals)
    trusted = mean @ trust
    smooth = layer.coarse.diffusion(OnSkin.SMOOTHING_RADIUS, trusted, trusted > 0)
    weights = smooth(mean @ (inherited * trust[..., None]) / trusted[..., None]).clamp(min=0)
    weights = weights / total(weights)[..., None]
    worn = dot(limbs, _by_part(weights)[:, layer.owners]) > OnSkin.SAME_LIMB
    worn &= ~layer.hats[:, layer.owners]
    fine = RestLevel(layer.fine, positions, distances, layer.smooth_fine(facing))
    return RestLayer(layer, fine, weights, worn, everywhere=True)
