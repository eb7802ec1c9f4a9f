"""A garment on the bodies that it fits: the rest state that a solve tries to preserve."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lobofit.backend import kernels
from lobofit.backend.arrays import Array
from lobofit.backend.tensors import dot, to_device, total
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.followers import Followers
from lobofit.batch.layer import DeviceLayer
from lobofit.batch.mesh import ClothMesh, RestShapes
from lobofit.batch.own_crossings import OwnCrossings
from lobofit.collision.crossings import FaceTree
from lobofit.constants.garment import OnSkin, Operators
from lobofit.prepare.garment import PreparedGarment
from lobofit.prepare.target import CachedFrame
from lobofit.rig.bones import role_to_part


@dataclass(frozen=True, eq=False)
class RestLevel:
    """The rest state of one level of one layer."""

    mesh: ClothMesh
    positions: Tensor  # (B or 1, V, 3)
    signed_distances: Tensor  # (B or 1, V) to the body
    orientation: Tensor  # (B or 1, V) towards 1 where the normals point away from the body, and -1 where towards it

    @cached_property
    def shapes(self) -> RestShapes:
        return self.mesh.rest_shapes(self.positions)

    def outward_normals(self, x: Tensor) -> Tensor:
        """(B, V, 3) the normals at positions `x`, on the side that faces away from the body at rest."""
        return self.mesh.one_rings.normals(x) * self.orientation[..., None]


@dataclass(frozen=True, eq=False)
class RestLayer:
    """The rest state of one layer."""

    layer: DeviceLayer
    fine: RestLevel
    coarse_mesh: ClothMesh
    weights: Tensor  # (B or 1, C, R) skin weights
    on_own_skin: Tensor  # (B or 1, V) as in `Layer`
    fit_everywhere: bool = False  # whether the fit region is the whole layer, in place of the prepared one

    @cached_property
    def coarse(self) -> RestLevel:
        values = self.fine.positions, self.fine.signed_distances, self.fine.orientation
        return RestLevel(self.coarse_mesh, *(fine[:, self.layer.samples] for fine in values))

    @cached_property
    def fit_mask(self) -> Tensor:
        """(1, V) true within the fit region."""
        return self.layer.tensor(self.layer.host.fit[None] | self.fit_everywhere)

    @cached_property
    def parts(self) -> Tensor:
        """(B or 1, C, 6) the body parts that may wear each coarse vertex.

        A belly or a kilt may reach to the knees, so cloth on a leg is on the trunk too. A skirt is on both legs.
        """
        trunk, left_arm, right_arm, left_leg, right_leg, head = _by_part(self.weights).unbind(2)
        trunk = trunk + left_leg + right_leg
        left_leg = torch.where(self.layer.hanging, trunk, left_leg)
        right_leg = torch.where(self.layer.hanging, trunk, right_leg)
        return torch.stack([trunk, left_arm, right_arm, left_leg, right_leg, head], 2)

    def with_own_areas(self) -> "RestLayer":
        """With each row's vertex areas at its present positions, in place of those that the layer was prepared with."""
        mesh = self.layer.fine
        x = self.fine.positions
        areas = mesh.one_rings.deformation(x, x)[1] / 6  # it sums each adjacent face's area twice
        growth = (areas / mesh.areas).clamp(*Operators.AREA_GROWTH)
        fine = replace(self.fine, mesh=mesh.scaled(growth))
        return replace(self, fine=fine, coarse_mesh=self.layer.coarse.scaled(self.layer.restriction @ growth))


@dataclass(frozen=True, eq=False)
class ClothOnBody:
    """The source of a refit. It has one row, which any number of targets share, or a row for each target."""

    garment: PreparedGarment
    bodies: BodyBatch
    points: Tensor  # (B or 1, N, 3) the user's vertices, in world space
    positions: Tensor  # (B or 1, W, 3) the welded outfit, in standard space
    faces: Tensor  # (G, 3)
    face_layers: Tensor  # (G,)
    layers: tuple[RestLayer, ...]
    followers: Followers | None  # None if every vertex is solved for
    own_crossings: OwnCrossings  # of the garment as it was made, or of each frame of its cache
    seconds: float  # that preparing it and putting it on the device took
    garments: tuple["ClothOnBody", ...] = ()  # of an outfit whose garments are still each on its own source

    @classmethod
    def of(
        cls, garment: PreparedGarment, device: torch.device, garments: Sequence["ClothOnBody"] = ()
    ) -> "ClothOnBody":
        """The garment on its source avatar. An outfit's `garments` may be given, if they are on the device already."""
        kernels.load(device)
        started = time.perf_counter()
        garments = tuple(garments or (cls.of(own, device) for own in garment.garments))
        layers = []
        for host in garment.layers:
            layer = DeviceLayer(host, len(garment.copy.vertices), device)
            fine = RestLevel(
                layer.fine,
                layer.tensor(host.fine.sheet.vertices[None]),
                layer.tensor(host.fine.signed_distances[None]),
                layer.smooth_fine(layer.tensor(host.orientation[None])),
            )
            weights = layer.tensor(host.weights[None])
            layers.append(RestLayer(layer, fine, layer.coarse, weights, layer.tensor(host.on_own_skin[None])))
        positions = to_device(garment.copy.vertices[None], device)
        faces = to_device(garment.copy.faces, device)
        face_layers = to_device(garment.face_layers, device)
        innermost = to_device(_innermost_crossed(garment), device)
        return cls(
            garment=garment,
            bodies=garments[0].bodies if garments else BodyBatch([garment.source], device),
            points=to_device(garment.points[None], device),
            positions=positions,
            faces=faces,
            face_layers=face_layers,
            layers=tuple(layers),
            followers=Followers(garment, device) if len(garment.extension.followers) else None,
            own_crossings=OwnCrossings(positions, faces, face_layers, [rest.layer for rest in layers], innermost),
            seconds=garment.seconds + time.perf_counter() - started,
            garments=garments,
        )

    @property
    def device(self) -> torch.device:
        return self.bodies.device

    def bodies_for(self, rows: int) -> BodyBatch:
        """The source body of each of so many rows."""
        return self.bodies if len(self.bodies) == rows else self.bodies.subset([0] * rows)

    def bodies_under(self, index: int) -> BodyBatch:
        """The source bodies of one layer."""
        if not self.garments:
            return self.bodies
        return self.garments[self.garment.garment_numbers[index]].bodies_for(len(self.positions))

    @cached_property
    def tree(self) -> FaceTree:
        return FaceTree(self.positions, self.faces)

    def in_frames(self, frames: Sequence[CachedFrame]) -> "ClothOnBody":
        """A row for each frame of its cache. Skin weights, ties, the coarse mesh and the fit regions do not change."""
        if self.garments:
            return self._with_garments(self._garments_in_frames(frames), len(frames))
        bodies = BodyBatch([frame.body for frame in frames], self.device)
        points = to_device([self.garment.with_length(frame.points, frame.body) for frame in frames], self.device)
        positions = bodies.to_standard(points)[:, to_device(self.garment.copy.originals, self.device)]
        layers = []
        for rest in self.layers:
            x = positions[:, rest.layer.vertex_ids]
            fine = replace(rest.fine, positions=x, signed_distances=bodies.nearest(x).signed_distances)
            layers.append(replace(rest, fine=fine))
        own = replace(self.own_crossings, positions=positions, innermost=torch.zeros_like(self.own_crossings.innermost))
        return replace(self, bodies=bodies, points=points, positions=positions, layers=tuple(layers), own_crossings=own)

    def _garments_in_frames(self, frames: Sequence[CachedFrame]) -> list["ClothOnBody"]:
        """One that was made for another source than the cache's stays as it is."""
        ends = np.cumsum([len(own.garment.points) * own.garment.animated for own in self.garments])
        by_garment = zip(*(np.split(frame.points, ends[:-1]) for frame in frames), strict=True)
        bodies = [frame.body for frame in frames]
        return [
            own.in_frames(list(map(CachedFrame, points, bodies))) if own.garment.animated else own
            for own, points in zip(self.garments, by_garment, strict=True)
        ]

    def _with_garments(self, garments: Sequence["ClothOnBody"], rows: int) -> "ClothOnBody":
        """The outfit in so many rows, with its garments in other places on other sources."""
        bodies = garments[0].bodies_for(rows)
        points = torch.cat([own.bodies.to_standard(own.points).expand(rows, -1, -1) for own in garments], 1)
        positions = torch.cat([own.positions.expand(rows, -1, -1) for own in garments], 1)
        levels = [rest.fine for own in garments for rest in own.layers]
        first_layers = np.cumsum([0, *(len(own.layers) for own in garments)]).tolist()
        innermost = [own.own_crossings.innermost + first for own, first in zip(garments, first_layers, strict=False)]
        return replace(
            self,
            bodies=bodies,
            points=bodies.to_world(points),
            positions=positions,
            layers=tuple(replace(rest, fine=fine) for rest, fine in zip(self.layers, levels, strict=True)),
            own_crossings=replace(self.own_crossings, positions=positions, innermost=torch.cat(innermost)),
            garments=tuple(garments),
        )

    def moved_onto(self, bodies: BodyBatch, positions: Tensor, points: Tensor) -> "ClothOnBody":
        """The garment at other positions, as if it had been made there. It keeps its operators and own crossings."""
        layers = tuple(_measured(rest.layer, positions[:, rest.layer.vertex_ids], bodies) for rest in self.layers)
        return replace(self, bodies=bodies, points=points, positions=positions, layers=layers, garments=())

    def with_own_areas(self) -> "ClothOnBody":
        return replace(self, layers=tuple(rest.with_own_areas() for rest in self.layers))


def _innermost_crossed(garment: PreparedGarment) -> Array:
    """(L,) for `OwnCrossings`. A sewn layer may cross its own garment's other layers, and any other only itself."""
    numbers = garment.garment_numbers
    sewn = [len(layer.stitches) > 0 for layer in garment.layers]
    return np.where(sewn, np.searchsorted(numbers, numbers), np.arange(len(numbers)))


def _by_part(weights: Tensor) -> Tensor:
    """(..., 6) body-part weights from (..., R) role weights."""
    return torch.stack([total(weights[..., roles.nonzero()[0].tolist()]) for roles in role_to_part().T], -1)


def _measured(layer: DeviceLayer, x: Tensor, bodies: BodyBatch) -> RestLayer:
    """How a layer at (B, V, 3) positions lies on its bodies. This is `prepare_layer`'s analysis, for a batch."""
    distances, normals, faces = bodies.nearest(x)
    orientation = dot(normals, layer.fine.one_rings.normals(x))
    regional = layer.smooth_coarse_widely(layer.restriction @ orientation)[:, layer.clusters]
    trust = torch.where(orientation * regional > OnSkin.OPPOSED, 1, orientation.new_full((), OnSkin.LEAST_TRUST))
    orientation = orientation * trust
    trust = torch.where(layer.tensor(layer.host.behind_arm), OnSkin.LEAST_TRUST, trust)

    skin_weights, skin_parts = bodies.weights(faces, x - distances[..., None] * normals)
    coarse_trust = layer.restriction @ trust
    smooth = layer.coarse.diffusion(OnSkin.SMOOTHING_RADIUS, coarse_trust, coarse_trust > 0)
    weights = smooth(layer.restriction @ (skin_weights * trust[..., None]) / coarse_trust[..., None]).clamp(min=0)
    weights = weights / total(weights)[..., None]
    on_own_skin = dot(skin_parts, _by_part(weights)[:, layer.clusters]) > OnSkin.SAME_LIMB
    on_own_skin &= ~layer.mounted[:, layer.clusters]
    fine = RestLevel(layer.fine, x, distances, layer.smooth_fine(orientation))
    return RestLayer(layer, fine, layer.coarse, weights, on_own_skin, fit_everywhere=True)
