"""An avatar in a motion: its own is played exactly, and another's keeps the feet down and the forearms round."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.transform import Rotation

from lobofit import load_avatar, load_motion, pose, pose_in_clip
from lobofit.backend.arrays import norm, unit
from lobofit.model.motion import Clip, Motion
from lobofit.model.space import Placement, affine, along_segments
from lobofit.prepare.clip import excerpt
from lobofit.rig.posing import posed, retarget
from lobofit.samples.motions import pose_of, walk


@pytest.fixture(scope="module")
def child(assets):
    return load_avatar(assets / "child.glb")


def motion_of(rest, at, seconds=1.0):
    return Motion(rest, Clip(at, seconds, 30), Placement(), 30)


def still(rest, transforms):
    return motion_of(rest, lambda _: transforms, 0)


def soles(body, rest):
    """The height of the left and right feet's lowest skin."""
    low = rest.vertices[:, 1] < rest.skeleton.at("LeftFoot")[1]
    heights = body.vertices[:, 1] - rest.vertices[:, 1].min()
    return np.array([heights[low & (side * rest.vertices[:, 0] > 0)].min() for side in (1, -1)])


def with_joint(avatar, name, parent, position, shares):
    """With one more joint, which takes (V,) shares of its parent's weights."""
    rig = avatar.skeleton
    weights = avatar.weights.toarray()
    taken = shares * weights[:, rig.roles[parent]]
    weights[:, rig.roles[parent]] -= taken
    transforms = np.vstack([rig.transforms, affine(np.eye(3), position[None])])
    rig = replace(
        rig, names=(*rig.names, name), parents=np.append(rig.parents, rig.roles[parent]), transforms=transforms
    )
    return replace(avatar, skeleton=rig, weights=sparse.csr_array(np.column_stack([weights, taken])))


def rolled(rig, role, degrees):
    """The rig's transforms with the left forearm or hand, and all below it, rolled about the forearm."""
    wrist = rig.at("LeftHand")
    turn = Rotation.from_rotvec(degrees * unit(wrist - rig.at("LeftForeArm")), degrees=True).as_matrix()
    below = np.array([rig.roles[role] in rig.lineage(joint) for joint in range(len(rig.names))])
    return np.where(below[:, None, None], affine(turn, wrist - turn @ wrist) @ rig.transforms, rig.transforms)


def thinnest(body, rest):
    """The least ratio of the left forearm's radius to that at rest."""
    ends = [(avatar.skeleton.at("LeftForeArm"), avatar.skeleton.at("LeftHand")) for avatar in (body, rest)]
    along, distances = along_segments(rest.vertices, ends[1][0][None], ends[1][1][None])
    arm = (np.abs(along[:, 0] - 0.5) < 0.6) & (distances[:, 0] < 0.07)
    radii = [norm(np.cross(a.vertices[arm] - b, unit(c - b))) for a, (b, c) in zip((body, rest), ends, strict=True)]
    return (radii[0] / radii[1]).min()


def roll(body, rest, joint):
    turn = body.skeleton.transforms[joint, :3, :3] @ np.linalg.inv(rest.skeleton.transforms[joint, :3, :3])
    return np.degrees(Rotation.from_matrix(turn).magnitude())


def test_a_files_own_clip_is_played_exactly(assets, model):
    motion = load_motion(assets / "model.glb", "walk")
    assert pose(model, motion, 2.5).vertices == pytest.approx(posed(model, motion.at(2.5)).vertices, abs=1e-9)


@pytest.mark.parametrize("saved", ["as it is", "with other axes", "in another rest pose", "without the finger"])
def test_a_motion_on_the_same_skeleton_keeps_its_fingers_its_roll_and_its_height(model, saved):
    avatar = with_joint(model, "thumb", "LeftHand", model.skeleton.at("LeftHand") + np.array([0.04, -0.04, 0]), 0.5)
    rig = avatar.skeleton
    transforms = affine(np.eye(3), np.array([1, 0.015, 0])) @ rolled(rig, "LeftHand", 150)
    if saved != "without the finger":
        transforms[-1, :3, :3] = Rotation.from_euler("z", 50, degrees=True).as_matrix()
    motion = still(rig, transforms)
    if saved == "with other axes":
        axes = affine(Rotation.random(len(rig.names), rng=0).as_matrix(), np.zeros((len(rig.names), 3)))
        names = tuple(f"take:{name}" for name in rig.names)
        motion = still(replace(rig, names=names, transforms=rig.transforms @ axes), transforms @ axes)
    elif saved == "in another rest pose":
        motion = still(replace(rig, transforms=pose_of(rig, {"LeftArm": (0, 0, 45)})), transforms)
    elif saved == "without the finger":
        motion = still(model.skeleton, transforms[:-1])
    assert pose(avatar, motion, 0).skeleton.transforms == pytest.approx(transforms, abs=1e-9)


@pytest.mark.parametrize("level", [0.0, -0.4])
def test_feet_are_planted_in_a_squat_on_tiptoe_and_on_one_leg_and_leave_the_floor_in_a_jump(model, child, tall, level):
    def legs(hip, knee, ankle, toe=0, sides=("Left", "Right")):
        angles = {"UpLeg": hip, "Leg": knee, "Foot": ankle, "Toe": toe}
        return {side + joint: (angle, 0, 0) for joint, angle in angles.items() for side in sides}

    stances = [{}, legs(-70, 110, -40), legs(0, 0, 35, -35), legs(-60, 90, 0, sides=["Left"]), {}]
    poses = np.array([pose_of(model.skeleton, angles) for angles in stances])
    for transforms, height in zip(poses, [0, 0, 0, 0, 0.3], strict=True):
        body = posed(model, replace(model.skeleton, transforms=transforms))
        transforms[:, 1, 3] += level + height - soles(body, model).min()
    motion = motion_of(model.skeleton, lambda seconds: poses[round(seconds)], len(poses) - 1)
    for avatar in (child, tall):
        heights = np.array([soles(pose(avatar, motion, 30 * k), avatar) for k in range(len(poses))])
        assert np.abs(heights[:3]).max() < 0.001
        assert heights[3, 0] > 0.05 and abs(heights[3, 1]) < 0.001
        scale = avatar.skeleton.at("LeftUpLeg")[1] / model.skeleton.at("LeftUpLeg")[1]
        assert heights[4] == pytest.approx(0.3 * scale, abs=0.02)


def test_a_flat_foot_stays_flat_whatever_the_rest_poses_stance(model, child):
    """A BVH's zero pose may splay its legs, feet and all."""
    splayed = pose_of(model.skeleton, {"LeftUpLeg": (0, 0, 20), "RightUpLeg": (0, 0, -20)})
    rest = replace(model.skeleton, transforms=splayed)
    foot = child.skeleton.roles["LeftFoot"]
    standing = pose(child, still(rest, model.skeleton.transforms), 0)
    assert standing.skeleton.transforms[foot, 1, 1] > np.cos(np.radians(2))


def test_a_fall_keeps_its_height(model, child):
    falling = pose_of(model.skeleton, {"LeftFoot": (40, 0, 0), "RightFoot": (40, 0, 0)}, drop=-0.5)
    assert soles(pose(child, still(model.skeleton, falling), 0), child).min() > 0.2


def test_planting_does_not_jolt_a_walk_and_a_frame_depends_on_the_clip_alone(model, child):
    cycle = walk(model.skeleton, 30)
    motion = motion_of(model.skeleton, lambda seconds: cycle[round(30 * seconds) % 30])
    bodies = [pose(child, motion, frame) for frame in range(16)]
    assert min(soles(body, child).min() for body in bodies) > -0.001
    assert np.abs(np.diff([body.skeleton.at("Hips") for body in bodies], 2, axis=0)).max() < 0.005
    part = pickle.loads(pickle.dumps(excerpt(motion, range(9, 10))))
    assert (pose(child, part, 9).vertices == bodies[9].vertices).all()
    assert (pose_in_clip(child, part, 9).vertices == pose_in_clip(child, motion, 9).vertices).all()


@pytest.mark.parametrize("role", ["LeftHand", "LeftForeArm"])
def test_a_roll_is_shared_along_the_forearm_and_limited(model, tall, role):
    def turned(avatar, degrees):
        return pose(avatar, still(model.skeleton, rolled(model.skeleton, role, degrees)), 0)

    motion = still(model.skeleton, rolled(model.skeleton, role, 150))
    unshared = posed(tall, retarget(tall.skeleton, motion, 0))
    assert thinnest(unshared, tall) < 0.5
    assert min(thinnest(turned(tall, degrees), tall) for degrees in (-150, 90, 150, 180)) > 0.8
    assert roll(turned(tall, 90), turned(tall, 0), tall.skeleton.roles["LeftHand"]) == pytest.approx(90, abs=1)
    assert turned(tall, 179.9).vertices == pytest.approx(turned(tall, 180.1).vertices, abs=0.003)

    elbow, wrist = tall.skeleton.at("LeftForeArm"), tall.skeleton.at("LeftHand")
    along = along_segments(tall.vertices, elbow[None], wrist[None])[0][:, 0]
    twisting = with_joint(tall, "helper", "LeftForeArm", (elbow + wrist) / 2, np.interp(along, [0.3, 0.7], [0, 1]))
    assert thinnest(turned(twisting, 140), twisting) > 0.8
    for joint, share in [(tall.skeleton.roles["LeftForeArm"], 0.25), (-1, 0.75)]:
        assert roll(turned(twisting, 100), turned(twisting, 0), joint) == pytest.approx(100 * share, abs=4)
