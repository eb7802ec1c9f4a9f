"""A prepared layer on the device: what every batch of that garment shares."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.tensors import apply, to_device
from lobofit.batch.mesh import ClothMesh, fans_of
from lobofit.collision.surface import Surface
from lobofit.constants.garment import OnSkin
from lobofit.mesh import topology
from lobofit.mesh.differential import Fans
from lobofit.mesh.sheet import Sheet
from lobofit.mesh.sparse import Sparse
from lobofit.optim.linear import Solve, shared_solve
from lobofit.prepare.layer import Layer

T = TypeVar("T")
_PROLONGING = 0.6  # coarse spacings over which the local maps are blended on the fine mesh
_BARE_RADIUS, _BARE_TRUST = 0.01, 1e-4  # metres, and weight, with which a vertex in no face takes its neighbours' map
_GLOVED = 0.65  # the scale under which cloth is on a hand
_TIE_LENGTH = 0.005  # metres that a tie counts for, in a path along the cloth


class DeviceLayer:
    """Factors are built when first asked for, and kept."""

    def __init__(self, host: Layer, device: torch.device) -> None:
        self.host, self.device = host, device
        self.coarse, self.fine = ClothMesh.of(host.coarse, device), ClothMesh.of(host.fine, device)
        self.vertex_ids, self.kept, self.owners = (
            self.tensor(i) for i in (host.vertex_ids, host.proxy.samples, host.proxy.clusters)
        )
        self.loose = self.tensor(~np.isin(host.vertex_ids, host.under))  # a stitch stays where the inner layer put it
        self.hanging, self.hats = self.tensor(host.hanging[None]), self.tensor(host.pieces.hats[None])
        scales = host.coarse.sheet.scales
        self.gloved = self.tensor(np.zeros((1, len(self.kept)), bool) if scales is None else scales[None] < _GLOVED)
        self._kept: dict[Hashable, Any] = {}

    def tensor(self, values: object) -> Tensor:
        return to_device(values, self.device)

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = build()
        return self._kept[key]

    def diffusion(self, sheet: Sheet, radius: float, trust: np.ndarray | float = 1.0) -> Solve:
        """Averages (B, V, ...) values over `radius` along the cloth."""
        solve = shared_solve(sheet.screened(radius, trust), sheet.vertices, self.device)
        masses = self.tensor(sheet.areas * trust)
        return lambda values: solve(values * masses.view(-1, *[1] * (values.dim() - 2)))

    @cached_property
    def smooth_coarse(self) -> Solve:
        return self.diffusion(self.host.coarse.sheet, OnSkin.SMOOTHING_RADIUS)

    @cached_property
    def smooth_fine(self) -> Solve:
        return self.diffusion(self.host.fine.sheet, _PROLONGING * self.host.proxy.spacing)

    @cached_property
    def border(self) -> tuple[Sparse, Tensor]:
        """The coarse mesh's (E, 2) border edges, after the matrix that takes positions to their vectors."""
        ends = self.host.coarse.sheet.border_edges
        return Sparse.of(topology.blending(ends, [-1.0, 1], len(self.kept)), self.device), self.tensor(ends)

    @cached_property
    def links(self) -> Sparse:
        """(V, V) the lengths of the fine mesh's edges and ties."""
        sheet, pairs = self.host.fine.sheet, self.host.fine.ties.pairs()
        return Sparse.of(
            sheet.distances + topology.graph(pairs, len(sheet), np.full(len(pairs), _TIE_LENGTH)), self.device
        )

    @cached_property
    def embedding(self) -> Sparse:
        """(V, C) takes the coarse mesh to each fine vertex's nearest point on it; with no faces, to its owner."""
        coarse, points, owners = self.host.coarse.sheet, self.host.fine.sheet.vertices, self.host.proxy.clusters
        corners, shares = owners[:, None], np.ones((len(points), 1))
        if len(coarse.faces):
            hits = (surface := Surface(coarse.vertices, coarse.faces)).nearest(points)
            corners, shares = coarse.faces[hits.faces], surface.barycentrics(hits)
        return Sparse.of(topology.blending(corners, shares, len(coarse)), self.device)

    @cached_property
    def _bare(self) -> tuple[Tensor, Solve] | None:
        sheet = self.host.coarse.sheet
        bare = ~np.isin(np.arange(len(sheet)), sheet.faces)
        if not bare.any():
            return None
        return self.tensor(bare), self.diffusion(sheet, _BARE_RADIUS, np.where(bare, _BARE_TRUST, 1))

    def local_maps(self, rest: Tensor, moved: Tensor) -> Tensor:
        """(B, C, 3, 3) how the cloth round each coarse vertex was turned and stretched."""
        sums, areas = self.coarse.fans.deformation(rest, moved)
        if self._bare:  # straps and buttons too small for a coarse triangle turn with their neighbours
            bare, spread = self._bare
            both = torch.cat([sums.flatten(2), areas[..., None]], 2)
            both = torch.where(bare[:, None], spread(both), both)
            sums, areas = both[..., :9].unflatten(2, (3, 3)), both[..., 9]
        return mean_maps(sums, areas)

    def prolong(self, rest: Tensor, moved: Tensor) -> tuple[Tensor, Tensor]:
        """The fine vertices and their (B, V, 3, 3) local maps, from the fine rest shape and where the coarse went."""
        coarse = rest[:, self.kept]
        maps = self.local_maps(coarse, moved)
        affine = self.smooth_fine(torch.cat([maps, (moved - apply(maps, coarse))[:, :, None]], 2)[:, self.owners])
        return apply(affine[:, :, :3], rest) + affine[:, :, 3], affine[:, :, :3]

    def under(self, count: int) -> Fans:
        """The faces under this layer, in an outfit of so many vertices."""
        return self.once("under", lambda: fans_of(self.host.under, count, self.device))


def mean_maps(sums: Tensor, areas: Tensor) -> Tensor:
    """From `Fans.deformation`. A vertex with no area does not turn."""
    areas = areas[..., None, None]
    return torch.where(areas.abs() < 1e-20, torch.eye(3, dtype=sums.dtype, device=sums.device), sums / areas)
