import json
import shutil

import numpy as np
import pytest

from lobofit import InputError, load_motion
from lobofit.io.caches import read_frames, write_pc2
from lobofit.io.scenes import read_scene
from lobofit.prepare.body import body_of
from lobofit.prepare.weights import cloth_weights
from lobofit.rig.posing import posed, skin
from pipeline.cli import main
from pipeline.config.load import load_config
from pipeline.config.schema import Limits
from pipeline.execution.run import run
from pipeline.planning import outfit_loading
from pipeline.planning.plan import Plan
from pipeline.worker.entry import work
from pipeline.worker.targets import stage
from pipeline.worker.verdict import judged
from tests.support import QUICK, manifest, mean_distance, write_config


def test_each_triple_has_a_row_and_a_bad_avatar_fails_only_its_own(finished, fitted_skirt):
    rows = manifest(finished / "out")
    failed, made = rows[rows["status"] == "failed"], rows[rows["status"] != "failed"]
    assert (
        len(rows) == 13
        and failed["avatar"].tolist() == ["broken"]
        and "broken.glb: the file is cut off" in failed["reason"].item()
    )
    assert (made["status"] == "accepted").all() and (made["cycle_error"] > 0).all() and (made["device"] == "cpu").all()
    assert all(
        (finished / "out" / path).is_file()
        for name in ("mesh", "body", "preview", "source_preview")
        for path in made[name]
    )
    first = made[made["avatar"] == "round"].iloc[0]
    assert read_scene(finished / "out" / first["mesh"]).mesh.vertices == pytest.approx(fitted_skirt.vertices)
    assert made[(made["avatar"] == "round") & (made["pose"] == "rest")]["body"].nunique() == 1
    record = json.loads(min((finished / "out/records").iterdir()).read_text())
    assert record["outcome"]["made"] == {"accepted": 12, "failed": 1} and "torch" in record["versions"]


def test_a_sequence_is_written_whole_and_does_not_flicker(finished):
    rows = manifest(finished / "out").query("garment == 'sway'")
    frames = np.array([read_scene(finished / "out" / path).mesh.vertices for path in rows["mesh"]])
    for kind in (".pc2", ".npz", ".usd", ".abc"):
        cache = read_frames((finished / "out" / rows["sequence"].iloc[0]).with_suffix(kind), frames.shape[1])
        assert np.array([cache.read(k) for k in range(cache.count)]) == pytest.approx(frames, abs=1e-6)
    assert rows["flicker"].iloc[1:-1].tolist() == pytest.approx(
        np.linalg.norm(np.diff(frames, 2, 0), axis=2).mean(1), abs=1e-6
    )
    assert rows["flicker"].mean() < 1.25 * rows["source_flicker"].mean() and not rows["pose_flagged"].any()


def test_a_frame_does_not_depend_on_which_others_a_worker_did(finished, tmp_path):
    plan = Plan(load_config(finished / "config.yaml", [f"out={tmp_path}"]))
    (row,) = work(next(triple for triple in plan if triple.frame == 6), plan.job)
    assert (tmp_path / row["mesh"]).read_bytes() == (finished / "out" / row["mesh"]).read_bytes()


def test_only_what_changed_or_went_missing_is_redone(assets, tmp_path, capsys):
    shutil.copytree(assets, own := tmp_path / "assets")
    path, out = write_config(tmp_path, own, avatars=("round", "child"), **QUICK | {"report": True}), tmp_path / "out"

    def redone(*overrides):
        return run(load_config(path, overrides)).made.total()

    assert [redone(), redone(), redone("workers=1", "garments.skirt.credit=x", f"avatars.tall={own}/tall.glb")] == [
        2,
        0,
        1,
    ]
    (mine := out / "results" / "notes.txt").write_text("mine")
    (cut := out / manifest(out)["mesh"][0]).write_bytes((whole := cut.read_bytes())[:99])
    shutil.copy(own / "tall.glb", own / "round.glb")
    assert main(["plan", str(path)]) == 0 and "stale: 2" in capsys.readouterr().out
    assert redone() == 2 and cut.read_bytes() == whole
    assert redone("limits.wrinkle_error=1e-9") == 2 and mine.exists() and len(list(out.glob("results/**/*.obj"))) == 3
    assert (
        manifest(out)["status"].tolist() == ["rejected", "rejected", "accepted"]
        and "wrinkle_error" in manifest(out)["reason"][0]
    )


def test_poses_give_a_clean_row_a_frame_on_the_posed_body(assets, tmp_path):
    poses = {"walk": {"motion": assets / "model.glb", "clip": "walk", "frames": "2:7:4"}}
    assert (
        main(
            [
                "run",
                str(
                    write_config(
                        tmp_path, assets, ["sweater"], ["tall"], poses=poses, cycle=False, format="glb", report=False
                    )
                ),
            ]
        )
        == 0
    )
    rows = manifest(tmp_path / "out")
    assert (
        rows["frame"].tolist() == [2, 6] and (rows["status"] == "accepted").all() and (rows["wrinkle_error"] < 3).all()
    )
    for name in ("mesh", "body"):
        assert mean_distance(*(read_scene(tmp_path / "out" / path).mesh.vertices for path in rows[name])) > 0.03


def test_clear_limbs_is_set_for_the_run_or_for_one_pose(assets, tmp_path):
    walk = {"motion": assets / "model.glb", "frames": "2"}
    path = write_config(tmp_path, assets, poses={"rest": None, "mended": walk, "raw": walk | {"clear_limbs": False}})

    def changes(*overrides):
        plan = Plan(load_config(path, overrides))
        return {triple.pose_name: (stage(triple, plan.job).pose_change > 0, triple.input_hash) for triple in plan}

    on, off = changes(), changes("clear_limbs=false")
    assert [on[name][0] for name in ("rest", "mended", "raw")] == [False, True, False]
    assert off["mended"] == off["raw"] == on["raw"] != on["mended"] and off["rest"] == on["rest"]


def test_close_frames_are_mended_as_a_clip_and_have_files_of_their_own(assets, tmp_path):
    def first(frames):
        poses = {"walk": {"motion": assets / "model.glb", "frames": frames, "fps": 30}}
        plan = Plan(load_config(write_config(tmp_path, assets, poses=poses)))
        return (triple := next(iter(plan))).pose.smooth, triple.solve_fingerprint(plan.job), triple.body_stem()

    close, apart = first("2:6:3"), first("2:7:4")
    assert close[0] and all(a != b for a, b in zip(close, apart, strict=True)) and apart == first("2")


@pytest.mark.parametrize(
    ("figures", "words"),
    [
        ({"standoff": 0.06}, "standoff is 0.06, over the limit of 0.05: the cloth stands off from the skin"),
        ({"swallowed": 0.5}, "swallowed is 0.5, over the limit of 0.4: the cloth covers the hands or feet"),
        ({"seam_gap": 0.02}, "seam_gap is 0.02, over the limit of 0.015: a seam has opened"),
        ({"cloth_speed": 0.3}, "cloth_speed is 0.3, over the limit of 0.25: the cloth had not come to rest"),
        ({"squash": float("nan")}, "squash is nan, under the limit of 0.5"),
        (
            {"standoff": 0.05, "pose_depth": 1, "self_intersection_ratio": 0.1, "source_self_intersection_ratio": 0.1},
            None,
        ),
    ],
)
def test_a_reason_says_what_is_wrong(figures, words):
    assert judged(figures, Limits())["reason"] == words


def sequence(assets, folder, frames=None, **more):
    entry = {"mesh": assets / "skirt.obj", "source": assets / "model.glb", "cache": assets / "skirt_walk.pc2"}
    if frames is not None:
        with (entry.update(cache=folder / "c.pc2") or entry["cache"]).open("wb") as file:
            write_pc2(file, len(frames), len(frames[0]), frames)
    return Plan(load_config(write_config(folder, assets, own_garments={"g": entry | more}, **QUICK)))


def test_a_cache_of_the_wrong_length_or_timing_says_so(assets, model, sweater, tmp_path):
    walk, weights = load_motion(assets / "model.glb"), cloth_weights(sweater.vertices, sweater.faces, body_of(model))
    moves = [walk.at(k).transforms @ np.linalg.inv(model.skeleton.transforms) for k in range(8)]
    frames = [skin(sweater.vertices, weights, move) for move in moves]

    def note(cached):
        plan = sequence(assets, tmp_path, cached, mesh=assets / "sweater.obj")
        return outfit_loading.loaded_outfit(plan.garments[0]).cached.timing_note(range(8))

    assert note(frames) is None and "try frame_offset: 1" in note(frames[1:] + frames[:1])
    with pytest.raises(InputError, match=r"c\.pc2: it has 5 frames, and the source's motion has 8"):
        note(frames[:5])
    (warning,) = sequence(assets, tmp_path, frames[:5], mesh=assets / "sweater.obj").warnings
    assert "the rows of g will fail" in warning and "it has 5 frames" in warning
    part = sequence(assets, tmp_path, frames[:5], mesh=assets / "sweater.obj", frame_offset=0)
    assert not part.warnings and [triple.frame for triple in part] == [0, 1, 2, 3, 4]


def test_identical_frames_with_the_sources_own_meshes_come_out_identical(assets, model, skirt, tmp_path):
    cached = outfit_loading.loaded_outfit(sequence(assets, tmp_path).garments[0]).cached
    body = posed(model, cached.performance.motion.at(2))
    np.savez(tmp_path / "body.npz", vertices=[body.vertices] * 3)
    np.savez(tmp_path / "joints.npz", joints=[body.skeleton.joints] * 3)
    plan = sequence(assets, tmp_path, cached.vertices(2) * 3, source_cache="body.npz", source_joints="joints.npz")
    rows = [row for triple in plan for row in work(triple, plan.job)]
    assert [row["status"] for row in rows] == ["accepted"] * 3
    assert len({(tmp_path / "out" / row["mesh"]).read_bytes() for row in rows}) == 1


def test_a_request_that_no_node_can_meet_is_an_error_at_the_start(cluster, assets, tmp_path, capsys):
    assert main(["run", str(write_config(tmp_path, assets, executor="ray", resources={"cpus": 64}))]) == 2
    assert "no node can give a task 64 CPUs" in capsys.readouterr().err
