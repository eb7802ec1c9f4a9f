"""Runs and plans with animated avatars."""

import pickle
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import trimesh

from lobofit import InputError, fit_weights, with_collider
from lobofit.io.caches import open_frames
from lobofit.io.obj import write_obj
from lobofit.io.scenes import read_scene
from lobofit.model.scene import Mesh
from manifests.storage import Place
from pipeline.config.load import load_config
from pipeline.planning.plan import Plan
from pipeline.planning.tasks import Task
from pipeline.planning.timelines import chosen_timeline, paired
from pipeline.rigs import unpacked
from pipeline.worker import entry
from pipeline.worker.faults import ReplayError
from pipeline.worker.solving import Solver
from tests.support import IN_A_SET, QUICK, command, manifest, save_pc2, walking, write_config


def garments(assets, **keys):
    skirt = {"mesh": assets / "skirt.obj", "source": assets / "model.glb"}
    return {"still": skirt, "sway": skirt | {"cache": assets / "skirt_walk.pc2", "clip": "walk"} | keys}


def planned(folder, assets, **keys):
    hero = {"mesh": assets / "model.glb", "clip": "walk"}
    avatars = {"round": assets / "round.glb", "hero": hero | {"frames": "2:8:2"}}
    return Plan(load_config(write_config(folder, assets, **{"own_avatars": avatars} | keys)))


def keys_of(plan):
    return [(triple.garment.name, triple.avatar.name, triple.pose_name, triple.frame) for triple in plan]


@pytest.fixture(scope="module")
def shot(assets, stout, tmp_path_factory):
    """A bare body's cache from frame 1001, on a raised set, in a still garment and a cached one."""
    folder = tmp_path_factory.mktemp("shot")
    (folder / "body.obj").write_bytes(write_obj(Mesh.of(stout.vertices, stout.faces)))
    save_pc2(folder / "body.pc2", IN_A_SET(walking(stout)), 1001)
    avatars = {"double": {"mesh": "body.obj", "cache": "body.pc2", "fps": 8, "frames": "1:4"}}
    keys = QUICK | {"sequence_formats": ["pc2", "npz", "glb"], "wrinkles": False}
    assert command("run", write_config(folder, assets, own_garments=garments(assets), own_avatars=avatars, **keys)) == 0
    return folder


def test_a_shot_comes_back_in_its_own_time_and_place(shot, stout):
    bodies = IN_A_SET(walking(stout))
    for _, rows in manifest(shot / "out").groupby("garment"):
        assert rows["frame"].tolist() == [1, 2, 3] and set(rows["pose"]) == {"cache"} and set(rows["fps"]) == {8}
        assert set(rows["status"]) == {"accepted"}
        sequence = open_frames(path := shot / "out" / rows["sequence"].iloc[0])
        assert sequence.times.tolist() == open_frames(path.with_suffix(".npz")).times.tolist() == [1002, 1003, 1004]
        played = read_scene(path.with_suffix(".glb"))
        (clip,) = (read() for read in played.clips.values())
        assert clip.start == pytest.approx(1002 / 8)
        for k, row in enumerate(rows.itertuples()):
            assert f".0{1001 + row.frame}." in row.mesh and f".0{1001 + row.frame}." in row.body
            assert read_scene(shot / "out" / row.body).mesh.vertices == pytest.approx(bodies[row.frame], abs=1e-5)
            assert clip.points(k / 8)[: len(stout.vertices)] == pytest.approx(bodies[row.frame], abs=1e-4)
            assert sequence.read(k).mean(0) == pytest.approx(bodies[row.frame].mean(0), abs=0.4)


def test_a_gpus_worker_replays_a_shot_from_what_it_is_sent(shot, tmp_path):
    folder = shutil.copytree(shot, tmp_path / "shot", ignore=shutil.ignore_patterns("solves"))
    plan = Plan(load_config(folder / "config.yaml"))
    job = replace(plan.job, device="cuda")
    _, second, third = (triple for triple in plan if triple.garment.name == "still")
    triples = [third, *Task((second, third)).from_cold().items]
    staged = [pickle.loads(pickle.dumps(entry.read(job, [triple]))) for triple in triples]
    (folder / "body.pc2").unlink()
    solve = partial(Solver("cpu").solve, job, garments=partial(entry.garment, job))
    with pytest.raises(ReplayError):
        solve([third], staged[0])
    for triple, rows in zip(triples[1:], staged[1:], strict=True):
        stored = unpacked(Place(str(shot / "out" / triple.solve_path(job, 0))))
        assert np.array_equal(solve([triple], rows)[0].layers[0].vertices, stored["vertices"])


def test_a_source_with_no_skeleton_gives_a_still_avatar_its_place_and_numbers(assets, model, tmp_path):
    cloth = open_frames(assets / "skirt_walk.pc2")
    bodies = IN_A_SET(walking(model))
    sway = {
        "mesh": assets / "skirt.obj",
        "cache": save_pc2(tmp_path / "cloth.pc2", [IN_A_SET(cloth.read(k)) for k in range(8)], 1001),
        "source": assets / "model.glb",
        "source_cache": save_pc2(tmp_path / "body.pc2", bodies, 1001),
    }
    plan = planned(tmp_path, assets, own_garments={"sway": sway}, own_avatars={"child": assets / "child.glb"})
    triple = next(iter(plan))
    (staged,) = entry.read(plan.job, [triple])
    child = staged.target.body.avatar.vertices
    assert triple.start == 1001 and child[:, 1].min() == pytest.approx(bodies[0, :, 1].min(), abs=0.02)
    assert child.mean(0)[::2] == pytest.approx(bodies[0].mean(0)[::2], abs=0.05)


def test_an_animated_avatar_takes_its_own_frames_and_no_poses(assets, tmp_path):
    poses = {"rest": None, "stills": {"motion": assets / "poses.glb", "frames": "0:2"}}
    plan = planned(tmp_path, assets, own_garments=garments(assets), poses=poses)
    keys = keys_of(plan)
    assert [key for key in keys if key[1] == "hero"] == [
        (g, "hero", "walk", k) for g in garments(assets) for k in (2, 4, 6)
    ]
    assert len(keys) == plan.product_size() == 6 + 3 + 8 and not plan.warnings
    config = plan.config
    assert sorted(key for k in range(3) for key in keys_of(Plan(replace(config, shard=f"{k}/3")))) == sorted(keys)
    assert sorted(keys_of(Plan(replace(config, sample=6)))) == sorted(keys)  # each sequence counts once
    assert {
        sum(key[:2] == ("still", "hero") for key in keys_of(Plan(replace(config, sample=3, seed=k)))) for k in range(8)
    } == {0, 3}
    (tmp_path / "list.csv").write_text("garment,avatar,pose\nstill,hero,walk\nstill,round,rest\n")
    listed = Plan(replace(config, triples=str(tmp_path / "list.csv")))
    assert keys_of(listed) == [("still", "round", "rest", 0), *(("still", "hero", "walk", k) for k in (2, 4, 6))]
    assert "nothing will wear stills" in listed.warnings[0]


def test_more_frames_keep_the_first_and_another_start_does_not(assets, tmp_path):
    def fingerprint(frames):
        hero = {"mesh": assets / "model.glb", "clip": "walk", "frames": frames}
        plan = planned(tmp_path, assets, own_avatars={"hero": hero})
        return next(triple.solve_fingerprint(plan.job) for triple in plan if triple.frame == 2)

    assert fingerprint("0:3") == fingerprint("0:6") != fingerprint("1:6")


def test_frames_past_an_end_and_poses_that_nothing_wears_are_warned_of(assets, tmp_path, capsys):
    keys = {
        "own_garments": garments(assets, frames="4:12"),
        "own_avatars": {"hero": {"mesh": assets / "model.glb", "clip": "walk", "frames": "4:9"}},
        "poses": {"stroll": {"motion": assets / "model.glb", "frames": "0:90"}},
    }
    for name in ("plan", "check"):
        assert command(name, write_config(tmp_path, assets, **keys)) == 0
        said = "".join(capsys.readouterr())
        for key in ("poses.stroll.frames: 0:90", "garments.sway.frames: 4:12", "avatars.hero.frames: 4:9"):
            assert f"warning: {key} runs past the end" in said
        assert "warning: poses: nothing will wear stroll" in said


def test_a_body_cache_that_lacks_a_garments_frames_names_both(assets, model, tmp_path, capsys):
    avatars = {"double": {"mesh": assets / "model.glb", "cache": save_pc2(tmp_path / "b.pc2", walking(model)[:5])}}
    config = write_config(
        tmp_path, assets, own_garments={"sway": garments(assets)["sway"]}, own_avatars=avatars, **QUICK
    )
    assert command("check", config) == 2 and command("run", config) == 1
    (reason,) = manifest(tmp_path / "out")["reason"]
    assert "skirt_walk.pc2: its 8 frames (0 to 7) do not match the 5 frames (0 to 4) of" in reason and "b.pc2" in reason
    assert capsys.readouterr().err.count(reason) >= 2


@pytest.mark.parametrize(
    ("cloth", "body", "frames", "start", "offset"),
    [
        ((40, None, 0), (40, None, 1001), range(40), 1001, 0),
        ((40, "5:9", 0), (41, None, 1), range(5, 9), 1, 0),
        ((40, None, 0), (40, "0:10:2", 0), range(0, 10, 2), 0, 0),
        ((10, None, 1011), (40, None, 1001), range(10), 1011, 10),
        ((40, "0:10", 0), (10, None, 1001), range(10), 1001, 0),
        ((40, "20:30", 0), (10, None, 0), range(20, 30), -20, -20),
        ((40, "0:4", 0), (40, "8:12", 0), range(4), 8, 8),
        ((40, None, 0), (50, None, 0), None, 0, 0),
        ((40, "0:10", 0), (6, None, 0), None, 0, 0),
        ((40, "0:4", 0), (40, "0:5", 0), None, 0, 0),
    ],
)
def test_which_frames_of_a_garment_and_an_avatar_go_together(cloth, body, frames, start, offset):
    timelines = chosen_timeline("cloth", *cloth, 24), chosen_timeline("body", *body, 24)
    if frames is None:
        with pytest.raises(InputError, match=r"cloth: .* of body"):
            paired(*timelines)
        return
    pair = paired(*timelines)
    assert (pair.frames, pair.start, pair.offset) == (frames, start, offset)
    with pytest.raises(InputError, match="cloth: it has 24 frames a second, and body has 30"):
        paired(timelines[0], replace(timelines[1], fps=30))


def test_keys_of_animation_are_refused_where_they_do_nothing(assets, tmp_path):
    skirt = {"mesh": assets / "skirt.obj", "source": {"mesh": assets / "model.glb", "clip": "walk"}}
    avatars = {"a": {"mesh": assets / "model.glb", "frames": "0:2"}, "b": {"population": 2, "clip": "walk"}}
    with pytest.raises(InputError) as refusal:
        load_config(write_config(tmp_path, assets, own_garments={"skirt": skirt}, own_avatars=avatars))
    for key in ("garments.skirt.source.clip", "avatars.a.frames", "avatars.b.population"):
        assert f"{key}: " in str(refusal.value)


def solved(plan, triples, device="cpu"):
    """Each triple's vertices, one at a time on a new worker. As for a GPU, it gets only what can be sent."""
    job = replace(plan.job, device=device)
    solver = Solver("cpu")
    results = []
    for triple in triples:
        staged = entry.read(job, [triple])
        staged = staged if device == "cpu" else pickle.loads(pickle.dumps(staged))
        results.append(solver.solve(job, [triple], staged, partial(entry.garment, job))[0].layers[0].vertices)
    return results


def test_a_cached_frame_is_the_same_in_any_chunk(assets, tmp_path):
    sway = {"sway": garments(assets, frames="1:3")["sway"]}
    plan = planned(tmp_path, assets, own_garments=sway, own_avatars={"round": assets / "round.glb"}, **QUICK)
    assert (solved(plan, plan)[1] == solved(plan, list(plan)[1:])[0]).all()


def test_a_loop_among_colliders_is_replayed_on_any_worker(assets, tmp_path):
    trimesh.creation.box(bounds=[[-0.4, 0.6, 0.16], [0.4, 0.65, 0.6]]).export(tmp_path / "table.obj")
    hero = {"mesh": assets / "model.glb", "clip": "walk", "frames": "0:8:4", "loop": True, "colliders": "table.obj"}
    keys = QUICK | {"own_garments": {"still": garments(assets)["still"]}, "own_avatars": {"hero": hero}}
    plan = planned(tmp_path, assets, **keys)
    last = Task((list(plan)[1],)).from_cold().items
    (vertices,) = solved(plan, last, "cuda")
    assert (solved(plan, plan)[1] == vertices).all()
    assert not ((vertices > (-0.4, 0.6, 0.17)) & (vertices < (0.4, 0.65, 0.6))).all(1).any()

    hero["frames"] = "0:7:4"
    shorter = planned(tmp_path, assets, **keys)
    assert next(iter(shorter)).solve_fingerprint(shorter.job) != next(iter(plan)).solve_fingerprint(plan.job)


def test_colliders_have_no_part_in_skin_weights(assets, model, skirt, tmp_path, monkeypatch):
    monkeypatch.setattr("lobofit.constants.cloth.WeightFitting.POSES", 4)
    monkeypatch.setattr("lobofit.constants.cloth.WeightFitting.DRAPED_POSES", 1)
    trimesh.creation.box(bounds=[[-0.4, 0, -0.7], [0.4, 0.7, -0.2]]).export(tmp_path / "block.obj")
    cached = {"mesh": assets / "skirt.obj", "cache": assets / "skirt_walk.pc2", "source": assets / "model.glb"}
    hero = {"mesh": assets / "model.glb", "colliders": "block.obj"}
    keys = QUICK | {"own_garments": {"cached": cached | {"frames": "0:2"}}, "own_avatars": {"hero": hero}}
    assert command("run", write_config(tmp_path, assets, **keys)) == 0
    assert manifest(tmp_path / "out").rest_mesh.notna().all()

    wearers = model, with_collider(model, tmp_path / "block.obj")
    alone, furnished = (fit_weights([skirt], [skirt.vertices], wearer)[0] for wearer in wearers)
    assert (alone == furnished).all()


def test_a_loop_needs_motion_and_a_collider_its_file(assets, tmp_path):
    avatars = {"round": {"mesh": assets / "round.glb", "loop": True, "colliders": ["chair.obj"]}}
    poses = {"walk": {"motion": assets / "model.glb", "loop": True}}
    faults = r"round\.loop: it needs a clip.*colliders\[0\]\.mesh: .*chair\.obj.*walk\.loop: it needs simulate"
    with pytest.raises(InputError, match=f"(?s){faults}"):
        planned(tmp_path, assets, own_avatars=avatars, poses=poses)
