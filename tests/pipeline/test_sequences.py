"""Pops and whole sequences' verdicts, in runs that start from the finished one and solve nothing."""

import shutil

import pytest

from manifests.storage import Place
from pipeline.report.page import data_of
from pipeline.rigs import packed, unpacked
from tests.support import command, manifest


@pytest.fixture
def again(finished, tmp_path, monkeypatch, capsys):
    """Runs the sequence again in a copy, and gives its rows and the lines printed."""
    folder = shutil.copytree(finished, tmp_path / "run")
    monkeypatch.setattr("lobofit.method.solve_layers", lambda *_, **__: pytest.fail("it was solved again"))
    (folder / "only.csv").write_text("garment,avatar\nsway,round\n")

    def run(*overrides):
        assert command("run", folder / "config.yaml", f"triples={folder / 'only.csv'}", *overrides) == 0
        return manifest(folder / "out").query("garment == 'sway'"), capsys.readouterr().out.splitlines()

    return run


def test_only_a_sequence_s_rows_have_its_verdict_and_its_inner_frames_a_pop(finished):
    rows = manifest(finished / "out")
    assert rows.dropna(subset="pop")["frame"].tolist() == [1, 2, 3, 4, 5, 6]
    assert rows["sequence_status"].dropna().to_dict() == dict.fromkeys(
        rows.query("garment == 'sway'").index, "accepted"
    )


def test_a_reference_to_a_usd_sequence_brings_its_cloth_and_its_body(finished):
    usd = pytest.importorskip("pxr.Usd")
    stage = usd.Stage.CreateInMemory()
    hero = stage.DefinePrim("/Shot/Hero")
    hero.GetReferences().AddReference(str(next(finished.glob("out/sequences/*/*.usd"))))
    samples = {prim.GetName(): prim.GetAttribute("points").GetNumTimeSamples() for prim in hero.GetChildren()}
    assert samples == {"Garment": 8, "Body": 8}


def test_a_jolt_rejects_its_sequence_until_the_limit_or_the_frames_change(finished, again, tmp_path):
    out, row = tmp_path / "run/out", manifest(finished / "out").query("frame == 7").iloc[0]
    solve = unpacked(Place(str(out / row["solve"])))
    solve["vertices"][40, 1] += 0.5
    (out / row["solve"]).write_bytes(packed(solve))
    (out / row["sequence"]).unlink()
    (out / manifest(out).query("frame == 6")["mesh"].item()).unlink()
    rows, lines = again()
    assert rows.query("status == 'rejected'")[["frame", "past_limits"]].to_numpy().tolist() == [[6, "pop"]]
    assert set(rows["sequence_status"]) == {"rejected"} and "\n0 accepted, 1 rejected, 0 failed" in "\n".join(lines)
    assert lines[-2:] == ["  sway on round, walk: 1 of 8 rows rejected", "Sequences: 0 of 1 accepted whole, 1 rejected"]
    page, jolted = data_of(Place(str(out / "report.html"))), rows.query("frame == 6")["id"].item()
    assert page["wholes"]["lines"][0]["pop"] == rows["pop"].max()
    assert page["popVertices"] == {jolted: 40} and page["views"][jolted]["marks"][0][0] == "pop"
    assert page["views"][jolted]["spot"]

    lenient, lines = again("limits.pop=0.9", "report=false")
    assert lines[-1] == "Sequences: 1 of 1 accepted whole" and not any("written whole" in line for line in lines)
    assert lenient["pop"].equals(rows["pop"]) and lenient["files"].equals(rows["files"])

    shorter, _ = again("garments.sway.frames='0:7'", "report=false")
    assert shorter["sequence_status"].fillna("").tolist() == ["accepted"] * 7 + [""]
    assert shorter["pop"][:6].equals(rows["pop"][:6])
