"""Dressed targets and whole sequences, from the command line and from runs."""

import struct

import numpy as np
import pytest

from lobofit.io.caches import read_frames, write_pc2
from lobofit.io.gltf import Document
from lobofit.io.results import skin_weights
from lobofit.io.scenes import read_scene
from lobofit.weighting.influences import limit_influences
from pipeline.cli import main
from tests.support import QUICK, manifest, write_config


@pytest.fixture(autouse=True)
def few_poses(monkeypatch):
    monkeypatch.setattr("lobofit.constants.cloth.WeightFitting.POSES", 2)
    monkeypatch.setattr("lobofit.constants.cloth.WeightFitting.DRAPED_POSES", 1)


def has_fitted_weights(path, garment, target):
    """Whether the cloth's weights are far from those that the skin gives."""
    scene, own = read_scene(path), slice(-len(garment.vertices), None)
    joints = [scene.skeleton.names.index(joint) for joint in target.skeleton.names]
    plain = limit_influences(skin_weights(garment, scene.mesh.vertices[own], target))
    return np.abs(scene.weights.toarray()[own, joints] - plain).max() > 0.2


def test_refit_dresses_its_target_and_names_what_is_lost(assets, stout, skirt, tmp_path, capsys):
    rigs = ["--source", str(assets / "model.glb"), "--target", str(assets / "round.glb")]
    words = ["refit", str(assets / "skirt.obj"), *rigs, "--out", str(tmp_path / "a.npz"), "--hide-covered"]
    assert main(words) == main([*words, "--dressed", str(tmp_path / "a.vrm")]) == 2 and not any(tmp_path.iterdir())
    assert main([*words, "--dressed", str(tmp_path / "a.glb")]) == 0
    assert "a.npz: left out of the NPZ result: material colours" in capsys.readouterr().err
    groups = read_scene(tmp_path / "a.glb").mesh.groups
    assert len(groups["skirt"]) == len(skirt.faces) and 0 < len(groups["round"]) < len(stout.faces)
    assert has_fitted_weights(tmp_path / "a.glb", skirt, stout)


def test_a_run_dresses_its_avatars_without_solving_again(assets, stout, skirt, tmp_path):
    config = str(write_config(tmp_path, assets, **QUICK))
    assert main(["run", config]) == 0 and manifest(tmp_path / "out")["dressed"].isna().all()
    solved = manifest(tmp_path / "out")["runtime_s"][0]
    assert main(["run", config, "dressed=true"]) == 0
    row = manifest(tmp_path / "out").iloc[0]
    worn, result = (read_scene(tmp_path / "out" / row[key]).mesh.vertices for key in ("dressed", "mesh"))
    assert worn[: len(stout.vertices) + len(result)] == pytest.approx(np.vstack([stout.vertices, result]), abs=1e-5)
    assert row["runtime_s"] == solved and has_fitted_weights(tmp_path / "out" / row["dressed"], skirt, stout)


def test_a_late_sparse_cache_is_written_at_its_own_frames_with_the_body(assets, stout, skirt, tmp_path, capsys):
    pytest.importorskip("pxr")
    whole, count = read_frames(assets / "skirt_walk.pc2", len(skirt.vertices)), len(skirt.vertices)
    with (tmp_path / "late.pc2").open("wb") as file:
        write_pc2(file, 2, count, map(whole.read, [4, 6]), start=4, step=2)
    entry = {"mesh": assets / "skirt.obj", "source": assets / "model.glb", "cache": "late.pc2", "frames": "0:3:2"}
    config = write_config(tmp_path, assets, own_garments={"g": entry}, sequence_formats=["pc2", "usd", "glb"], **QUICK)
    assert main(["run", str(config)]) == 0
    rows = manifest(tmp_path / "out")
    path, body = tmp_path / "out" / rows["sequence"][0], read_scene(tmp_path / "out" / rows["body"][1]).mesh.vertices
    assert struct.unpack_from("<ffi", path.read_bytes(), 20) == (4, 2, 2)
    moving = read_frames(path.with_suffix(".usd"), len(stout.vertices))
    assert moving.times.tolist() == [4, 6] and moving.read(1) == pytest.approx(body, abs=1e-5)
    assert Document(path.with_suffix(".glb")).json["meshes"][1]["extras"]["targetNames"] == ["frame 6"]
    assert main(["check", str(assets / "model.glb"), str(tmp_path / "late.pc2")]) == 0
    said = capsys.readouterr().out
    assert "clip walk: 8 frames at 8 a second" in said and "start at frame 4 and end at frame 6" in said
