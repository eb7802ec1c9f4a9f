"""SMPL motion in the forms that estimators and generators save it in."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lobofit import InputError, load_motion, pose
from tests.support import command

FRAMES = 6
TRAVEL = np.linspace([0, 0, 0.9], [0.3, -1, 0.9], FRAMES)


def turns(world=0):
    """(FRAMES × 24) rotations of a body that stands along Z, in a world that is then turned about X."""
    vectors = np.random.default_rng(0).normal(0, 0.15, (FRAMES, 24, 3))
    stand = Rotation.from_euler("x", 90 + world, degrees=True)
    vectors[:, 0] = (stand * Rotation.from_rotvec(vectors[:, 0])).as_rotvec()
    return Rotation.from_rotvec(vectors.reshape(-1, 3))


def saved(folder, name="motion", **arrays):
    np.savez(folder / f"{name}.npz", fps=30, **arrays)
    return folder / f"{name}.npz"


def last_pose(model, path, **keys):
    return pose(model, load_motion(path, **keys), FRAMES - 1).vertices


@pytest.fixture
def expected(model, tmp_path):
    return last_pose(model, saved(tmp_path, "plain", poses=turns().as_rotvec().reshape(FRAMES, -1), trans=TRAVEL))


FORMS = {
    "axis-angle": Rotation.as_rotvec,
    "xyzw": Rotation.as_quat,
    "wxyz": lambda rotations: -rotations.as_quat(scalar_first=True),
    "matrices": Rotation.as_matrix,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layout", ["by joint", "flat", "split"])
def test_every_form_of_rotation_gives_the_same_pose(model, tmp_path, expected, form, layout):
    values = FORMS[form](turns()).astype(np.float32)
    values = values.reshape(FRAMES, 24, *values.shape[1:])
    arrays = {
        "by joint": {"poses": values, "trans": TRAVEL},
        "flat": {"poses": values.reshape(FRAMES, -1), "transl": TRAVEL},
        "split": {"global_orient": values[:, 0], "body_pose": values[:, 1:22], "transl": TRAVEL[:, None]},
    }[layout]
    path = saved(tmp_path, **arrays, betas=np.zeros(10))
    assert np.abs(last_pose(model, path) - expected).max() < 1e-5
    assert [note[-4:] for note in load_motion(path).notes] == [form] * ("w" in form)


@pytest.mark.parametrize(("world", "up"), [(-90, "+y"), (90, "-y")])
def test_a_body_that_stands_along_y_is_upright(model, tmp_path, expected, world, up):
    travel = Rotation.from_euler("x", world, degrees=True).apply(TRAVEL)
    path = saved(tmp_path, poses=turns(world).as_rotvec().reshape(FRAMES, -1), trans=travel)
    assert np.abs(last_pose(model, path) - expected).max() < 1e-5
    assert np.abs(last_pose(model, path, up=up) - expected).max() < 1e-5
    assert len(load_motion(path).notes) == (up == "-y") and not load_motion(path, up=up).notes


def test_a_body_that_lies_on_the_floor_stays_there_with_a_warning(model, tmp_path, capsys):
    path = saved(tmp_path, poses=turns(90).as_rotvec().reshape(FRAMES, -1), trans=TRAVEL * [1, 1, 0.15])
    assert np.ptp(last_pose(model, path)[:, 1]) < 1.1 and np.ptp(last_pose(model, path, up="-y")[:, 1]) > 1.5
    assert command("check", path) == 0 and "never upright. If it should be, set `up`" in capsys.readouterr().out


def test_check_names_what_is_not_read(tmp_path, capsys):
    path = saved(tmp_path, poses=turns().as_rotvec().reshape(FRAMES, -1), cam_t=TRAVEL, gender="male")
    assert command("check", path) == 0
    assert "not read: cam_t. It stays in place" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"poses": np.ones((FRAMES, 24, 6))}, r"shape \(6, 24, 6\), does not hold rotations"),
        ({"poses": np.ones((FRAMES, 24, 4))}, "unit quaternions"),
        ({"poses": np.ones((FRAMES, 24, 3, 3))}, "does not hold rotations"),
        ({"poses": np.full((FRAMES, 24, 4), 0.5)}, "whether w is first or last"),
        ({"poses": np.zeros((FRAMES, 17, 3))}, "22 joints or more"),
        ({"poses": np.full((FRAMES, 72), np.nan)}, "NaN"),
        ({"poses": np.zeros((FRAMES, 72)), "transl": np.zeros((2, 3))}, r"transl has the shape \(2, 3\)"),
        ({"body_pose": np.zeros((FRAMES, 63))}, "root_orient or global_orient"),
    ],
)
def test_what_cannot_be_understood_is_refused_by_its_cause(tmp_path, arrays, cause):
    with pytest.raises(InputError, match=rf"motion\.npz.*{cause}"):
        load_motion(saved(tmp_path, **arrays))
