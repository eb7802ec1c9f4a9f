"""What every reader gives: meshes and joints in the file's own units and axes."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.model.avatar import Skeleton
from lobofit.model.limits import within_limit
from lobofit.model.material import Material
from lobofit.model.motion import Clip
from lobofit.model.polygons import triangulate


@dataclass(frozen=True, eq=False)
class Mesh:
    """Polygons as the file has them."""

    vertices: Array  # (V, 3)
    corners: Array  # (C,) the vertex at each corner of each polygon
    sizes: Array  # (P,) the corners of each polygon
    uvs: Array | None = None  # (C, 2), with v upwards
    groups: Mapping[str, Array] = field(default_factory=dict)  # the polygons of each object or group
    materials: tuple[Material, ...] = ()
    painted: Array | None = None  # (P,) each polygon's material
    colours: Array | None = None  # (V, 3), or (V, 4) with alpha, from 0 to 1
    more_uvs: tuple[Array, ...] = ()  # the UV sets after the first
    triangles: Array | None = None  # (F, 3) corners within each polygon, fixed so that moving it cannot change them

    @classmethod
    def of(cls, vertices: Array, faces: Array) -> "Mesh":
        if vertices.shape[1:] != (3,) or faces.ndim != 2:
            raise InputError(f"vertices must be (V, 3) and faces (F, 3), not {vertices.shape} and {faces.shape}.")
        return cls(vertices, faces.ravel().astype(np.int64), np.full(len(faces), faces.shape[1]))

    @cached_property
    def _triangles(self) -> Array:
        return triangulate(self.vertices, self.corners, self.sizes) if self.triangles is None else self.triangles

    @cached_property
    def fans(self) -> tuple[Array, Array]:
        """Triangles as (F, 3) indices into `corners`, and the polygon of each."""
        polygons = np.repeat(np.arange(len(self.sizes)), (self.sizes - 2).clip(0))
        return self._triangles + (np.cumsum(self.sizes) - self.sizes)[polygons, None], polygons

    @cached_property
    def faces(self) -> Array:
        return self.corners[self.fans[0]]

    @property
    def slots(self) -> Array:
        return np.zeros(len(self.sizes), int) if self.painted is None else self.painted

    @property
    def uv_sets(self) -> tuple[Array, ...]:
        return () if self.uvs is None else (self.uvs, *self.more_uvs)

    def with_uvs(self, sets: Sequence[Array]) -> "Mesh":
        return replace(self, uvs=sets[0] if sets else None, more_uvs=tuple(sets[1:]))

    def checked(self) -> "Mesh":
        within_limit(len(self.vertices), "vertices")
        if self.sizes.sum() != len(self.corners) or (self.sizes < 0).any():
            raise InputError("its polygons' sizes and corners disagree. Export it again.")
        within_limit(self.sizes.max(initial=0), "corners in one polygon")
        within_limit(count := (self.sizes - 2).clip(0).sum(), "triangles")
        if not count:
            raise InputError("it has no faces. Export the surface, not only points or lines.")
        if len(bad := np.flatnonzero(~(np.abs(self.vertices) < 1e12).all(1))):
            raise InputError(f"vertex {bad[0]} (from 0) is at {self.vertices[bad[0]]}: NaN or infinite. Mend the mesh.")
        if len(bad := self.corners[(self.corners < 0) | (self.corners >= len(self.vertices))]):
            raise InputError(
                f"a face's index is out of range: vertex {bad[0]} (from 0) of {len(self.vertices)}. Export it again."
            )
        return replace(self, triangles=self._triangles)

    def only(self, polygons: Array) -> tuple["Mesh", Array]:
        """The polygons where a (P,) mask is true, and which vertices they keep."""
        at = np.repeat(polygons, self.sizes)
        kept, corners = np.unique(self.corners[at], return_inverse=True)
        number = np.cumsum(polygons) - 1
        groups = {name: number[some[polygons[some]]] for name, some in self.groups.items() if polygons[some].any()}
        part = replace(
            self,
            vertices=self.vertices[kept],
            corners=corners,
            sizes=self.sizes[polygons],
            groups=groups,
            painted=None if self.painted is None else self.painted[polygons],
            colours=None if self.colours is None else self.colours[kept],
            triangles=self._triangles[polygons[self.fans[1]]],
        )
        return part.with_uvs([uvs[at] for uvs in self.uv_sets]), kept

    def flipped(self, polygons: Array | bool) -> "Mesh":
        """With the polygons of a (P,) mask, or all or none, wound the other way."""
        if not (polygons := np.broadcast_to(polygons, self.sizes.shape)).any():
            return self
        ends, order = np.cumsum(self.sizes), np.arange(len(self.corners))
        order = np.where(polygons.repeat(self.sizes), (2 * ends - self.sizes - 1).repeat(self.sizes) - order, order)
        owners = self.fans[1][:, None]
        triangles = np.where(polygons[owners], self.sizes[owners] - 1 - self._triangles[:, ::-1], self._triangles)
        turned = replace(self, corners=self.corners[order], triangles=triangles)
        return turned.with_uvs([uvs[order] for uvs in self.uv_sets])

    def placed(self, matrices: Array) -> "Mesh":
        """A copy for each of (N, 4, 4) transforms. The faces of a mirrored one still point outwards."""
        count, each = len(matrices), np.arange(len(matrices))[:, None]
        within_limit(count * len(self.vertices), "vertices")
        within_limit(count * len(self._triangles), "triangles")
        copies = replace(
            self,
            vertices=(self.vertices @ matrices[:, :3, :3].mT + matrices[:, None, :3, 3]).reshape(-1, 3),
            corners=(self.corners + each * len(self.vertices)).ravel(),
            sizes=np.tile(self.sizes, count),
            groups={name: (some + each * len(self.sizes)).ravel() for name, some in self.groups.items()},
            painted=None if self.painted is None else np.tile(self.painted, count),
            colours=None if self.colours is None else np.tile(self.colours, (count, 1)),
            triangles=np.tile(self._triangles, (count, 1)),
        ).with_uvs([np.tile(uvs, (count, 1)) for uvs in self.uv_sets])
        return copies.flipped((np.linalg.det(matrices[:, :3, :3]) < 0).repeat(len(self.sizes)))

    def at_vertices(self, values: Array) -> Array:
        """(V, D) means of (C, D) values at the corners."""
        sums = np.zeros((len(self.vertices), values.shape[1]))
        np.add.at(sums, self.corners, values)
        return sums / np.bincount(self.corners, minlength=len(sums)).clip(1)[:, None]


def merge(named: Sequence[tuple[str, Mesh]], shared: Sequence[Hashable] = ()) -> Mesh:
    """Several meshes as one, each a group. Those with the same key in `shared` have the same vertices, kept once."""
    if not named:
        raise InputError("it has no faces. Export the surface, not only points or lines.")
    meshes = [mesh.checked() for _, mesh in named]
    groups: dict[str, list[Array]] = {}
    materials, owners, starts = list[Material](), list[Mesh](), dict[Hashable, int]()
    corners, painted, vertex, polygon = [], [], 0, 0
    for (name, _), mesh, key in zip(named, meshes, shared or range(len(meshes)), strict=True):
        for group, polygons in [(name, np.arange(len(mesh.sizes))), *mesh.groups.items()]:
            groups.setdefault(group, []).append(polygons + polygon)
        own = mesh.materials or (Material(),)
        materials += [material for k, material in enumerate(own) if material not in (*materials, *own[:k])]
        painted.append(np.array([materials.index(material) for material in own])[mesh.slots])
        if key not in starts:
            starts[key], vertex = vertex, vertex + len(mesh.vertices)
            owners.append(mesh)
        corners.append(mesh.corners + starts[key])
        polygon += len(mesh.sizes)
    within_limit(vertex, "vertices")
    whole = Mesh(
        np.vstack([mesh.vertices for mesh in owners]),
        np.concatenate(corners),
        np.concatenate([mesh.sizes for mesh in meshes]),
        groups={name: np.unique(np.concatenate(parts)) for name, parts in groups.items()},
        triangles=np.vstack([mesh._triangles for mesh in meshes]),
    )
    if any(mesh.materials for mesh in meshes):
        whole = replace(whole, materials=tuple(materials), painted=np.concatenate(painted))
    if width := max(0 if mesh.colours is None else mesh.colours.shape[1] for mesh in owners):
        given = [mesh.vertices[:, :0] if mesh.colours is None else mesh.colours for mesh in owners]
        padded = [np.pad(colours, [(0, 0), (0, width - colours.shape[1])], constant_values=1) for colours in given]
        whole = replace(whole, colours=np.vstack(padded))
    sets = range(max(len(mesh.uv_sets) for mesh in meshes))
    return whole.with_uvs(
        [
            np.vstack([m.uv_sets[k] if k < len(m.uv_sets) else np.zeros((len(m.corners), 2)) for m in meshes])
            for k in sets
        ]
    )


@dataclass(frozen=True, eq=False)
class Scene:
    mesh: Mesh | None = None
    skeleton: Skeleton | None = None
    weights: sparse.csr_array | None = None  # (V, J); a prop has its parent joint's
    props: Array | None = None  # (V,) true where a vertex is not skinned to the main skeleton
    clips: Mapping[str, Callable[[], Clip]] = field(default_factory=dict)
    metres: float | None = None  # in one unit, if the format says
    up: str | None = None
    text: bytes | None = None  # an OBJ's own lines
    companions: Mapping[str, bytes] = field(default_factory=dict)  # an OBJ's textures and last its library, to copy
    notes: tuple[str, ...] = ()
    morphs: Mapping[str, sparse.csr_array] = field(default_factory=dict)  # an FBX's or USD's (V, 3) blend shapes


@dataclass(frozen=True)
class Frames:
    """A point cache."""

    count: int
    read: Callable[[int], Array]  # a sample's (V, 3) points
    fps: float | None = None  # samples a second
    times: Array | None = None  # (count,) each sample's frame on the file's own timeline, if it has one
    timeline_fps: float | None = None  # that timeline's frames a second, if the file says


def skin_matrix(joints: Array, weights: Array, count: int) -> sparse.csr_array:
    """(V, J) from (V, K) joints and weights."""
    rows = np.repeat(np.arange(len(joints)), joints.shape[1])
    used = weights.ravel() > 0
    return sparse.coo_array((weights.ravel()[used], (rows[used], joints.ravel()[used])), (len(joints), count)).tocsr()
