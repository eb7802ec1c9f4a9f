"""Which triples a plan has, against the whole product worked out one combination at a time."""

import os
import shutil

import pytest

from lobofit import InputError
from manifests.schema import digest
from manifests.storage import Place
from manifests.store import Store
from pipeline.config.load import load_config
from pipeline.planning.plan import Plan
from pipeline.planning.resume import open_bundles
from tests.support import command, manifest, write_config


@pytest.fixture
def mixed(assets, tmp_path, monkeypatch):
    """Still garments, one for a single avatar, and a cache; at rest, in stills and simulated. Blocks are tiny."""
    monkeypatch.setattr("pipeline.planning.choice._BLOCK", 8)
    skirt = {"mesh": assets / "skirt.obj", "source": assets / "model.glb"}
    garments = dict.fromkeys("abcde", skirt) | {"only": skirt | {"avatars": ["round"]}}
    garments["sway"] = skirt | {"cache": assets / "skirt_walk.pc2", "frames": "0:2"}
    walk = {"motion": assets / "model.glb"}
    poses = {"stills": walk | {"frames": "1:4"}, "sim": walk | {"frames": "2:5", "simulate": True}, "rest": None}
    avatars = {"people": {"population": 7}, "round": assets / "round.glb"}
    return write_config(tmp_path, assets, own_garments=garments, own_avatars=avatars, poses=poses)


def triples(path, *overrides):
    return [(t.garment.name, t.avatar.name, t.pose_name, t.frame) for t in Plan(load_config(path, overrides))]


def key(triple, seed):
    """As every release has it."""
    garment, avatar, pose, frame = triple
    names = [("garment", garment), ("avatar", avatar)]
    if pose != "cache":
        names.append(("pose", pose, 0 if pose == "sim" else frame))
    value = sum(int(digest(seed, *name), 16) for name in names) % 2**64
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        value = (value ^ value >> shift) * factor % 2**64
    return value ^ value >> 31


@pytest.mark.parametrize("size", [1, 17, 10_000])
def test_a_sample_is_the_smallest_keys_and_a_shard_is_a_remainder(mixed, size):
    every = triples(mixed)
    assert len(set(every)) == len(every) == (5 * 8 + 1) * 7 + 8 * 2
    smallest = sorted({key(triple, 3) for triple in every})[:size]
    sampled = {triple for triple in every if key(triple, 3) in smallest}
    assert sorted(triples(mixed, f"sample={size}", "seed=3")) == sorted(sampled)
    shard = {triple for triple in sampled if key(triple, 3) % 3 == 1}
    assert sorted(triples(mixed, f"sample={size}", "seed=3", "shard=1/3")) == sorted(shard)


def test_the_order_does_not_depend_on_the_blocks(mixed, monkeypatch):
    in_blocks = triples(mixed, "shard=0/2")
    monkeypatch.setattr("pipeline.planning.choice._BLOCK", 1 << 20)
    assert triples(mixed, "shard=0/2") == in_blocks


def test_the_rows_are_read_once_for_the_sequences_of_all_garments(mixed, monkeypatch):
    plan = Plan(load_config(mixed))
    store = Store(Place(plan.job.out))
    for triple in [*plan][:-1]:
        store.add([row | {"status": "accepted"} for row in triple.rows(plan.job)])
        if store.pending > 20:
            store.commit()
    store.commit()
    scans = []
    monkeypatch.setattr(store, "newest", lambda columns: scans.append(columns) or Store.newest(store, columns))
    found = [[row["id"] for row in bundle.rows] for bundle in open_bundles(plan, store)]
    sequences = [frames for garment in plan.garments for frames in plan.sequences(garment)]
    assert found == [[triple.ids()[0] for triple in frames] for frames in sequences[:-1]] and len(scans) == 1


def test_only_the_first_shard_of_a_config_plans_the_rows_of_all(small, no_solving, monkeypatch):
    calls = []
    monkeypatch.setattr(Plan, "planned", lambda plan, planned=Plan.planned: calls.append(plan.shard) or planned(plan))
    for shard in ("0/2", "1/2"):
        assert command("run", small / "config.yaml", "garments.skirt.avatars=[round]", f"shard={shard}") == 0
    assert calls == [0] and manifest(small / "out")["in_config"].tolist() == [False, True]


def test_a_name_that_is_not_utf8_is_passed_over_or_named(assets, tmp_path):
    shutil.copy(assets / "skirt.obj", tmp_path)
    (tmp_path / os.fsdecode(b"\xe9t\xe9.txt")).touch()
    path = write_config(tmp_path, assets, own_garments={"g": {"mesh": "*.obj", "source": assets / "model.glb"}})
    assert [name for name, *_ in triples(path)] == ["g/skirt"]
    shutil.copy(assets / "skirt.obj", tmp_path / os.fsdecode(b"\xe9t\xe9.obj"))
    with pytest.raises(InputError, match="not UTF-8"):
        triples(path)
