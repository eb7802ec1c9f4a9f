"""Running again: what is kept, what is made good, and what is never solved twice."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from pipeline.config.load import load_config
from pipeline.execution.run import run
from pipeline.planning.plan import Plan
from tests.support import command, manifest, vertices_of, write_config

SOLVED = ["id", "runtime_s", "mesh_hash", "wrinkle_error"]


def again(folder, *overrides):
    return run(load_config(folder / "config.yaml", overrides)).made.total()


def between_wrinkles(rows):
    return f"limits.wrinkle_error={rows['wrinkle_error'].mean()}"


def test_new_limits_judge_again_both_ways(small, no_solving):
    before = manifest(small / "out")
    assert again(small, between_wrinkles(before)) == 2
    rows = manifest(small / "out")
    assert (rows["status"] == "rejected").equals(rows["wrinkle_error"] > rows["wrinkle_error"].mean())
    assert rows["past_limits"].dropna().tolist() == ["wrinkle_error"] and rows[SOLVED].equals(before[SOLVED])
    assert [again(small), again(small)] == [2, 0]
    assert manifest(small / "out").drop(columns="recorded_at").equals(before.drop(columns="recorded_at"))


def test_limits_that_change_no_verdict_need_no_worker(small, monkeypatch):
    monkeypatch.setattr("pipeline.execution.run.executor_for", None)
    assert [again(small, "limits.wrinkle_error=99"), again(small, "limits.wrinkle_error=99")] == [2, 0]


@pytest.mark.parametrize("change", ["format=npz", "body_format=ply", "previews=true", "garments.skirt.material=silk"])
def test_other_files_are_written_from_the_stored_solves(small, no_solving, change, capsys):
    before, points = manifest(small / "out"), vertices_of(small / "out")
    assert command("plan", small / "config.yaml", change) == 0 and "2 need no solve" in capsys.readouterr().out
    assert again(small, change) == 2 and (rows := manifest(small / "out"))[SOLVED].equals(before[SOLVED])
    assert np.allclose(vertices_of(small / "out"), points, atol=1e-7) and not rows["files"].equals(before["files"])
    assert [(small / "out" / path).exists() for path in before["mesh"]] == [change != "format=npz"] * 2


def test_a_row_gets_back_any_file_that_is_gone_or_cut_off(small, no_solving):
    again(small, "previews=true")
    paths = json.loads(manifest(small / "out")["files"][0])
    assert {path.rpartition(".")[2] for path in paths} == {"npz", "obj", "mtl", "png"}
    for k, path in enumerate(small / "out" / path for path in paths if not path.startswith("solves/")):
        whole = path.read_bytes()
        path.unlink() if k % 2 else path.write_bytes(whole[:-1])
        assert again(small, "previews=true") and path.read_bytes() == whole
    assert not again(small, "previews=true")


def test_a_damaged_solve_is_solved_again(small):
    before = manifest(small / "out")
    content = bytearray((solve := small / "out" / before["solve"][0]).read_bytes())
    content[999] ^= 1
    solve.write_bytes(content)
    assert again(small, "format=npz") == 2 and (rows := manifest(small / "out"))["mesh_hash"].equals(
        before["mesh_hash"]
    )
    assert (rows["runtime_s"] == before["runtime_s"]).tolist() == [False, True]


def test_a_sequence_is_written_again_alone(finished, no_solving, tmp_path):
    out, only = shutil.copytree(finished / "out", tmp_path / "out"), [f"out={tmp_path}/out", "report=false"]
    before = manifest(out).query("garment == 'sway'")
    whole = (usd := (out / before["sequence"].iloc[0]).with_suffix(".usd")).with_suffix(".npz").read_bytes()
    usd.with_suffix(".npz").write_bytes(whole[:99])
    assert again(finished, *only, "sequence_formats=[npz]") == 1  # the unreadable avatar's
    rows = manifest(out).query("garment == 'sway'")
    assert rows[SOLVED].equals(before[SOLVED]) and {(out / path).read_bytes() for path in rows["sequence"]} == {whole}
    assert not usd.exists()


def test_each_shard_deletes_what_it_has_replaced(small):
    before = manifest(small / "out")
    for shard in ("0/2", "1/2"):
        again(small, "fast.bending=0.5", f"shard={shard}")
        rows = manifest(small / "out")
        kept = {*small.glob("out/results/**/*.obj"), *small.glob("out/solves/**/*.npz")}
        assert kept == {small / "out" / path for path in (*rows["mesh"], *rows["solve"])} and rows["in_config"].all()
        assert kept
    assert not set(rows["mesh"]) & set(before["mesh"])


def test_rows_that_left_the_config_are_kept_and_marked(small, no_solving):
    assert not again(small, "garments.skirt.avatars=[round]")
    assert manifest(small / "out")["in_config"].tolist() == [False, True]
    assert not again(small) and manifest(small / "out")["in_config"].all()


@pytest.mark.parametrize("with_snapshot", [True, False])
def test_a_damaged_part_is_named_and_made_good(small, no_solving, with_snapshot, capsys):
    before, part = manifest(small / "out"), min(small.glob("out/parts/**/*.parquet"))
    part.write_bytes(part.read_bytes()[:-9])
    with_snapshot or (small / "out/manifest.parquet").unlink()
    assert command("plan", small / "config.yaml") == 0 and part.name in capsys.readouterr().err and part.exists()
    assert bool(again(small)) != with_snapshot and part.name in capsys.readouterr().err
    assert manifest(small / "out")[SOLVED].equals(before[SOLVED]) and (small / "out/damaged" / part.name).exists()


def test_a_run_without_its_parts_is_planned_and_resumed_as_done(small, capsys):
    shutil.rmtree(small / "out/parts")
    assert command("plan", small / "config.yaml") == 0 and "done: 2" in capsys.readouterr().out
    assert not again(small) and len(manifest(small / "out")) == 2


def test_a_pose_named_rest_that_moves_has_files_for_each_frame(assets, tmp_path):
    plan = Plan(load_config(write_config(tmp_path, assets, poses={"rest": {"motion": assets / "model.glb"}})))
    assert len({triple.stem(plan.job, 0) for triple in plan}) == len({triple.body_stem() for triple in plan}) == 8


def review(folder, row, *words):
    return command("review", folder / "out", row["id"], *words)


def test_a_review_outlasts_resumes_and_lapses_when_the_mesh_changes(small):
    rows, out = manifest(small / "out"), small / "out"
    worse, better = (rows.loc[k] for k in (rows["wrinkle_error"].idxmax(), rows["wrinkle_error"].idxmin()))
    again(small, limit := between_wrinkles(rows))
    assert review(small, worse, "--accept") == review(small, better, "--reject", "--why", "=a collar") == 0

    def verdicts():
        found = manifest(out).set_index("id").fillna({"reason": ""})
        return found.loc[[worse["id"], better["id"]], ["status", "reason", "judged"]].to_numpy().tolist()

    reviewed = [["accepted", "", "rejected"], ["rejected", "rejected in review: =a collar", "accepted"]]
    assert verdicts() == reviewed and not again(small, limit)
    for lost in ("parts", "reviews"):
        shutil.rmtree(out / lost)
    assert again(small, limit, "format=npz") == 2 and verdicts() == reviewed
    assert command("export", out, small / "set") == 0
    assert [*pd.read_parquet(small / "set/data")["id"]] == [worse["id"]]
    assert again(small, f"garments.skirt.overrides.{better['avatar']}.ease=0.01", limit, "format=npz") == 1
    assert manifest(out).dropna(subset="review")["id"].tolist() == [worse["id"]]


def test_a_review_of_a_row_that_is_not_there_names_it_and_those_that_are(small, capsys):
    row = manifest(small / "out").iloc[0]
    assert review(small, row, "feedface", "--reject") == 2 and manifest(small / "out")["review"].isna().all()
    assert "no row feedface. It has 2:" in capsys.readouterr().err
    assert review(small, {"id": "x"}, "--accept") == 2 and f"{row['id']}  skirt on child" in capsys.readouterr().err


def test_a_failed_row_cannot_be_reviewed(finished, capsys):
    assert review(finished, manifest(finished / "out").query("status == 'failed'").iloc[0], "--accept") == 2
    assert "has no mesh to review" in capsys.readouterr().err
