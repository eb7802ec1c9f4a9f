"""A row stands for the bytes that were read, and a fault is put down to its true cause."""

import errno
import re
import shutil
from dataclasses import replace

import pytest
from PIL import Image

from lobofit import InputError
from pipeline.config.load import load_config
from pipeline.execution.run import run
from pipeline.planning import outfit_loading
from pipeline.planning.files import unchanged
from pipeline.planning.plan import Plan
from pipeline.worker.entry import REFIT, work
from tests.support import QUICK, manifest, write_config


@pytest.fixture
def own(assets, tmp_path):
    return shutil.copytree(assets, tmp_path / "assets")


def config_of(own, **more):
    return load_config(write_config(own.parent, own, **QUICK | more))


def test_an_input_that_changes_during_a_run_fails_its_rows_until_it_is_run_again(own, small, tmp_path):
    def change(job):
        shutil.copy(own / "tall.glb", own / "round.glb")

    whole, config = (own / "round.glb").read_bytes(), config_of(own)
    (reason,) = run(config, replace(REFIT, prepare=change)).reasons
    assert reason == f"{own}/round.glb: it changed after the run began. Run again."
    (own / "round.glb").write_bytes(whole)
    assert run(config).made == {"accepted": 1}
    assert manifest(tmp_path / "out")["mesh_hash"][0] == manifest(small / "out")["mesh_hash"][1]


@pytest.mark.parametrize("pattern", ["skirt_walk.pc2", "materials*.mtl"])
def test_files_that_are_read_late_are_watched_too(own, pattern):
    sway = {"mesh": own / "skirt.obj", "source": own / "model.glb", "cache": own / "skirt_walk.pc2"}
    plan = Plan(config_of(own, own_garments={"sway": sway}))
    outfit_loading.loaded_outfit(plan.garments[0])
    paths = list(own.glob(pattern))
    assert paths
    for path in paths:
        path.write_bytes(path.read_bytes()[:-1] + b" ")
    assert "changed after the run began" in work(next(iter(plan)), plan.job)[0]["reason"]


def test_a_file_that_is_put_back_while_it_is_read_is_read_again(own):
    files, whole = Plan(config_of(own)).avatars[0].files, (own / "round.glb").read_bytes()
    with pytest.raises(OSError, match="while it was being read"), unchanged(files):
        (own / "copy").write_bytes(whole)
        (own / "copy").replace(own / "round.glb")
    with unchanged(files):
        pass


@pytest.mark.parametrize("number", [errno.EIO, errno.ESTALE, errno.EACCES])
def test_a_read_that_failed_is_not_remembered(own, monkeypatch, number):
    from lobofit.io import avatars

    read_scene, faults = avatars.read_scene, [OSError(number, "a passing fault")]

    def flaky(path, *more):
        if faults and path.name == "model.glb":
            raise faults.pop()
        return read_scene(path, *more)

    monkeypatch.setattr(avatars, "read_scene", flaky)
    made = run(config_of(own, avatars=("round", "child"))).made
    assert not faults and made == ({"accepted": 1, "failed": 1} if number == errno.EACCES else {"accepted": 2})


@pytest.mark.parametrize(
    ("library", "spelled", "texture"),
    [("skirt.mtl", "Cloth.PNG", "cloth.png"), ("m/skirt.mtl", "../Textures/cloth.png", "textures/cloth.png")],
)
def test_a_texture_is_an_input_however_it_is_spelled(own, library, spelled, texture):
    (own / "skirt.obj").write_text(re.sub("mtllib .*", f"mtllib {library}", (own / "skirt.obj").read_text()))
    for name in (library, texture):
        (own / name).parent.mkdir(exist_ok=True)
    (own / library).write_text(f"newmtl cloth\nmap_Kd {spelled}\n")
    contents = set()
    for colour in ("red", "blue"):
        Image.new("RGB", (1, 1), colour).save(own / texture)
        contents.add(Plan(config_of(own)).garments[0].content)
    assert len(contents) == 2


@pytest.mark.parametrize(
    "broken",
    ["lobofit.prepare.on_source.working_copy", "lobofit.io.garments.find_placement", "pipeline.worker.writing.encode"],
)
def test_our_own_fault_is_not_blamed_on_a_file(own, monkeypatch, broken, tmp_path):
    monkeypatch.setattr(broken, lambda *_, **__: [][0])
    (reason,) = run(config_of(own)).reasons
    assert reason.startswith("internal error in LoBoFit: IndexError") and str(own) not in reason
    assert "[][0]" in (tmp_path / "out" / re.search(r"records/\S+txt", reason)[0]).read_text()


def test_a_damaged_file_is_not_called_our_fault(own):
    (own / "round.glb").write_bytes((own / "round.glb").read_bytes().replace(b'"accessors"', b'"xxxxxxxxx"'))
    (reason,) = run(config_of(own)).reasons
    assert reason.startswith(f"{own}/round.glb: ") and "internal" not in reason


def test_a_file_past_the_size_limit_is_not_hashed(own):
    with (own / "skirt.obj").open("ab") as file:
        file.truncate(1 << 36)
    plan = Plan(config_of(own))
    with pytest.raises(InputError, match=r"skirt\.obj.*bytes"):
        outfit_loading.loaded_outfit(plan.garments[0])
