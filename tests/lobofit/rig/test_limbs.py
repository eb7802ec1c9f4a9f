import gc
import pickle
import weakref
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lobofit import InputError, clear_limbs, pose, pose_in_clip
from lobofit.backend.arrays import unit
from lobofit.constants.pose import ClipCorrection
from lobofit.metrics.pose_depth import pose_depth
from lobofit.model.motion import Clip, Motion
from lobofit.model.space import Placement, affine
from lobofit.prepare import clip, limbs
from lobofit.prepare.body import Body, body_of
from lobofit.prepare.limb_contacts import skin_samples
from lobofit.rig.posing import posed
from lobofit.samples.motions import pose_of


def turned(avatar, **degrees):
    """With each named joint, and all below it, turned about the forward axis."""
    skeleton, transforms = avatar.skeleton, avatar.skeleton.transforms.copy()
    for role, angle in degrees.items():
        rotation, centre = Rotation.from_euler("z", angle, degrees=True).as_matrix(), skeleton.at(role)
        below = [skeleton.roles[role] in skeleton.lineage(joint) for joint in range(len(transforms))]
        transforms[below] = affine(rotation, centre - rotation @ centre) @ transforms[below]
    return posed(avatar, replace(skeleton, transforms=transforms))


def hanging(avatar, inward):
    """With the left arm so many degrees past straight down."""
    reach = avatar.skeleton.at("LeftHand") - avatar.skeleton.at("LeftArm")
    return turned(avatar, LeftArm=-np.degrees(np.arctan2(reach[0], -reach[1])) - inward)


def depth(avatar, rest):
    return pose_depth(Body(avatar, body_of(rest)))


def test_a_pose_with_room_is_left_alone(model, stout):
    for rest, avatar in [(stout, stout), (model, turned(model, LeftArm=20, RightArm=-20))]:
        corrected = limbs.clear_limbs(body_of(rest), avatar)
        assert corrected.change == 0 and corrected.avatar.vertices == pytest.approx(avatar.vertices, abs=1e-9)


def test_an_arm_leaves_the_trunk_by_its_own_side_and_nothing_else_moves(model):
    sunk = hanging(model, 20)
    corrected, change, _ = limbs.clear_limbs(body_of(model), sunk)
    assert depth(sunk, model) > 0.03 and depth(corrected, model) < 0.015 and 8 < change < 35
    assert corrected.skeleton.at("LeftHand")[0] > sunk.skeleton.at("LeftHand")[0] + 0.05
    for role in ("RightHand", "Head", "LeftFoot", "RightFoot"):
        assert corrected.skeleton.at(role) == pytest.approx(sunk.skeleton.at(role), abs=0.01)


def test_crossed_legs_part_with_their_feet_on_the_floor(model):
    crossed = turned(model, LeftUpLeg=-8, RightUpLeg=8)
    corrected = clear_limbs(crossed, model)
    assert depth(crossed, model) > 0.03 and depth(corrected, model) < 0.015
    assert 0 <= corrected.vertices[:, 1].min() - model.vertices[:, 1].min() + 1e-9 < 0.005


def test_the_correction_follows_a_moving_arm_smoothly(model):
    hands = np.array(
        [clear_limbs(hanging(model, inward), model).skeleton.at("LeftHand") for inward in range(-20, 22, 2)]
    )
    steps = np.linalg.norm(np.diff(hands, axis=0), axis=1)
    # The hand stops at the hip, and then slides round it. A jump would be several times the motion's own step.
    assert steps.max() < 2.5 * steps[0] and steps[-1] < 0.5 * steps[0]


def test_a_sunken_body_is_lifted_and_a_jump_is_not_lowered(model):
    for height, wanted in [(-0.04, 0), (0.3, 0.3)]:
        shift = Placement(shift=np.array([1, height, 0]))
        moved = clear_limbs(posed(model, model.skeleton.moved(shift)), model)
        assert moved.vertices == pytest.approx(model.vertices + np.array([1, wanted, 0]), abs=1e-6)


def test_a_giant_is_corrected_like_a_human(model):
    scale = Placement(3.0)
    giant = replace(model, vertices=scale(model.vertices), skeleton=model.skeleton.moved(scale))
    small, large = (clear_limbs(hanging(avatar, 8), avatar).vertices for avatar in (model, giant))
    assert large / 3 == pytest.approx(small, abs=0.003)


def test_a_rig_without_a_spine_is_corrected_and_a_stranger_is_refused(model, stout):
    roles = {role: joint for role, joint in model.skeleton.roles.items() if "Spine" not in role}
    plain = replace(model, skeleton=replace(model.skeleton, roles=roles))
    assert depth(clear_limbs(hanging(plain, 20), plain), plain) < 0.015
    with pytest.raises(InputError, match="not a pose of"):
        clear_limbs(stout, model)


def test_a_toe_that_dips_is_turned_up_and_the_body_is_not_jolted(model):
    dipped = posed(model, replace(model.skeleton, transforms=pose_of(model.skeleton, {"LeftFoot": (15, 0, 0)})))
    corrected, change, _ = limbs.clear_limbs(body_of(model), dipped)
    floor = model.vertices[:, 1].min()
    assert dipped.vertices[:, 1].min() < floor - 0.015 and corrected.vertices[:, 1].min() == pytest.approx(
        floor, abs=1e-6
    )
    assert 8 < change < 15.1 and corrected.skeleton.at("Hips") == pytest.approx(model.skeleton.at("Hips"), abs=0.002)


def test_a_calf_is_turned_out_of_its_thigh(stout):
    folded = posed(stout, replace(stout.skeleton, transforms=pose_of(stout.skeleton, {"LeftLeg": (160, 0, 0)})))
    at = clear_limbs(folded, stout).skeleton.at
    thigh, calf = unit(at("LeftLeg") - at("LeftUpLeg")), unit(at("LeftFoot") - at("LeftLeg"))
    assert 115 < np.degrees(np.arccos(thigh @ calf)) < 150


def test_a_hand_that_must_change_sides_in_a_clip_takes_several_frames(model):
    """The arm swings through the hip, so that corrected alone it is in front in one frame and behind in the next."""

    def at(seconds):
        return pose_of(model.skeleton, {"LeftArm": (40 - 100 * seconds, 0, -52)})

    motion, frames = Motion(model.skeleton, Clip(at, 0.8, 30), Placement(), 30), range(6, 19)
    alone = [clear_limbs(pose(model, motion, frame), model) for frame in frames]
    jump, glide = (
        np.linalg.norm(np.diff([body.skeleton.at("LeftHand") for body in bodies], 2, axis=0), axis=1).max()
        for bodies in (alone, [pose_in_clip(model, motion, frame) for frame in frames])
    )
    assert glide < 0.6 * jump


def standing_still(avatar):
    return Motion(avatar.skeleton, Clip(lambda _: avatar.skeleton.transforms, 10, 30), Placement(), 30)


def test_what_a_body_keeps_for_pose_correction_is_not_pickled_and_dies_with_it(model):
    rest = Body(model)
    motion = standing_still(model)
    rest.solid.outside, rest.weights  # noqa: B018
    size = len(pickle.dumps(rest))
    clip.correct_clip_frame(rest, motion, 0)
    assert skin_samples(rest) is skin_samples(rest)
    assert len(pickle.dumps(rest)) < size + 1000

    motion_reference = weakref.ref(motion)
    references = [weakref.ref(x) for x in (rest, skin_samples(rest).weights, clip._key_rotations(rest, motion, 0))]
    del motion
    gc.collect()
    assert motion_reference() is None and all(reference() is not None for reference in references)
    del rest
    gc.collect()
    assert all(reference() is None for reference in references)


def test_a_body_keeps_only_its_latest_keys_and_tells_motions_apart(model, monkeypatch):
    solved = []

    def record(rest, avatar, guide=None):
        if guide is None:
            solved.append(avatar)
        return limbs.CorrectedPose(avatar, 0.0, np.zeros((1, 3)))

    def keys_solved_for(motion, key):
        solved.clear()
        clip.correct_clip_frame(rest, motion, (key + 0.5) * ClipCorrection.KEY_SECONDS * motion.fps)
        return len(solved)

    monkeypatch.setattr(clip, "clear_limbs", record)
    rest = Body(model)
    motion = standing_still(model)
    assert [keys_solved_for(motion, key) for key in (0, 0, 1)] == [4, 0, 1]
    assert keys_solved_for(standing_still(model), 0) == 4
    for key in range(4, 4 + ClipCorrection.CACHED_KEYS):
        keys_solved_for(motion, key)
    assert keys_solved_for(motion, 0) == 4
