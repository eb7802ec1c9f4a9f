import errno

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from manifests import storage, store
from manifests.lock import locked
from manifests.schema import SCHEMA, ManifestError
from manifests.splits import split_of
from manifests.storage import Place
from manifests.store import Store
from tests.support import made_row


def committed(out, rows, shard="all"):
    kept = Store(out, shard)
    list(kept.newest(["id"]))
    kept.add(rows)
    kept.commit()
    kept.publish()


def test_the_snapshot_has_the_newest_row_of_each_id_over_all_shards(tmp_path, monkeypatch):
    out = Place(str(tmp_path / "a b#c"))
    committed(out, [made_row(status="failed"), made_row("h")], "0-of-2")
    monkeypatch.setattr("time.time_ns", lambda: 0)  # a machine whose clock is behind
    committed(out, [made_row(), made_row("0012")], "1-of-2")
    table = pq.read_table(tmp_path / "a b#c" / "manifest.parquet")
    assert sorted(table["garment"].to_pylist()) == ["0012", "g", "h"] and set(table["status"].to_pylist()) == {
        "accepted"
    }
    assert table.schema.equals(SCHEMA, check_metadata=True)


def test_a_manifest_with_fewer_columns_opens_and_a_later_one_says_to_upgrade(tmp_path):
    table = pa.Table.from_pylist([made_row()]).drop(["id", "flicker"])
    pq.write_table(table, tmp_path / "manifest.parquet")
    assert store.read(Place(str(tmp_path)), ["id", "flicker"]).to_pylist() == [
        {"id": made_row()["id"], "flicker": None}
    ]
    pq.write_table(table.replace_schema_metadata({"lobofit.manifest_version": "99"}), tmp_path / "manifest.parquet")
    with pytest.raises(ManifestError, match="Upgrade"):
        store.read(Place(str(tmp_path)))


def test_no_flipped_bit_changes_a_row(tmp_path):
    out, rng = Place(str(tmp_path)), np.random.default_rng(0)
    committed(out, [made_row(), made_row("h", wrinkle_error=2.5)])
    whole = store.read(out)
    for _ in range(20):
        content = bytearray((part := next(tmp_path.glob("parts/**/*.parquet"))).read_bytes())
        content[rng.integers(len(content))] ^= 1 << rng.integers(8)
        part.write_bytes(content)
        with pytest.raises(ManifestError, match=part.name):
            Store(out).publish()
        assert [place.name for place in Store(out).repair()] == [part.name]
        Store(out).publish()
        assert store.read(out).equals(whole)


def test_a_damaged_snapshot_is_named_and_made_again_from_the_parts(tmp_path):
    committed(out := Place(str(tmp_path)), [made_row(wrinkle_error=2.5)])
    whole, content = store.read(out), bytearray((snapshot := tmp_path / "manifest.parquet").read_bytes())
    chunk = pq.read_metadata(snapshot).row_group(0).column(SCHEMA.get_field_index("wrinkle_error"))
    content[chunk.data_page_offset - 2] ^= 4
    snapshot.write_bytes(content)
    with pytest.raises(ManifestError, match=r"manifest\.parquet: it is damaged"):
        store.read(out)
    assert Store(out).repair() == [out / "manifest.parquet"]
    Store(out).publish()
    assert store.read(out).equals(whole)


def test_rows_that_only_the_snapshot_has_are_kept_though_their_recovery_was_cut_short(tmp_path):
    out = Place(str(tmp_path))
    for name in "abc":
        committed(out, [made_row(name)])
    _, second, third = sorted(tmp_path.glob("parts/**/*.parquet"))
    second.unlink()
    third.unlink()
    assert not Store(out).repair()
    Store(out).publish()
    assert sorted(store.read(out)["garment"].to_pylist()) == [*"abc"]


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    (place := Place(str(tmp_path / "file"))).write(b"old")
    with pytest.raises(OSError, match=f"full.*{place}"), place.writing() as file:
        file.write(b"half")
        raise OSError(errno.ENOSPC, "full")
    assert place.read() == b"old" and len(list(tmp_path.iterdir())) == 1


def test_errors_that_pass_are_tried_again_and_a_full_disk_is_not(monkeypatch):
    monkeypatch.setattr(storage, "PAUSES", (0, 0))
    faults = [OSError("503"), OSError("reset")]

    def action():
        if faults:
            raise faults.pop()
        return "done"

    assert storage.patiently(action) == "done"
    faults.append(OSError(errno.ENOSPC, "full"))
    with pytest.raises(OSError, match="full"):
        storage.patiently(action)


def test_a_second_run_on_a_shard_is_refused(tmp_path):
    out = Place(str(tmp_path))
    with (
        locked(out, "0-of-2"),
        locked(out, "1-of-2"),
        pytest.raises(ManifestError, match="another run"),
        locked(out, "0-of-2"),
    ):
        pass


def test_splits_follow_content_and_their_shares():
    rows = [made_row(avatar=f"a{k}", avatar_hash=f"{k:016x}") for k in range(2000)]
    splits = [split_of(row, "avatar") for row in rows]
    assert [splits.count(name) / 2000 for name in ("train", "validation", "test")] == pytest.approx(
        [0.8, 0.1, 0.1], abs=0.03
    )
    assert [split_of(row | {"avatar": "renamed", "garment": "other"}, "avatar") for row in rows] == splits
