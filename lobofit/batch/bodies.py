"""The bodies of a batch, with their skin weights and the maps of their bones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import cycle

import numpy as np
import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import Flags, Vectors, kernel, launch, real, vec3
from lobofit.backend.tensors import apply, centres, cross, dot, to_device, total
from lobofit.collision.bodies import Bodies, upload_deduplicated
from lobofit.constants.cloth import Pinch
from lobofit.constants.garment import OnSkin
from lobofit.model.space import Placement
from lobofit.prepare.body import Body
from lobofit.prepare.target import Target
from lobofit.rig.bone_map import BoneMap


class BodyBatch(Bodies):
    def __init__(self, bodies: Sequence[Body], device: torch.device) -> None:
        super().__init__([body.solid for body in bodies], device)
        self.device = device
        self.hosts = list(bodies)  # each row's prepared body, in the host's memory
        self.sizes = to_device([body.size for body in bodies], device)  # (B,) world metres in a standard metre

        # Bodies of one topology share a table of weights. `_table_rows` takes a vertex to its row of the tables.
        distinct = list({body.solid: body for body in bodies}.values())
        tables = upload_deduplicated([body.weights for body in distinct], device)
        unique = {id(table): (table, body) for table, body in zip(tables, distinct, strict=True)}
        offsets = np.cumsum([0, *(len(table) for table, _ in unique.values())]).tolist()
        starts = dict(zip(unique, offsets, strict=False))
        self._weights = torch.cat([table for table, _ in unique.values()])
        self._parts = torch.cat([to_device(body.parts, device) for _, body in unique.values()])
        self._table_rows = torch.cat([starts[id(table)] + torch.arange(len(table), device=device) for table in tables])

    def subset(self, rows: Sequence[int]) -> "BodyBatch":
        """Some rows, which may repeat. They share this batch's trees."""
        index = to_device(rows, self.device)
        batch = self.select(index)
        batch.hosts = [self.hosts[row] for row in rows]
        batch.sizes = self.sizes[index]
        return batch

    def exact(self) -> "BodyBatch":
        """The same bodies, with none `rough`."""
        if not any(body.rough for body in self.hosts):
            return self
        return BodyBatch([body.exact for body in self.hosts], self.device)

    def to_standard(self, points: Tensor) -> Tensor:
        """(B or 1, N, 3) points, from world space to each body's standard space."""
        return _transformed([body.standard for body in self.hosts], points)

    def to_world(self, points: Tensor) -> Tensor:
        return _transformed([body.standard.inverse() for body in self.hosts], points)

    def parts(self, faces: Tensor) -> Tensor:
        """(..., 6) the body-part weights of some faces."""
        return centres(self._parts[self._table_rows[self.faces[faces]]])

    def wears(self, faces: Tensor, parts: Tensor) -> Tensor:
        """Whether each face is on the same limb as the cloth with these (..., 6) body-part weights."""
        return dot(self.parts(faces), parts) > OnSkin.SAME_LIMB

    @property
    def pinching(self) -> bool:
        """Whether any leaves cloth no room somewhere."""
        return any(len(body.pinches.points) for body in self.hosts)

    def in_pinch(self, points: Tensor, parts: Tensor) -> Tensor:
        """(B, N) true for cloth that is near such a place of a limb that wears it, by its (B or 1, N, 6) weights."""
        inside = torch.zeros_like(points[..., 0], dtype=torch.bool)
        starts = np.cumsum([0, *(len(body.pinches.points) for body in self.hosts)])
        if starts[-1]:
            by_field = zip(*(body.pinches for body in self.hosts), strict=True)
            pinches = (to_device(np.vstack(rows), self.device) for rows in by_field)
            launch(_near_pinches, inside.shape, points, parts, to_device(starts, self.device), *pinches, inside)
        return inside

    def barycentrics(self, faces: Tensor, points: Tensor) -> Tensor:
        """(..., 3) of points on some faces."""
        spokes = self.triangles(faces) - points[..., None, :]
        area_vectors = cross(spokes.roll(-1, -2), spokes.roll(-2, -2))
        areas = dot(area_vectors, total(area_vectors, -2)[..., None, :]).clamp(min=0) + 1e-30
        return areas / total(areas)[..., None]

    def weights(self, faces: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The (..., R) role weights and (..., 6) body-part weights at points on some faces."""
        barycentrics = self.barycentrics(faces, points)
        corners = self._table_rows[self.faces[faces]]

        def interpolated(table: Tensor) -> Tensor:
            """A corner at a time, since all three corners' weights would be the batch's largest tensor."""
            return reduce(torch.add, (table[corners[..., k]] * barycentrics[..., k, None] for k in range(3)))

        return interpolated(self._weights), interpolated(self._parts)


@kernel
def _near_pinches(
    points: Vectors,
    parts: wp.array3d[real],
    starts: wp.array[int],
    pinches: wp.array[vec3],
    meeting: wp.array[wp.vec2i],
    inside: Flags,
) -> None:
    row, i = wp.tid()
    for k in range(starts[row], starts[row + 1]):
        worn = wp.max(parts[row, i, meeting[k][0]], parts[row, i, meeting[k][1]]) > real(OnSkin.SAME_LIMB)
        if worn and wp.length_sq(points[row, i] - pinches[k]) < real(Pinch.RADIUS * Pinch.RADIUS):
            inside[row, i] = True
            return


def _transformed(placements: Sequence[Placement], points: Tensor) -> Tensor:
    matrices = to_device([placement.matrix() for placement in placements], points.device)[:, None]
    return apply(matrices[..., :3, :3], points) + matrices[..., :3, 3]


@dataclass(frozen=True, eq=False)
class TargetBatch:
    """The bodies to dress."""

    rows: Sequence[Target]
    bodies: BodyBatch

    @classmethod
    def of(cls, rows: Sequence[Target], device: torch.device) -> "TargetBatch":
        return cls(rows, BodyBatch([row.body for row in rows], device))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def bone_map(self) -> BoneMap:
        """The rows' maps, stacked as tensors."""
        fields = zip(*(row.bone_map for row in self.rows), strict=True)
        return BoneMap._make(to_device(values, self.bodies.device) for values in fields)

    def subset(self, rows: Sequence[int]) -> "TargetBatch":
        return TargetBatch([self.rows[row] for row in rows], self.bodies.subset(rows))

    def from_sources(self, sources: BodyBatch) -> "TargetBatch":
        """The same bodies, as the targets of a garment on other sources: one for all rows, or one for each."""
        pairs = zip(cycle(sources.hosts), self.rows)
        rows = [Target.of(source, row.body, cycle=row.bone_map_back is not None) for source, row in pairs]
        return TargetBatch(rows, self.bodies)

    def reversed(self, sources: BodyBatch) -> "TargetBatch":
        """The B sources, as the targets of a refit from these bodies."""
        rows = []
        for row, source in zip(self.rows, sources.hosts, strict=True):
            assert row.bone_map_back, "the target was made without `cycle`"
            rows.append(replace(row, body=source, bone_map=row.bone_map_back))
        return TargetBatch(rows, sources)
