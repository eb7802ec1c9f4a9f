"""A garment prepared for refits: all that follows from its layers and their source alone."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.garment import OnSkin
from lobofit.errors import reading
from lobofit.mesh.extension import Extension
from lobofit.mesh.repair import WorkingCopy
from lobofit.model.fabric import Fabric
from lobofit.model.garment import Garment
from lobofit.prepare.body import Body
from lobofit.prepare.buckling import Elasticity, elasticities, is_fine_enough
from lobofit.prepare.cloth_model import ClothModel, outfit_model
from lobofit.prepare.layer import Layer, LayerOptions, prepare_layer
from lobofit.prepare.length import Slide, find_slide
from lobofit.prepare.sewing import GarmentOnSource, find_garments
from lobofit.prepare.welding import weld_layers
from lobofit.rig.bones import role_to_part


@dataclass(frozen=True, eq=False)
class PreparedGarment:
    """The user's N vertices are welded into one working copy of W, so a vertex that sewn layers share is one vertex.

    An outfit of several `garments` has the same form. Its `source` is the innermost's, and each layer has its own.
    """

    names: tuple[str, ...]
    source: Body
    points: Array  # (N, 3) the user's vertices of all layers, in the source's world space
    vertex_starts: Array  # (L + 1,) where each layer's vertices begin among those
    face_starts: Array  # (L + 1,) the same for the user's faces
    copy: WorkingCopy  # in the source's standard space
    face_layers: Array  # (G,) the layer of each of the working copy's faces
    extension: Extension  # from the working copy to the user's vertices
    sunk_ratios: Array  # (L,) the share of each layer's faces that is left out of that copy for being sunk
    layers: tuple[Layer, ...]  # innermost first
    seconds: float  # that the preparation took
    slide: Slide | None = None  # what gave `points` their layers' `length`
    garments: tuple["PreparedGarment", ...] = ()  # of an outfit, innermost first: each is fitted alone
    animated: bool = False  # whether it takes the frames of a cached sequence

    @property
    def garment_numbers(self) -> Array:
        """(L,) which of an outfit's garments each layer is in. All are 0 if there is only one."""
        counts = [len(garment.layers) for garment in self.garments or [self]]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def cloth_model(self) -> ClothModel:
        return outfit_model(self.layers, len(self.copy.vertices))

    @cached_property
    def elasticities(self) -> list[Elasticity]:
        return elasticities(self.layers)

    @cached_property
    def can_wrinkle(self) -> list[bool]:
        """Whether each layer has cloth whose mesh is fine enough."""
        return list(map(is_fine_enough, self.layers))

    def with_length(self, points: Array, source: Body) -> Array:
        """A cached frame's (N, 3) points on its source, altered to the layers' `length`."""
        return self.slide(points, source.avatar.skeleton) if self.slide else points

    def with_fabrics(self, fabrics: Sequence[Fabric], pins: Sequence[Array | None]) -> "PreparedGarment":
        """With each layer's fabric, and the user's indices of the vertices that hold it up, or None to choose."""
        layers = []
        for layer, fabric, indices, start in zip(self.layers, fabrics, pins, self.vertex_starts, strict=False):
            pinned = None
            if indices is not None:
                pinned = np.flatnonzero(np.isin(layer.vertex_ids, self.copy.index[start + indices]))
            layers.append(replace(layer, fabric=fabric, pinned=pinned))
        return replace(self, layers=tuple(layers))


def prepare(
    garments: Sequence[Garment], source: Body, fits: Sequence[str | Array | None], spacing: float
) -> PreparedGarment:
    """Layers on one source as one garment, even if they are not sewn together."""
    (whole,) = find_garments([GarmentOnSource.of(garment, source) for garment in garments], together=True)
    return prepare_garment(whole, fits, spacing)


def prepare_garment(
    given: GarmentOnSource, fits: Sequence[str | Array | None], spacing: float, in_outfit: bool = False
) -> PreparedGarment:
    """Each layer's fit region is a name, indices of its vertices, or None to choose.

    It is `in_outfit` if other garments are worn with it, whichever they are.
    """
    started = time.perf_counter()
    garments = [layer.garment for layer in given.layers]
    names = tuple(garment.name for garment in garments)
    vertex_starts = np.cumsum([0, *(len(garment.vertices) for garment in garments)])
    face_starts = np.cumsum([0, *(len(garment.faces) for garment in garments)])
    points = np.vstack([garment.vertices for garment in garments])
    source = given.source
    sewn = given.sewn
    with reading(", ".join(names)):
        copy, face_layers, extension = weld_layers(given.on_whole_source, sewn, in_outfit)

        def layer_of(k: int, copy: WorkingCopy) -> Layer:
            outfit_index = copy.index[vertex_starts[k] :]
            fit = outfit_index[fits[k]] if isinstance(fits[k], np.ndarray) else fits[k]
            rigid = np.zeros(0, int) if garments[k].rigid is None else outfit_index[garments[k].rigid]
            options = LayerOptions(fit, rigid, garments[k].ease, spacing, in_outfit)
            inner_faces = copy.faces[face_layers < k]
            return prepare_layer(copy.vertices, copy.faces[face_layers == k], inner_faces, sewn[k], source, options)

        layers = tuple(layer_of(k, copy) for k in range(len(garments)))
        slide = None
        if any(garment.length != 1 for garment in garments):
            slide = _length_slide(copy, layers, [garment.length for garment in garments], source)
            points = slide(points, source.avatar.skeleton)
            copy = replace(copy, vertices=source.standard(points)[copy.originals])
            layers = tuple(_with_gaps_of(layer_of(k, copy), original) for k, original in enumerate(layers))
    seconds = time.perf_counter() - started
    return PreparedGarment(
        names=names,
        source=source,
        points=points,
        vertex_starts=vertex_starts,
        face_starts=face_starts,
        copy=copy,
        face_layers=face_layers,
        extension=extension,
        sunk_ratios=np.array([layer.left_out(in_outfit).mean() for layer in given.on_whole_source]),
        layers=layers,
        seconds=seconds,
        slide=slide,
        animated=given.animated,
    )


def _length_slide(copy: WorkingCopy, layers: Sequence[Layer], lengths: Sequence[float], source: Body) -> Slide:
    """The slide of the user's vertices along the limbs. A vertex that two layers share goes with the inner one."""
    part_weights = np.zeros((len(copy.vertices), 6))
    hanging, pieces, factors = np.zeros((3, len(copy.vertices)))
    for layer, length in zip(layers[::-1], lengths[::-1], strict=True):
        smooth = layer.fine.sheet.diffusion(OnSkin.SMOOTHING_RADIUS)
        clusters = layer.proxy.clusters
        part_weights[layer.vertex_ids] = smooth((layer.weights @ role_to_part())[clusters])
        hanging[layer.vertex_ids] = smooth(layer.hanging[clusters].astype(float))
        pieces[layer.vertex_ids] = pieces.max() + 1 + layer.pieces.labels[clusters]
        factors[layer.vertex_ids] = np.where(layer.pieces.stiff[clusters], 1, length)
    slide = find_slide(copy.vertices, part_weights, hanging, pieces, factors, source.skeleton)
    return Slide(*(values[copy.index] for values in slide))


def _with_gaps_of(layer: Layer, original: Layer) -> Layer:
    """Cloth that has slid along a limb keeps the gap to the skin, and the fit region, that it had before."""
    gaps = original.fine.signed_distances
    return replace(
        layer,
        coarse=replace(layer.coarse, signed_distances=gaps[layer.proxy.samples]),
        fine=replace(layer.fine, signed_distances=gaps),
        orientation=original.orientation,
        on_own_skin=original.on_own_skin,
        fit=original.fit,
    )
