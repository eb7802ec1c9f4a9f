import shutil
from xml.etree import ElementTree

import numpy as np
import pyarrow.parquet as pq
import pytest

from manifests import compare
from manifests.storage import Place
from manifests.store import Store
from pipeline.rigs import packed, unpacked
from tests.support import command, made_row, manifest


def stored(folder, rows):
    (kept := Store(Place(str(folder)))).add(rows)
    kept.commit()
    kept.publish()
    return folder


@pytest.mark.parametrize(
    ("millimetres", "limit", "code"), [(4.9, [], 0), (5.1, [], 1), (9, ["displacement=0,0.01"], 0)]
)
def test_a_mesh_that_moved_has_regressed_whatever_its_metrics(small, millimetres, limit, code, capsys):
    assert command("baseline", small / "out", small / "kept") == 0
    row = pq.read_table(small / "out/manifest.parquet").to_pylist()[0]
    vertices = unpacked(Place(str(small / "out" / row["solve"])))["vertices"]
    shutil.rmtree(small / "out")
    vertices[::2] += np.array([0, 0.6, 0.8]) * millimetres / 1e3 * len(vertices) / len(vertices[::2])
    rows = pq.read_table(small / "kept/manifest.parquet").to_pylist()
    stored(small / "night", [rows[0] | {"mesh_hash": "other", "solve": "moved.npz"}, rows[1]])
    (small / "night/moved.npz").write_bytes(packed({"vertices": vertices}))
    assert command("compare", small / "kept", small / "night", *(f"--limit={own}" for own in limit)) == code
    assert ("moved by 5.1 mm" in capsys.readouterr().out) == bool(code)


def test_a_baseline_replaces_a_baseline_and_never_a_run(small):
    (small / "bare").mkdir()
    shutil.copy(small / "out/manifest.parquet", small / "bare")
    shutil.rmtree(small / "out/parts")
    assert command("baseline", small / "out", small / "kept") == 0 and any(small.glob("kept/positions/*/*"))
    assert [command("baseline", small / "kept", small / run) for run in ("out", "bare")] == [2, 2]
    assert command("baseline", stored(small / "other", [made_row()]), small / "kept") == 0
    assert len(manifest(small / "kept")) == 1 and not any(small.glob("kept/positions/*/*"))


def test_an_empty_manifest_gives_a_verdict_or_a_plain_error(small):
    empty, out = stored(small / "empty", []), small / "out"
    outputs = "--html", small / "a.html", "--history", small / "nights"
    assert [command("compare", *pair, *outputs) for pair in [(empty, empty), (empty, out), (out, empty)]] == [2, 2, 1]
    assert command("baseline", empty, small / "kept") == 2 and command("report", empty) in (0, 2)


def test_only_the_worst_rows_are_kept_but_all_are_counted_and_any_name_is_valid_xml(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(compare, "MOST_KEPT", 3)
    names = [f"odd\uffff\x01{k}" for k in range(300)]
    before = stored(tmp_path / "before", [made_row(name) for name in names])
    after = stored(tmp_path / "after", [made_row(name, wrinkle_error=k - 198) for k, name in enumerate(names)])
    assert command("compare", before, after, "--junit", tmp_path / "a.xml") == 1
    assert "100 regressed, 200 no worse" in capsys.readouterr().out
    failures = [case.get("name") for case in ElementTree.parse(tmp_path / "a.xml").findall("testcase[failure]")]
    assert failures == [*(f"odd  {k} on a" for k in (299, 298, 297)), "97 more rows: regressed"]


def test_rows_that_left_the_config_are_in_no_baseline_and_pass_no_comparison(small, capsys):
    out, config = small / "out", small / "config.yaml"
    assert command("baseline", out, small / "both") == 0
    assert command("run", config, "garments.skirt.avatars=[round]") == 0
    assert command("baseline", out, small / "one") == 0 and manifest(small / "one").avatar.tolist() == ["round"]
    assert command("compare", out, small / "one") == 0
    assert command("compare", small / "both", out) == 1 and "the row is missing" in capsys.readouterr().out


def test_a_run_never_writes_into_a_baseline(small, capsys):
    assert command("baseline", small / "out", small / "kept") == 0
    before = sorted((small / "kept").rglob("*"))
    assert before
    assert command("run", small / "config.yaml", f"out={small / 'kept'}") == 2
    assert "is a baseline" in capsys.readouterr().err and sorted((small / "kept").rglob("*")) == before


def test_the_headline_says_when_only_the_runtime_regressed(tmp_path, capsys):
    nights = (stored(tmp_path / str(s), [made_row(name, runtime_s=s) for name in "abc"]) for s in (1.0, 3.0))
    assert command("compare", *nights) == 1
    assert capsys.readouterr().out.endswith("Regression: the runtime regressed; 3 no worse\n")
