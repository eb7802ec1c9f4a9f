"""Contacts that separate crossing triangles: a direction and a distance for each pair. Lists hold all rows' pairs."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import torch
import warp as wp
from torch import Tensor

from lobofit.backend.kernels import Reals, kernel, launch, real, vec3
from lobofit.backend.tensors import at, blend, centres, cross, dot, norm, triangle_normals, unit
from lobofit.batch.bodies import BodyBatch
from lobofit.collision.crossings import Pairs
from lobofit.collision.overlaps import overlaps
from lobofit.constants.untangle import Separation
from lobofit.energy.contact import Contacts
from lobofit.untangle.contour import length_gradients

# (26, 3) towards the faces, edges and corners of a cube.
_DIRECTIONS = unit(torch.tensor([step for step in product((-1.0, 0, 1), repeat=3) if any(step)], dtype=torch.float64))


@dataclass(frozen=True, eq=False)
class BodyCrossings:
    """K pairs of a face of the cloth and a face of its body."""

    x: Tensor  # (B, V, 3)
    faces: Tensor  # (F, 3)
    bodies: BodyBatch
    pairs: Pairs

    def _at_corners(self, values: Tensor) -> Tensor:
        return at(values, self.pairs.rows, self.faces[self.pairs.first])

    @cached_property
    def _cloth(self) -> Tensor:
        """(K, 3, 3)."""
        return self._at_corners(self.x)

    @cached_property
    def _skin(self) -> Tensor:
        return self.bodies.triangles(self.pairs.second)

    def pooled_normals(self, outward: Tensor, parts: Tensor, radius: float) -> Tensor:
        """(K, 3) directions off the body: its normals, pooled so that the sides of a ridge or spike agree on its top.

        They lean along the cloth's `outward` normals over the limb that wears it, and against them from any other.
        """
        own_limb = self.bodies.wears(self.pairs.second, centres(self._at_corners(parts)))
        normals = unit(centres(self._at_corners(outward)))
        lean = torch.where(own_limb[:, None], Separation.OVER_WEARER * normals, Separation.AWAY_FROM_OTHER * normals)
        votes = triangle_normals(self._skin) + lean
        return unit(_pooled(self.pairs.rows, centres(self._cloth)[:, None], votes, radius))

    def shortest_directions(self, outward: Tensor, radius: float) -> Tensor:
        """(K, 3) the best of 26 directions, by the travel that each needs. For fins and edges, whose normals cancel."""
        candidates = _DIRECTIONS.to(outward.device)
        count = len(self.pairs.rows)
        directions = candidates.repeat(count, 1)
        cloth = self._cloth.repeat_interleave(len(candidates), 0)
        skin = self._skin.repeat_interleave(len(candidates), 0)
        overlap = overlaps(cloth, skin, directions)
        gaps = blend(skin[:, None], overlap.in_second) - blend(cloth[:, None], overlap.in_first)
        travel = dot(gaps, directions[:, None]).amax(1).clamp(min=0).view(count, -1)
        alignment = dot(unit(centres(self._at_corners(outward)))[:, None], candidates)
        costs = (travel + Separation.SEARCH_BIAS) * (2 - alignment)
        return candidates[_pooled(self.pairs.rows, centres(self._cloth)[:, None], costs**2, radius).argmin(1)]

    def contacts(self, directions: Tensor, margin: Tensor | float) -> Contacts:
        """Lift each face along its direction, until it is a margin, or (K, 1) margins, above the body's face."""
        valid, in_cloth, in_skin = overlaps(self._cloth, self._skin, directions)
        cloth_heights = dot(blend(self._cloth[:, None], in_cloth), directions[:, None])
        skin_heights = dot(blend(self._skin[:, None], in_skin), directions[:, None])
        offsets = skin_heights.minimum(cloth_heights + Separation.MAX_OFF_BODY) + margin
        corners = self.faces[self.pairs.first].repeat(1, 2)
        barycentrics = torch.cat([in_cloth, torch.zeros_like(in_cloth)], 2)
        return _contacts(self.pairs, corners, barycentrics, directions, offsets, valid & (offsets > cloth_heights))


@dataclass(frozen=True, eq=False)
class SelfCrossings:
    """K pairs of faces of the cloth."""

    x: Tensor  # (B, V, 3)
    rest: Tensor  # (B or 1, V, 3) a state in which they do not cross
    faces: Tensor  # (F, 3)
    pairs: Pairs

    @cached_property
    def corners(self) -> Tensor:
        """(K, 6) both faces' vertices."""
        return self.faces[self.pairs.faces].flatten(1)

    @cached_property
    def _current(self) -> Tensor:
        return at(self.x, self.pairs.rows, self.corners)

    @cached_property
    def _rest(self) -> Tensor:
        return at(self.rest, self.pairs.rows, self.corners)

    @property
    def rest_distances(self) -> Tensor:
        """(K,) between the two faces' centroids."""
        return norm(centres(self._rest[:, :3]) - centres(self._rest[:, 3:]))

    @property
    def adjacent_at_rest(self) -> Tensor:
        """(K,) true where that distance is less than the first face's longest edge."""
        first = self._rest[:, :3]
        return self.rest_distances < norm(first - first.roll(1, 1)).amax(1)

    def by_rest_sides(self, radius: float, margin: float) -> Contacts:
        """Return each face to the side of the other that it is on at rest, along normals pooled within `radius`."""
        rest = self._rest.unflatten(1, (2, 3))
        current = self._current.unflatten(1, (2, 3))
        centroids = centres(rest)
        sides = dot(triangle_normals(rest), unit(centroids[:, 0] - centroids[:, 1])[:, None])
        directions = unit(_pooled(self.pairs.rows, centroids, blend(triangle_normals(current), sides), radius))
        return self._apart_along(directions, margin)

    def by_shortest_contour(self, radii: Tensor, margin: float) -> Contacts:
        """Part the faces in the direction that most shortens the line in which cloth crosses, within (B,) `radii`."""
        gradients = length_gradients(self._current[:, :3], self._current[:, 3:])
        places = centres(self._rest.unflatten(1, (2, 3))) / radii[self.pairs.rows, None, None]
        return self._apart_along(-unit(_pooled(self.pairs.rows, places, gradients, 1.0)), margin)

    def _apart_along(self, directions: Tensor, margin: float) -> Contacts:
        valid, barycentrics, rest_gaps = self._overlaps(directions)
        gaps = dot(blend(self._current[:, None], barycentrics), directions[:, None])
        wanted = (rest_gaps / 2).clamp(max=margin)
        violated = valid & (gaps < wanted) & (wanted > Separation.COINCIDENT)
        offsets = wanted.minimum(gaps + Separation.MAX_APART)
        return _contacts(self.pairs, self.corners, barycentrics, directions, offsets, violated)

    def by_order(self, outward: Tensor, radius: float, margin: float) -> Contacts:
        """Lift each first face over the second, on the side of its own (B, V, 3) `outward` normals."""
        current = self._current.unflatten(1, (2, 3))
        sides = unit(centres(at(outward, self.pairs.rows, self.corners[:, :3])))
        normals = triangle_normals(current)
        votes = blend(normals, dot(normals, sides[:, None])) + Separation.OVER_WEARER * sides
        directions = unit(_pooled(self.pairs.rows, centres(current[:, :1]), votes, radius))
        valid, barycentrics, _ = self._overlaps(directions)
        gaps = dot(blend(self._current[:, None], barycentrics), directions[:, None])
        offsets = (gaps + Separation.MAX_APART).clamp(max=margin)
        return _contacts(self.pairs, self.corners, barycentrics, directions, offsets, valid & (gaps < margin))

    def by_separating_axis(self, margin: float) -> Contacts:
        """Separate faces that nearly touch at rest along the axis that separates them best there."""
        differences = (self._rest[:, :3, None] - self._rest[:, None, 3:]).flatten(1, 2)
        heights = dot(_separating_axes(self._rest)[:, :, None], differences[:, None])
        clearances = torch.cat([heights.amin(2), -heights.amax(2)], 1)
        best = clearances.argmax(1)
        axes = _separating_axes(self._current)
        pairs = torch.arange(len(axes), device=axes.device)
        directions = torch.cat([axes, -axes], 1)[pairs, best]
        valid, barycentrics, rest_gaps = self._overlaps(directions)
        wanted = clearances[pairs, best, None].maximum(Separation.MIN_CLEARANCE * rest_gaps).clamp(max=margin)
        valid = valid & (wanted > Separation.MIN_CLEARANCE * Separation.COINCIDENT)
        return _contacts(self.pairs, self.corners, barycentrics, directions, wanted, valid)

    def _overlaps(self, directions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The corners of each pair's overlap: (K, 15) valid ones, (K, 15, 6) barycentrics, and (K, 15) gaps at rest."""
        valid, in_first, in_second = overlaps(self._current[:, :3], self._current[:, 3:], directions)
        barycentrics = torch.cat([in_first, -in_second], 2)
        return valid, barycentrics, norm(blend(self._rest[:, None], barycentrics))


def limit_travel(contacts: Contacts, start: Tensor, reach: Tensor | float) -> Contacts:
    """The contacts, asking for no more than `reach` from `start`. A limb right through the cloth cannot be freed."""
    return contacts._replace(offsets=contacts.offsets - (contacts.penetration_depth(start) - reach).clamp(min=0))


def _separating_axes(corners: Tensor) -> Tensor:
    """(K, 17, 3) for (K, 6, 3) pairs of triangles: their normals, their edges' normals, and those of pairs of edges."""
    u, v = (triangle.roll(1, 1) - triangle for triangle in corners.split(3, 1))
    m, n = (cross(edges[:, :1], edges[:, 1:2]) for edges in (u, v))
    return unit(torch.cat([m, n, cross(u, m), cross(v, n), cross(u[:, :, None], v[:, None]).flatten(1, 2)], 1))


def _contacts(
    pairs: Pairs, corners: Tensor, barycentrics: Tensor, directions: Tensor, offsets: Tensor, mask: Tensor
) -> Contacts:
    """The (K, 15) candidates of a mask. A face's contacts share a weight of 1, however fine the other mesh is."""
    pair, candidate = mask.nonzero().unbind(1)
    rows = pairs.rows[pair]
    face_keys = (rows << 32) + pairs.first[pair]
    counts = torch.searchsorted(face_keys, face_keys, right=True) - torch.searchsorted(face_keys, face_keys)
    return Contacts(
        rows=rows,
        corners=corners[pair],
        barycentrics=barycentrics[pair, candidate],
        normals=directions[pair],
        offsets=offsets[pair, candidate],
        weights=1 / counts.double(),
    )


def _pooled(rows: Tensor, places: Tensor, values: Tensor, radius: float) -> Tensor:
    """(K, D) sums of the values in each one's row, with weights exp(-d² / r²) by their (K, 1 or 2, 3) places.

    A pair of faces has two places. A pair that has them the other way round counts with the opposite sign.
    """
    rows = rows.contiguous()
    spans = torch.stack([torch.searchsorted(rows, rows), torch.searchsorted(rows, rows, right=True)], 1)
    pooled = torch.empty_like(values)
    launch(_pool, values.shape, spans, places, values, radius, pooled)
    return pooled


@kernel
def _pool(spans: wp.array[wp.vec2i], places: wp.array2d[vec3], values: Reals, radius: real, pooled: Reals) -> None:
    k, channel = wp.tid()
    first = spans[k][0]
    end = spans[k][1]
    sides = places.shape[1]
    stride = (end - first - 1) // Separation.MAX_VOTES + 1
    summed = real(0.0)
    for other in range(first + (k - first) % stride, end, stride):
        for swapped in range(sides):
            squared = real(0.0)
            for side in range(sides):
                squared += wp.length_sq(places[k, side] - places[other, side ^ swapped]) / (radius * radius)
            if squared < real(4.0):
                summed += real(1 - 2 * swapped) * wp.exp(-squared) * values[other, channel]
    pooled[k, channel] = summed
