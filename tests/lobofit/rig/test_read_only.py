"""Ray hands a worker its arrays read-only, so nothing may write to an avatar's."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from lobofit import load_motion
from lobofit.collision.surface import Surface
from lobofit.metrics.pose_depth import pose_depth
from lobofit.prepare.body import Body
from lobofit.prepare.clip import correct_clip_frame
from lobofit.prepare.coverage import covered
from lobofit.prepare.garment import prepare
from lobofit.prepare.path import path_into
from lobofit.prepare.sewing import GarmentOnSource
from lobofit.rig.bone_map import map_bones
from lobofit.rig.fingers import find_hand
from lobofit.rig.posing import match_pose
from lobofit.rig.recognise import recognise
from lobofit.rig.skinning import heat_weights
from lobofit.samples.accessories import with_fingers
from lobofit.weighting.fit import Drapes, optimise_weights
from lobofit.weighting.graph import CoarseGraph


def read_only(avatar):
    """After a round trip through pickle 5, with each vertex's joints in falling order, which SciPy would sort."""
    weights = avatar.weights.sorted_indices()
    order = np.lexsort([-weights.indices, np.arange(weights.shape[0]).repeat(np.diff(weights.indptr))])
    unsorted = sparse.csr_array((weights.data[order], weights.indices[order], weights.indptr), weights.shape)
    buffers = []
    content = pickle.dumps(replace(avatar, weights=unsorted), 5, buffer_callback=buffers.append)
    copy = pickle.loads(content, buffers=[bytes(buffer.raw()) for buffer in buffers])
    arrays = [copy.vertices, copy.faces, copy.weights.data, copy.weights.indices, copy.skeleton.transforms]
    assert not any(array.flags.writeable for array in arrays) and not copy.weights.has_sorted_indices
    return copy


def test_fingers_are_found(model):
    avatar = with_fingers(model, 0.12, 0.07)[0]
    space = avatar.skeleton.standard()
    hand = find_hand(read_only(avatar), space, "Left")
    assert len(hand.bones) == 16 and np.array_equal(hand.bones, find_hand(avatar, space, "Left").bones)


def test_a_rig_is_recognised_weighted_and_mapped(model):
    avatar = read_only(model)
    body = Body(avatar)
    assert recognise(replace(avatar.skeleton, roles={}), vertices=avatar.vertices).roles == model.skeleton.roles
    assert heat_weights(avatar.vertices, avatar.faces, avatar.skeleton).sum(1) == pytest.approx(1)
    assert map_bones(avatar.skeleton, avatar.skeleton, body.limb_ends, body.limb_ends)[0].ends == pytest.approx(1)
    assert match_pose(avatar, avatar.skeleton).vertices == pytest.approx(model.vertices, abs=1e-6)
    assert np.array_equal(body.envelope, Body(model).envelope)


def test_a_pose_is_corrected_and_weights_are_fitted_to_it(assets, model, skirt):
    rest = Body(read_only(model))
    walking = Body(read_only(correct_clip_frame(rest, load_motion(assets / "model.glb"), 2).avatar), rest)
    assert pose_depth(walking) < 0.01 and len(path_into(walking).moves) > 4
    outfit = prepare([skirt], rest, ["all"], 0.06)
    drapes = Drapes(np.arange(3), outfit.copy.vertices[:3, None])
    assert optimise_weights(CoarseGraph.of(outfit), [walking], drapes)[0].sum(1) == pytest.approx(1)


def test_hidden_skin_is_found_and_replaced(model, sweater):
    avatar = read_only(model)
    cloth = Surface(sweater.vertices, sweater.faces)
    head = np.zeros(len(avatar.vertices), bool)
    hidden = covered(avatar.vertices, avatar.faces, head, cloth, np.zeros(len(avatar.faces), bool))
    assert hidden.any()
    hollow = read_only(replace(model, faces=model.faces[~hidden]))
    assert len(GarmentOnSource.of(sweater, Body(hollow)).source.avatar.faces) > len(hollow.faces)
