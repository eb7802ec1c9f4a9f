"""Morph targets for refitted cloth: a garment's own, carried through the refit, and those that follow the body's."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, apply, norm
from lobofit.collision.solid import Solid
from lobofit.constants.garment import OnSkin, Sewing
from lobofit.constants.morphs import ClothMorphs
from lobofit.mesh import topology
from lobofit.mesh.factor import Factor
from lobofit.mesh.repair import working_copy
from lobofit.mesh.sheet import Diffusion, Sheet
from lobofit.model.garment import Garment
from lobofit.model.scene import Morph, Morphs
from lobofit.model.space import nearest_rotation
from lobofit.prepare.body import Body
from lobofit.prepare.ties import tied
from lobofit.prepare.weights import skin_correspondence


class _ClothOnSkin:
    """Refitted cloth with its seams welded, in its body's standard space. Offsets are (N, 3), one for each vertex."""

    def __init__(self, vertices: Array, faces: Array, body: Body) -> None:
        self.body = body
        self.welded = working_copy(body.standard(vertices), faces)
        self.sheet, ties = tied(Sheet.of(self.welded.vertices, self.welded.faces))
        seams = ties.where(norm(ties.offsets(self.sheet.vertices)) < Sewing.SEAM_GAP).matrix(len(self.sheet))
        self._seam_stiffness = ClothMorphs.SEAM_STIFFNESS * seams.T @ seams
        self.to_standard = body.standard.matrix()[:3, :3]

    def diffusion(self, radius: float, trust: Array) -> Diffusion:
        """`Sheet.diffusion`, which also moves the two sides of an unsewn seam or a thin wall as one."""
        matrix = self.sheet.screened(radius, trust) + radius**2 * self._seam_stiffness
        return Diffusion(self.sheet.areas * trust, Factor(matrix))

    @cached_property
    def _probes(self) -> sparse.csr_array:
        """(K, N) gives the vertices, and the middles of the edges and faces that skin could come through."""
        count = len(self.sheet)
        groups = [np.arange(count)[:, None]]
        for corners in (self.sheet.edges, self.sheet.faces):
            lengths = norm(self.sheet.vertices[corners] - self.sheet.vertices[np.roll(corners, 1, 1)])
            groups.append(corners[lengths.max(1) > ClothMorphs.LONG_EDGE])
        shares = [np.full(group.shape, 1 / group.shape[1]) for group in groups]
        return sparse.vstack(list(map(topology.interpolation_matrix, groups, shares, [count] * 3))).tocsr()

    @cached_property
    def _gaps(self) -> Array:
        """(K,) the gap that each probe must keep. One that is inside the body already, as a lid is, keeps none."""
        distances = self.body.solid.signed_distances(self._probes @ self.sheet.vertices)[0]
        return np.where(distances < -ClothMorphs.TOLERANCE, -np.inf, np.minimum(distances, ClothMorphs.CLEARANCE))

    def cleared(self, offsets: Array, solid: Solid, movable: Array) -> Array:
        """The offsets, changed smoothly at the (N,) `movable` vertices so that the cloth stays out of `solid`."""
        # Upper bounds on how far each probe is short of its gap. One grows by no more than its probe moves.
        bounds = np.where(self._probes @ movable.astype(float) > 0, np.inf, -np.inf)
        for _ in range(ClothMorphs.PUSH_ROUNDS):
            active = np.flatnonzero(bounds > ClothMorphs.TOLERANCE)
            probes = self._probes[active]
            distances, directions, _ = solid.signed_distances(probes @ (self.sheet.vertices + offsets))
            depths = self._gaps[active] - distances
            sunk = depths > ClothMorphs.TOLERANCE
            if not sunk.any():
                break
            shares = probes[sunk].T
            totals = shares.sum(1)
            pushes = shares @ (depths[sunk, None] * directions[sunk]) / np.where(totals > 0, totals, 1)[:, None]
            spread = self.diffusion(ClothMorphs.PUSH_RADIUS, np.where(totals > 0, ClothMorphs.PUSH_WEIGHT, 1))
            step = movable[:, None] * spread(pushes)
            offsets = offsets + step
            bounds[active] = depths
            bounds += norm(self._probes @ step)
        return offsets

    def in_world(self, offsets: Array) -> Array:
        """(V, 3) offsets in metres, for the vertices that were given."""
        return offsets[self.welded.index] @ np.linalg.inv(self.to_standard).T


def carried_morphs(garment: Garment, vertices: Array, body: Body) -> Morphs:
    """A garment's own morph targets, in metres, for its (V, 3) refitted vertices on `body`.

    Each offset is turned and scaled as the cloth round it was, and then kept out of the body.
    """
    if not garment.scene or not garment.scene.morphs:
        return {}
    cloth = _ClothOnSkin(vertices, garment.faces, body)
    index = cloth.welded.index
    originals = cloth.welded.originals
    from_file = garment.placement.inverse().matrix()[:3, :3]
    similarities = (_local_similarities(garment.vertices[originals], cloth.sheet) @ from_file)[index]
    morphs = {}
    for name, file_offsets in garment.scene.morphs.items():
        # These are per given vertex and not per welded one, since a morph may open a seam.
        offsets = apply(similarities, file_offsets.toarray())
        weight = garment.scene.morph_weights.get(name, 0.0)
        moves = norm(offsets) > 0
        welded_offsets = offsets[originals]
        moved = (cloth.sheet.vertices + welded_offsets)[moves[originals]]
        depths = -body.solid.signed_distances(moved)[0] if len(moved) else np.zeros(0)
        is_hiding = (depths > 0).any() and np.median(depths[depths > 0]) > ClothMorphs.HIDING_DEPTH
        # With a default weight, the morphed shape is the one that was refitted, and is clear already.
        if len(moved) and not weight and not is_hiding:
            pushes = cloth.cleared(welded_offsets, body.solid, moves[originals]) - welded_offsets
            offsets += moves[:, None] * pushes[index]
        morphs[name] = Morph(offsets @ np.linalg.inv(cloth.to_standard).T, weight)
    return morphs


def _local_similarities(before: Array, after: Sheet) -> Array:
    """(N, 3, 3) the scaled rotation that best maps the cloth round each vertex from `before` to `after`.

    It is the orthogonal Procrustes solution for the triangles' edges, whose covariances are smoothed along the cloth.
    """
    old, new = (points[after.faces] - points[np.roll(after.faces, 1, 1)] for points in (before, after.vertices))
    per_face = np.column_stack([(new.mT @ old).reshape(-1, 9), (old**2).sum((1, 2)), (new**2).sum((1, 2))])
    per_vertex = np.zeros((len(after), per_face.shape[1]))
    np.add.at(per_vertex, after.faces, per_face[:, None])
    smoothed = after.diffusion(ClothMorphs.FRAME_RADIUS)(per_vertex)
    scales = np.sqrt(smoothed[:, 10].clip(1e-30) / smoothed[:, 9].clip(1e-30))
    return scales[:, None, None] * nearest_rotation(smoothed[:, :9].reshape(-1, 3, 3))


def following_morphs(
    layers: Sequence[tuple[Array, Array]],
    body: Body,
    offsets: Mapping[str, sparse.csr_array],
    weights: Mapping[str, float],
) -> list[Morphs]:
    """For each layer's vertices and faces, in metres: a morph target for each of the body's that moves it.

    `offsets` has the body's, for its own vertices, and `weights` their defaults. The cloth takes the offsets of the
    nearest skin, smoothed more where it is looser, and is then kept out of the morphed body.
    """
    morphs: list[dict[str, Morph]] = [{} for _ in layers]
    if not offsets or not layers:
        return list(morphs)
    cloth = _ClothOnSkin(*topology.concatenate_meshes(layers), body)
    sheet = cloth.sheet
    solid = body.solid
    match = skin_correspondence(
        sheet, body, solid.signed_distances(sheet.vertices), sheet.diffusion(OnSkin.WIDE_RADIUS)
    )
    confidence = match.trust / (1 + (match.signed_distances / ClothMorphs.TIGHT) ** 2)
    smooth = cloth.diffusion(ClothMorphs.SMOOTHING_RADIUS, confidence)
    starts = np.cumsum([len(vertices) for vertices, _ in layers])[:-1]
    for name, body_offsets in offsets.items():
        skin_offsets = body_offsets.toarray() @ cloth.to_standard.T
        nearest_offsets = solid.skin.sample(skin_offsets, match.nearest)
        if norm(nearest_offsets).max() < ClothMorphs.MIN_OFFSET:
            continue
        weight = weights.get(name, 0.0)
        cloth_offsets = smooth(nearest_offsets)
        # The cloth was fitted at the default weight. It is cleared at the end of the range that is further from that.
        travel = max(1 - weight, -weight, key=abs)
        morphed = Solid(solid.vertices + travel * skin_offsets, solid.faces, like=solid)
        cloth_offsets = cloth.cleared(travel * cloth_offsets, morphed, np.ones(len(sheet), bool)) / travel
        cloth_offsets[norm(cloth_offsets) < ClothMorphs.MIN_OFFSET] = 0
        for layer_morphs, layer_offsets in zip(morphs, np.split(cloth.in_world(cloth_offsets), starts), strict=True):
            if layer_offsets.any():
                layer_morphs[name] = Morph(layer_offsets, weight)
    return list(morphs)
