"""A body that is only a mesh, on the command line and in a run."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from lobofit import load_animated_avatar, load_avatar
from lobofit.autorig import estimate, memory
from lobofit.preview.pictures import MARK
from lobofit.rig.posing import posed
from lobofit.samples.motions import pose_of
from manifests.storage import Place
from pipeline.rigs import EstimatedJoints
from tests.support import QUICK, command, manifest, write_config


@pytest.fixture(scope="module")
def scan(tmp_path_factory, tall):
    """In centimetres, with Z up."""
    path = tmp_path_factory.mktemp("bare") / "scan.npz"
    np.savez(path, vertices=100 * tall.vertices[:, [0, 2, 1]] * [1, -1, 1], faces=tall.faces)
    return path


def test_check_draws_the_skeleton_and_says_why_a_mesh_is_no_body(assets, scan, tmp_path, capsys):
    assert command("check", scan, "--picture", tmp_path / "a.png") == 0
    said = capsys.readouterr().out
    assert "estimated" in said and "units cm, up +z, facing -y" in said
    colours = np.array(Image.open(tmp_path / "a.png").convert("RGB"), float).reshape(-1, 3)
    assert (colours @ MARK > 0.995 * np.linalg.norm(colours, axis=1) * np.linalg.norm(MARK)).mean() > 0.005
    assert command("check", assets / "skirt.obj") == 0
    assert "cannot be rigged as a standing biped: it" in capsys.readouterr().out


def test_rig_saves_the_estimate_as_an_avatar(assets, scan, tmp_path):
    assert command("rig", scan, "--out", tmp_path / "a.glb") == 0
    estimated = load_avatar(scan)
    kept = load_avatar(tmp_path / "a.glb")
    assert kept.skeleton.roles == estimated.skeleton.roles and not kept.notes
    count = len(estimated.skeleton.names)
    assert kept.skeleton.joints[:count] == pytest.approx(estimated.skeleton.joints, abs=1e-5)
    corrected = load_avatar(scan, joints=tmp_path / "a.glb")
    assert corrected.placement.scale == pytest.approx(100)
    assert abs(corrected.weights[:, :count] - estimated.weights).max() < 1e-3
    assert command("rig", assets / "skirt.obj", "--out", tmp_path / "b.glb") == 2
    assert not (tmp_path / "b.glb").exists()


@pytest.mark.parametrize("strides", [(0, 10), (35, 10, -10, -35)])
def test_check_and_rig_take_a_body_that_is_only_a_cache(model, strides, tmp_path, capsys):
    poses = [pose_of(model.skeleton, {"LeftUpLeg": (-a, 0, 0), "RightUpLeg": (a, 0, 0)}) for a in strides]
    frames = [posed(model, replace(model.skeleton, transforms=own)).vertices for own in poses]
    np.savez(cache := tmp_path / "walk.npz", vertices=frames, faces=model.faces, fps=8)
    assert command("check", cache) == 0
    said = capsys.readouterr().out
    assert "an avatar of" in said and f"a point cache of {len(frames)} frames" in said
    assert ("its first frame cannot be rigged" in said) == bool(strides[0])
    assert command("rig", cache, "--out", tmp_path / "a.glb") == 0
    assert load_animated_avatar(tmp_path / "a.glb", cache=cache)[1].vertices == pytest.approx(frames[1], abs=1e-5)


def test_including_only_the_body_says_that_the_rest_is_kept(model, skirt, tmp_path):
    lines = [f"v {x} {y} {z}" for x, y, z in np.vstack([model.vertices, skirt.vertices])]
    for name, faces in {"Body": model.faces, "Skirt": skirt.faces + len(model.vertices)}.items():
        lines += [f"o {name}", *(f"f {a} {b} {c}" for a, b, c in faces + 1)]
    (path := tmp_path / "dressed.obj").write_text("\n".join(lines))
    assert "still has Skirt (see `exclude`)" in load_avatar(path, include=["Body"]).notes[-1]
    assert "still has" not in load_avatar(path, include=["Body"], exclude=["Skirt"]).notes[-1]


def test_a_run_notes_the_estimate_and_keeps_it_for_other_workers(assets, scan, tmp_path, monkeypatch):
    memory._by_key.cache_clear()
    assert command("run", write_config(tmp_path, assets, own_avatars={"scan": scan}, **QUICK)) == 0
    (row,) = manifest(tmp_path / "out").itertuples()
    assert row.status == "accepted" and "its avatar: its rig was estimated" in row.notes
    memory._by_key.cache_clear()
    monkeypatch.delattr(estimate, "body_axes")
    with memory.shared_through(EstimatedJoints(Place(str(tmp_path / "out")))):
        assert load_avatar(scan).notes == (estimate.ESTIMATED,)
