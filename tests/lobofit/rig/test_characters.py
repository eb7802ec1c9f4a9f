"""Rigs and bodies as they come: other names, helper bones, second skeletons, stumps, no neck, and long hair."""

import numpy as np
import pytest

from lobofit import load_avatar, refit
from lobofit.model.roles import REQUIRED, SIDES
from lobofit.prepare.body import Body
from lobofit.prepare.doubts import rig_doubts
from lobofit.samples.accessories import offset_surface
from lobofit.samples.bodies import BUILDS
from tests.lobofit.rig.characters import Rig, hair, write_rigs
from tests.support import command, mean_distance
from tests.wardrobe import share

JAPANESE = {"Hips": "下半身", "Spine": "上半身", "Spine1": "上半身2", "Spine2": "上半身3", "Neck": "首", "Head": "頭"}
JAPANESE |= {"Shoulder": "肩", "Arm": "腕", "ForeArm": "ひじ", "Hand": "手首", "Finger": "中指1"}
JAPANESE |= {"UpLeg": "足", "Leg": "ひざ", "Foot": "足首", "Toe": "つま先", "ArmTwist": "腕捩", "HandTwist": "手捩"}
JAPANESE |= {"UpLegCopy": "足D", "LegCopy": "ひざD", "FootCopy": "足首D", "ToeCopy": "足先EX", "Goal": "足IK"}
FULL_WIDTH = {code: code + 0xFEE0 for code in b"123DEXIK"}


def in_japanese(name):
    side, word = ("左", name[4:]) if "Left" in name else ("右", name[5:]) if "Right" in name else ("", name)
    return side + JAPANESE.get(word, word)


def as_blender_has_it(name):
    word = in_japanese(name)
    return word[1:] + {"左": ".L", "右": ".R"}[word[0]] if name.startswith(SIDES) else word


def assert_same_body(avatar, plain):
    for role in REQUIRED:
        assert avatar.skeleton.at(role) == pytest.approx(plain.skeleton.at(role), abs=1e-6), role
    assert np.abs(avatar.role_weights() - plain.role_weights()).max() < 1e-5


def with_leg_copies(rig):
    for side in SIDES:
        parent = "Hips"
        for role in (side + role for role in ("UpLeg", "Leg", "Foot", "Toe")):
            rig.add(role + "Copy", parent, rig.at[role], skin_of=role)
            parent = role + "Copy"
    return rig


@pytest.mark.parametrize("fingers", [False, True])
@pytest.mark.parametrize(
    "rename", [in_japanese, lambda name: in_japanese(name).translate(FULL_WIDTH), as_blender_has_it]
)
def test_japanese_names_with_twist_bones_and_copies_of_the_legs(model, rename, fingers, monkeypatch):
    monkeypatch.setattr("lobofit.rig.recognise.by_shape", lambda *_: {})
    rig = with_leg_copies(Rig(model))
    for side in SIDES:
        rig.divide(side + "ArmTwist", side + "ForeArm", 0.6)
        rig.divide(side + "HandTwist", side + "Hand", 0.6)
        rig.add(side + "Goal", None, rig.at[side + "Foot"])
        if fingers:
            rig.add(side + "Finger", side + "Hand", rig.at[side + "Hand"] - [0, 0.08, 0])
    avatar = rig.avatar(rename)
    assert_same_body(avatar, model)
    assert ("LeftFinger" in avatar.skeleton.roles) == fingers and not rig_doubts(avatar)


def test_a_body_that_forks_at_the_waist_keeps_its_size(model):
    rig = Rig(model)
    rig.add("Centre", None, 0.6 * rig.at["Hips"])
    rig.parent |= {"Hips": "Centre", "Spine": "Centre"}
    rig.at["Hips"] = rig.at["Spine"]
    avatar = rig.avatar(in_japanese)
    assert avatar.skeleton.size == pytest.approx(model.skeleton.size, rel=0.03)
    assert np.abs(avatar.role_weights() - model.role_weights()).max() < 1e-5


@pytest.mark.parametrize("tails", ["ForeArm", "Hand", "ForeArm Hand", "ForeArm Hand Leg Foot"])
@pytest.mark.parametrize("fraction", [0.4, 0.6])
def test_twist_joints_in_the_chains_of_a_nameless_rig(model, tails, fraction):
    rig = Rig(model)
    for tail in (side + role for side in SIDES for role in tails.split()):
        rig.divide("before " + tail, tail, fraction)
    assert_same_body(rig.anonymous(), model)


@pytest.mark.parametrize("pattern", ["Twist_{}", "{}Twist"])
def test_twist_bones_beside_the_chain_move_with_the_bone_that_they_lie_on(model, pattern):
    rig = with_leg_copies(Rig(model))
    for role in (side + role for side in SIDES for role in ("Arm", "ForeArm")):
        rig.add(pattern.format(role), rig.parent[role], rig.at[role], skin_of=role)
    assert_same_body(rig.avatar(), model)


@pytest.mark.parametrize("count", [2, 200])
@pytest.mark.parametrize("named", [True, False])
def test_a_face_on_a_second_skeleton_is_the_bodys_head(model, tmp_path, count, named):
    body, face = Rig(model), Rig(model)
    on_head = (share(model, "Head", "Neck")[model.faces] > 0.3).all(1)
    body.faces, face.faces = model.faces[~on_head], model.faces[on_head]
    for name in [name for name in face.at if name.endswith(("ForeArm", "Hand", "Leg", "Foot", "Toe"))]:
        face.remove(name, "Hips")
    for k, offset in enumerate(np.random.default_rng(0).uniform(0.02, 0.06, (count, 3))):
        face.add(f"Face{k}", "Head", face.at["Head"] + offset, skin_of=None if k else "Head")
    numbers = {name: f"bone{k}" for k, name in enumerate(body.at | face.at)}
    avatar = load_avatar(write_rigs(tmp_path / "rig.glb", str if named else numbers.get, Face=face, Body=body))
    assert min(avatar.skeleton.roles.values()) >= len(face.at) and not avatar.notes
    assert len(avatar.faces) == len(model.faces)
    assert Body(avatar).head_centre == pytest.approx(Body(model).head_centre, abs=0.005)


def test_a_second_character_in_the_same_place_is_still_left_out(model, stout, tmp_path):
    avatar = load_avatar(write_rigs(tmp_path / "two.glb", One=Rig(model), Two=Rig(stout)))
    assert len(avatar.faces) in (len(model.faces), len(stout.faces)) and "left out" in avatar.notes[0]


@pytest.mark.parametrize("behind", [0.008, 0.03])
@pytest.mark.parametrize(("toes", "mirrored"), [(True, False), (False, False), (True, True)])
def test_stumps_do_not_say_which_way_a_body_faces(model, behind, toes, mirrored):
    rig = Rig(model)
    for side in SIDES:
        ankle = rig.at[side + "Foot"]
        foot = (rig.vertices[:, 1] < ankle[1] + 0.06) & (rig.vertices[:, 0] * ankle[0] > 0)
        spokes = (rig.vertices[foot] - ankle) * [1, 0, 1]
        rig.vertices[foot] += 0.04 * spokes / np.linalg.norm(spokes, axis=1)[:, None] - spokes - [0, 0, behind]
        rig.at[side + "Leg"][2] = ankle[2] - 0.008
        if not toes:
            rig.remove(side + "Toe", side + "Foot")
    swapped = {"Left": "Right", "Righ": "Left"} if mirrored else {}
    avatar = rig.avatar(lambda name: swapped.get(name[:4], name[:4]) + name[4 + (mirrored and "Right" in name) :])
    assert avatar.skeleton.at("LeftHand") == pytest.approx(model.skeleton.at("LeftHand"))


def with_face_joints(rig):
    for name, offset in [("LeftEye", [0.03, 0.1, 0.07]), ("RightEye", [-0.03, 0.1, 0.07]), ("Jaw", [0, 0.02, 0.15])]:
        rig.add(name, "Head", rig.at["Head"] + offset)
        rig.skin[name] = 0.01 * rig.skin["Head"]
    return rig


def neckless(avatar):
    rig = with_face_joints(Rig(avatar))
    rig.at["Head"] = rig.at["Neck"]
    rig.remove("Neck", "Head")
    return rig


def test_no_joint_of_the_face_is_taken_for_the_head(model):
    rig = neckless(model)
    for avatar in (rig.avatar(), rig.anonymous()):
        assert avatar.skeleton.roles["Neck"] == list(rig.at).index("Head") and "Head" not in avatar.skeleton.roles
    assert with_face_joints(Rig(model)).anonymous().skeleton.at("Head") == pytest.approx(model.skeleton.at("Head"))


@pytest.fixture(scope="module")
def cap(model):
    return offset_surface(model, model.vertices[:, 1] > model.skeleton.at("Head")[1] + 0.1, 0.006)


def test_a_hat_goes_to_and_from_a_rig_with_no_neck(assets, model, cap):
    child = load_avatar(assets / "child.glb")
    expected = refit(cap, model, child).vertices
    assert mean_distance(refit(cap, model, neckless(child).avatar()).vertices, expected) < 0.005
    assert mean_distance(refit(cap, neckless(model).avatar(), child).vertices, expected) < 0.005


@pytest.mark.parametrize(("length", "gap", "thickness"), [(0.08, 0.004, 0), (0.4, 0.03, 0), (0.7, 0.002, 0.03)])
@pytest.mark.parametrize("lower_joint", ["Head", "Spine2"])
def test_hair_is_left_out_below_the_skull(model, length, gap, thickness, lower_joint):
    rig = Rig(model)
    vertices, faces = hair(model, length, gap, thickness)
    rig.attach(vertices, faces, np.where(vertices[:, 1] > rig.at["Neck"][1], "Head", lower_joint))
    avatar = rig.avatar()
    remaining = avatar.faces[avatar.faces.min(1) >= len(model.vertices)]
    assert len(avatar.faces) - len(remaining) == len(model.faces) and "hair" in avatar.notes[0]
    assert avatar.vertices[remaining, 1].min() > rig.at["Head"][1]
    assert avatar.vertices[remaining, 1].max() == vertices[:, 1].max()


def test_hair_that_is_one_surface_with_the_scalp_is_left_out(model):
    rig = Rig(model)
    vertices, faces = hair(model, 0.4, 0.01)
    scalp = np.unique(model.faces)
    vertices[:12] = model.vertices[scalp[np.linalg.norm(model.vertices[scalp] - vertices[:12, None], axis=2).argmin(1)]]
    rig.attach(vertices, faces, "Head")
    avatar = rig.avatar()
    assert avatar.faces[avatar.faces.max(1) >= len(model.vertices)].min() < len(model.vertices)  # it was welded
    assert Body(avatar).solid.shells.nearest(Body(avatar).standard(vertices[-12:])).distances.min() > 0.008


def test_a_mane_all_round_the_neck_is_left_out(model):
    rig = Rig(model)
    x, y, _ = model.vertices.T
    mane = offset_surface(model, (y > rig.at["Neck"][1] - 0.2) & (np.abs(x) < 0.12), 0.02)
    rig.attach(mane.vertices, mane.faces, "Head")
    avatar = rig.avatar()
    remaining = avatar.faces[avatar.faces.min(1) >= len(model.vertices)]
    assert len(avatar.faces) - len(remaining) == len(model.faces)
    assert avatar.vertices[remaining, 1].min() > rig.at["Head"][1]


def test_what_does_not_hang_from_the_head_stays(model):
    rig = Rig(model)
    rig.attach(*hair(model, 0.4, 0.03, 0.02), "Spine2")  # a shield on the back
    hooded = offset_surface(model, (model.vertices[:, 1] > 1.1) & (model.vertices[:, 2] < 0.03), 0.01)
    nearest = np.linalg.norm(hooded.vertices[:, None] - model.vertices[::3], axis=2).argmin(1)
    rig.attach(hooded.vertices, hooded.faces, np.array(list(rig.at))[rig.weights[::3][nearest].argmax(1)])
    assert not rig.avatar().notes


def test_include_keeps_hair(model, tmp_path):
    rig = Rig(model)
    rig.attach(*hair(model, 0.4, 0.01), "Head")
    path = write_rigs(tmp_path / "rig.glb", Body=rig)
    assert len(load_avatar(path).faces) < len(load_avatar(path, include=["Body"]).faces) == len(rig.faces)


def test_a_sweater_goes_under_long_hair_and_a_hat_over_it(model, stout, sweater, cap):
    rig = Rig(stout)
    rig.attach(*hair(stout, 0.45, 0.004), "Head")
    result = refit(sweater, model, rig.avatar())
    assert result.metrics.clean and mean_distance(result.vertices, refit(sweater, model, stout).vertices) < 0.002
    wig = offset_surface(stout, stout.vertices[:, 1] > rig.at["Head"][1] + 0.07, 0.015)
    rig.attach(wig.vertices, wig.faces, "Head")
    hat = refit(cap, model, rig.avatar())
    assert hat.metrics.clean and 0 < hat.vertices[:, 1].max() - wig.vertices[:, 1].max() < 0.02


@pytest.mark.parametrize("build", BUILDS)
def test_a_sound_rig_raises_no_doubt(assets, build):
    avatar = load_avatar(assets / f"{build}.glb")
    assert not rig_doubts(avatar) and not avatar.notes


@pytest.mark.parametrize(
    ("bones", "doubt"),
    [
        ({"LeftArm": "LeftShoulder", "LeftForeArm": "LeftArm"}, "left and right arms"),
        ({"LeftLeg": "LeftFoot", "LeftFoot": "LeftToe"}, "the bones of its left leg"),
        (
            {"LeftLeg": "RightLeg", "RightLeg": "LeftLeg", "LeftArm": "RightArm", "RightArm": "LeftArm"},
            "on the side of",
        ),
    ],
)
def test_wrong_roles_are_doubted(model, bones, doubt):
    assert doubt in " ".join(rig_doubts(Rig(model).avatar(bones=bones)))


def test_check_warns_of_joints_outside_the_skin_and_of_odd_weights(model, tmp_path, capsys):
    rig = Rig(model)
    for side in SIDES:
        rig.at[side + "Leg"][2] += 0.2
    rig.skin["LeftUpLeg"], rig.skin["RightForeArm"] = rig.skin["RightForeArm"], rig.skin["LeftUpLeg"]
    rig.skin["Spine2"] = rig.skin["Spine2"] + rig.skin["LeftArm"]
    rig.skin["LeftArm"] = 0 * rig.skin["LeftArm"]
    assert command("check", write_rigs(tmp_path / "rig.glb", Body=rig)) == 0
    warnings = "".join(line for line in capsys.readouterr().out.splitlines() if "warning" in line)
    assert "outside the skin: LeftLeg, RightLeg." in warnings and "no skin moves with LeftArm." in warnings
    assert "far from the bone moves with RightForeArm, LeftUpLeg." in warnings


def test_real_bodies_raise_no_doubt_and_lose_no_skin(shared):
    names = "bench/goblin bench/trex bench/bunny data/kaykit/Barbarian wardrobe/bodies/decentraland_male"
    for path in filter(lambda path: path.is_file(), (shared / f"{name}.glb" for name in names.split())):
        avatar = load_avatar(path)
        assert not rig_doubts(avatar) and "hair" not in " ".join(avatar.notes), path
