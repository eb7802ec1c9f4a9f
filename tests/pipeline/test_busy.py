"""Two commands at once, runs that are not finished, and files that belong to another command."""

import json
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from manifests.lock import exclusive, locked
from manifests.schema import ManifestError
from manifests.snapshot import Snapshot
from manifests.storage import Place
from pipeline.config.load import load_config
from pipeline.datasets.torch import RefitDataset
from pipeline.planning.plan import Plan
from tests.support import command, manifest


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def after_first_scan(monkeypatch, action):
    """Do something once, when a command has read its snapshot for the first time."""
    scan = Snapshot.scan

    def interrupted(self, columns=None):
        monkeypatch.setattr(Snapshot, "scan", scan)
        yield from scan(self, columns)
        action()

    monkeypatch.setattr(Snapshot, "scan", interrupted)


@pytest.mark.parametrize("reader", ["export", "report", "compare", "baseline", "dataset"])
def test_a_reader_sees_one_snapshot_and_its_files(small, no_solving, monkeypatch, reader):
    out = small / "out"
    before = manifest(out)
    after_first_scan(monkeypatch, lambda: command("run", small / "config.yaml", "limits.wrinkle_error=0", "format=npz"))
    if reader == "export":
        assert command("export", out, small / "set") == 0
        statuses = pd.read_parquet(small / "set/data")["status"].tolist()
    elif reader == "report":
        assert command("report", out) == 0
        statuses = ["accepted"] * (out / "report.html").read_text().count('"rest",0,"accepted"')
    elif reader == "compare":
        assert command("compare", out, out, "--history", small / "nights") == 1  # only the second is the new one
        statuses = ["accepted"] * json.loads(next(small.glob("nights/*")).read_text())["rejected"]
    elif reader == "baseline":
        assert command("baseline", out, small / "base") == 0
        statuses = manifest(small / "base")["status"].tolist()
    else:
        statuses = [sample["status"] for sample in RefitDataset(out)]
    assert statuses == ["accepted"] * 2 and manifest(out)["status"].tolist() == ["rejected"] * 2
    assert all((out / mesh).exists() for mesh in before["mesh"])
    assert command("run", small / "config.yaml", "limits.wrinkle_error=0", "format=npz") == 0
    assert not any((out / mesh).exists() for mesh in before["mesh"])


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(
    ("first", "second", "overlap"),
    [
        (("0-of-2", 0), ("all", 0), True),
        (("all", 5), ("1-of-3", 5), True),
        (("0-of-2", 0), ("2-of-4", 0), True),
        (("0-of-2", 0), ("1-of-3", 0), True),
        (("0-of-2", 0), ("1-of-2", 7), True),
        (("0-of-2", 0), ("3-of-4", 0), False),
        (("0-of-2", 7), ("1-of-2", 7), False),
    ],
)
def test_runs_exclude_each_other_if_they_could_share_a_row(tmp_path, request, remote, first, second, overlap):
    remote and request.getfixturevalue("s3")
    out = Place(f"s3://bucket{tmp_path}" if remote else str(tmp_path))
    with locked(out, *first):
        try:
            with locked(out, *second):
                assert not overlap
        except ManifestError as error:
            assert overlap and "another run" in str(error)
    with locked(out, *second):
        pass


@pytest.mark.parametrize("name", ["export", "baseline"])
def test_a_second_writer_of_a_folder_is_refused(small, name, capsys):
    with exclusive(Place(str(small / "there"))):
        assert command(name, small / "out", small / "there") == 2 and "another command" in capsys.readouterr().err
    assert command(name, small / "out", small / "there") == 0 and not any(small.glob("there/.*"))


def test_an_export_that_was_killed_is_cleared_up_by_the_next(small):
    code = "import os, sys, pipeline.cli, pipeline.datasets.export as e; e.card = lambda *_: os._exit(9); "
    words = ["export", small / "out", small / "set"]
    assert subprocess.run([sys.executable, "-c", code + "pipeline.cli.main(sys.argv[1:])", *words]).returncode == 9
    assert any(small.glob("set/rigs/*/*")) and not (small / "set/index.json").exists()
    assert command(*words, "--where", "avatar=round") == 0
    assert [path.name.partition(".")[0] for path in small.glob("set/rigs/*/*")] == ["round"]


def test_a_dataset_says_when_its_export_has_been_replaced(small):
    words = "export", small / "out", small / "set", "--splits", 1, 0, 0
    assert command(*words) == 0
    dataset = RefitDataset(small / "set")
    assert command(*words, "--where", "avatar=round") == 0
    with pytest.raises(ValueError, match="replaced"):
        dataset[0]


def one_row_shard(path):
    return next(f"shard=0/{n}" for n in range(2, 20) if len([*Plan(load_config(path, [f"shard=0/{n}"]))]) == 1)


@pytest.mark.parametrize("state", ["not made yet", "out of date"])
def test_an_unfinished_run_says_so_wherever_it_is_read(small, no_solving, state, capsys):
    out = small / "out"
    config = small / "config.yaml"
    if state == "not made yet":
        shutil.rmtree(out / "parts")
        (out / "manifest.parquet").unlink()
    assert command("run", config, "format=npz", one_row_shard(config)) == 0
    said = f"of the 2 rows that its config names, 1 is {state}"
    for words in [
        ("export", out, small / "set"),
        ("report", out),
        ("compare", out, out),
        ("baseline", out, small / "b"),
    ]:
        assert command(*words) == 0 and said in capsys.readouterr().err
    card = (small / "set/README.md").read_text()
    assert said in card and "100%" not in card and said in (out / "report.html").read_text()
    for folder in (out, small / "set"):
        with pytest.warns(UserWarning, match=said):
            RefitDataset(folder)
    assert command("run", config, "format=npz") == command("export", out, small / "set") == 0
    assert "unfinished" not in capsys.readouterr().err and "| 100% |" in (small / "set/README.md").read_text()


def test_no_command_writes_over_the_files_of_a_run_a_baseline_or_an_export(small, assets, capsys):
    out = small / "out"
    assert command("baseline", out, small / "base") == command("export", out, small / "set") == 0
    assert command("compare", out, out, "--html", out / "compare.html", "--history", small / "nights") == 0
    (small / "link").symlink_to(out / "parts")
    shutil.copy(out / "manifest.parquet", small / "copy.parquet")
    before = files(small)
    avatars = "--source", assets / "model.glb", "--target", assets / "round.glb"
    for words in [
        ("compare", out, out, "--html", out / "manifest.parquet"),
        ("compare", out, out, "--junit", small / "base/manifest.parquet"),
        ("compare", out, out, "--markdown", small / "set/README.md"),
        ("compare", out, out, "--html", small / "link/a.html"),
        ("compare", out, out, "--history", out / "records"),
        ("compare", out, out, "--html", small / "a", "--junit", small / "a"),
        ("compare", small / "copy.parquet", out, "--html", small / "copy.parquet"),
        ("history", small / "nights", "--html", out / "results/../planned.npz"),
        ("history", small / "nights", "--html", next(small.glob("nights/*"))),
        ("export", out, out / "results"),
        ("baseline", out, out / "solves"),
        ("baseline", out, small / "set"),
        ("run", small / "config.yaml", f"out={out}/parts"),
        ("run", small / "config.yaml", f"out={small}/set"),
        ("refit", assets / "skirt.obj", *avatars, "--out", out / manifest(out)["mesh"][0]),
        ("check", assets / "model.glb", "--picture", small / "base/previews/a.png"),
    ]:
        assert command(*words) == 2 and "error: " in capsys.readouterr().err, words
    assert files(small) == before


def test_the_card_reads_only_the_records_that_it_needs(small):
    (small / "out/records/20000101T000000.000000-0-of-2.json").write_text("not read")
    assert command("export", small / "out", small / "set") == 0
    assert "| garment | skirt |" in (small / "set/README.md").read_text()
