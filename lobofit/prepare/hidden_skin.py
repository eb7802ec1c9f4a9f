"""Replacing the skin that was deleted under a source's clothes, as it often is on game characters.

Rays from each bone measure the distances to the cloth and to the remaining skin. A bone that has cloth round it but no
skin gets a closed capsule, just inside the cloth and no stouter than the rest of the body.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from lobofit.backend.arrays import Array, norm
from lobofit.collision.surface import Surface
from lobofit.constants.body import HiddenSkin
from lobofit.mesh import topology
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ARMS, LEGS, LOWER_LIMBS, SPINE
from lobofit.model.space import frame
from lobofit.prepare.body import Body
from lobofit.prepare.on_source import LayerOnSource
from lobofit.prepare.undress import undressed
from lobofit.rig.names import unsided


class _BoneScan(NamedTuple):
    """Rays from one bone, in standard space, on a capsule's (rings, sectors) grid from pole to pole."""

    name: str  # a key of HiddenSkin.RADII, with its side if it has one
    origins: Array
    directions: Array
    average_radii: Array  # the distance to the skin of an average body
    to_cloth: Array  # infinite for a ray that hits none
    to_skin: Array

    @property
    def lacks_skin(self) -> bool:
        return bool((self.to_skin > self.to_cloth + HiddenSkin.POKE_THROUGH).mean() > HiddenSkin.MISSING_RAYS)

    def capsule(self, girth: float) -> Array:
        """(rings × sectors, 3) vertices inside the cloth, the remaining skin, and `girth` times an average body."""
        radii = np.minimum(self.to_cloth - HiddenSkin.CLOTH_GAP, self.to_skin - HiddenSkin.SKIN_GAP)
        radii = np.minimum(radii, girth * self.average_radii)
        smoothed = ndimage.uniform_filter(radii, 3, mode=("nearest", "wrap"))
        radii = np.minimum(radii, smoothed).clip(HiddenSkin.MIN_RADIUS)
        return (self.origins + radii[..., None] * self.directions).reshape(-1, 3)


def is_open(body: Body) -> bool:
    """Whether the mesh has more boundary than eyes and a mouth account for, so that skin may be missing."""
    boundary = topology.boundary_edges(topology.sides(body.solid.faces))
    return bool(norm(np.subtract(*body.solid.vertices[boundary.T])).sum() > HiddenSkin.OPEN_BORDER)


def with_hidden_skin(layers: Sequence[LayerOnSource]) -> list[LayerOnSource]:
    """The layers on their source with a capsule on each bone that lacks skin under them. If none does, as they are.

    If the source's own mesh includes the layers, they are first taken off it.
    """
    source = undressed(layers[0].body, [layer.garment for layer in layers])
    layers = [layer.on(source) for layer in layers]
    body = _with_capsules(source, layers) if is_open(source) else source
    return [layer.on(body) for layer in layers]


def _with_capsules(source: Body, layers: Sequence[LayerOnSource]) -> Body:
    # A lid is nearer to a bone than the skin is, though none is missing.
    unsunk = [(layer.copy.vertices, layer.copy.faces[~layer.sunk]) for layer in layers]
    cloth = Surface(*topology.concatenate_meshes(unsunk))
    scans = [_scan(name, head, tail, cloth, source.solid.shells) for name, head, tail in _axes(source.skeleton)]
    hollow = [scan for scan in scans if scan.lacks_skin]
    if not hollow:
        return source
    girth = _girth(scans)
    avatar = source.avatar
    for scan in hollow:
        points = scan.capsule(girth)
        avatar = replace(
            avatar,
            vertices=np.vstack([avatar.vertices, source.standard.inverse()(points)]),
            faces=np.vstack([avatar.faces, _capsule_faces(len(scan.directions)) + len(avatar.vertices)]),
            weights=sparse.vstack([avatar.weights, _capsule_weights(points, scan.name, source.skeleton)]).tocsr(),
        )
    body = Body(avatar)
    # A capsule does not flare as a hand or foot does, so there the joints must be trusted.
    replaced = {scan.name for scan in hollow}
    body.limb_ends[[limb[0] in replaced for limb in LOWER_LIMBS], 0] = HiddenSkin.WRIST_OFFSET
    body.limb_ends[:, 1] = np.maximum(body.limb_ends[:, 1], body.limb_ends[:, 0] + HiddenSkin.WRIST_OFFSET)
    return body


def _girth(scans: list[_BoneScan]) -> float:
    """The remaining skin's median radius over an average body's. Heads and hands say little of a cartoon's build."""
    cylinder = slice(HiddenSkin.CAP_RINGS, -HiddenSkin.CAP_RINGS)
    scans = [scan for scan in scans if scan.name.endswith(("Hips", "Arm", "Leg"))]
    ratios = np.concatenate([(scan.to_skin / scan.average_radii)[cylinder].ravel() for scan in scans])
    least, greatest = HiddenSkin.GIRTH_RANGE
    ratios = ratios[ratios < greatest]
    return float(np.median(ratios).clip(least, greatest)) if len(ratios) else 1.0


def _axes(skeleton: Skeleton) -> Iterator[tuple[str, Array, Array]]:
    """Each capsule's name and the two ends of its axis. The origin is at the hips, so the neck's position is the trunk.

    "Hips" runs up the trunk, "Yoke" across the shoulders, and "Pelvis" across the hips. All stop short of their joints,
    to leave room for the caps.
    """
    at = skeleton.at
    has_head = "Head" in skeleton.roles
    neck = at("Neck")
    head = at("Head") if has_head else 1.15 * neck
    crotch = (at("LeftUpLeg") + at("RightUpLeg")) / 2
    yield "Hips", 0.9 * crotch + 0.1 * neck, 0.2 * crotch + 0.8 * neck
    yield "Yoke", 0.85 * at("LeftArm") + 0.15 * at("RightArm"), 0.15 * at("LeftArm") + 0.85 * at("RightArm")
    yield "Pelvis", 0.8 * at("LeftUpLeg") + 0.2 * at("RightUpLeg"), 0.2 * at("LeftUpLeg") + 0.8 * at("RightUpLeg")
    yield "Neck", 0.9 * neck, head
    yield "Head" if has_head else "Neck", head + 0.08 * neck, head + 0.15 * neck
    for limb in (*(arm[1:] for arm in ARMS), *LEGS):
        yield from ((role, at(role), at(child)) for role, child in pairwise(limb) if child in skeleton.roles)


def _scan(name: str, head: Array, tail: Array, cloth: Surface, skin: Surface) -> _BoneScan:
    """Cast rays from an axis: squarely outwards along it, and over a hemisphere at each end."""
    along = np.linspace(0, 1, int(norm(tail - head) / HiddenSkin.RING_SPACING) + 2)
    cap = np.linspace(-0.99 * np.pi / 2, 0, HiddenSkin.CAP_RINGS, endpoint=False)  # the first ring is almost a point
    latitudes = np.concatenate([cap, np.zeros_like(along), -cap[::-1]])[:, None]
    longitudes = np.linspace(0, 2 * np.pi, HiddenSkin.SECTORS, endpoint=False)
    x = np.cos(latitudes) * np.cos(longitudes)
    y = np.cos(latitudes) * np.sin(longitudes)
    local = np.stack([x, y, np.broadcast_to(np.sin(latitudes), x.shape)], -1)
    # The small offsets keep the frame defined for an axis of no length, and for one along X.
    directions = local @ frame(tail - head + [0, 1e-9, 0], np.array([1, 1e-3, 2e-3])).T
    along = np.pad(along, HiddenSkin.CAP_RINGS, "edge")
    origins = np.broadcast_to(head + along[:, None, None] * (tail - head), directions.shape)
    width, depth = HiddenSkin.RADII[unsided(name)]
    average_radii = 1 / norm(local / [width, depth, min(width, depth)])

    def distances_to(surface: Surface) -> Array:
        hits = surface.cast(origins.reshape(-1, 3), directions.reshape(-1, 3))
        return np.where(hits.faces < 0, np.inf, hits.distances).reshape(x.shape)

    return _BoneScan(name, origins, directions, average_radii, distances_to(cloth), distances_to(skin))


def _capsule_faces(rings: int) -> Array:
    """(F, 3) two triangles for each cell of the grid, and a fan that closes each end."""
    sectors = HiddenSkin.SECTORS
    grid = np.arange(rings * sectors).reshape(rings, sectors)
    next_sector = np.roll(grid, -1, 1)
    quads = np.stack([grid[:-1], next_sector[:-1], next_sector[1:], grid[1:]], -1).reshape(-1, 4)
    fan = np.column_stack([np.zeros(sectors - 2, int), np.arange(1, sectors - 1), np.arange(2, sectors)])
    return np.vstack([quads[:, :3], quads[:, [0, 2, 3]], fan[:, ::-1], fan + grid[-1, 0]])


def _capsule_weights(points: Array, name: str, skeleton: Skeleton) -> sparse.csr_array:
    """(N, J) rigid skin weights: a capsule's own joint, or on the trunk, the spine's joint below each point."""
    roles = ("Hips", *SPINE) if name in ("Hips", "Yoke", "Pelvis") else (name,)
    joints = np.array([skeleton.roles[role] for role in roles if role in skeleton.roles])
    below = (np.searchsorted(skeleton.joints[joints, 1], points[:, 1]) - 1).clip(0)
    return sparse.eye_array(len(skeleton.names)).tocsr()[joints[below]]
