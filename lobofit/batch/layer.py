"""A prepared layer on the device: the operators that every batch of its garment shares."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from cachetools import LRUCache
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import apply, to_device
from lobofit.batch.mesh import ClothMesh, one_rings_of
from lobofit.collision.surface import Surface
from lobofit.constants.cloth import Detail
from lobofit.constants.fit import Shear, Stacking
from lobofit.constants.garment import OnSkin, Operators, Parts, Sewing
from lobofit.constants.metrics import Measure
from lobofit.mesh import topology
from lobofit.mesh.differential import VertexFaces
from lobofit.mesh.sheet import Sheet
from lobofit.mesh.sparse import Sparse
from lobofit.optim.linear import Solve, shared_solve
from lobofit.prepare.layer import Layer


class DeviceLayer:
    """Each operator is built when first asked for, and lives as long as the layer. `Layer` describes the tensors."""

    def __init__(self, host: Layer, outfit_size: int, device: torch.device) -> None:
        self.host = host  # the prepared layer, in the host's memory
        self.device = device
        self._outfit_size = outfit_size
        self.coarse = ClothMesh.of(host.coarse, device)
        self.fine = ClothMesh.of(host.fine, device)
        self.vertex_ids = self.tensor(host.vertex_ids)
        self.samples = self.tensor(host.proxy.samples)
        self.clusters = self.tensor(host.proxy.clusters)
        self.free = self.tensor(~np.isin(host.vertex_ids, host.inner_faces))  # (V,) false if an inner layer has it too
        self.hanging = self.tensor(host.hanging[None])  # (1, C) true for cloth that goes round both legs, as a skirt
        self.mounted = self.tensor(host.pieces.mounted[None])  # (1, C) true for pieces that one bone carries
        self.above_waist = self.tensor(np.interp(host.coarse.sheet.vertices[:, 1], Shear.SKIRT_HEIGHTS, [0, 1]))
        self.preconditioners: LRUCache[Hashable, Any] = LRUCache(Operators.CACHED_PRECONDITIONERS)  # by their weights

    def tensor(self, values: object) -> Tensor:
        return to_device(values, self.device)

    def _diffusion(self, sheet: Sheet, radius: float, weights: Array | float = 1.0) -> Solve:
        """Smooths (B, V, ...) values f by solving (M + r² L) u = M f, where M is the areas times the weights."""
        solve = shared_solve(sheet.screened(radius, weights), sheet.vertices, self.device)
        masses = self.tensor(sheet.areas * weights)
        return lambda values: solve(values * masses.view(-1, *[1] * (values.dim() - 2)))

    @cached_property
    def smooth_coarse(self) -> Solve:
        return self._diffusion(self.host.coarse.sheet, OnSkin.SMOOTHING_RADIUS)

    @cached_property
    def smooth_coarse_widely(self) -> Solve:
        return self._diffusion(self.host.coarse.sheet, OnSkin.WIDE_RADIUS)

    @cached_property
    def smooth_fine(self) -> Solve:
        return self._diffusion(self.host.fine.sheet, Operators.PROLONGATION_RADIUS * self.host.proxy.spacing)

    @cached_property
    def smooth_for_stacking(self) -> Solve:
        return self._diffusion(self.host.fine.sheet, Stacking.RADIUS)

    @cached_property
    def feather(self) -> Solve:
        """Softens the edge of a mask on the fine mesh."""
        return self._diffusion(self.host.fine.sheet, Detail.UNFOLD_FEATHER)

    @cached_property
    def spread_from_hinges(self) -> Solve:
        """Shares (B, H) amounts between each hinge's two ends, and diffuses those (B, V). Their sum is kept."""
        sheet = self.host.fine.sheet
        halves = Sparse.of(topology.incidence(sheet.hinges[:, :2], len(sheet)) / 2, self.device)
        smooth = self._diffusion(sheet, Measure.CURVATURE_RADIUS)
        return lambda amounts: smooth(halves @ amounts / self.fine.areas) * self.fine.areas

    @cached_property
    def spread_from_rigid(self) -> Solve:
        """Extends a displacement of the parts that the user made rigid to the cloth round them."""
        weights = np.where(self.host.named_rigid, Parts.RIGID_BLEND_WEIGHT, 1)
        return self._diffusion(self.host.fine.sheet, Parts.RIGID_BLEND_RADIUS, weights)

    @cached_property
    def restriction(self) -> Sparse:
        """(C, V) the mean over each cluster."""
        return Sparse.of(self.host.proxy.restriction, self.device)

    @cached_property
    def embedding(self) -> Sparse:
        """(V, C) interpolates the coarse mesh at each fine vertex's closest point; with no faces, at its cluster."""
        coarse = self.host.coarse.sheet
        corners = self.host.proxy.clusters[:, None]
        barycentrics = np.ones(corners.shape)
        if len(coarse.faces):
            surface = Surface(coarse.vertices, coarse.faces)
            hits = surface.nearest(self.host.fine.sheet.vertices)
            corners = coarse.faces[hits.faces]
            barycentrics = surface.barycentrics(hits)
        return Sparse.of(topology.interpolation_matrix(corners, barycentrics, len(coarse)), self.device)

    @cached_property
    def coarse_border(self) -> tuple[Sparse, Tensor]:
        """The (E, C) matrix from positions to the border edges' vectors, and those edges' (E, 2) vertices."""
        edges = self.host.coarse.sheet.border_edges
        differences = topology.interpolation_matrix(edges, [-1.0, 1], len(self.samples))
        return Sparse.of(differences, self.device), self.tensor(edges)

    @cached_property
    def graph(self) -> Sparse:
        """(V, V) the lengths of the fine mesh's edges and ties, for geodesic distances."""
        sheet = self.host.fine.sheet
        pairs = self.host.fine.ties.pairs()
        ties = topology.graph(pairs, len(sheet), np.full(len(pairs), Sewing.TIE_PATH_LENGTH))
        return Sparse.of(sheet.distances + ties, self.device)

    @cached_property
    def slots(self) -> Tensor:
        """(W,) each of the outfit's vertices among this layer's, or -1."""
        slots = np.full(self._outfit_size, -1)
        slots[self.host.vertex_ids] = np.arange(len(self.host.vertex_ids))
        return self.tensor(slots)

    @cached_property
    def inner_fans(self) -> VertexFaces:
        """The inner layers' faces, over the outfit's vertices."""
        return one_rings_of(self.host.inner_faces, self._outfit_size, self.device)

    @cached_property
    def stitch_incidence(self) -> Sparse:
        """(V, S) sums a value over each vertex's stitches."""
        return Sparse.of(topology.incidence(self.host.stitches[:, :1], len(self.vertex_ids)), self.device)

    @cached_property
    def with_inner_layers(self) -> tuple[Tensor, Tensor]:
        """This layer and those under it as one mesh, this one first: its (S,) indices in the outfit, and its faces."""
        host = self.host
        vertex_ids = np.concatenate([host.vertex_ids, np.setdiff1d(host.inner_faces, host.vertex_ids)])
        local = np.zeros(vertex_ids.max() + 1, int)
        local[vertex_ids] = np.arange(len(vertex_ids))
        return self.tensor(vertex_ids), self.tensor(np.vstack([host.fine.sheet.faces, local[host.inner_faces]]))

    @cached_property
    def _faceless(self) -> tuple[Tensor, Solve] | None:
        """The (C,) mask of the coarse vertices that are in no face, and a diffusion that fills them in."""
        sheet = self.host.coarse.sheet
        faceless = ~np.isin(np.arange(len(sheet)), sheet.faces)
        if not faceless.any():
            return None
        weights = np.where(faceless, Operators.FACELESS_WEIGHT, 1)
        return self.tensor(faceless), self._diffusion(sheet, Operators.FACELESS_RADIUS, weights)

    def deformation_gradients(self, rest: Tensor, x: Tensor) -> Tensor:
        """(B, C, 3, 3) the area-weighted mean F round each coarse vertex, from `rest` to `x`."""
        sums, areas = self.coarse.one_rings.deformation(rest, x)
        if self._faceless:  # straps and buttons too small for a coarse triangle turn with their neighbours
            faceless, fill = self._faceless
            packed = torch.cat([sums.flatten(2), areas[..., None]], 2)
            packed = torch.where(faceless[:, None], fill(packed), packed)
            sums = packed[..., :9].unflatten(2, (3, 3))
            areas = packed[..., 9]
        return mean_gradients(sums, areas)

    def prolong(self, fine_rest: Tensor, coarse: Tensor) -> tuple[Tensor, Tensor]:
        """(B, V, 3) fine positions F x₀ + t and their (B, V, 3, 3) F, by blending the coarse vertices' affine maps."""
        coarse_rest = fine_rest[:, self.samples]
        gradients = self.deformation_gradients(coarse_rest, coarse)
        translations = coarse - apply(gradients, coarse_rest)
        affine = self.smooth_fine(torch.cat([gradients, translations[:, :, None]], 2)[:, self.clusters])
        return apply(affine[:, :, :3], fine_rest) + affine[:, :, 3], affine[:, :, :3]


def mean_gradients(sums: Tensor, areas: Tensor) -> Tensor:
    """Deformation gradients from the sums of `VertexFaces.deformation`. A vertex with no area gets the identity."""
    areas = areas[..., None, None]
    return torch.where(areas.abs() < 1e-20, torch.eye(3, dtype=sums.dtype, device=sums.device), sums / areas)
