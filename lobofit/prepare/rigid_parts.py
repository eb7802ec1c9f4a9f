"""The parts of a layer that keep their shape: small separate ones, and those that the user names."""

import numpy as np

from lobofit.backend.arrays import Array, norm
from lobofit.constants.garment import Parts
from lobofit.mesh import topology
from lobofit.mesh.sheet import Sheet
from lobofit.prepare.ties import Ties


def find_rigid_parts(sheet: Sheet, ties: Ties, named: Array) -> list[Array]:
    """Each part's vertices, given the (V,) mask of those that the user made rigid.

    A small panel whose border is a seam is cloth, and must stretch with its neighbours.
    """
    labels = topology.components(sheet.edges, len(sheet))
    border_labels = labels[sheet.border]
    short = norm(ties.offsets(sheet.vertices)) < Parts.PANEL_SEAM_GAP
    sewn = ties.vertices[short & (labels[ties.vertices] != labels[ties.corners[:, 0]])]
    is_panel = np.bincount(border_labels, np.isin(sheet.border, sewn) - Parts.PANEL_SEAM_SHARE, labels.max() + 1) > 0
    is_open = np.bincount(border_labels, minlength=len(is_panel)) > 0
    max_radii = np.where(is_open, Parts.OPEN_RIGID_RADIUS, Parts.RIGID_RADIUS)
    small = [
        part
        for label, part in enumerate(_grouped(labels))
        if not is_panel[label] and radius(sheet, part) < max_radii[label]
    ]
    found = [part for part in small if len(part) < len(sheet) and not named[part].any()]
    if named.any():
        links = np.vstack([sheet.edges, sheet.links])
        groups = _grouped(topology.components(links[named[links].all(1)], len(sheet)))
        found += [part for part in groups if len(part) > 2]
    return found


def radius(sheet: Sheet, vertices: Array) -> float:
    """The greatest distance of some vertices from their centroid."""
    return float(norm(sheet.vertices[vertices] - sheet.vertices[vertices].mean(0)).max())


def _grouped(labels: Array) -> list[Array]:
    """The indices that have each label."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
