"""An outfit made ready for refits: all that follows from it and its source alone. It needs no torch."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.garment import OnSkin
from lobofit.errors import InputError, reading
from lobofit.mesh.repair import WorkingCopy, working_copy
from lobofit.mesh.topology import joined
from lobofit.model.fabric import Fabric
from lobofit.model.garment import Garment, alteration_faults
from lobofit.model.scene import Mesh
from lobofit.prepare.body import Body
from lobofit.prepare.hidden_skin import with_hidden_skin
from lobofit.prepare.layer import Choices, Layer, prepare_layer
from lobofit.prepare.length import Slide, find_slide
from lobofit.prepare.order import in_order
from lobofit.rig.bones import parts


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
            pinned = (
                None if chosen is None else np.flatnonzero(np.isin(layer.vertex_ids, self.copy.index[start + chosen]))
            )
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
    points, faces = joined((garment.vertices, garment.faces) for garment in garments)
    with reading(", ".join(names)):
        copy = working_copy(source.standard(points), faces)
        face_layers = np.searchsorted(face_starts, copy.face_origins, "right") - 1
        source = with_hidden_skin(source, garments)
        before, (copy, sewn) = copy.vertices, in_order(copy, face_layers, len(garments), source)
        points = points + (copy.vertices - before)[copy.index] @ source.standard.rotation * source.size

        def layers_of(copy: WorkingCopy) -> Iterator[Layer]:
            for k, (garment, fit) in enumerate(zip(garments, fits, strict=True)):
                index, rigid = copy.index[starts[k] :], np.zeros(0, int) if garment.rigid is None else garment.rigid
                choices = Choices(
                    index[fit] if isinstance(fit, np.ndarray) else fit, index[rigid], garment.ease, spacing
                )
                own, under = copy.faces[face_layers == k], copy.faces[face_layers < k]
                yield prepare_layer(copy.vertices, own, under, sewn[k], source, choices)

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
    limbs, (hanging, pieces, factors) = np.zeros((len(copy.vertices), 6)), np.zeros((3, len(copy.vertices)))
    for layer, length in zip(layers[::-1], lengths[::-1], strict=True):
        smooth, owners = layer.fine.sheet.diffusion(OnSkin.SMOOTHING_RADIUS), layer.proxy.clusters
        limbs[layer.vertex_ids] = smooth((layer.weights @ parts())[owners])
        hanging[layer.vertex_ids] = smooth(layer.hanging[owners].astype(float))
        pieces[layer.vertex_ids] = pieces.max() + 1 + layer.pieces.numbers[owners]
        factors[layer.vertex_ids] = np.where(layer.pieces.stiff[owners], 1, length)
    slide = find_slide(copy.vertices, limbs, hanging, pieces, factors, source.skeleton)
    return Slide(*(part[copy.index] for part in slide))


def _with_fit_of(layer: Layer, original: Layer) -> Layer:
    """Cloth that has slid along a limb keeps the gap to the skin that it had before."""
    gaps = original.fine.signed_distances
    coarse = replace(layer.coarse, signed_distances=gaps[layer.proxy.samples])
    fine = replace(layer.fine, signed_distances=gaps)
    return replace(layer, coarse=coarse, fine=fine, facing=original.facing, worn=original.worn, fit=original.fit)
