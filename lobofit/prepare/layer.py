"""One layer of an outfit, prepared for refits: its coarse and fine meshes, and how it lies on its source."""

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
from lobofit.prepare.fingers import finger_scales, finger_weights, within_fingers
from lobofit.prepare.level import Level
from lobofit.prepare.pieces import Pieces, find_enclosed, find_hanging, find_pieces
from lobofit.prepare.regions import choose_region, region, snug_hems
from lobofit.prepare.rigid_parts import find_rigid_parts
from lobofit.prepare.ties import Ties, tied, vertex_ties
from lobofit.prepare.weights import skin_correspondence
from lobofit.rig.bones import role_to_part


@dataclass(frozen=True, eq=False)
class Layer:
    """It has V fine vertices and C coarse ones. "The outfit" is the welded mesh of all layers."""

    source: Body  # that it was made for
    vertex_ids: Array  # (V,) each vertex's index in the outfit
    inner_faces: Array  # (U, 3) the outfit's faces in the layers under this one
    proxy: Proxy
    coarse: Level
    fine: Level
    orientation: Array  # (V,) towards 1 where the normals point away from the source's body, and -1 where towards it
    weights: Array  # (C, R) the nearest skin's weights, smoothed
    on_own_skin: Array  # (V,) true where there is a gap to keep: the nearest skin is the limb's that wears it
    region: str  # the fit region's name, or "indices"
    fit: Array  # (V,) true within the fit region
    connections: Ties  # from its vertices to the nearest points of its own garment's inner layers
    connection_lengths: Array  # (K,)
    stitches: Array  # (S, 2) one of its vertices, and the outfit's vertex of an inner layer that this is sewn to
    pieces: Pieces
    hanging: Array  # (C,) true for cloth that goes round both legs together, or would if it were longer
    enclosed: Array  # (4,) true for each hand and foot that it encloses
    finger_weights: dict[int, Array]  # by side, (C, bones) the finger bones' shares of an enclosed hand's weight
    behind_arm: Array  # (V,) true where it hangs behind an arm as a cape does, and is no sleeve
    rigid_parts: list[Array]  # the vertices of each
    named_rigid: Array  # (V,) true for those that the user named
    ease: float  # metres of extra gap to the target's skin
    fabric: Fabric = field(default_factory=Fabric)
    pinned: Array | None = None  # the vertices that hold it up, where the user has chosen them


class LayerOptions(NamedTuple):
    """The user's choices, with vertices by their index in the outfit."""

    fit: str | Array | None  # a region's name, vertices, or None to choose
    rigid: Array
    ease: float
    spacing: float
    in_outfit: bool = False  # whether other garments are worn with it


def prepare_layer(
    outfit: Array, faces: Array, inner_faces: Array, sewn: bool, source: Body, options: LayerOptions
) -> Layer:
    """From the outfit's (W, 3) vertices, this layer's faces, and those of the layers that it lies or is `sewn` on."""
    vertex_ids, local_faces = topology.submesh(faces)
    sheet, ties = tied(Sheet.of(outfit[vertex_ids], local_faces))

    # Skin weights come from the nearest skin. They are smoothed on the coarse mesh, less those that are not trusted.
    skin = source.solid.signed_distances(sheet.vertices)
    nearest = skin[2]
    skin_weights = source.solid.skin.sample(source.weights, nearest)
    enclosed = find_enclosed(sheet.vertices, skin_weights, source)
    fingers = finger_weights(nearest, enclosed, source)
    sheet = replace(sheet, scales=finger_scales(skin_weights, enclosed))
    proxy = build_proxy(sheet, options.spacing)
    restriction = proxy.restriction
    smooth_widely = proxy.coarse.diffusion(OnSkin.WIDE_RADIUS)
    on_body = skin_correspondence(
        sheet, source, skin, lambda values: smooth_widely(restriction @ values)[proxy.clusters]
    )
    weights = _coarse_weights(skin_weights, on_body.trust, proxy)
    coarse_parts = weights @ role_to_part()
    fine_parts = coarse_parts[proxy.clusters]

    # A sleeve that happens to lie on the trunk is not part of it, and must be free to leave.
    ties = ties.where(dot(*fine_parts[ties.pairs().T]) > Sewing.TIE_SAME_LIMB)
    ties = within_fingers(ties, sheet, fingers)
    tied_clusters = proxy.clusters[ties.pairs()]
    coarse_ties = vertex_ties(np.unique(tied_clusters[tied_clusters[:, 0] != tied_clusters[:, 1]], axis=0))
    fine = Level(sheet, ties, on_body.signed_distances, Sewing.SEAM_STIFFNESS)

    if isinstance(options.fit, np.ndarray):
        region_name = "indices"
        fit = np.isin(vertex_ids, options.fit)
    else:
        region_name = options.fit or choose_region(sheet, fine_parts)
        fit = region(region_name, sheet, fine_parts, source.skeleton)
        if options.in_outfit and not options.fit:  # a hem that flared would lift every garment over it too
            fit |= snug_hems(sheet, on_body.signed_distances)
    pieces = find_pieces(fine, proxy.samples, proxy.coarse.areas, weights)
    named_rigid = np.isin(vertex_ids, options.rigid)
    connections, connection_lengths = _connections(sheet, outfit, inner_faces)
    return Layer(
        source=source,
        vertex_ids=vertex_ids,
        inner_faces=inner_faces,
        proxy=proxy,
        coarse=Level(proxy.coarse, coarse_ties, on_body.signed_distances[proxy.samples]),
        fine=fine,
        orientation=on_body.facing * np.where(on_body.caped, 1, on_body.trust),
        weights=weights,
        on_own_skin=(dot(skin_weights @ role_to_part(), fine_parts) > OnSkin.SAME_LIMB)
        & ~pieces.mounted[proxy.clusters],
        region=region_name,
        fit=fit,
        connections=connections,
        connection_lengths=connection_lengths,
        stitches=_stitches(sheet, outfit, np.unique(inner_faces)) if sewn else np.zeros((0, 2), int),
        pieces=pieces,
        hanging=find_hanging(proxy.coarse.vertices, coarse_parts, pieces, source),
        enclosed=enclosed,
        finger_weights={side: restriction @ shares for side, shares in fingers.items()},
        behind_arm=on_body.caped,
        rigid_parts=find_rigid_parts(sheet, ties, named_rigid),
        named_rigid=named_rigid,
        ease=options.ease,
    )


def _coarse_weights(weights: Array, trust: Array, proxy: Proxy) -> Array:
    """(C, R) the mean of (V, R) weights by their (V,) trust over each cluster, diffused and normalised."""
    restriction = proxy.restriction
    coarse_trust = restriction @ trust
    means = restriction @ (weights * trust[:, None]) / coarse_trust[:, None]
    smoothed = proxy.coarse.diffusion(OnSkin.SMOOTHING_RADIUS, coarse_trust)(means).clip(0)
    return smoothed / smoothed.sum(1, keepdims=True)


def _connections(sheet: Sheet, outfit: Array, inner_faces: Array) -> tuple[Ties, Array]:
    """Ties to the closest point of the inner layers, for the vertices within reach of them; and their lengths."""
    if not len(inner_faces):
        return vertex_ties(np.zeros((0, 2), int)), np.zeros(0)
    surface = Surface(outfit, inner_faces)
    hits = surface.nearest(sheet.vertices)
    near = hits.distances < Sewing.LAYER_REACH
    ties = Ties(np.arange(len(sheet)), inner_faces[hits.faces], surface.barycentrics(hits))
    return ties.where(near), hits.distances[near]


def _stitches(sheet: Sheet, outfit: Array, inner_vertices: Array) -> Array:
    inner = cKDTree(outfit[inner_vertices])
    pairs = cKDTree(sheet.vertices).sparse_distance_matrix(inner, Sewing.STITCH_GAP, output_type="ndarray")
    return np.column_stack([pairs["i"], inner_vertices[pairs["j"]]])
