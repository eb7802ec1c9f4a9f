import json
import shutil

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import torch
from torch.utils.data import DataLoader

from lobofit.errors import InputError
from manifests.storage import Place
from pipeline.cli import main
from pipeline.datasets.torch import RefitDataset
from tests.support import manifest

EVERY_FRAME = ["status=accepted"]


def lobofit(*arguments):
    return main([str(argument) for argument in arguments])


def same(a, b):
    return torch.equal(a, b) if torch.is_tensor(a) else a == b or (a != a and b != b)


def files(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def exported(folder, *columns):
    return sorted(map(tuple, pd.read_parquet(folder / "data", columns=list(columns)).to_numpy()))


@pytest.mark.parametrize("kind", ["parquet", "webdataset"])
def test_an_export_reads_like_its_run(finished, tmp_path, kind):
    splitting = "--splits", 1, 1, 1, "--split-by", "garment"
    assert lobofit("export", finished / "out", tmp_path, "--format", kind, "--shard-size", 5, *splitting) == 0
    run = {sample["id"]: sample for sample in RefitDataset(finished / "out")}
    samples = list(DataLoader(RefitDataset(tmp_path), batch_size=None, num_workers=2, shuffle=True))
    assert len(samples) == len(run) == 12
    for sample in samples:
        assert sample.keys() == run[sample["id"]].keys() and all(
            same(v, run[sample["id"]][k]) for k, v in sample.items()
        )
    stored = {name: len([*(tmp_path / name).rglob("*.npz")]) for name in ("topology", "rigs", "rests", "skeletons")}
    assert stored == {"topology": 4, "rigs": 2, "rests": 5, "skeletons": 10}
    for split in ("train", "validation", "test"):
        theirs = RefitDataset(finished / "out", split, split_by="garment", splits=(1, 1, 1))
        assert {sample["id"] for sample in RefitDataset(tmp_path, split)} == {sample["id"] for sample in theirs}
    assert [s["frame"].tolist() for s in RefitDataset(tmp_path, window=2, where=["frame>5"])] == [[6, 7]]
    card = (tmp_path / "README.md").read_text()
    assert "| CC0-1.0 | The \\| samples |" in card and "skirt\\</b\\> | rest | 2 | 0 | 1 | 66.6% | 2 |" in card
    if kind == "parquet":
        found = {row.id: row.positions.reshape(-1, 3) for row in pd.read_parquet(tmp_path / "data").itertuples()}
    else:
        paths = sorted(map(str, (tmp_path / "data").iterdir()))
        shards = pytest.importorskip("webdataset").WebDataset(paths, shardshuffle=False)
        found = {sample["json"]["id"]: sample["positions.npy"] for sample in shards.decode()}
    assert all(np.array_equal(found[name], sample["positions"]) for name, sample in run.items())


@pytest.fixture
def changed(finished, tmp_path):
    """The run with its outfit's outer layer and one frame rejected in review, and an avatar out of the config."""
    out, rows = shutil.copytree(finished / "out", tmp_path / "out"), manifest(finished / "out")
    assert lobofit("review", out, *rows.query("layer == 1 or frame == 4").id, "--reject") == 0
    table = pq.read_table(out / "manifest.parquet")
    named = [[avatar != "child" for avatar in table["avatar"].to_pylist()]]
    pq.write_table(
        table.set_column(table.column_names.index("in_config"), "in_config", named), out / "manifest.parquet"
    )
    return out


def test_only_whole_outfits_and_sequences_that_the_config_names_are_taken(changed, tmp_path, capsys):
    assert lobofit("export", changed, tmp_path / "set") == 0 and "1 sequence not accepted" in capsys.readouterr().out
    assert exported(tmp_path / "set", "garment") == [("<b>skirt</b>",)] and len(RefitDataset(changed)) == 1
    assert lobofit("export", changed, tmp_path / "set", "--where", "garment=sway") == 2
    assert lobofit("export", changed, tmp_path / "set", "--where", *EVERY_FRAME) == 0
    wanted = [("<b>skirt</b>", "round", 0), *(("sway", "round", k) for k in range(8) if k != 4)]
    assert exported(tmp_path / "set", "garment", "avatar", "frame") == wanted
    assert [(s["garment"], s["avatar"], s["frame"]) for s in RefitDataset(changed, where=EVERY_FRAME)] == wanted
    assert "| outfit | rest | 1 | 1 | 0 | 50% | 0 |" in (tmp_path / "set/README.md").read_text()
    for path in (changed, tmp_path / "set"):
        windows = RefitDataset(path, window=3, where=EVERY_FRAME)
        assert [s["frame"].tolist() for s in windows] == [[0, 1, 2], [1, 2, 3], [5, 6, 7]]
    assert lobofit("export", changed, tmp_path / "set", "--where", "status=rejected") == 0
    assert exported(tmp_path / "set", "garment", "frame", "status") == [("sway", 4, "rejected")]
    assert len(RefitDataset(tmp_path / "set")) == 1 and RefitDataset(tmp_path / "set")[0]["frame"] == 4


def test_any_column_filters_and_an_outfit_stays_in_one_shard(finished, tmp_path, capsys):
    out, layers = finished / "out", manifest(finished / "out").query("garment == 'outfit'")
    assert lobofit("export", out, tmp_path, "--where", "garment=outfit", "--shard-size", 1) == 0
    assert [shard["rows"] for shard in json.loads((tmp_path / "index.json").read_text())["shards"]] == [2]
    assert len(RefitDataset(out, where=["garment=outfit", f"vertices<={layers.vertices.min()}"])) == 0
    assert [s["layer"] for s in RefitDataset(tmp_path, where=["layer=1"])] == [1]
    assert (
        lobofit("export", out, tmp_path, "--where", "solver=paper") == 2 and "solver=paper" in capsys.readouterr().err
    )
    with pytest.raises(InputError, match="an export has no solver"):
        RefitDataset(tmp_path, where=["solver=fast"])


def test_an_export_is_whole_or_absent(small, tmp_path, monkeypatch, capsys):
    out, folder = small / "out", tmp_path / "set"
    assert lobofit("export", out, folder, "--splits", 1, 0, 0) == 0
    before, whole = files(folder), (mesh := out / manifest(out).mesh.iloc[-1]).read_bytes()
    mesh.write_bytes(whole[: whole.rindex(b"\nf ")])
    assert lobofit("export", out, folder, "--shard-size", 1) == 2 and mesh.name in capsys.readouterr().err
    assert files(folder) == before
    mesh.write_bytes(whole)

    def move(self, to, move=Place.move):
        if to.name == "README.md":
            raise SystemExit
        move(self, to)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Place, "move", move)
        lobofit("export", out, folder, "--splits", 0, 1, 0)
    assert not (folder / "index.json").exists()
    assert lobofit("export", out, folder, "--splits", 1, 0, 0) == 0 and files(folder) == before


@pytest.mark.parametrize("name", ["README.md", "index.json", "data/mine.csv", "rigs/hero.glb"])
def test_a_folder_with_other_files_is_left_alone(finished, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    assert lobofit("export", finished / "out", tmp_path) == 2 and files(tmp_path) == {name: b"{}"}


def test_an_export_on_s3_replaces_the_one_before(small, s3):
    for shares in [(1, 0, 0), (0, 0, 1)]:
        assert lobofit("export", small / "out", "s3://bucket/set", "--splits", *shares) == 0
    names = [name for name, size in Place("s3://bucket/set").entries(recursive=True) if size is not None]
    assert [name for name in names if name.startswith(("data", "."))] == ["data/test-00000.parquet"]
    assert torch.equal(RefitDataset("s3://bucket/set")[0]["weights"], RefitDataset(small / "out")[0]["weights"])


def test_exporting_again_loses_nothing_of_the_users(small, tmp_path, capsys):
    folder = tmp_path / "set"
    assert lobofit("export", small / "out", folder) == lobofit("export", small / "out", folder) == 0
    assert len([*folder.glob("README*")]) == 1
    (folder / "README.md").write_text("my own card")
    assert lobofit("export", small / "out", folder) == 0 and "is kept as" in capsys.readouterr().err
    assert [path.read_text() for path in folder.glob("README.*.md")] == ["my own card"]
    (folder / "rigs/hero.npz").write_text("mine")
    before = files(folder)
    assert lobofit("export", small / "out", folder) == 2 and "rigs/hero.npz" in capsys.readouterr().err
    assert files(folder) == before


def test_no_window_spans_a_gap_though_every_other_frame_is_missing(finished, tmp_path):
    out, rows = shutil.copytree(finished / "out", tmp_path / "out"), manifest(finished / "out")
    assert lobofit("review", out, *rows.query("frame % 2 == 1").id, "--reject") == 0
    assert lobofit("export", out, tmp_path / "set", "--where", *EVERY_FRAME) == 0
    for path in (out, tmp_path / "set"):
        assert [len(RefitDataset(path, window=window, where=EVERY_FRAME)) for window in (1, 2)] == [4, 0]


def test_the_card_has_the_terms_of_an_override(small, tmp_path):
    overrides = "garments.skirt.overrides.child.licence=MIT", "garments.skirt.overrides.child.source.credit=A studio"
    assert lobofit("run", small / "config.yaml", *overrides) == lobofit("export", small / "out", tmp_path / "set") == 0
    card = (tmp_path / "set/README.md").read_text()
    assert "| garment | skirt on child | MIT |" in card and "| skirt on child | not stated | A studio |" in card
