from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lobofit import InputError, load_avatar, load_motion, match_pose, pose
from lobofit.backend.arrays import unit
from lobofit.metrics.pose_depth import pose_depth
from lobofit.model.space import Placement, affine, swing
from lobofit.prepare.body import Body, body_of
from lobofit.prepare.weights import cloth_weights
from lobofit.rig.bones import frames, shared_bones
from lobofit.rig.lobomap import from_local, to_local, transfer
from lobofit.rig.posing import posed, retarget
from lobofit.rig.recognise import recognise

# Trunk names, limb names, and the two sides, in the order of the sample rig's joints.
RIGS = {
    "mixamo": (
        "mixamorig:Hips Spine Spine1 Spine2 Neck Head",
        "{}Shoulder {}Arm {}ForeArm {}Hand {}UpLeg {}Leg {}Foot {}ToeBase",
        "rig_Left rig_Right",
    ),
    "unreal": (
        "pelvis spine_01 spine_02 spine_03 neck_01 head",
        "clavicle_{} upperarm_{} lowerarm_{} hand_{} thigh_{} calf_{} foot_{} ball_{}",
        "l r",
    ),
    "rigify": (
        "DEF-spine DEF-spine.001 DEF-spine.002 DEF-spine.003 DEF-spine.004 DEF-spine.006",
        "DEF-shoulder.{} DEF-upper_arm.{} DEF-forearm.{} DEF-hand.{} DEF-thigh.{} DEF-shin.{} DEF-foot.{} DEF-toe.{}",
        "L R",
    ),
    "vrm": (
        "J_Bip_C_Hips a b c J_Bip_C_Neck J_Bip_C_Head",
        "{}Shoulder {}UpperArm {}LowerArm {}Hand {}UpperLeg {}LowerLeg {}Foot {}ToeBase",
        "J_Bip_L_ J_Bip_R_",
    ),
    "smpl": (
        "pelvis spine1 spine2 spine3 neck head",
        "{}_collar {}_shoulder {}_elbow {}_wrist {}_hip {}_knee {}_ankle {}_foot",
        "left right",
    ),
    "daz": (
        "hip abdomenLower abdomenUpper chestUpper neckLower head",
        "{}Collar {}ShldrBend {}ForearmBend {}Hand {}ThighBend {}Shin {}Foot {}Toe",
        "l r",
    ),
    "cmu": (
        "root lowerback upperback thorax lowerneck head",
        "{}clavicle {}humerus {}radius {}wrist {}femur {}tibia {}foot {}toes",
        "l r",
    ),
}


@pytest.mark.parametrize("case", [str, str.upper])
@pytest.mark.parametrize("rig", RIGS)
def test_names_of_every_convention(model, rig, case, monkeypatch):
    monkeypatch.setattr("lobofit.rig.recognise.by_shape", lambda *_: {})
    trunk, limbs, sides = (part.split() for part in RIGS[rig])
    names = tuple(map(case, trunk + [name.format(side) for side in sides for name in limbs]))
    assert recognise(replace(model.skeleton, names=names, roles={})).roles == model.skeleton.roles


@pytest.mark.parametrize("seed", range(4))
def test_a_nameless_rig_is_known_by_its_shape_however_it_lies(model, seed):
    move = Placement(37, Rotation.random(rng=np.random.default_rng(seed)).as_matrix())
    nameless = replace(model.skeleton.moved(move), names=tuple(f"bone{k}" for k in range(22)), roles={})
    assert recognise(nameless, vertices=move(model.vertices)).roles == model.skeleton.roles


def test_the_bones_map_overrides_and_its_faults_are_named(assets):
    assert (
        "Spine2" not in load_avatar(assets / "model.glb", bones={"Spine": "Spine1", "Spine1": "Spine2"}).skeleton.roles
    )
    with pytest.raises(InputError, match=r"model\.glb.*'elbow'"):
        load_avatar(assets / "model.glb", bones={"LeftForeArm": "elbow"})


def test_a_quadruped_is_refused(model):
    joints, roles = model.skeleton.joints.copy(), model.skeleton.roles
    upper = [j for j in range(1, 22) if roles["Spine"] in model.skeleton.lineage(j)]
    joints[upper] = (joints[upper] - joints[0]) @ Rotation.from_euler("x", 90, degrees=True).as_matrix().T + joints[0]
    for side in ("Left", "Right"):
        for role, height in [("ForeArm", 0.5), ("Hand", 0.03)]:
            joints[roles[side + role]] = joints[roles[side + "Arm"]] * [1, 0, 1] + [0, height, 0]
    with pytest.raises(InputError, match="four legs"):
        recognise(replace(model.skeleton, transforms=affine(np.eye(3), joints), roles={}))


@pytest.mark.parametrize("seed", range(4))
def test_lobomap_inverts_and_follows_any_similarity(model, seed):
    rng = np.random.default_rng(seed)
    move = Placement(1.7, Rotation.random(rng=rng).as_matrix(), rng.normal(size=3))
    source, target = shared_bones(model.skeleton, model.skeleton.moved(move))
    points, weights = rng.normal(size=(20, 3)), rng.dirichlet(np.ones(len(source.names)), 20)
    assert {"LeftRib", "RightCrotch"} <= set(source.names) and np.linalg.det(frames(source)) == pytest.approx(1)
    assert from_local(to_local(points, source), weights, source) == pytest.approx(points)
    assert transfer(points, weights, source, target) == pytest.approx(move(points))


def test_rigs_with_fewer_joints_share_what_both_have(model):
    few = {
        role: j for role, j in model.skeleton.roles.items() if not role.endswith(("1", "2", "Shoulder", "Toe", "Head"))
    }
    source, target = shared_bones(model.skeleton, replace(model.skeleton, roles=few))
    assert source.names == target.names and "Spine2" in source.names and "LeftShoulder" not in source.names
    assert source.role_to_bone().sum(1) == pytest.approx(1)


def direction(avatar, head, tail):
    return unit(avatar.skeleton.at(tail) - avatar.skeleton.at(head))


def test_retargeting_copies_directions_and_keeps_feet_near_the_floor(assets, model):
    child, walk = load_avatar(assets / "child.glb"), load_motion(assets / "model.glb", "walk")
    for frame in range(len(walk)):
        ours, theirs = pose(child, walk, frame), posed(model, walk.at(frame))
        unplanted = posed(child, retarget(child.skeleton, walk, frame))
        for body, *bone in [(ours, "LeftArm", "LeftForeArm"), (unplanted, "RightLeg", "RightFoot")]:
            assert direction(body, *bone) == pytest.approx(direction(theirs, *bone), abs=1e-5)
        assert direction(ours, "RightLeg", "RightFoot") @ direction(theirs, "RightLeg", "RightFoot") > 0.99
        assert abs(ours.vertices[:, 1].min()) < 0.04 and pose_depth(Body(ours, body_of(child))) < 0.01
    matched = match_pose(child, theirs)
    assert direction(matched, "LeftArm", "LeftForeArm") @ direction(theirs, "LeftArm", "LeftForeArm") > 0.99


def test_an_arm_through_the_trunk_is_deep(model):
    rig, transforms = model.skeleton, model.skeleton.transforms.copy()
    turn, arm = swing(direction(model, "LeftArm", "LeftHand"), np.array([-0.45, -1, 0])), rig.at("LeftArm")
    moved = [rig.roles[role] for role in ("LeftArm", "LeftForeArm", "LeftHand")]
    transforms[moved] = affine(turn, arm - turn @ arm) @ transforms[moved]
    assert pose_depth(Body(posed(model, replace(rig, transforms=transforms)), body_of(model))) > 0.04


def test_a_skirts_weights_do_not_tear_it_between_the_legs(model, skirt):
    weights = cloth_weights(skirt.vertices, skirt.faces, body_of(model))
    assert (
        weights.sum(1) == pytest.approx(1)
        and np.abs(weights[skirt.faces[:, 0]] - weights[skirt.faces[:, 1]]).max() < 0.25
    )
    assert weights[skirt.vertices[:, 0].argmax(), model.skeleton.roles["LeftUpLeg"]] > 0.4


def test_the_papers_frames_do_not_spin_between_like_builds(model, stout):
    source, target = map(frames, shared_bones(model.skeleton, stout.skeleton))
    assert np.einsum("bi,bi->b", source[..., 0], target[..., 0]).min() > 0.9
