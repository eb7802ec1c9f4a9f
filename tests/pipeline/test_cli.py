import json
import re
import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import lobofit
from lobofit.io.scenes import read_scene
from lobofit.samples.accessories import offset_surface
from lobofit.samples.assets import write_assets
from manifests.schema import SCHEMA
from pipeline.cli import main
from pipeline.config import schema
from tests.support import ROOT, command, write_config


def refit(assets, *arguments):
    return main(
        [
            "refit",
            *map(str, arguments),
            "--source",
            str(assets / "model.glb"),
            "--target",
            str(assets / "round.glb"),
            "--threads",
            "1",
        ]
    )


def test_help_imports_neither_torch_nor_ray():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pipeline", "--help"], capture_output=True, text=True, check=True
    )
    assert "refit" in done.stdout and not re.search(r"\| +(torch|ray|numpy)$", done.stderr, re.MULTILINE)


def test_refit_prints_one_object_and_writes_the_result(assets, fitted_skirt, tmp_path, capsys):
    assert (
        refit(
            assets,
            assets / "skirt.obj",
            "--out",
            tmp_path / "a.obj",
            "--json",
            "--cycle",
            "--preview",
            tmp_path / "a.png",
        )
        == 0
    )
    row = json.loads(capsys.readouterr().out)
    assert row["status"] == "accepted" and row["cycle_error"] > 0 and set(row) <= set(SCHEMA.names)
    assert (
        read_scene(tmp_path / "a.obj").mesh.vertices == pytest.approx(fitted_skirt.vertices)
        and (tmp_path / "a.png").exists()
    )


def test_ease_and_length_are_set_for_one_refit(assets, fitted_skirt, tmp_path):
    controls = "--set", "garment.ease=0.01", "--set", "garment.length=0.7"
    assert refit(assets, assets / "skirt.obj", "--out", tmp_path / "a.obj", *controls) == 0
    altered, plain = read_scene(tmp_path / "a.obj").mesh.vertices, fitted_skirt.vertices
    waist = plain[:, 1] > plain[:, 1].max() - 0.03
    assert altered[:, 1].min() > plain[:, 1].min() + 0.05
    assert np.ptp(altered[waist, 0]) == pytest.approx(np.ptp(plain[waist, 0]) + 0.02, abs=0.008)


def test_layers_keep_their_names(assets, tmp_path, capsys):
    layers = assets / "skirt.obj", assets / "sweater.obj"
    assert refit(assets, *layers, "--out", tmp_path, "--fit", "waist", "--fit", "none", "--match-pose", "--json") == 0
    assert [layer["fit"] for layer in json.loads(capsys.readouterr().out)["layers"]] == ["waist", "none"]
    assert sorted(path.name for path in tmp_path.glob("*.obj")) == ["skirt.obj", "sweater.obj"]


@pytest.mark.parametrize(
    ("garment", "more", "cause"),
    [
        ("gone.obj", [], "gone.obj: no such file"),
        ("skirt.obj", ["--fit", "wiast"], "neither a file nor"),
        ("skirt.obj", ["--device", "cuda:99"], "no such GPU"),
        ("skirt.obj", ["--set", "fast.margn=1"], "Did you mean margin"),
        ("skirt.obj", ["--set", "facing=z"], "Did you mean garment.facing or source.facing or target.facing"),
        ("skirt.obj", ["--set", "garment.units=mm"], "does not sit"),
        ("skirt.obj", ["--set", "garment.units=mm"], "with the `units` given"),
        ("skirt.obj", ["--set", "target.exclude=[*Hat*]"], "Quote a pattern"),
        ("skirt.obj", ["--set", "garment.ease=1"], "garment.ease: 1.0 is not a number between"),
        ("skirt.obj", ["--set", "garment.rigid=belt"], "`rigid` names 'belt', but its parts are"),
        ("model.glb", [], "avatar"),
        ("skirt.obj", ["--set", "spacing=18"], "metres"),
        ("skirt.obj", ["--body", "b.png", "--preview", "b.png"], "same file"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(assets, tmp_path, capsys, garment, more, cause):
    assert refit(assets, assets / garment, "--out", tmp_path / "a.obj", *more) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_an_input_is_never_overwritten(assets, capsys):
    assert (
        refit(assets, assets / "skirt.obj", "--out", assets / "model.glb") == 2
        and "never overwritten" in capsys.readouterr().err
    )


@pytest.mark.parametrize("arguments", ["refit --target {0} --out a.obj --preview", "check --picture"])
def test_no_picture_takes_the_place_of_a_texture(assets, tmp_path, monkeypatch, capsys, arguments):
    monkeypatch.chdir(tmp_path)
    Path("s.obj").write_text((assets / "skirt.obj").read_text() + "mtllib s.mtl\n")
    Path("s.mtl").write_text("newmtl cotton\nmap_Kd s.png\n")
    Image.new("RGB", (2, 2)).save("s.png")
    name, *more = arguments.format(assets / "round.glb").split()
    assert command(name, "s.obj", "--source", assets / "model.glb", *more, "s.png") == 2
    assert "never overwritten" in capsys.readouterr().err and Image.open("s.png").size == (2, 2)


@pytest.fixture
def bare(model, tmp_path):
    """The model as a mesh, with its joints in a file that is not found by itself."""
    lobofit.save_garment(tmp_path / "cage.obj", lobofit.Garment(model.vertices, model.faces), model.vertices, model)
    rig = model.skeleton
    (tmp_path / "rig.json").write_text(json.dumps(dict(zip(rig.names, rig.joints.tolist(), strict=True))))
    return tmp_path / "cage.obj", tmp_path / "rig.json"


def test_what_is_given_goes_over_an_ifgr_scene(assets, bare, tmp_path, capsys):
    files = {"garment_mesh": assets / "skirt.obj", "avatar_mesh": bare[0]}
    files |= dict.fromkeys(["source_skeleton", "target_skeleton"], bare[1])
    (scene := tmp_path / "setup.json").write_text(json.dumps({f"{key}_path": str(file) for key, file in files.items()}))
    for more, cause in [
        (["--source", "gone.glb"], "gone.glb"),
        (["gone.obj"], "gone.obj"),
        (["--set", "source.exclude=[Wig]"], "Wig"),
        (["--set", "target.exclude=[Hat]"], "Hat"),
    ]:
        assert command("refit", scene, *more, "--out", tmp_path / "out.obj") == 2 and cause in capsys.readouterr().err


def test_check_gives_each_avatar_its_own_keys(assets, bare, capsys):
    assert command("check", bare[0], "--set", f"target.joints={bare[1]}") == 0
    assert "an avatar of" in capsys.readouterr().out
    files = assets / "model.glb", assets / "skirt.obj", assets / "round.glb"
    assert command("check", *files, "--set", "target.exclude=[Hair]") == 2
    assert re.findall(r"error: .*?(\w+\.glb)", capsys.readouterr().err) == ["round.glb"]


def test_check_tells_another_avatar_from_a_garment_skinned_to_the_source(assets, model, tmp_path, capsys):
    suit = offset_surface(model, model.vertices[:, 1] < 10, 0.005)
    lobofit.save_garment(tmp_path / "suit.glb", suit, suit.vertices, model)
    assert command("check", assets / "tall.glb", tmp_path / "suit.glb", "--source", assets / "model.glb") == 0
    assert re.findall(r"an? (avatar|garment) of", capsys.readouterr().out) == ["avatar", "garment"]


def test_check_takes_a_source_for_each_garment(assets, tall, tmp_path, capsys):
    suit = offset_surface(tall, tall.vertices[:, 1] < 1, 0.005)
    lobofit.save_garment(tmp_path / "suit.obj", suit, suit.vertices, tall)
    sources = ["--source", assets / "model.glb", "--source", assets / "tall.glb"]
    assert command("check", assets / "skirt.obj", tmp_path / "suit.obj", *sources) == 0
    assert re.findall(r"it sits on .*?(\w+\.glb)", capsys.readouterr().out) == ["model.glb", "tall.glb"]
    assert command("check", assets / "skirt.obj", *sources) == 2
    assert "--source is given 2 times for 1 garment" in capsys.readouterr().err


def test_check_gives_the_size_of_each_collider(assets, tmp_path, capsys):
    avatars = {"a": {"mesh": assets / "round.glb", "colliders": str(assets / "model.glb")}}
    assert command("check", write_config(tmp_path, assets, own_avatars=avatars)) == 0
    assert re.search(r"collider .*model.glb: [\d,]+ triangles, [\d.]+ x 1\.\d\d x [\d.]+ m", capsys.readouterr().out)


def test_check_counts_the_frames_of_a_runs_own_sequences(finished, capsys):
    assert command("check", *(next(finished.glob(f"out/sequences/*/*.{kind}")) for kind in ("npz", "usd"))) == 0
    assert capsys.readouterr().out.count("a point cache of 8 frames") == 2


def test_plan_and_run_tell_of_a_sequence_that_only_needs_writing(finished, tmp_path, capsys):
    out = shutil.copytree(finished / "out", tmp_path / "out")
    for name, words in [("plan", "1 finished sequence to write whole"), ("run", "1 sequence written whole")]:
        command(name, finished / "config.yaml", f"out={out}", "sequence_formats=[glb]", "report=false")
        assert words in capsys.readouterr().out


def test_check_names_each_bad_motion_and_override_once(assets, tmp_path, capsys):
    for name in ("a.bvh", "b.bvh", "c.obj"):
        (tmp_path / name).touch()
    config = write_config(tmp_path, assets, poses={"a": "a.bvh", "b": "b.bvh"})
    assert command("check", config, f"garments.skirt.overrides.round.mesh={tmp_path / 'c.obj'}") == 2
    assert re.findall(r"(\w\.\w+): the file is empty", capsys.readouterr().err) == ["c.obj", "a.bvh", "b.bvh"]


def test_check_explains_files_and_configs_and_goes_on_after_a_fault(assets, tmp_path, capsys):
    (tmp_path / "empty.obj").touch()
    files = [tmp_path / "empty.obj", assets / "model.glb", assets / "skirt.obj", write_config(tmp_path, assets)]
    assert main(["check", *map(str, files), "--picture", str(tmp_path / "a.png")]) == 2
    out, err = capsys.readouterr()
    assert all(
        part in out for part in ("units m, up +y", "LeftForeArm", "fit region: waist", "defects: none", "1 triple\n")
    )
    assert "empty.obj" in err and (tmp_path / "a.png").exists() and not (tmp_path / "out").exists()


def test_check_knows_a_skinned_garment_and_a_cache(assets, model, skirt, tmp_path, capsys):
    lobofit.save_garment(tmp_path / "s.glb", skirt, skirt.vertices, model)
    assert main(["check", *map(str, [tmp_path / "s.glb", assets / "model.glb", assets / "skirt_walk.pc2"])]) == 0
    assert re.search(r"fit region: waist.*an avatar.*cache of 8 frames", capsys.readouterr().out, re.DOTALL)


def test_check_takes_overrides_after_a_config(assets, tmp_path, capsys):
    assert command("check", write_config(tmp_path, assets), "wrokers=2") == 2
    assert "Did you mean workers" in capsys.readouterr().err


def test_check_gives_fabrics_and_draws_as_they_were_typed(assets, tmp_path, capsys):
    keys = "garments.skirt.material={one_of: [silk, denim]}", "garments.skirt.ease={between: [0, 0.01]}"
    assert command("check", write_config(tmp_path, assets), *keys) == 0
    assert dict(re.findall(r"layer 0: (material|ease): (.*)", capsys.readouterr().out)) == {
        "material": '{"one_of": ["silk", "denim"]}',
        "ease": '{"between": [0.0, 0.01]}',
    }


def test_check_makes_one_body_of_a_population(assets, model, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("pipeline.planning.reading.avatar", lambda _: SimpleNamespace(avatar=model))
    assert command("check", write_config(tmp_path, assets, own_avatars={"people": {"population": 50}})) == 0
    assert re.findall(r"people/\d+|\d+ triples", capsys.readouterr().out) == ["people/0000", "50 triples"]


def test_check_says_how_a_folder_is_read_and_when_it_drew_nothing(assets, tmp_path, capsys):
    assert command("check", tmp_path) == 2 and "no numbered OBJ files" in capsys.readouterr().err
    assert command("check", assets / "skirt_walk.pc2", "--picture", tmp_path / "a.png") == 0
    assert "a.png was not written" in capsys.readouterr().err


@pytest.mark.parametrize(
    "arguments", ["refit a.obj --out s3://b/a.obj", "check s3://b/a.obj", "run s3://b/a.obj", "demo s3://b/a.obj"]
)
def test_an_s3_address_is_not_taken_for_a_local_folder(tmp_path, monkeypatch, capsys, arguments):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2 and not list(tmp_path.iterdir())
    assert re.search("s3://b/a.obj: .* a local path", capsys.readouterr().err)


def test_a_key_given_as_a_flag_gets_its_spelling(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "a.yaml", "--workers=2"])
    assert "key=value" in capsys.readouterr().err


def test_plan_counts_skin_weights_and_no_idle_workers(assets, tmp_path, capsys):
    def seconds(*overrides):
        assert command("plan", write_config(tmp_path, assets), *overrides) == 0
        return int(re.search(r"about 0:00:(\d+)", capsys.readouterr().out)[1])

    assert seconds("workers=200") == seconds("workers=1") == seconds("dressed=true") - 30


def test_an_empty_export_names_its_conditions(finished, tmp_path, capsys):
    assert command("export", finished / "out", tmp_path / "data", "--where", "status=failed") == 2
    assert "no rows where status=failed. Lengths are in metres" in capsys.readouterr().err


def test_the_manuals_links_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = {page: re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()) for page in pages}
    assert links[ROOT / "README.md"] and links[ROOT / "docs/config.md"]
    for page in pages:
        for name, anchor in links[page]:
            target = page.parent / name if name else page
            assert target.is_file(), (page, name)
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings], (page, anchor)


def test_the_manuals_examples_run(finished, tmp_path, monkeypatch):
    write_assets(tmp_path / "runs/demo/assets", coarseness=4)
    assert command("export", finished / "out", tmp_path / "datasets/spring", "--splits", 1, 0, 0, "--canonical") == 0
    (tmp_path / "runs/demo/out").symlink_to(finished / "out")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lobofit.constants.cloth.WeightFitting.POSES", 1)
    monkeypatch.setattr("lobofit.constants.cloth.WeightFitting.DRAPED_POSES", 1)
    examples = re.findall(
        r"```python\n(.*?)```", "".join(p.read_text() for p in sorted(ROOT.glob("docs/*.md"))), re.DOTALL
    )
    names = {}
    for example in examples:
        exec(example, names)
    assert len(examples) >= 3 and (tmp_path / "sweater_on_round.glb").exists()


def test_the_reference_names_every_key_column_and_function():
    def missing(page, names):
        return [name for name in names if not re.search(rf"[`.]{name}[`(]", (ROOT / "docs" / page).read_text())]

    classes = [
        schema.Config,
        schema.GarmentConfig,
        schema.AvatarConfig,
        schema.PoseConfig,
        schema.Limits,
        schema.Resources,
    ]
    classes += [schema.Cluster, lobofit.FastSettings, lobofit.PaperSettings]
    assert not missing("config.md", [field.name for kind in classes for field in fields(kind)])
    assert not missing("manifest.md", SCHEMA.names) and not missing("api.md", lobofit.__all__)
