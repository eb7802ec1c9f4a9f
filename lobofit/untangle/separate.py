"""Contacts that take crossing triangles apart: which way, and how far. Each list holds the pairs of all rows."""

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
from lobofit.energy.contact import Contacts

_COMPASS = unit(torch.tensor([way for way in product((-1.0, 0, 1), repeat=3) if any(way)], dtype=torch.float64))
_OFF_BODY, _APART = 0.03, 0.02  # metres: the most that one round asks
# Cloth goes over what wears it, and backs away from a hand or chin that comes from outside: shares of its own normal.
_OVER, _AWAY = 0.2, -0.5
_ANY_WAY = 1e-3  # metres added to each way's length, so that the cloth's own side wins among short ones
_LEAST_CLEARANCE = 0.4  # of two points' distance in the source
_TOUCHED = 1e-6  # metres. Points nearer than this in the source have no sides.
_MOST_VOTES = 512  # of a row's crossings are sampled for one's way out


@dataclass(frozen=True, eq=False)
class BodyCrossings:
    cloth: Tensor  # (B, V, 3)
    faces: Tensor  # (F, 3)
    bodies: BodyBatch
    pairs: Pairs

    def _at_faces(self, values: Tensor) -> Tensor:
        return at(values, self.pairs.rows, self.faces[self.pairs.first])

    @cached_property
    def _triangles(self) -> tuple[Tensor, Tensor]:
        return self._at_faces(self.cloth), self.bodies.triangles(self.pairs.second)

    def over_the_top(self, outward: Tensor, parts: Tensor, radius: float) -> Tensor:
        """(N, 3) ways off the body, pooled within `radius` so that the sides of a ridge or spike agree on its top."""
        ours, theirs = self._triangles
        worn, own = (
            self.bodies.wears(self.pairs.second, centres(self._at_faces(parts))),
            unit(centres(self._at_faces(outward))),
        )
        votes = triangle_normals(theirs) + torch.where(worn[:, None], _OVER * own, _AWAY * own)
        return unit(_pooled(self.pairs.rows, centres(ours)[:, None], votes, radius))

    def shortest(self, outward: Tensor, radius: float) -> Tensor:
        """(N, 3) ways off the body by trying them all. For fins and edges, whose normals cancel and say nothing."""
        compass, count = _COMPASS.to(outward.device), len(self.pairs.rows)
        ours, theirs = (corners.repeat_interleave(len(compass), 0) for corners in self._triangles)
        found = overlaps(ours, theirs, directions := compass.repeat(count, 1))
        rises = dot(blend(theirs[:, None], found.in_second) - blend(ours[:, None], found.in_first), directions[:, None])
        needs = rises.amax(1).clamp(min=0).view(count, -1)
        costs = (needs + _ANY_WAY) * (2 - dot(unit(centres(self._at_faces(outward)))[:, None], compass))
        return compass[_pooled(self.pairs.rows, centres(self._triangles[0])[:, None], costs**2, radius).argmin(1)]

    def off_body(self, directions: Tensor, margin: Tensor | float) -> Contacts:
        """Move each face along its direction, to a (N,) margin clear of the body's face that it crosses."""
        (ours, theirs), corners = self._triangles, self.faces[self.pairs.first]
        found, in_ours, in_theirs = overlaps(ours, theirs, directions)
        here, there = (
            dot(blend(t[:, None], b), directions[:, None]) for t, b in [(ours, in_ours), (theirs, in_theirs)]
        )
        offsets = there.minimum(here + _OFF_BODY) + (margin[:, None] if isinstance(margin, Tensor) else margin)
        barycentrics = torch.cat([in_ours, torch.zeros_like(in_ours)], 2)
        return _contacts(self.pairs, corners.repeat(1, 2), barycentrics, directions, offsets, found & (offsets > here))


@dataclass(frozen=True, eq=False)
class SelfCrossings:
    cloth: Tensor  # (B, V, 3)
    rest: Tensor  # (B or 1, V, 3)
    faces: Tensor  # (F, 3)
    pairs: Pairs

    @cached_property
    def corners(self) -> Tensor:
        """(N, 6)."""
        return self.faces[self.pairs.faces].flatten(1)

    @cached_property
    def _now(self) -> Tensor:
        return at(self.cloth, self.pairs.rows, self.corners)

    @cached_property
    def _before(self) -> Tensor:
        return at(self.rest, self.pairs.rows, self.corners)

    @property
    def rest_distances(self) -> Tensor:
        """(N,) between the two faces' centres in the source."""
        return norm(centres(self._before[:, :3]) - centres(self._before[:, 3:]))

    @property
    def were_close(self) -> Tensor:
        """(N,) within the first face's longest edge."""
        return self.rest_distances < norm(self._before[:, :3] - self._before[:, :3].roll(1, 1)).amax(1)

    def apart(self, radius: float, margin: float) -> Contacts:
        """Each face goes to the side of the other that it was on in the source."""
        before, now = (corners.unflatten(1, (2, 3)) for corners in (self._before, self._now))
        places = centres(before)
        sides = dot(triangle_normals(before), unit(places[:, 0] - places[:, 1])[:, None])
        directions = unit(_pooled(self.pairs.rows, places, blend(triangle_normals(now), sides), radius))
        found, barycentrics, distances = self._overlaps(directions)
        here, wanted = (
            dot(blend(self._now[:, None], barycentrics), directions[:, None]),
            (distances / 2).clamp(max=margin),
        )
        chosen = found & (here < wanted) & (wanted > _TOUCHED)
        return _contacts(self.pairs, self.corners, barycentrics, directions, wanted.minimum(here + _APART), chosen)

    def as_they_were(self, margin: float) -> Contacts:
        """Faces that nearly touched in the source are parted by the very plane that parted them there."""
        spans = (self._before[:, :3, None] - self._before[:, None, 3:]).flatten(1, 2)
        heights = dot(_separating_axes(self._before)[:, :, None], spans[:, None])
        clearances, axes = torch.cat([heights.amin(2), -heights.amax(2)], 1), _separating_axes(self._now)
        best, pairs = clearances.argmax(1), torch.arange(len(axes), device=axes.device)
        directions = torch.cat([axes, -axes], 1)[pairs, best]
        found, barycentrics, distances = self._overlaps(directions)
        wanted = clearances[pairs, best, None].maximum(_LEAST_CLEARANCE * distances).clamp(max=margin)
        chosen = found & (wanted > _LEAST_CLEARANCE * _TOUCHED)
        return _contacts(self.pairs, self.corners, barycentrics, directions, wanted, chosen)

    def _overlaps(self, directions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which candidates are an overlap's corners, their (N, 15, 6) barycentrics, and their rest distances."""
        found, in_first, in_second = overlaps(self._now[:, :3], self._now[:, 3:], directions)
        barycentrics = torch.cat([in_first, -in_second], 2)
        return found, barycentrics, norm(blend(self._before[:, None], barycentrics))


def _separating_axes(corners: Tensor) -> Tensor:
    """(N, 17, 3) for (N, 6, 3) pairs of triangles: their normals, their edges' normals, and those of edge pairs."""
    u, v = (triangle.roll(1, 1) - triangle for triangle in corners.split(3, 1))
    m, n = (cross(edges[:, :1], edges[:, 1:2]) for edges in (u, v))
    return unit(torch.cat([m, n, cross(u, m), cross(v, n), cross(u[:, :, None], v[:, None]).flatten(1, 2)], 1))


def within_reach(contacts: Contacts, start: Tensor, reach: float) -> Contacts:
    """Ask for no more than `reach` from the start: a tail or a whole limb through the cloth is past mending."""
    return contacts._replace(offsets=contacts.offsets - (contacts.penetration_depth(start) - reach).clamp(min=0))


def _contacts(
    pairs: Pairs, corners: Tensor, barycentrics: Tensor, directions: Tensor, offsets: Tensor, chosen: Tensor
) -> Contacts:
    """From (N, 15) candidates. A face's contacts share a weight of one, however finely the other side is meshed."""
    pair, candidate = chosen.nonzero().unbind(1)
    rows = pairs.rows[pair]
    faces = (rows << 32) + pairs.first[pair]
    counts = torch.searchsorted(faces, faces, right=True) - torch.searchsorted(faces, faces)
    found = barycentrics[pair, candidate], directions[pair], offsets[pair, candidate]
    return Contacts(rows, corners[pair], *found, 1 / counts.double())


def _pooled(rows: Tensor, places: Tensor, values: Tensor, radius: float) -> Tensor:
    """(N, D) sums of a row's values, with Gaussian weights by (N, 1 or 2, 3) places.

    A pair of faces has two places, and a pair that has them the other way round votes the opposite.
    """
    pooled, rows = torch.empty_like(values), rows.contiguous()
    spans = torch.stack([torch.searchsorted(rows, rows, right=right) for right in (False, True)], 1)
    launch(_pool, values.shape, spans, places, values, radius, pooled)
    return pooled


@kernel
def _pool(spans: wp.array[wp.vec2i], places: wp.array2d[vec3], values: Reals, radius: real, pooled: Reals) -> None:
    k, channel = wp.tid()
    first, end, sides = spans[k][0], spans[k][1], places.shape[1]
    stride, summed = (end - first - 1) // _MOST_VOTES + 1, real(0.0)
    for other in range(first + (k - first) % stride, end, stride):
        for swapped in range(sides):
            squared = real(0.0)
            for side in range(sides):
                squared += wp.length_sq(places[k, side] - places[other, side ^ swapped]) / (radius * radius)
            if squared < real(4.0):
                summed += real(1 - 2 * swapped) * wp.exp(-squared) * values[other, channel]
    pooled[k, channel] = summed
