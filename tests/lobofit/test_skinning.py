from dataclasses import replace

import numpy as np
import pytest

import lobofit
from lobofit.backend.arrays import norm, unit
from lobofit.collision.solid import Solid
from lobofit.io.results import skin_weights
from lobofit.io.scenes import read_scene
from lobofit.mesh.topology import submesh
from lobofit.prepare.body import body_of
from lobofit.prepare.garment import prepare
from lobofit.rig.posing import posed, retarget, skin
from lobofit.samples.motions import POSES, pose_of
from lobofit.weighting.graph import CoarseGraph
from lobofit.weighting.influences import Influences, limit_influences
from lobofit.weighting.poses import spread_of_poses


@pytest.fixture(scope="module")
def outfit(skirt, model):
    """The skirt, another just over it, and their weights."""
    over = replace(skirt, vertices=skirt.vertices * [1.04, 1, 1.04])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lobofit.constants.cloth.WeightFitting.POSES", 12)
        patch.setattr("lobofit.constants.cloth.WeightFitting.DRAPED_POSES", 2)
        return skirt, over, lobofit.fit_weights([skirt, over], [skirt.vertices, over.vertices], model)


def played(garment, weights, avatar, pose):
    moves = pose_of(avatar.skeleton, POSES[pose]) @ np.linalg.inv(avatar.skeleton.transforms)
    return skin(garment.vertices, weights, moves), skin(avatar.vertices, avatar.weights, moves)


def test_fitted_weights_keep_cloth_out_of_the_body_in_other_poses(outfit, model):
    def inside(weights, pose):
        cloth, body = played(outfit[0], weights, model, pose)
        return np.mean(Solid(body, model.faces).signed_distances(cloth)[0] < -1e-3)

    plain = limit_influences(skin_weights(outfit[0], outfit[0].vertices, model))
    before, after = ([inside(weights, pose) for pose in ("stride", "sit")] for weights in (plain, outfit[2][0]))
    assert np.less(after, before).all() and sum(after) < sum(before) / 2
    for weights in outfit[2]:
        assert weights.sum(1) == pytest.approx(1) and weights.min() == 0 and (weights > 0).sum(1).max() == 4


def test_layers_move_together(outfit, model):
    under, over, weights = outfit
    parting = played(over, weights[0], model, "stride")[0] - played(over, weights[1], model, "stride")[0]
    assert np.median(norm(parting)) < np.median(norm(over.vertices - under.vertices)) / 2


def test_given_weights_are_written_as_they_are_and_wrong_ones_are_refused(outfit, model, tmp_path):
    skirt, weights = outfit[0], outfit[2][0]
    used = np.flatnonzero(weights.any(0))
    lobofit.save_garment(tmp_path / "alone.glb", skirt, skirt.vertices, model, weights=weights)
    lobofit.save_dressed(tmp_path / "worn.glb", [skirt], [skirt.vertices], model, weights=[weights])
    for name, start in [("alone.glb", 0), ("worn.glb", len(model.vertices))]:
        scene = read_scene(tmp_path / name)
        joints = [scene.skeleton.names.index(model.skeleton.names[joint]) for joint in used]
        written = scene.weights.toarray()[start : start + len(weights), joints]
        assert np.abs(written - weights[:, used]).max() < 1e-5
    for wrong in ([weights.T], [-weights], [0 * weights], [np.nan * weights], [weights, weights]):
        with pytest.raises(lobofit.InputError, match="weights"):
            lobofit.save_dressed(tmp_path / "bad.glb", [skirt], [skirt.vertices], model, weights=wrong)
    with pytest.raises(lobofit.InputError, match="one array for each"):
        lobofit.fit_weights([skirt], skirt.vertices, model)
    assert not (tmp_path / "bad.glb").exists()


def test_the_spread_is_mirrored_and_reaches_from_standing_to_sitting(tall):
    motion = spread_of_poses(24)
    rigs = [posed(tall, retarget(tall.skeleton, motion, frame)).skeleton for frame in range(len(motion))]
    for first, second in zip(rigs[::2], rigs[1::2], strict=True):
        assert first.at("LeftHand") == pytest.approx(second.at("RightHand") * [-1, 1, 1], abs=1e-4)
    thighs = np.array([unit(rig.at("LeftLeg") - rig.at("LeftUpLeg")) for rig in rigs])
    assert thighs[:, 2].max() > 0.95 and thighs[:, 2].min() < -0.4 and thighs[:, 1].min() < -0.95


@pytest.mark.parametrize("cut", [0.3, 1])
def test_the_gradient_through_four_joints_is_exact(sweater, model, cut):
    net, random = CoarseGraph.of(prepare([sweater], body_of(model), ["all"], 0.06)), np.random.default_rng(1)
    influences = Influences(model, net.weights, net.neighbourhood_weights)
    gains, slopes, way = random.normal(size=(3, len(net.vertex_ids), len(influences.main_joints)))
    ahead, behind = (influences(gains + step * way, cut) @ influences.to_roles for step in (1e-7, -1e-7))
    found = (influences.backward(gains, cut, slopes) * way).sum(1)
    assert found == pytest.approx(((ahead - behind) * slopes).sum(1) / 2e-7, abs=1e-5)


def test_a_hat_keeps_the_skins_weights(model):
    crown = (model.vertices[model.faces, 1] > model.vertices[:, 1].max() - 0.08).all(1)
    used, faces = submesh(model.faces[crown])
    hat = lobofit.Garment(model.vertices[used] + [0, 0.005, 0], faces)
    net = CoarseGraph.of(prepare([hat], body_of(model), ["all"], 0.018))
    (weights,) = net.upsample(net.weights[:, ::-1], np.arange(net.weights.shape[1]))
    assert np.abs(weights - limit_influences(skin_weights(hat, hat.vertices, model))).max() < 1e-6


def test_four_are_left_of_equal_shares_and_of_fewer_joints():
    assert limit_influences(np.ones((1, 6))).sum() == 1 and np.count_nonzero(limit_influences(np.ones((1, 6)))) <= 4
    assert limit_influences(np.array([[1.0, 3]])) == pytest.approx(np.array([[0.25, 0.75]]))
