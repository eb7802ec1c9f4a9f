"""One layer of an outfit made ready for refits: its two meshes, and how it lies on its source."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, dot
from lobofit.collision.surface import Surface
from lobofit.constants.garment import OnSkin, Sewing
from lobofit.mesh import topology
from lobofit.mesh.proxy import Proxy, build_proxy
from lobofit.mesh.sheet import Sheet
from lobofit.model.fabric import Fabric
from lobofit.prepare.body import Body
from lobofit.prepare.fingers import finger_shares, glove_scales, within_fingers
from lobofit.prepare.level import Level
from lobofit.prepare.pieces import Pieces, closed_ends, find_pieces, hanging
from lobofit.prepare.regions import choose_region, region
from lobofit.prepare.rigid_parts import find_trims
from lobofit.prepare.ties import Ties, between, tied
from lobofit.prepare.weights import wearing
from lobofit.rig.bones import parts

_TIED_LIMB = 0.3  # and above which they may be tied
_LAYER_REACH = 0.06  # metres within which a layer follows the one under it
_SHUT = 10  # times as stiff as other ties are the fine mesh's unsewn seams


@dataclass(frozen=True, eq=False)
class Layer:
    vertex_ids: Array  # (V,) the outfit's vertex that each of this layer's is
    under: Array  # (U, 3) the outfit's faces in the layers under this one
    proxy: Proxy
    coarse: Level
    fine: Level
    facing: Array  # (V,) towards 1 where the normals point away from the source's body, and -1 where towards it
    weights: Array  # (C, len(ROLES)) the nearest skin's, smoothed, on the coarse mesh
    worn: Array  # (V,) false where the nearest skin is another limb's, or under a hat: no distance to keep
    region: str  # the fit region's name, or "indices"
    fit: Array  # (V,) true within it
    connections: Ties  # from this layer's vertices to points of the outfit under it
    connection_lengths: Array  # (K,)
    stitches: Array  # (S, 2) one of this layer's vertices, and one of the outfit's under it that it nearly touches
    pieces: Pieces
    hanging: Array  # (C,) true for cloth that goes round both legs together, or would if it were longer
    closed: Array  # (4,) true for each hand and foot that it goes right over, as a glove or a sock does
    fingers: dict[int, Array]  # for each gloved hand that has finger bones, (C, bones) shares of its weight
    caped: Array  # (V,) true where it hangs behind an arm, and is no sleeve
    trims: list[Array]
    rigid: Array  # (V,) true for those of them that the user named
    ease: float  # metres on the target, further from the skin
    fabric: Fabric = field(default_factory=Fabric)
    pinned: Array | None = None  # the vertices that hold it up, where the user has chosen them


class Choices(NamedTuple):
    """The user's, in the outfit's numbering."""

    fit: str | Array | None  # a region's name, vertices, or None to choose
    rigid: Array
    ease: float
    spacing: float


def prepare_layer(outfit: Array, own: Array, under: Array, sewn: bool, source: Body, choices: Choices) -> Layer:
    """From the outfit's (W, 3) vertices, this layer's faces, and those of the layers under it."""
    used, faces = topology.submesh(own)
    sheet, ties = tied(Sheet.of(outfit[used], faces))
    skin = source.solid.signed_distances(sheet.vertices)
    inherited = source.solid.skin.sample(source.weights, skin[2])
    closed = closed_ends(sheet.vertices, inherited, source)
    sheet, fingers = replace(sheet, scales=glove_scales(inherited, closed)), finger_shares(skin[2], closed, source)
    proxy = build_proxy(sheet, choices.spacing)
    mean = proxy.restriction
    lying = wearing(
        sheet, source, skin, lambda values: proxy.coarse.diffusion(OnSkin.WIDE_RADIUS)(mean @ values)[proxy.clusters]
    )
    weights = _smoothed(inherited, lying.trust, proxy)
    limbs = (weights @ parts())[proxy.clusters]
    # A sleeve that happens to lie on the trunk is not part of it, and must be free to leave.
    ties = within_fingers(ties.where(dot(*limbs[ties.pairs().T]) > _TIED_LIMB), sheet, fingers)
    pairs, fine = proxy.clusters[ties.pairs()], Level(sheet, ties, lying.signed_distances, _SHUT)
    coarse_ties = between(np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0))
    pieces, fit, rigid = (
        find_pieces(fine, proxy.samples, proxy.coarse.areas, weights),
        choices.fit,
        np.isin(used, choices.rigid),
    )
    name = "indices" if isinstance(fit, np.ndarray) else fit or choose_region(sheet, limbs)
    connections, lengths = _connections(sheet, outfit, under)
    return Layer(
        vertex_ids=used,
        under=under,
        proxy=proxy,
        coarse=Level(proxy.coarse, coarse_ties, lying.signed_distances[proxy.samples]),
        fine=fine,
        facing=lying.facing * np.where(lying.caped, 1, lying.trust),
        weights=weights,
        worn=(dot(inherited @ parts(), limbs) > OnSkin.SAME_LIMB) & ~pieces.hats[proxy.clusters],
        region=name,
        fit=np.isin(used, fit) if isinstance(fit, np.ndarray) else region(name, sheet, limbs, source.skeleton),
        connections=connections,
        connection_lengths=lengths,
        stitches=_stitches(sheet, outfit, np.unique(under)) if sewn else np.zeros((0, 2), int),
        pieces=pieces,
        hanging=hanging(proxy.coarse.vertices, weights @ parts(), pieces, source),
        closed=closed,
        fingers={side: mean @ shares for side, shares in fingers.items()},
        caped=lying.caped,
        trims=find_trims(sheet, ties, rigid),
        rigid=rigid,
        ease=choices.ease,
    )


def _smoothed(weights: Array, trust: Array, proxy: Proxy) -> Array:
    """(C, R) from the fine mesh's."""
    mean = proxy.restriction
    trusted = mean @ trust
    smooth = proxy.coarse.diffusion(OnSkin.SMOOTHING_RADIUS, trusted)(
        mean @ (weights * trust[:, None]) / trusted[:, None]
    ).clip(0)
    return smooth / smooth.sum(1, keepdims=True)


def _connections(sheet: Sheet, outfit: Array, under: Array) -> tuple[Ties, Array]:
    if not len(under):
        return between(np.zeros((0, 2), int)), np.zeros(0)
    hits = (surface := Surface(outfit, under)).nearest(sheet.vertices)
    near = hits.distances < _LAYER_REACH
    return Ties(np.arange(len(sheet)), under[hits.faces], surface.barycentrics(hits)).where(near), hits.distances[near]


def _stitches(sheet: Sheet, outfit: Array, under: Array) -> Array:
    pairs = cKDTree(sheet.vertices).sparse_distance_matrix(
        cKDTree(outfit[under]), Sewing.STITCH_GAP, output_type="ndarray"
    )
    return np.column_stack([pairs["i"], under[pairs["j"]]])
