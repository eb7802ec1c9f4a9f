"""Garments and bodies as people really have them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from lobofit import Garment, InputError, load_garment, make_avatar, method, refit, refit_layers, save_garment
from lobofit.collision.exact import crossings
from lobofit.collision.surface import Surface
from lobofit.prepare.body import body_of
from lobofit.samples.accessories import forearm, offset_surface, top_hat, with_fingers
from lobofit.samples.bodies import Build, body
from lobofit.samples.fields import round_cone
from tests import wardrobe
from tests.support import mean_distance, with_tangles
from tests.wardrobe import rerigged, share


def past_wrist(cloth, avatar):
    wrist, along = forearm(avatar)
    return ((cloth[cloth[:, 0] > 0.3] - wrist) @ along).max()


def test_a_cuff_ends_where_a_large_hand_begins_wherever_the_wrist_was_rigged(sweater, model):
    wrist, along = forearm(model)
    source = rerigged(model, LeftHand=-0.06 * along)  # so the cuff reaches well past this joint
    growth = 1 + 1.2 * ((model.vertices - wrist) @ along / 0.02).clip(0, 1) * (share(model, "LeftHand") > 0.1)
    large = replace(model, vertices=wrist + (model.vertices - wrist) * growth[:, None])
    result = refit(sweater, source, large)
    assert result.metrics.clean and result.metrics.swallowed < 0.05
    assert past_wrist(result.vertices, large) < past_wrist(sweater.vertices, model) + 0.01


def test_trousers_end_at_the_ankles_of_short_stout_legs(model):
    heights = model.vertices[:, 1]
    trousers = offset_surface(model, (heights > 0.08) & (heights < 1) & (share(model, "Arm", "Hand") < 0.1), 0.008)
    dwarf = body(Build(legs=0.45, limbs=1.6, hips=1.3, arm_angle=60), 0.03)
    result = refit(trousers, model, dwarf)
    assert result.metrics.clean and result.metrics.swallowed < 0.15 and result.metrics.standoff < 0.03
    assert result.vertices[:, 1].min() == pytest.approx(trousers.vertices[:, 1].min(), abs=0.025)


def test_a_hand_beside_a_skirt_stays_outside_it_though_its_weights_are_partly_a_legs(skirt, model):
    near = body(Build(arm_angle=14, arms=1.15, shoulders=1.1), 0.025)
    leaked, rig = near.weights.toarray(), near.skeleton
    for side in ("Left", "Right"):
        hand, thigh = rig.roles[side + "Hand"], rig.roles[side + "UpLeg"]
        leaked[:, thigh], leaked[:, hand] = leaked[:, thigh] + 0.6 * leaked[:, hand], 0.4 * leaked[:, hand]
    result, hands = refit(skirt, model, replace(near, weights=sparse.csr_array(leaked))), share(near, "Hand") > 0.5
    cloth = Surface(result.vertices, skirt.faces)
    outward = np.sign(near.vertices[hands, :1]) * [1.0, 0, 0]
    assert result.metrics.clean and (cloth.cast(near.vertices[hands], outward).faces < 0).all()


def test_a_skirt_hangs_from_the_kilt_that_its_target_wears(skirt, model):
    hips = model.skeleton.at("Hips")
    kilt = wardrobe.meshed(
        lambda p: np.maximum(np.hypot(p[..., 0], p[..., 2]) - 0.24, np.abs(p[..., 1] - hips[1] + 0.06) - 0.05),
        hips - 0.3,
        hips + 0.3,
        0.03,
    )
    result = refit(skirt, model, wardrobe.with_shell(model, *kilt, "Hips"))
    below = result.vertices[np.abs(result.vertices[:, 1] - hips[1] + 0.16) < 0.03]
    assert result.metrics.clean and np.hypot(below[:, 0], below[:, 2]).min() > 0.2


def test_a_glove_goes_on_finger_by_finger(model):
    (source, on_hand, tips), (target, _, new_tips) = (
        with_fingers(model, *how) for how in [(0.12, 0.07), (0.35, 0.095)]
    )
    glove = offset_surface(
        source, on_hand & ((source.vertices - forearm(source)[0]) @ forearm(source)[1] > 0.03), 0.001
    )
    result, hand = refit(glove, source, target), body_of(target)
    assert result.metrics.penetration_ratio == result.metrics.crossing_ratio == 0
    assert np.percentile(hand.solid.signed_distances(hand.standard(result.vertices))[0], 95) < 0.005
    for digit, tip in enumerate(tips):
        middle = result.vertices[np.linalg.norm(glove.vertices - tip, axis=1) < 0.013].mean(0)
        assert np.linalg.norm(new_tips - middle, axis=1).argmin() == digit


def test_a_hat_keeps_its_proportions_on_a_large_head_whose_joint_is_low(model):
    hat, target = top_hat(model), rerigged(body(Build(head=1.6), 0.03), Head=[0, -0.03, 0.02])
    result = refit(hat, model, target)
    growth = np.ptp(result.vertices, axis=0) / np.ptp(hat.vertices, axis=0)
    assert result.metrics.clean and growth == pytest.approx(1.6, rel=0.06) and result.metrics.standoff < 0.01


def test_a_hat_keeps_its_size_when_another_layer_is_tried_again(skirt, model, tall, monkeypatch):
    layers, solve, attempts = [skirt, replace(top_hat(model), sewn=True)], method.fit_layer, set()
    first = refit_layers(layers, model, tall)[1].vertices

    def tangled_at_first(problem, start=None):
        attempts.add(problem.attempt)
        solved = solve(problem)
        return with_tangles(solved, 5) if problem.attempt == problem.index == 0 else solved

    monkeypatch.setattr(method, "fit_layer", tangled_at_first)
    assert mean_distance(refit_layers(layers, model, tall)[1].vertices, first) < 1e-3 and attempts == {0, 1}


def test_a_cape_hangs_from_the_shoulders_and_does_not_follow_the_arms(model):
    cape = wardrobe.cape(model)
    result = refit(cape, model, body(Build(arm_angle=85), 0.03))
    assert result.metrics.clean and np.linalg.norm(result.vertices - cape.vertices, axis=1).max() < 0.06


def test_a_buckle_keeps_its_shape(skirt, model, stout):
    front = skirt.vertices[np.argmax(skirt.vertices[:, 1] - np.abs(skirt.vertices[:, 0]) + skirt.vertices[:, 2])]
    middle, half = front + np.array([0, -0.03, 0.022]), np.array([0.055, 0, 0])
    buckle = wardrobe.meshed(round_cone(middle - half, middle + half, (0.012, 0.012)), middle - 0.1, middle + 0.1, 0.01)
    result = refit(wardrobe.joined(skirt, buckle), model, stout)
    before, after = (
        np.linalg.norm(x[:, None] - x, axis=2) for x in (buckle[0], result.vertices[len(skirt.vertices) :])
    )
    assert result.metrics.clean and after == pytest.approx(before * stout.skeleton.size / model.skeleton.size, abs=2e-4)


def test_a_source_with_no_skin_under_its_clothes_gives_nearly_the_same_result(sweater, model, tall):
    hidden = Surface(sweater.vertices, sweater.faces).nearest(model.vertices).distances < 0.06
    hollow = replace(model, faces=model.faces[~hidden[model.faces].all(1)])
    result = refit(sweater, hollow, tall)
    assert result.metrics.clean and mean_distance(result.vertices, refit(sweater, model, tall).vertices) < 0.015


def test_a_mirrored_rig_keeps_its_front(skirt, model, stout, fitted_skirt):
    rig, flip = stout.skeleton, np.array([-1, 1, 1])
    mirrored = make_avatar(stout.vertices * flip, stout.faces, rig.names, rig.parents, rig.joints * flip, stout.weights)
    assert mean_distance(refit(skirt, model, mirrored).vertices, fitted_skirt.vertices) < 0.003


@pytest.mark.parametrize("tucked_in", [False, True])
def test_layers_that_cross_on_their_source_come_out_in_the_order_given(skirt, sweater, model, tall, tucked_in):
    front = (skirt.vertices[:, 2] / 0.08).clip(0, 1)[:, None]
    proud = Garment(
        skirt.vertices * (1 + front * [0, 0, 0.3]), skirt.faces
    )  # its front pokes through the sweater's hem
    assert len(crossings(proud.vertices, proud.faces, sweater.vertices, sweater.faces))
    layers = [sweater, proud] if tucked_in else [proud, sweater]
    inner, outer = refit_layers(layers, model, tall)
    assert outer.metrics.clean and not len(crossings(outer.vertices, layers[1].faces, inner.vertices, layers[0].faces))
    outward = inner.vertices * [1, 0, 1] / np.hypot(inner.vertices[:, :1], inner.vertices[:, 2:])
    cloth, trunk = Surface(outer.vertices, layers[1].faces), np.abs(inner.vertices[:, 0]) < 0.1
    over, under = (cloth.cast(inner.vertices[trunk], sign * outward[trunk], 0.08).faces >= 0 for sign in (1, -1))
    assert over.any() and not under.any()


@pytest.mark.parametrize("shift", [(0, 0, 0.2), (0.7, -1.1, 0)])
def test_a_garment_saved_away_from_its_body_is_put_back(sweater, model, tmp_path, shift):
    save_garment(tmp_path / "moved.obj", sweater, sweater.vertices + shift, model)
    back = load_garment(tmp_path / "moved.obj", model)
    assert mean_distance(back.vertices, sweater.vertices) < 0.015 and "put back" in back.notes[0]


def test_a_garment_with_no_plain_place_is_refused_by_name(model, tmp_path):
    tube = round_cone([0, -0.2, 0], [0, 0.5, 0], (0.3, 0.3))
    hoop = wardrobe.meshed(tube, [-0.4, -0.6, -0.4], [0.4, 0.9, 0.4], 0.05, lambda p: 0.15 - np.abs(p[:, 1] - 0.15))
    save_garment(tmp_path / "hoop.obj", Garment(*hoop), hoop[0] + [0, 1.1, 0.3], model)
    with pytest.raises(InputError, match=r"hoop\.obj: it (is not in its place|does not sit)"):
        load_garment(tmp_path / "hoop.obj", model)


def test_the_other_diagonals_give_the_same_result(skirt, model, stout, fitted_skirt):
    other = Garment(
        skirt.vertices, replace(skirt.mesh, corners=np.roll(skirt.mesh.corners.reshape(-1, 4), 1, 1).ravel()).faces
    )
    assert not np.array_equal(np.sort(other.faces), np.sort(skirt.faces))
    assert mean_distance(refit(other, model, stout).vertices, fitted_skirt.vertices) < 0.002


def test_a_shoe_keeps_its_proportions(model, tall):
    shoe = offset_surface(model, (model.vertices[:, 1] < 0.11) & (model.vertices[:, 0] > 0), 0.006)
    result = refit(shoe, model, tall)
    growth = np.ptp(result.vertices, axis=0) / np.ptp(shoe.vertices, axis=0)
    assert result.metrics.clean and growth.max() / growth.min() < 1.12
