"""Skin weights for a result, so that a game engine can animate it: fitted to drapes and contact in many poses."""

from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import to_host
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.cloth.scene import ClothScene
from lobofit.cloth.settle import settle
from lobofit.constants.cloth import Step, WeightFitting
from lobofit.prepare.body import Body
from lobofit.prepare.garment import PreparedGarment
from lobofit.prepare.limbs import clear_limbs
from lobofit.prepare.path import path_into
from lobofit.rig.posing import posed, retarget
from lobofit.weighting.fit import Drapes, optimise_weights
from lobofit.weighting.graph import CoarseGraph
from lobofit.weighting.poses import spread_of_poses


def fit_skin_weights(garment: PreparedGarment, for_drapes: ClothOnBody) -> list[Array]:
    """(V, J) for each layer. Both arguments are the result on its wearer: at the weights' spacing, and the drapes'."""
    wearer = for_drapes.garment.source
    motion = spread_of_poses(WeightFitting.POSES)
    poses = [posed(wearer.avatar, retarget(wearer.avatar.skeleton, motion, k)) for k in range(WeightFitting.POSES)]
    # Cloth cannot hang on limbs that overlap. An engine corrects no pose, so the undraped ones stay as they are.
    count = WeightFitting.DRAPED_POSES
    poses[:count] = [clear_limbs(wearer, pose).avatar for pose in poses[:count]]
    bodies = [Body(replace(pose, colliders=()), wearer) for pose in poses]

    paths = [path_into(body) for body in bodies[:count]]
    positions = for_drapes.positions.expand(count, -1, -1)
    copies = for_drapes.moved_onto(for_drapes.bodies_for(count), positions, for_drapes.points)
    scene = ClothScene(copies, bodies[:count], paths, WeightFitting.DRAPE_SPACING / Step.CFL_SPEED)
    settle(scene, paths)
    vertices = np.concatenate([layer.vertex_ids[layer.proxy.samples] for layer in for_drapes.garment.layers])
    drapes = Drapes(vertices, to_host(scene.solver.positions).swapaxes(0, 1))
    return optimise_weights(CoarseGraph.of(garment), bodies, drapes)
