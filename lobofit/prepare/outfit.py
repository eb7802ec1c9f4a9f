"""Garments that were prepared alone, as one outfit. That takes only numbering their vertices and faces anew."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.mesh import topology
from lobofit.mesh.extension import Extension
from lobofit.mesh.repair import WorkingCopy
from lobofit.prepare.garment import PreparedGarment
from lobofit.prepare.layer import Layer


def outfit_of(garments: Sequence[PreparedGarment]) -> PreparedGarment:
    """Garments go innermost first. Each stays where it is in its own source's standard space, so they may cross."""
    if len(garments) == 1:
        return garments[0]
    source = garments[0].source
    copy = _joined_copy(garments)
    first_layers = _starts([len(garment.layers) for garment in garments])
    face_layers = _renumbered([garment.face_layers for garment in garments], first_layers)
    layers: list[Layer] = []
    for garment, start in zip(garments, _starts([len(garment.copy.vertices) for garment in garments]), strict=False):
        for layer in garment.layers:
            layers.append(_in_outfit(layer, start, copy.faces[face_layers < len(layers)]))
    return PreparedGarment(
        names=tuple(name for garment in garments for name in garment.names),
        source=source,
        points=np.vstack([source.standard.inverse()(garment.source.standard(garment.points)) for garment in garments]),
        vertex_starts=_starts(np.concatenate([np.diff(garment.vertex_starts) for garment in garments])),
        face_starts=_starts(np.concatenate([np.diff(garment.face_starts) for garment in garments])),
        copy=copy,
        face_layers=face_layers,
        extension=_joined_extension(garments),
        sunk_ratios=np.concatenate([garment.sunk_ratios for garment in garments]),
        layers=tuple(layers),
        seconds=sum(garment.seconds for garment in garments),
        garments=tuple(garments),
    )


def _starts(counts: Sequence[int] | Array) -> Array:
    return np.cumsum([0, *counts])


def _renumbered(indices: Sequence[Array], starts: Array) -> Array:
    return np.concatenate([own + start for own, start in zip(indices, starts, strict=False)])


def _joined_copy(garments: Sequence[PreparedGarment]) -> WorkingCopy:
    copies = [garment.copy for garment in garments]
    vertices, faces = topology.concatenate_meshes((copy.vertices, copy.faces) for copy in copies)
    point_starts = _starts([len(garment.points) for garment in garments])
    face_starts = _starts([garment.face_starts[-1] for garment in garments])
    return WorkingCopy(
        vertices=vertices,
        faces=faces,
        originals=_renumbered([copy.originals for copy in copies], point_starts),
        index=_renumbered([copy.index for copy in copies], _starts([len(copy.vertices) for copy in copies])),
        unused=np.concatenate([copy.unused for copy in copies]),
        face_origins=_renumbered([copy.face_origins for copy in copies], face_starts),
    )


def _joined_extension(garments: Sequence[PreparedGarment]) -> Extension:
    """Among the slots, all garments' solved vertices come before any follower."""
    extensions = [garment.extension for garment in garments]
    counts = [len(garment.copy.vertices) for garment in garments]
    solved_starts = _starts(counts)
    follower_starts = solved_starts[-1] + _starts([len(extension.followers) for extension in extensions])
    point_starts = _starts([len(garment.points) for garment in garments])
    slots = [
        own.slots + np.where(own.slots < count, solved_start, follower_start - count)
        for own, count, solved_start, follower_start in zip(
            extensions, counts, solved_starts, follower_starts, strict=False
        )
    ]
    return Extension(
        followers=_renumbered([extension.followers for extension in extensions], point_starts),
        slots=np.concatenate(slots),
        system=sparse.block_diag([extension.system for extension in extensions], "csr"),
        coupling=sparse.block_diag([extension.coupling for extension in extensions], "csr"),
    )


def _in_outfit(layer: Layer, start: int, inner_faces: Array) -> Layer:
    """A layer whose garment's vertices begin at `start`, over all these faces."""
    return replace(
        layer,
        vertex_ids=layer.vertex_ids + start,
        inner_faces=inner_faces,
        connections=layer.connections._replace(corners=layer.connections.corners + start),
        stitches=layer.stitches + np.array([0, start]),
    )
