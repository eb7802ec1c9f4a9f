"""An outfit made ready for refits: all that follows from it and its source alone. It needs no torch."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import cKDTree

from lobofit.arrays import Array, dot
from lobofit.collision.surface import Surface
from lobofit.errors import InputError, reading
from lobofit.mesh import topology
from lobofit.mesh.proxy import Proxy, build_proxy
from lobofit.mesh.repair import WorkingCopy, working_copy
from lobofit.mesh.sheet import Sheet
from lobofit.model.fabric import Fabric
from lobofit.model.garment import Garment, alteration_faults
from lobofit.model.scene import Mesh
from lobofit.prepare.body import Body
from lobofit.prepare.length import Slide, find_slide
from lobofit.prepare.level import Level
from lobofit.prepare.pieces import Pieces, find_pieces
from lobofit.prepare.regions import choose_region, region
from lobofit.prepare.ties import Ties, between, tied
from lobofit.prepare.trims import find_trims
from lobofit.prepare.weights import WIDELY, wearing
from lobofit.rig.bones import parts

SMOOTHING = 0.025  # metres over which skin weights, normals and local maps are averaged on the coarse mesh
SAME_LIMB = 0.1  # the product of two points' shares of the limbs, above which they are on the same one
_TIED_LIMB = 0.3  # and above which they may be tied
_LAYER_REACH = 0.06  # metres within which a layer follows the one under it
_SEWN = 0.0027  # metres within which it is sewn to it


@dataclass(frozen=True, eq=False)
class Layer:
    used: Array  # (V,) the outfit's vertex that each of this layer's is
    under: Array  # (U, 3) the outfit's faces in the layers under this one
    proxy: Proxy
    coarse: Level
    fine: Level
    facing: Array  # (V,) towards 1 where the normals point away from the source's body, and -1 where towards it
    weights: Array  # (C, len(ROLES)) the nearest skin's, smoothed, on the coarse mesh
    worn: Array  # (V,) false where the nearest skin is another limb's, so that the distance to it is no fit to keep
    region: str  # the fit region's name, or "indices"
    fit: Array  # (V,) true within it
    connections: Ties  # from this layer's vertices to points of the outfit under it
    connection_lengths: Array  # (K,)
    stitches: Array  # (S, 2) one of this layer's vertices, and one of the outfit's under it that it nearly touches
    pieces: Pieces
    trims: list[Array]
    rigid: Array  # (V,) true for those of them that the user named
    ease: float  # metres on the target, further from the skin
    fabric: Fabric = field(default_factory=Fabric)
    pinned: Array | None = None  # the vertices that hold it up, where the user has chosen them


@dataclass(frozen=True, eq=False)
class PreparedGarment:
    """The layers share one working copy, so that vertices stitched across layers are one vertex."""

    names: tuple[str, ...]
    source: Body
    points: Array  # (N, 3) all layers' own vertices, on the source
    vertex_starts: Array  # where each layer's begin, and the last one's end
    face_starts: Array
    copy: WorkingCopy  # in the source's standard space
    face_layers: Array  # (G,) for the working copy's faces
    layers: tuple[Layer, ...]
    seconds: float  # that this took
    slide: Slide | None = None  # that has given `points` their layers' `length`

    def in_frame(self, points: Array, source: Body) -> Array:
        """A cached frame's (N, 3) points, at their layers' `length`."""
        return self.slide(points, source.avatar.skeleton) if self.slide else points

    def made_of(self, fabrics: Sequence[Fabric], pins: Sequence[Array | None]) -> "PreparedGarment":
        """With each layer's fabric, and the indices of its own vertices that hold it up, or None to choose."""
        layers = []
        for layer, fabric, chosen, start in zip(self.layers, fabrics, pins, self.vertex_starts, strict=False):
            pinned = None if chosen is None else np.flatnonzero(np.isin(layer.used, self.copy.index[start + chosen]))
            layers.append(replace(layer, fabric=fabric, pinned=pinned))
        return replace(self, layers=tuple(layers))


def prepare(
    garments: Sequence[Garment], source: Body, fits: Sequence[str | Array | None], spacing: float
) -> PreparedGarment:
    """Layers go innermost first. A fit is a region's name, indices of vertices, or None to choose."""
    started, names = time.perf_counter(), tuple(garment.name for garment in garments)
    for garment in garments:
        with reading(garment.name):
            Mesh.of(garment.vertices, garment.faces).checked()
            if faults := list(alteration_faults(garment.ease, garment.length)):
                raise InputError("; ".join(faults))
    starts, face_starts = np.cumsum([(0, 0), *((len(g.vertices), len(g.faces)) for g in garments)], axis=0).T
    points = np.vstack([garment.vertices for garment in garments])
    with reading(", ".join(names)):
        faces = np.vstack([garment.faces + start for garment, start in zip(garments, starts, strict=False)])
        copy = working_copy(source.standard(points), faces)
        face_layers = np.searchsorted(face_starts, copy.face_origins, "right") - 1

        def layers_of(copy: WorkingCopy) -> Iterator[Layer]:
            for k, (garment, fit) in enumerate(zip(garments, fits, strict=True)):
                yield _layer(copy, face_layers - k, source, garment, copy.index[starts[k] :], fit, spacing)

        layers, slide = tuple(layers_of(copy)), None
        if any(garment.length != 1 for garment in garments):
            slide = _slide(copy, layers, [garment.length for garment in garments], source)
            points = slide(points, source.avatar.skeleton)
            copy = replace(copy, vertices=source.standard(points)[copy.originals])
            layers = tuple(map(_with_fit_of, layers_of(copy), layers))
    seconds = time.perf_counter() - started
    return PreparedGarment(names, source, points, starts, face_starts, copy, face_layers, layers, seconds, slide)


def _slide(copy: WorkingCopy, layers: Sequence[Layer], lengths: Sequence[float], source: Body) -> Slide:
    """For the layers' own vertices. One that two layers share goes with the inner."""
    limbs, pieces, factors = np.zeros((len(copy.vertices), 6)), *np.zeros((2, len(copy.vertices)))
    for layer, length in zip(layers[::-1], lengths[::-1], strict=True):
        sheet, owners = layer.fine.sheet, layer.proxy.owners
        limbs[layer.used] = sheet.diffusion(SMOOTHING)((layer.weights @ parts())[owners])
        pieces[layer.used] = pieces.max() + 1 + layer.pieces.numbers[owners]
        factors[layer.used] = np.where(layer.pieces.stiff[owners], 1, length)
    return Slide(*(part[copy.index] for part in find_slide(copy.vertices, limbs, pieces, factors, source.skeleton)))


def _with_fit_of(layer: Layer, original: Layer) -> Layer:
    """Cloth that has slid along a limb keeps the gap to the skin that it had before."""
    gaps = original.fine.signed_distances
    coarse, fine = (
        replace(layer.coarse, signed_distances=gaps[layer.proxy.kept]),
        replace(layer.fine, signed_distances=gaps),
    )
    return replace(layer, coarse=coarse, fine=fine, facing=original.facing, worn=original.worn, fit=original.fit)


def _layer(
    copy: WorkingCopy,
    depths: Array,
    source: Body,
    garment: Garment,
    index: Array,
    fit: str | Array | None,
    spacing: float,
) -> Layer:
    """`index` gives the outfit's vertex for each of the garment's."""
    used, faces = topology.submesh(copy.faces[depths == 0])
    sheet, ties = tied(Sheet.of(copy.vertices[used], faces))
    proxy = build_proxy(sheet, spacing)
    mean = proxy.restriction
    lying = wearing(sheet, source, lambda values: proxy.coarse.diffusion(WIDELY)(mean @ values)[proxy.owners])
    inherited, trust = source.solid.skin.sample(source.weights, lying.nearest), mean @ lying.trust
    weights = proxy.coarse.diffusion(SMOOTHING, trust)(mean @ (inherited * lying.trust[:, None]) / trust[:, None]).clip(
        0
    )
    weights /= weights.sum(1, keepdims=True)
    limbs = (weights @ parts())[proxy.owners]
    # A sleeve that happens to lie on the trunk is not part of it, and must be free to leave.
    ties = ties.where(dot(*limbs[ties.pairs().T]) > _TIED_LIMB)
    pairs = proxy.owners[ties.pairs()]
    coarse_ties = between(np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0))
    name = "indices" if isinstance(fit, np.ndarray) else fit or choose_region(sheet, limbs)
    under, fine = copy.faces[depths < 0], Level(sheet, ties, lying.signed_distances)
    rigid = np.isin(used, [] if garment.rigid is None else index[garment.rigid])
    return Layer(
        used,
        under,
        proxy,
        Level(proxy.coarse, coarse_ties, lying.signed_distances[proxy.kept]),
        fine,
        lying.facing * lying.trust,
        weights,
        dot(inherited @ parts(), limbs) > SAME_LIMB,
        name,
        np.isin(used, index[fit]) if isinstance(fit, np.ndarray) else region(name, sheet, limbs, source.skeleton),
        *_joins(sheet, copy.vertices, under),
        find_pieces(fine, proxy.kept, proxy.coarse.areas, weights),
        find_trims(sheet, ties, rigid),
        rigid,
        garment.ease,
    )


def _joins(sheet: Sheet, outfit: Array, under: Array) -> tuple[Ties, Array, Array]:
    """A layer's connections, their lengths, and its stitches."""
    if not len(under):
        return between(np.zeros((0, 2), int)), np.zeros(0), np.zeros((0, 2), int)
    surface, corners = Surface(outfit, under), np.unique(under)
    hits = surface.nearest(sheet.vertices)
    connections = Ties(np.arange(len(sheet)), under[hits.faces], surface.barycentrics(hits))
    pairs = cKDTree(sheet.vertices).sparse_distance_matrix(cKDTree(outfit[corners]), _SEWN, output_type="ndarray")
    near = hits.distances < _LAYER_REACH
    return connections.where(near), hits.distances[near], np.column_stack([pairs["i"], corners[pairs["j"]]])
