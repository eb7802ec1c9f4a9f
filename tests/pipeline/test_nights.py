"""A comparison names what differs from its baseline, and a history keeps what each night found."""

import json
import shutil
from dataclasses import asdict

import pytest

from manifests.history import nights
from manifests.snapshot import Snapshot
from manifests.storage import Place
from pipeline.config.load import load_config
from pipeline.execution.record import write_record
from pipeline.planning.plan import Plan
from pipeline.report.differences import differences
from tests.pipeline.test_baselines import stored
from tests.support import command, made_row, write_config


def recorded(folder, config, files=None, rows=None, **versions):
    record = {"config": config, "files": files or {}, "versions": {"torch": "2"} | versions}
    (stored(folder, rows or [made_row()]) / "records").mkdir()
    (folder / "records/20260101T000000.000000-all.json").write_text(json.dumps(record))
    return folder


def between(before, after):
    with Snapshot(Place(str(before))) as baseline, Snapshot(Place(str(after))) as run:
        found = differences(baseline, run)
    return [*map(str, found.found)], " ".join(found.notes)


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("fast.shear=7", ["fast.shear: 100.0 -> 7.0"]),
        ("limits.stretch=null", ["limits.stretch: 1.4 -> unset"]),
        ("garments.skirt.ease=0.01", ["garments.skirt.ease: unset -> 0.01"]),
        ("garments.skirt.settings.fast.shear=7", ["garments.skirt.settings.fast.shear: 100.0 -> 7.0"]),
        ("garments.skirt.material=silk", ["garments.skirt.material: unset -> silk"]),
        ("garments.skirt.ease={one_of: [0.01]}", ['garments.skirt.ease: unset -> {"one_of": [0.01]}']),
        ("out=elsewhere", []),
    ],
)
def test_a_changed_key_is_named_once(tmp_path, assets, override, named):
    path = write_config(tmp_path, assets)
    before = recorded(tmp_path / "a", asdict(load_config(path)))
    found, notes = between(before, recorded(tmp_path / "b", asdict(load_config(path, [override]))))
    assert found == named and ("are the same" in notes) == (not named)


def test_versions_files_and_entries_are_named_and_a_moved_project_is_no_change(tmp_path):
    def config(root, ease, *more):
        garments = {f"tops/{k}": {"mesh": f"{root}/top.obj", "ease": ease} for k in range(9)}
        return {"garments": garments, "avatars": {name: {"mesh": "x"} for name in more}}

    files = {"/a/top.obj": "1", "/a/top.mtl": "2", "/body.glb": "3"}
    before = recorded(tmp_path / "a", config("/a", None, "old"), files)
    files = {"/b/top.obj": "1", "/b/top.mtl": "4", "/body.glb": "5"}
    after = recorded(tmp_path / "b", config("/b", 0.0, "new") | {"later_key": []}, files, torch="3")
    assert between(before, after) == (
        [
            "versions.torch: 2 -> 3",
            "garments.*.ease (tops/0, tops/1, tops/2, tops/3, tops/4 and 4 more): unset -> 0.0",
            "avatars.old: present -> removed",
            "avatars.new: absent -> added",
            "the bytes of /b/top.mtl: 2 -> 4",
            "the bytes of /body.glb: 3 -> 5",
        ],
        "1 input moved, with the same bytes.",
    )


def test_any_piece_of_a_library_is_named_and_a_moved_library_is_no_change(tmp_path, assets):
    def night(name, tee):
        tops = shutil.copytree(assets / "tops", tmp_path / name / "tops")
        (tops / "tee.obj").write_text(tee)
        garment = {"layers": ["tops/*.obj"], "source": assets / "model.glb", "material": "silk"}
        write_record(Plan(load_config(write_config(tmp_path / name, assets, own_garments={"g": garment}))), 0, {})
        return stored(tmp_path / name / "out", [made_row()])

    first = night("first", "# a")
    assert between(first, night("moved", "# a"))[0] == []
    assert between(first, night("new", "# b"))[0][-1].startswith(f"the bytes of {tmp_path}/new/tops/tee.obj: ")


def test_a_fabric_is_no_change_from_a_release_that_recorded_only_its_values(tmp_path, assets):
    config = asdict(load_config(write_config(tmp_path, assets), ["garments.skirt.material=silk"]))
    earlier = json.loads(json.dumps(config), object_hook=lambda tree: {k: v for k, v in tree.items() if k != "typed"})
    assert between(recorded(tmp_path / "a", earlier), recorded(tmp_path / "b", config))[0] == []


def test_a_baseline_keeps_its_config_and_every_output_names_the_change(small, no_solving, capsys):
    assert command("baseline", small / "out", small / "first") == 0
    assert command("baseline", small / "first", small / "kept") == 0
    kept = json.loads((small / "kept/provenance.json").read_text())
    assert kept["run"] == str(small / "out") and any(path.endswith("skirt.obj") for path in kept["files"])
    shutil.rmtree(small / "out/records")
    assert command("run", small / "config.yaml", "limits.wrinkle_error=0") == 0
    outputs = [part for kind in ("junit", "markdown", "html") for part in (f"--{kind}", small / kind)]
    assert command("compare", small / "kept", small / "out", *outputs, "--history", small / "nights") == 1
    assert "changed: limits.wrinkle_error: unset -> 0.0\n" in capsys.readouterr().out
    for path in (*outputs[1::2], *small.glob("nights/*")):
        assert "limits.wrinkle_error" in path.read_text().replace("\\", "")


@pytest.mark.parametrize("fault", ["earlier release", "damaged", "of other rows"])
def test_without_a_config_it_says_so_and_names_what_the_rows_show(tmp_path, fault):
    first = recorded(tmp_path / "a", {"seed": 0}, rows=[made_row(solver_version=3, garment_hash="1")])
    after = recorded(tmp_path / "b", {"seed": 1}, rows=[made_row(solver_version=4, garment_hash="2")])
    assert command("baseline", first, tmp_path / "kept") == command("baseline", after, tmp_path / "other") == 0
    (kept := tmp_path / "kept/provenance.json").unlink()
    if fault != "earlier release":
        kept.write_text("{" if fault == "damaged" else (tmp_path / "other/provenance.json").read_text())
    found, notes = between(tmp_path / "kept", after)
    assert found == ["versions.solver: 3 -> 4", "garments.g.mesh: as it was -> changed"]
    assert notes.startswith("The baseline has no config to compare") and (str(kept) in notes) == (fault == "damaged")


def test_the_history_names_its_runs_and_keeps_each_night_s_first_verdict(tmp_path, capsys):
    good, bad = (stored(tmp_path / name, [made_row(wrinkle_error=error)]) for name, error in [("mon", 1), ("tue", 9)])
    history = tmp_path / "history"
    assert command("compare", good, good, "--history", history) == 0
    (night,) = nights(Place(str(history)))
    next(history.iterdir()).unlink()
    old = {key: value for key, value in night.items() if key not in ("run", "baseline", "compared", "changes")}
    (history / f"night-{''.join(filter(str.isdigit, old['time']))}.json").write_text(json.dumps(old))

    assert command("compare", good, bad, "--history", history) == 1
    before = {path: path.read_bytes() for path in history.iterdir()}
    assert [command("compare", bad, run, "--history", history) for run in (bad, good)] == [0, 0]
    assert "first verdict, regression" in capsys.readouterr().out
    assert {path: path.read_bytes() for path in history.iterdir()} == before
    assert command("history", history) == 0
    _, monday, tuesday = (" ".join(line.split()) for line in capsys.readouterr().out.splitlines())
    assert "(not recorded) no regression" in monday and f"{bad} regression" in tuesday

    (history / "night-1.json").write_text("[]")
    assert command("history", history) == 2 and "night-1.json: it is damaged" in capsys.readouterr().err
