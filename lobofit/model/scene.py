"""What the file readers return: polygon meshes, skeletons and point caches, in the file's units and axes."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.model.avatar import Skeleton
from lobofit.model.limits import within_limit
from lobofit.model.material import Material
from lobofit.model.motion import Clip
from lobofit.model.polygons import triangulate

_MAX_COORDINATE = 1e12  # anything larger is treated as infinite
_NO_FACES = "it has no faces. Export the surface, not only points or lines."


@dataclass(frozen=True, eq=False)
class Mesh:
    """A polygon mesh as its file stores it: V vertices, and P polygons that have C corners and F triangles in all."""

    vertices: Array  # (V, 3)
    corners: Array  # (C,) vertex index of each corner, polygon after polygon
    sizes: Array  # (P,) number of corners of each polygon
    uvs: Array | None = None  # (C, 2) the first UV set, with v upwards
    groups: Mapping[str, Array] = field(default_factory=dict)  # polygon indices of each named object or group
    materials: tuple[Material, ...] = ()
    painted: Array | None = None  # (P,) each polygon's index in `materials`
    colours: Array | None = None  # (V, 3) RGB or (V, 4) RGBA vertex colours, from 0 to 1
    more_uvs: tuple[Array, ...] = ()  # the UV sets after the first
    triangles: Array | None = None  # (F, 3) from `triangulate`. Stored so that moving the vertices cannot change it.

    @classmethod
    def of(cls, vertices: Array, faces: Array) -> "Mesh":
        """A mesh from (V, 3) vertices and (P, n) polygons that all have n corners."""
        if vertices.shape[1:] != (3,) or faces.ndim != 2:
            raise InputError(f"vertices must be (V, 3) and faces (F, 3), not {vertices.shape} and {faces.shape}.")
        return cls(vertices, faces.ravel().astype(np.int64), np.full(len(faces), faces.shape[1]))

    @cached_property
    def _triangles(self) -> Array:
        return triangulate(self.vertices, self.corners, self.sizes) if self.triangles is None else self.triangles

    @cached_property
    def fans(self) -> tuple[Array, Array]:
        """The triangulation: (F, 3) indices into `corners`, and the (F,) polygon of each triangle."""
        polygon_of = np.repeat(np.arange(len(self.sizes)), (self.sizes - 2).clip(0))
        first_corner = np.cumsum(self.sizes) - self.sizes
        return self._triangles + first_corner[polygon_of, None], polygon_of

    @cached_property
    def faces(self) -> Array:
        """(F, 3) vertex indices of the triangles."""
        return self.corners[self.fans[0]]

    @property
    def slots(self) -> Array:
        """(P,) each polygon's material index, which is 0 if the file assigns none."""
        return np.zeros(len(self.sizes), int) if self.painted is None else self.painted

    @property
    def uv_sets(self) -> tuple[Array, ...]:
        return () if self.uvs is None else (self.uvs, *self.more_uvs)

    def with_uvs(self, sets: Sequence[Array]) -> "Mesh":
        """A copy with these (C, 2) UV sets in place of all its present ones."""
        return replace(self, uvs=sets[0] if sets else None, more_uvs=tuple(sets[1:]))

    def checked(self) -> "Mesh":
        """Validate the sizes, coordinates and indices, and return a copy whose triangulation is fixed."""
        within_limit(len(self.vertices), "vertices")
        if self.sizes.sum() != len(self.corners) or (self.sizes < 0).any():
            raise InputError("its polygons' sizes and corners disagree. Export it again.")
        within_limit(self.sizes.max(initial=0), "corners in one polygon")
        triangle_count = (self.sizes - 2).clip(0).sum()
        within_limit(triangle_count, "triangles")
        if not triangle_count:
            raise InputError(_NO_FACES)
        bad = np.flatnonzero(~(np.abs(self.vertices) < _MAX_COORDINATE).all(1))
        if len(bad):
            raise InputError(f"vertex {bad[0]} (from 0) is at {self.vertices[bad[0]]}: NaN or infinite. Mend the mesh.")
        bad = self.corners[(self.corners < 0) | (self.corners >= len(self.vertices))]
        if len(bad):
            raise InputError(
                f"a face's index is out of range: vertex {bad[0]} (from 0) of {len(self.vertices)}. Export it again."
            )
        return replace(self, triangles=self._triangles)

    def only(self, polygons: Array) -> tuple["Mesh", Array]:
        """The submesh that a (P,) mask selects, and the index in this mesh of each of its vertices."""
        corner_mask = np.repeat(polygons, self.sizes)
        vertex_ids, corners = np.unique(self.corners[corner_mask], return_inverse=True)
        new_index = np.cumsum(polygons) - 1
        submesh = replace(
            self,
            vertices=self.vertices[vertex_ids],
            corners=corners,
            sizes=self.sizes[polygons],
            groups={name: new_index[ids[polygons[ids]]] for name, ids in self.groups.items() if polygons[ids].any()},
            painted=None if self.painted is None else self.painted[polygons],
            colours=None if self.colours is None else self.colours[vertex_ids],
            triangles=self._triangles[polygons[self.fans[1]]],
        )
        return submesh.with_uvs([uvs[corner_mask] for uvs in self.uv_sets]), vertex_ids

    def flipped(self, polygons: Array | bool) -> "Mesh":
        """Reverse the winding of the polygons that a (P,) mask selects. A single bool selects all or none."""
        mask = np.broadcast_to(polygons, self.sizes.shape)
        if not mask.any():
            return self
        order = np.arange(len(self.corners))
        first_plus_last = (2 * np.cumsum(self.sizes) - self.sizes - 1).repeat(self.sizes)
        order = np.where(mask.repeat(self.sizes), first_plus_last - order, order)
        polygon_of = self.fans[1][:, None]
        triangles = np.where(mask[polygon_of], self.sizes[polygon_of] - 1 - self._triangles[:, ::-1], self._triangles)
        mesh = replace(self, corners=self.corners[order], triangles=triangles)
        return mesh.with_uvs([uvs[order] for uvs in self.uv_sets])

    def placed(self, matrices: Array) -> "Mesh":
        """One mesh with an instance for each of (N, 4, 4) transforms. Mirrored ones are flipped, to face outwards."""
        count = len(matrices)
        within_limit(count * len(self.vertices), "vertices")
        within_limit(count * len(self._triangles), "triangles")
        instance = np.arange(count)[:, None]
        mesh = replace(
            self,
            vertices=(self.vertices @ matrices[:, :3, :3].mT + matrices[:, None, :3, 3]).reshape(-1, 3),
            corners=(self.corners + instance * len(self.vertices)).ravel(),
            sizes=np.tile(self.sizes, count),
            groups={name: (ids + instance * len(self.sizes)).ravel() for name, ids in self.groups.items()},
            painted=None if self.painted is None else np.tile(self.painted, count),
            colours=None if self.colours is None else np.tile(self.colours, (count, 1)),
            triangles=np.tile(self._triangles, (count, 1)),
        ).with_uvs([np.tile(uvs, (count, 1)) for uvs in self.uv_sets])
        return mesh.flipped((np.linalg.det(matrices[:, :3, :3]) < 0).repeat(len(self.sizes)))

    def at_vertices(self, values: Array) -> Array:
        """Average (C, D) per-corner values into (V, D) per-vertex values."""
        sums = np.zeros((len(self.vertices), values.shape[1]))
        np.add.at(sums, self.corners, values)
        return sums / np.bincount(self.corners, minlength=len(sums)).clip(1)[:, None]


def merge(named: Sequence[tuple[str, Mesh]], shared: Sequence[Hashable] = ()) -> Mesh:
    """Concatenate named meshes into one, in which each becomes a group.

    `shared` may give a key for each mesh. Meshes with equal keys have the same vertices, which are stored once.
    """
    if not named:
        raise InputError(_NO_FACES)
    meshes = [mesh.checked() for _, mesh in named]
    groups: dict[str, list[Array]] = {}
    first_vertex: dict[Hashable, int] = {}
    distinct = []  # the first mesh with each key
    corners = []
    vertex_count = polygon_count = 0
    for (name, _), mesh, key in zip(named, meshes, shared or range(len(meshes)), strict=True):
        for group, polygons in [(name, np.arange(len(mesh.sizes))), *mesh.groups.items()]:
            groups.setdefault(group, []).append(polygons + polygon_count)
        if key not in first_vertex:
            first_vertex[key] = vertex_count
            vertex_count += len(mesh.vertices)
            distinct.append(mesh)
        corners.append(mesh.corners + first_vertex[key])
        polygon_count += len(mesh.sizes)
    within_limit(vertex_count, "vertices")
    materials, painted = _merge_materials(meshes)
    return Mesh(
        np.vstack([mesh.vertices for mesh in distinct]),
        np.concatenate(corners),
        np.concatenate([mesh.sizes for mesh in meshes]),
        groups={name: np.unique(np.concatenate(parts)) for name, parts in groups.items()},
        materials=materials,
        painted=painted,
        colours=_merge_colours(distinct),
        triangles=np.vstack([mesh._triangles for mesh in meshes]),
    ).with_uvs(_merge_uv_sets(meshes))


def _merge_materials(meshes: Sequence[Mesh]) -> tuple[tuple[Material, ...], Array | None]:
    """The distinct materials, and each polygon's index among them. A mesh that has none gets the default one."""
    materials: list[Material] = []
    painted = []
    for mesh in meshes:
        palette = mesh.materials or (Material(),)
        for material in palette:
            if material not in materials:
                materials.append(material)
        painted.append(np.array([materials.index(material) for material in palette])[mesh.slots])
    return (tuple(materials), np.concatenate(painted)) if any(mesh.materials for mesh in meshes) else ((), None)


def _merge_colours(meshes: Sequence[Mesh]) -> Array | None:
    """The stacked vertex colours, if any mesh has them. Missing channels are 1: white and opaque."""
    colours = [mesh.vertices[:, :0] if mesh.colours is None else mesh.colours for mesh in meshes]
    channels = max(values.shape[1] for values in colours)
    if not channels:
        return None
    return np.vstack(
        [np.pad(values, [(0, 0), (0, channels - values.shape[1])], constant_values=1) for values in colours]
    )


def _merge_uv_sets(meshes: Sequence[Mesh]) -> list[Array]:
    """The stacked UV sets. A mesh that lacks a set gets zeros in it."""
    return [
        np.vstack([mesh.uv_sets[k] if k < len(mesh.uv_sets) else np.zeros((len(mesh.corners), 2)) for mesh in meshes])
        for k in range(max(len(mesh.uv_sets) for mesh in meshes))
    ]


@dataclass(frozen=True, eq=False)
class Scene:
    """The contents of one file, with all its meshes merged into one."""

    mesh: Mesh | None = None
    skeleton: Skeleton | None = None
    weights: sparse.csr_array | None = None  # (V, J) skin weights. An unskinned prop follows its parent joint.
    props: Array | None = None  # (V,) true for the vertices that are not skinned to the main skeleton
    clips: Mapping[str, Callable[[], Clip]] = field(default_factory=dict)  # a loader for each clip, by name
    metres: float | None = None  # metres per unit, if the format specifies it
    up: str | None = None  # the up axis, likewise
    text: bytes | None = None  # an OBJ file's original lines
    companions: Mapping[str, bytes] = field(default_factory=dict)  # files to copy with an OBJ: textures, then the MTL
    notes: tuple[str, ...] = ()  # messages for the user about how it was read
    morphs: Mapping[str, sparse.csr_array] = field(default_factory=dict)  # (V, 3) offsets of each morph target
    morph_weights: Mapping[str, float] = field(default_factory=dict)  # their defaults, which `mesh` includes; else 0
    # For a garment whose file holds its whole source: (V,) true for the vertices that no other part of the file has.
    picked: Array | None = None
    bind_pose: Array | None = None  # (J, 4, 4) where the skeleton's may be another; NaN for joints with no skin
    own_joints: tuple[str, ...] = ()  # for a garment: the joints that move it, and that its source's body lacks

    def only(self, polygons: Array) -> tuple["Scene", Array]:
        """The polygons of a (P,) mask, with the morph targets that move them; and their vertices' indices."""
        assert self.mesh
        mesh, ids = self.mesh.only(polygons)
        morphs = {name: offsets[ids] for name, offsets in self.morphs.items()}
        scene = replace(
            self,
            mesh=mesh,
            text=None,
            weights=None if self.weights is None else self.weights[ids],
            props=None if self.props is None else self.props[ids],
            morphs={name: offsets for name, offsets in morphs.items() if offsets.count_nonzero()},
        )
        return scene, ids


class Morph(NamedTuple):
    """A morph target of a mesh that is to be written."""

    offsets: Array  # (V, 3)
    weight: float = 0.0  # its default. The mesh's vertices include `weight` times the offsets.


Morphs = Mapping[str, Morph]


def mapped_morphs(morphs: Morphs, matrix: Array) -> Morphs:
    """The morph targets of a mesh after a (4, 4) affine transform of it."""
    return {name: morph._replace(offsets=morph.offsets @ matrix[:3, :3].T) for name, morph in morphs.items()}


@dataclass(frozen=True)
class Frames:
    """A point cache: time samples of vertex positions, read on demand."""

    count: int  # number of samples
    read: Callable[[int], Array]  # maps a sample's index to its (V, 3) points
    fps: float | None = None  # samples per second
    times: Array | None = None  # (count,) each sample's frame on the file's timeline, if it has one
    timeline_fps: float | None = None  # that timeline's frames per second, if the file gives it
    numbered_from: int = 0  # added to `times`, it gives the numbers in a folder's file names
    up: str | None = None  # the up axis, if the format specifies it


def skin_matrix(joints: Array, weights: Array, count: int) -> sparse.csr_array:
    """Sparse (V, `count`) skin weights from K influences per vertex: (V, K) joint indices and (V, K) weights."""
    rows = np.repeat(np.arange(len(joints)), joints.shape[1])
    used = weights.ravel() > 0
    return sparse.coo_array((weights.ravel()[used], (rows[used], joints.ravel()[used])), (len(joints), count)).tocsr()
