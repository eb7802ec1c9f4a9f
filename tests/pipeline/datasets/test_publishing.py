"""Splits that leak nothing, the canonical form, and Hugging Face's loader."""

import json
import shutil
from functools import cache

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import torch

from examples.train_pose_to_cloth import skin
from lobofit.errors import InputError
from lobofit.model.roles import ROLES
from manifests.schema import to_table
from manifests.splits import SPLITS
from manifests.storage import Place
from manifests.store import Store
from pipeline.config.load import load_config
from pipeline.datasets import samples
from pipeline.datasets.splitting import Splitter, Splitting
from pipeline.datasets.torch import RefitDataset, collate_fn
from pipeline.execution.record import write_record
from pipeline.planning.plan import Plan
from tests.support import QUICK, command, made_row, manifest, write_config


@pytest.fixture
def library(small, assets, tmp_path, monkeypatch):
    """Nine outfits, and one again from copies of its files, on two bodies in two poses. One solve stands for all."""
    for name in ["low/a", "low/b", "low/c", "top/x", "top/y", "top/z"]:
        (small / name).parent.mkdir(exist_ok=True)
        (small / f"{name}.obj").write_text(f"# {name}\n")
    copies = [shutil.copy(small / name, tmp_path) for name in ("low/a.obj", "top/x.obj")]
    casual = {"layers": ["low/*.obj", "top/*.obj"], "source": assets / "model.glb", "licence": "CC0-1.0"}
    garments = {"casual": casual, "twin": casual | {"layers": copies}}
    poses = {"rest": None, "step": {"motion": assets / "poses.glb", "frames": "0"}}
    monkeypatch.setattr(samples, "stored_mesh", cache(samples.stored_mesh))
    solved = manifest(small / "out").iloc[0]
    made = {name: solved[name] for name in ("mesh", "body", "rig", "source", "status")}
    for name in ("parts", "records"):
        shutil.rmtree(small / "out" / name)
    for name in ("manifest.parquet", "planned.npz"):
        (small / "out" / name).unlink()

    def store(garments=garments):
        plan = Plan(
            load_config(write_config(small, assets, (), ("round", "child"), own_garments=garments, poses=poses))
        )
        rows = Store(Place(plan.job.out))
        rows.add([row | made for triple in plan for row in triple.rows(plan.job)])
        rows.commit()
        rows.publish()
        write_record(plan, 0, {})
        return small / "out"

    return store, casual


def names_by_split(folder, column="garment"):
    shards = {split: [*folder.glob(f"data/{split}-*")] for split in SPLITS}
    return {split: {*pd.concat(map(pd.read_parquet, own))[column]} for split, own in shards.items() if own}


def pieces_in(names):
    return {piece for name in names for piece in name.replace("twin", "a+x").rpartition("/")[2].split("+")}


def ids(dataset):
    return set(dataset._rows.keys(["id"])["id"])


def test_no_piece_is_in_two_splits_and_what_that_costs_is_said(library, tmp_path, capsys):
    out = library[0]()
    assert command("export", out, tmp_path / "set", "--split-by", "garment") == 0
    found = names_by_split(tmp_path / "set")
    assert sorted(piece for names in found.values() for piece in pieces_in(names)) == [*"abcxyz"] and len(found) == 3
    lost = 10 - sum(map(len, found.values()))
    words = f"Left out: {lost} of 10 outfits ({8 * lost} rows)"
    card = (tmp_path / "set/README.md").read_text()
    assert words in capsys.readouterr().out and words in card and "| garment | casual" in card and "CC0-1.0" in card
    assert len(json.loads((tmp_path / "set/index.json").read_text())["left_out"]) == lost
    for split in SPLITS:
        assert ids(RefitDataset(out, split, split_by="garment")) == ids(RefitDataset(tmp_path / "set", split))
        narrowed = RefitDataset(out, split, split_by="garment", where=["garment~casual/a*"])
        assert ids(narrowed) <= ids(RefitDataset(tmp_path / "set", split))


@pytest.mark.parametrize("files_are_gone", [False, True])
def test_an_earlier_releases_pieces_are_found_from_its_records(library, tmp_path, files_are_gone):
    store, casual = library
    out = store({f"{a}+{b}": casual | {"layers": [f"low/{a}.obj", f"top/{b}.obj"]} for a in "abc" for b in "xyz"})
    table = pq.read_table(out / "manifest.parquet")
    pq.write_table(table.drop(["piece_hash", "garment_parameters"]), out / "manifest.parquet")
    if files_are_gone:
        shutil.rmtree(out.with_name("top"))
    assert command("export", out, tmp_path / "set", "--split-by", "garment", "--splits", 1, 0, 1) == 0
    found = names_by_split(tmp_path / "set")
    assert not pieces_in(found["train"]) & pieces_in(found["test"])


def test_what_is_held_out_is_the_test_split(library, tmp_path, capsys):
    out, folder, whole = library[0](), tmp_path / "set", tmp_path / "whole"
    assert command("export", out, whole) == 0
    others = {f"casual/{a}+{b}" for a in "bc" for b in "yz"}
    with_x = {"twin", "casual/a+x", "casual/b+x", "casual/c+x"}
    for names, column, test, train in [
        (["casual/a+x"], "garment", {"casual/a+x"}, others),
        (["child"], "avatar", {"child"}, {"round"}),
        (["step"], "pose", {"step"}, {"rest"}),
        (["twin", "*+x"], "garment", with_x, others),
        (["*+x"], "garment", with_x - {"twin"}, {f"casual/{a}+{b}" for a in "abc" for b in "yz"}),
    ]:
        assert command("export", out, folder, "--splits", 1, 0, 1, "--hold-out", *names) == 0
        assert names_by_split(folder, column) == {"test": test, "train": train}
        for split in ("test", None):
            expected = ids(RefitDataset(folder, split))
            assert all(ids(RefitDataset(path, split, hold_out=names)) == expected for path in (out, whole))
    assert "Left out: 5 of 10 outfits" in capsys.readouterr().out
    assert command("export", out, folder, "--hold-out", "*+x", "--split-by", "garment") == 0
    assert [*names_by_split(folder)] == ["test"] and "train is empty" in capsys.readouterr().err
    assert command("export", out, folder, "--hold-out", "chlid") == 2 and "'chlid'" in capsys.readouterr().err


@pytest.mark.parametrize("name, splits", [("roll", ["test", "train", "train"]), ("hero", ["", "", "test"])])
def test_an_avatar_that_is_named_for_its_clip_holds_out_the_clip_and_not_its_body(name, splits):
    shots = [("roll", "roll"), ("walk", "walk"), ("hero", "jump")]
    table = to_table([made_row(avatar=avatar, pose=clip, avatar_hash="one") for avatar, clip in shots])

    def scan(columns):
        return [table.select(columns)]

    splitter = Splitter(Splitting(shares=(1, 0, 0), hold_out=(name,)), scan, scan, lambda _: {})
    assert splitter.splits(table).tolist() == splits


def test_the_canonical_form_is_the_same_whatever_the_files_units_axes_and_joints(assets, model, tmp_path):
    to_file = 100 * np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])
    rig = model.skeleton
    for name, matrix, order in [("metres", np.eye(3), slice(None)), ("cm", to_file, slice(None, None, -1))]:
        np.savez(tmp_path / f"{name}.npz", vertices=model.vertices @ matrix, faces=model.faces)
        joints = list(zip(rig.names, (rig.joints @ matrix).tolist(), strict=True))[order]
        (tmp_path / f"{name}.json").write_text(json.dumps(dict(joints)))
    avatars = {name: {"mesh": f"{name}.npz", "joints": f"{name}.json"} for name in ("metres", "cm")}
    skirt = {"mesh": assets / "bottoms/short.obj", "source": assets / "model.glb", "material": {"one_of": ["silk"]}}
    poses = {"step": {"motion": assets / "poses.glb", "frames": "0", "drape": False, "clear_limbs": False}}
    config = write_config(tmp_path, assets, own_garments={"skirt": skirt}, own_avatars=avatars, poses=poses, **QUICK)
    assert command("run", config, "limits.stretch=null") == command("export", tmp_path / "out", tmp_path / "own") == 0
    assert command("export", tmp_path / "out", tmp_path / "set", "--canonical") == 0
    cm, metres = RefitDataset(tmp_path / "set")
    assert RefitDataset(tmp_path / "own")[0]["metres_per_unit"] == pytest.approx(0.01)
    assert cm["metres_per_unit"] == 1 and cm["up"].tolist() == [0, 1, 0] and cm["joint_names"] == list(ROLES)
    assert json.loads(cm["garment_parameters"])["material"] == "silk" and cm["material"]["density"] == 0.083
    assert cm["joint_parents"][ROLES.index("LeftShoulder")] == ROLES.index("Spine2")
    assert (cm["role_joints"] >= 0).tolist() == [role in rig.roles for role in ROLES]
    arrays = [name for name, value in cm.items() if torch.is_tensor(value)]
    assert [name for name in arrays if (cm[name].double() - metres[name].double()).abs().mean() > 2e-3] == []
    batch = collate_fn([cm])
    body = skin(batch["body_rest_vertices"], batch | {"weights": batch["body_weights"]})[0]
    assert torch.allclose(body, cm["body_vertices"], atol=1e-4)
    for path in ("out", "own", "set"):
        again = RefitDataset(tmp_path / path, canonical=True)[0]
        assert all(torch.allclose(again[name], cm[name], atol=1e-6) for name in arrays)

    table = pq.read_table(tmp_path / "out/manifest.parquet")
    pq.write_table(table.drop(["rig"]), tmp_path / "out/manifest.parquet")
    with pytest.raises(InputError, match="an earlier release stored it with no roles"):
        RefitDataset(tmp_path / "out", canonical=True)[0]


@pytest.mark.parametrize("kind", ["parquet", "webdataset"])
def test_hugging_face_loads_an_export_whose_first_rows_have_nulls(library, tmp_path, monkeypatch, kind):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HOME", str(tmp_path / "home"))
    datasets = pytest.importorskip("datasets")
    out, folder = library[0](), tmp_path / "set"
    assert (
        command("export", out, folder, "--format", kind, "--hold-out", "twin", "step", "--where", "avatar=child") == 0
    )
    loaded = datasets.load_dataset(str(folder), cache_dir=str(tmp_path / "cache"))
    assert {split: len(rows) for split, rows in loaded.items()} == {"train": 8, "test": 22}
    fields = {split: [row.get("json", row) for row in rows] for split, rows in loaded.items()}
    assert {row["cloth"] for row in fields["train"]} == {None} and fields["test"][0]["cloth"] == "draped"
    assert {row["cloth"] for row in fields["test"]} == {None, "draped"}
    positions = loaded["test"][0]["positions" if kind == "parquet" else "positions.npy"]
    assert np.array_equal(np.float32(positions).reshape(-1, 3), RefitDataset(folder, "test")[0]["positions"])
