"""Skin weights for a result, so that a game engine can play it with its target."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lobofit.api import outfit_of
from lobofit.backend.arrays import Array
from lobofit.backend.tensors import to_host
from lobofit.batch.bodies import BodyBatch
from lobofit.cloth.model import outfit_cloth
from lobofit.cloth.scene import Worn
from lobofit.cloth.settle import drape
from lobofit.cloth.step import SOUND
from lobofit.errors import InputError
from lobofit.io.indices import Pins
from lobofit.io.results import checked_vertices
from lobofit.model.avatar import Avatar
from lobofit.model.fabric import Material
from lobofit.model.garment import Garment
from lobofit.model.settings import Settings
from lobofit.outfit import Outfit
from lobofit.prepare.body import Body, body_of
from lobofit.prepare.garment import prepare
from lobofit.prepare.limbs import clear_limbs
from lobofit.prepare.path import path_into
from lobofit.rig.posing import posed, retarget
from lobofit.weighting.fit import Drapes, fitted
from lobofit.weighting.net import Net
from lobofit.weighting.poses import spread_of_poses

POSES, DRAPED = 48, 12  # in which the cloth must clear the body; and the first so many, in which it is draped too
_SPACING, _DRAPE_SPACING = 0.018, 0.03  # metres. Weights cannot follow folds, so a coarser drape will do.


def fit_weights(
    garments: Sequence[Garment],
    vertices: Sequence[Array],
    target: Avatar,
    *,
    materials: Sequence[Material] | None = None,
    pins: Sequence[Pins] | None = None,
    settings: Settings | None = None,
) -> list[Array]:
    """(V, J) weights, four a vertex, for each layer of an outfit whose refitted `vertices` are on `target`."""
    if not garments:
        raise InputError("garments: give at least one layer", named=True)
    worn = [
        replace(own, vertices=points, ease=0.0, length=1.0, rigid=None)
        for own, points in zip(garments, checked_vertices(garments, vertices), strict=True)
    ]
    coarser, fits = Settings(device=(settings or Settings()).device, spacing=_DRAPE_SPACING), ["all"] * len(worn)
    outfit = outfit_of(worn, target, fits, coarser, 1, materials, pins)
    rest, motion = outfit.garment.source, spread_of_poses(POSES)
    poses = [posed(rest.avatar, retarget(target.skeleton, motion, frame)) for frame in range(POSES)]
    # Cloth cannot hang on limbs that overlap. An engine mends no pose, so the others stay as they are.
    poses[:DRAPED] = [clear_limbs(rest, pose).avatar for pose in poses[:DRAPED]]
    bodies = [Body(pose, rest) for pose in poses]
    return fitted(Net.of(prepare(worn, body_of(target), fits, _SPACING)), bodies, _draped(outfit, bodies[:DRAPED]))


def _draped(outfit: Outfit, bodies: Sequence[Body]) -> Drapes:
    """The outfit's source is the bodies' rest pose."""
    garment, rest, paths = outfit.garment, outfit.rest, [path_into(body) for body in bodies]
    wearers = BodyBatch([garment.source], outfit.device).repeated(len(bodies))
    copies = rest.worn_by(rest.positions.expand(len(bodies), -1, -1), wearers)
    positions = drape(Worn(outfit_cloth(garment), copies, bodies, paths, outfit.settings.spacing / SOUND), paths)[0]
    vertices = np.concatenate([layer.vertex_ids[layer.proxy.samples] for layer in garment.layers])
    return Drapes(vertices, to_host(positions).swapaxes(0, 1))
