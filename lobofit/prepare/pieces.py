"""A layer's separate pieces, such as a suit's jacket and trousers, and what part of the body each is worn on."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, norm
from lobofit.constants.body import BodyParts
from lobofit.constants.fit import Footwear, Hood
from lobofit.constants.garment import Parts
from lobofit.mesh import topology
from lobofit.model.roles import LEGS, LOWER_LIMBS, ROLES
from lobofit.model.space import along_segments
from lobofit.prepare.body import Body
from lobofit.prepare.level import Level
from lobofit.rig.bones import LEG_PARTS, TRUNK_PART, role_to_part

UNMOUNTED = -1


class Pieces(NamedTuple):
    """(C,) each, over the coarse mesh."""

    labels: Array  # the piece that each vertex is in
    stiff: Array  # true for a piece on the head, feet or hands. It follows the skin, and neither drapes nor shortens.
    mounts: Array  # the role that carries a hat or a hood's top as one body, with no gap to keep; or UNMOUNTED
    footwear: Array  # true for a shoe or a boot. A sock, which lies close to the skin all over, is ordinary cloth.
    shod: Array  # true for the part of footwear that is on the foot, without a boot's shaft

    @property
    def mounted(self) -> Array:
        return self.mounts != UNMOUNTED


def find_pieces(fine: Level, samples: Array, areas: Array, weights: Array) -> Pieces:
    """From the coarse mesh's (C,) indices in the fine one, its (C,) areas and its (C, R) skin weights."""
    labels = _label_pieces(fine)[samples]
    gaps = fine.signed_distances[samples]

    def share(*roles: str) -> Array:
        return weights[:, [role.endswith(roles) for role in ROLES]].sum(1)

    def area_of(values: Array) -> Array:
        """(C,) the integral over each vertex's piece."""
        return np.bincount(labels, areas * values)[labels]

    def worn_on(*roles: str) -> Array:
        return area_of(share(*roles) - Parts.ON_EXTREMITY) > 0

    on_head = worn_on("Head", "HeadTop")
    on_shoulders = (share("Head", "HeadTop") < BodyParts.MAJORITY) & (gaps < Hood.COWL_GAP)
    on_skull = share("Head", "HeadTop") > Hood.ON_SKULL
    on_crown = on_skull & (norm(fine.sheet.vertices[samples][:, [0, 2]]) < Hood.CROWN_RADIUS)
    hooded = (area_of(on_shoulders) > Hood.COWL_AREA) & (area_of(on_crown) > 0)
    mounts = np.where(np.where(hooded, on_skull, on_head), ROLES.index("Head"), UNMOUNTED)

    # Most of a gown with a train is nearest to the feet too.
    off_trunk = area_of((weights @ role_to_part())[:, TRUNK_PART] > BodyParts.MAJORITY) == 0
    below_knee = worn_on("LeftLeg", "RightLeg", "Foot", "Toe") & off_trunk
    on_foot = below_knee & (share("Foot", "Toe") > BodyParts.MAJORITY)
    footwear = below_knee & _are_shoes(gaps[on_foot], areas[on_foot])
    stiff = on_head | (worn_on("Foot", "Toe") & off_trunk) | worn_on("Hand", "Finger")
    return Pieces(labels, stiff, mounts, footwear, footwear & on_foot)


def _are_shoes(gaps: Array, areas: Array) -> bool:
    """Whether the cloth on the feet, with these (N,) gaps to the skin, is looser than socks and closer than a frill."""
    proud = areas @ (gaps > Footwear.SOCK_GAP) > Footwear.PROUD_SHARE * areas.sum()
    close = areas @ (gaps < Footwear.SHOE_GAP) > Footwear.CLOSE_SHARE * areas.sum()
    return bool(proud and close)


def find_hanging(points: Array, parts: Array, pieces: Pieces, source: Body) -> Array:
    """(C,) true for cloth that goes round both legs together, or would if it were longer.

    That is the cloth on the trunk and legs, in the pieces that reach the trunk and have no crotch.
    """
    hips, knees = (np.mean([source.skeleton.at(leg[joint]) for leg in LEGS], 0) for joint in (0, 1))
    in_crotch = along_segments(points, hips[None], knees[None])[1][:, 0] < Parts.CROTCH_RADIUS
    reaches_trunk = np.bincount(pieces.labels, parts[:, TRUNK_PART] > BodyParts.MAJORITY) > 0
    has_crotch = np.bincount(pieces.labels, in_crotch) > 0
    on_trunk_or_legs = parts[:, [TRUNK_PART, *LEG_PARTS]].sum(1) > BodyParts.MAJORITY
    return (reaches_trunk & ~has_crotch)[pieces.labels] & on_trunk_or_legs


def find_enclosed(points: Array, weights: Array, source: Body) -> Array:
    """(4,) true for each hand and foot that cloth with these (V, R) skin weights covers for most of its length."""
    enclosed = []
    for limb in LOWER_LIMBS:
        roles = [ROLES.index(role) for role in limb[1:]]
        joint = source.skeleton.at(limb[1])
        skin = source.solid.vertices[source.weights[:, roles].sum(1) > BodyParts.MAJORITY] - joint
        tip = skin[norm(skin).argmax()] if len(skin) else np.zeros(3)
        reach = (points[weights[:, roles].sum(1) > BodyParts.MAJORITY] - joint) @ tip
        enclosed.append(reach.max(initial=0) > Parts.ENCLOSING * (tip @ tip))
    return np.array(enclosed)


def _label_pieces(fine: Level) -> Array:
    """(V,) labels. Panels join by their seams, and a pocket or a button joins what it lies on.

    Large pieces that only touch, such as a jacket and its trousers, stay apart.
    """
    sheet = fine.sheet
    panels = topology.components(sheet.edges, len(sheet))
    panel_count = panels.max() + 1
    seams, stitch_counts = np.unique(panels[fine.seams.pairs()], axis=0, return_counts=True)
    border_counts = np.bincount(panels[sheet.border], minlength=panel_count)
    seams = seams[stitch_counts >= Parts.SEWN_SHARE * border_counts[seams[:, 0]]]
    pieces = topology.components(seams, panel_count)[panels]

    small = np.bincount(pieces, sheet.areas) < Parts.SMALL_AREA
    touching = pieces[sheet.links]
    touching = np.vstack([touching, touching[:, ::-1]])
    groups = topology.components(touching[small[touching].all(1)], len(small))
    # A group of small pieces joins only one large one, so a belt does not make two into one.
    onto_large = touching[small[touching[:, 0]] & ~small[touching[:, 1]]]
    onto_large = onto_large[np.unique(groups[onto_large[:, 0]], return_index=True)[1]]
    return topology.components(groups[onto_large], len(small))[groups[pieces]]
