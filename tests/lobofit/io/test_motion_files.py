import numpy as np
import pytest

from lobofit import InputError, load_motion
from lobofit.io.scenes import clip_lengths, read_scene
from lobofit.rig.posing import retarget
from tests.lobofit.io.making import STICK, bvh, lines, save


def joints(path, model, **options):
    motion = load_motion(path, **options)
    return np.array([retarget(model.skeleton, motion, frame).joints for frame in range(len(motion))])


@pytest.mark.filterwarnings("ignore:Gimbal lock")
@pytest.mark.parametrize(
    ("odd", "both"),
    [
        ({"along": [0, 1, 0]}, {}),
        ({"along": [1, 0, 0]}, {"degrees": (60, 30, 15), "heading": 100}),
        ({"along": [0, 0, -1], "stood": 90}, {}),
        ({"lying": 90}, {"heading": 100}),
        ({"stood": 90}, {}),
    ],
)
def test_a_bvh_poses_alike_whatever_its_zero_pose(model, tmp_path, odd, both):
    right, got = (joints(save(tmp_path / "a.bvh", bvh(**keys)), model) for keys in (both, odd | both))
    hand, foot = (model.skeleton.roles[role] for role in ("LeftHand", "LeftFoot"))
    assert abs(right[2, hand, 1] - right[0, hand, 1]) > 0.2
    assert got[:, [0, hand, foot]] == pytest.approx(right[:, [0, hand, foot]], abs=0.01)


def test_a_body_that_lies_on_the_floor_all_through_is_left_lying(model, tmp_path):
    text = bvh(degrees=[0])
    text = text[: text.rindex("0.04")] + "0.04\n" + lines("", [[0, 0.1, 0, 0, 90, *[0] * 43]])
    pose = joints(save(tmp_path / "a.bvh", text), model)[0]
    assert np.ptp(pose[:, 1]) < 0.3 < 1.3 < np.ptp(pose[:, 2])


def test_bvh_rows_must_match_the_channels(model, tmp_path):
    with pytest.raises(InputError, match=r"row 1 of its motion has 51 numbers.* 48 channels"):
        load_motion(save(tmp_path / "a.bvh", bvh(padding=3)))
    head, rows = bvh().split("Time: 0.04\n")
    wrapped = save(tmp_path / "b.bvh", f"{head}Time: 0.04\n" + rows.replace(" ", "\n"))
    assert (joints(wrapped, model) == joints(save(tmp_path / "a.bvh", bvh()), model)).all()


def test_motion_without_a_rate_takes_the_one_given(tmp_path):
    np.savez(tmp_path / "a.npz", poses=np.zeros((3, 156)), trans=np.outer(range(3), [1, 0, 0]))
    for path, travel in [(tmp_path / "a.npz", 2), (save(tmp_path / "a.bvh", bvh().replace(": 0.04", ": 0")), 0.2)]:
        motion = load_motion(path, fps=60)
        assert len(motion) == 3 and motion.clip.at(2 / 60)[0, 0, 3] == pytest.approx(travel)
        with pytest.raises(InputError, match="Set `fps`"):
            load_motion(path)


def test_each_clips_length_is_told(assets, tmp_path):
    assert clip_lengths(read_scene(assets / "model.glb")) == {"walk": "8 frames at 8 a second"}
    assert clip_lengths(read_scene(save(tmp_path / "a.bvh", bvh()))) == {"motion": "3 frames at 25 a second"}


def test_an_fbx_clip_inherits_scale_as_its_nodes_say(tmp_path):
    pytest.importorskip("ufbx")
    text = "; FBX 7.4.0 project file\nFBXHeaderExtension: {\nFBXVersion: 7400\n}\nObjects: {\n"
    for k, name in enumerate(STICK.names):
        text += f'Model: {k + 1}, "Model::{name}", "LimbNode" {{\nProperties70: {{\n'
        for key, values in dict(Translation=[k, 2, 1], Rotation=[10 * k, 20, 0], Scaling=[1.5, 1, 0.8]).items():
            text += f'P: "Lcl {key}", "Lcl {key}", "", "A", {", ".join(map(str, values))}\n'
        text += f'P: "InheritType", "enum", "", "", {(k + k // 3) % 3}\n}}\n}}\n'
    text += 'AnimationStack: 90, "AnimStack::stand", "" {\n}\nAnimationLayer: 91, "AnimLayer::base", "" {\n}\n}\n'
    links = [(f"{k + 1},", parent + 1) for k, parent in enumerate(STICK.parents)] + [("91,", 90)]
    scene = read_scene(save(tmp_path / "a.fbx", text + "Connections: {\n" + lines('C: "OO", ', links) + "}\n"))
    assert scene.clips["stand"]().at(0) == pytest.approx(scene.skeleton.transforms, abs=1e-4)  # the library's own
