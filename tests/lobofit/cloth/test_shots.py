"""Cloth on bodies that are used as they were animated: pinches, colliders, loops and steady frames."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import trimesh

import lobofit
from lobofit import api, method, sequences
from lobofit.backend.arrays import norm
from lobofit.model.space import Placement
from lobofit.prepare.cycle import Cycle, fade
from lobofit.samples.motions import POSES, pose_of, walk
from tests.support import in_pose, pressing

SMOOTH = lobofit.Settings(device="cpu", wrinkles=False, spacing=0.03)


@pytest.fixture(scope="module")
def seated(model):
    return in_pose(model, pose_of(model.skeleton, POSES["sit"]))


@pytest.fixture(scope="module")
def seat(seated):
    """Its top is 5 mm into the thighs."""
    back, front = seated.skeleton.at("Hips")[2] + np.array([-0.25, 0.25])
    top = seated.vertices[seated.vertices[:, 2] < front, 1].min() + 0.005
    return trimesh.creation.box(bounds=[[-0.3, top - 0.06, back], [0.3, top, front]])


def test_only_skin_that_has_met_skin_from_afar_is_pinched(model):
    def pinched(avatar):
        body = api.posed_body(avatar, model)
        return body.standard.inverse()(body.pinches.points)

    assert not len(pinched(pressing(model, 0)))
    pressed = pressing(model, 1)
    points = pinched(pressed)
    assert (points[:, 0] > 0).all() and norm(points - pressed.skeleton.at("LeftHand")).min() < 0.05
    assert not len(pinched(replace(pressed, unmended=False)))


def test_a_hand_pressed_into_a_skirt_pinches_it_and_lets_it_go(skirt, model):
    poses = [pressing(model, share) for share in (0.4, 0.7, 0.9, 1, 1, 0.8, 0.5, 0.4)]
    frames = list(lobofit.simulate(skirt, model, model, poses, 10, settings=SMOOTH))
    assert all(frame.metrics.clean and frame.metrics.stretch < 1.2 for frame in frames)
    assert frames[0].metrics.pinched == frames[-1].metrics.pinched == 0
    assert 0 < frames[4].metrics.pinched < 0.15
    assert (frames[4].vertices[frames[4].faults["pinched"], 0] > 0).all()
    assert norm(frames[-1].vertices - frames[0].vertices).mean() < 0.015


def test_cloth_follows_a_bulge_that_no_bone_makes(skirt, model):
    centre = model.skeleton.at("Hips") + np.array([0, 0, 0.1])
    bulge = np.exp(-(norm(model.vertices - centre) ** 2) / 0.12**2)[:, None] * (0, 0, 0.015)
    poses = [replace(pressing(model, 0), vertices=model.vertices + k * bulge) for k in range(5)]
    frames = list(lobofit.simulate(skirt, model, model, poses, 10, settings=SMOOTH))
    front = norm(frames[0].vertices - centre).argmin()
    assert all(frame.metrics.clean for frame in frames)
    assert frames[-1].vertices[front, 2] - frames[0].vertices[front, 2] > 0.035


def test_a_seated_skirt_lies_on_its_chair(skirt, model, seated, seat, tmp_path):
    seat.export(tmp_path / "seat.obj")
    low, high = seat.bounds

    def under_seat(result):
        x = result.vertices
        return ((x > low - (0, 1, 0)) & (x < high - 0.02)).all(1).sum()

    assert under_seat(lobofit.drape(skirt, model, model, seated, settings=SMOOTH)) > 20
    result = lobofit.drape(skirt, model, lobofit.with_collider(model, tmp_path / "seat.obj"), seated, settings=SMOOTH)
    assert under_seat(result) == 0
    assert result.metrics.clean and result.metrics.stretch < 1.2


def test_a_collider_takes_its_avatars_units_unless_it_has_its_own(model, seat, tmp_path):
    in_cm = replace(model, placement=Placement(100.0))
    seat.export(tmp_path / "metres.obj")
    seat.export(tmp_path / "metres.glb")
    seat.copy().apply_scale(100).export(tmp_path / "cm.obj")
    for name, keys in ("cm.obj", {}), ("metres.glb", {}), ("metres.obj", {"units": "m"}):
        (collider,) = lobofit.with_collider(in_cm, tmp_path / name, **keys).colliders
        assert np.array([collider.vertices.min(0), collider.vertices.max(0)]) == pytest.approx(seat.bounds, abs=1e-5)
    with pytest.raises(lobofit.InputError, match=r"metres\.obj.*Give its `units`"):
        lobofit.with_collider(in_cm, tmp_path / "metres.obj")


@pytest.mark.parametrize("count", [12, 13])
def test_a_cycle_has_its_period_and_its_travel(model, count):
    poses = walk(model.skeleton, 12)
    frames = [in_pose(model, poses[k % 12]).moved(Placement(shift=np.array([0, 0, 0.1 * k]))) for k in range(count)]
    cycle = Cycle.of(frames.__getitem__, count)
    assert cycle.period == 12 and cycle.repeats
    assert cycle.travel(np.zeros(3)) == pytest.approx([0, 0, 1.2], abs=0.02)
    shares = fade(12, 1 / 12)
    assert shares[0] == 0 and shares[11] == shares[12] == 1 and (np.diff(shares) >= 0).all()


def test_half_a_stride_is_no_cycle(model):
    poses = walk(model.skeleton, 48)[12:36]
    assert not Cycle.of(lambda k: in_pose(model, poses[k]), len(poses)).repeats
    with pytest.raises(lobofit.InputError, match="at least 3 frames"):
        Cycle.of(lambda k: model, 2)


def test_a_loops_last_frame_leads_into_its_first(skirt, model):
    poses = [in_pose(model, own) for own in walk(model.skeleton, 10)]
    frames = list(lobofit.simulate(skirt, model, model, [*poses, poses[0]], 12, settings=SMOOTH, loop=True))
    assert all(frame.metrics.clean for frame in frames)
    assert frames[-1].vertices == pytest.approx(frames[0].vertices, abs=1e-6)
    twice = np.array([frame.vertices for frame in frames[:-1]] * 2)
    jerks = norm(np.diff(twice, 2, axis=0)).mean(1)
    assert jerks[8:10].max() < 1.2 * jerks[:8].max()


def test_a_jolt_in_one_cached_frame_is_shared_with_its_neighbours(skirt, model, stout):
    cloth = api.prepare_source([skirt], model, SMOOTH)
    still = api._fit(cloth, [stout], SMOOTH)
    hem = still.positions[..., 1:2] < still.positions[..., 1].quantile(0.2)
    jolted = replace(still, positions=still.positions + 0.02 * hem * torch.tensor([0, -1, 0]))
    calm, sudden = sequences.residuals(still), sequences.residuals(jolted)
    steadied = [sequences.steady(still, calm, sudden), sequences.steady(jolted, calm, calm)]
    assert (steadied[1].positions - steadied[0].positions).norm(dim=2).max() == pytest.approx(0.005, abs=1e-4)
    assert sequences.steady(still, calm, calm).positions.numpy() == pytest.approx(still.positions.numpy(), abs=1e-12)
    assert method.evaluate(steadied[1])[0][0].metrics.clean
