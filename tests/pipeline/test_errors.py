"""A damaged file is reported as one, and a bug as a bug, from Python and from the command line."""

import errno
import json
import pickle

import numpy as np
import pytest

import lobofit
from lobofit import InputError
from lobofit.errors import parsing, reading
from lobofit.io.gltf import split, write_glb
from lobofit.io.scenes import read_scene
from lobofit.model.scene import Mesh
from tests.lobofit.io import making
from tests.support import command

BUG_SITES = [
    "lobofit.prepare.on_source.working_copy",
    "lobofit.io.seating.score_shift",
    "lobofit.io.garments.find_placement",
    "lobofit.io.avatars.recognise",
]


def plant(monkeypatch, site, kind=IndexError):
    def bug(*_, **__):
        raise kind("a planted bug")

    monkeypatch.setattr(site, bug)


def refit_command(assets, garment, out):
    return command("refit", garment, "--source", assets / "model.glb", "--target", assets / "round.glb", "--out", out)


@pytest.mark.parametrize("kind", [IndexError, ValueError])
@pytest.mark.parametrize("site", BUG_SITES)
def test_a_bug_reaches_python_as_it_is(assets, stout, monkeypatch, site, kind):
    plant(monkeypatch, site, kind)
    with pytest.raises(kind, match=r"^a planted bug$") as raised:
        source = lobofit.load_avatar(assets / "model.glb")
        lobofit.refit(lobofit.load_garment(assets / "skirt.obj", source), source, stout)
    assert raised.type is kind


@pytest.mark.parametrize("site", BUG_SITES)
def test_a_bug_reaches_the_refit_command_as_it_is(assets, tmp_path, monkeypatch, capsys, site):
    plant(monkeypatch, site)
    with pytest.raises(IndexError, match=r"^a planted bug$"):
        refit_command(assets, assets / "skirt.obj", tmp_path / "out.obj")
    assert "damaged" not in capsys.readouterr().err


def test_a_bug_after_parsing_joints_or_motion_is_not_damage(assets, tmp_path, monkeypatch):
    plant(monkeypatch, "lobofit.io.joints.by_name")
    plant(monkeypatch, "lobofit.io.avatars.standing_rest")
    with pytest.raises(IndexError, match="planted"):
        lobofit.load_avatar(assets / "skirt.obj", joints=making.save(tmp_path / "a.json", '{"Hips": [0, 1, 0]}'))
    with pytest.raises(IndexError, match="planted"):
        lobofit.load_motion(making.save(tmp_path / "a.bvh", making.bvh()))


def test_a_damaged_garment_is_named_in_python_and_by_the_command(assets, model, tmp_path, capsys):
    path = making.save(tmp_path / "skirt.gltf", '{"nodes": [{"mesh": 0}], "meshes": [{}]}')
    with pytest.raises(InputError, match=r"skirt\.gltf: the file is damaged"):
        lobofit.load_garment(path, model)
    assert refit_command(assets, path, tmp_path / "out.obj") == 2
    assert f"error: {path}: the file is damaged" in capsys.readouterr().err


def test_a_clip_that_is_damaged_is_named_when_it_is_evaluated(tmp_path):
    clips = {"still": (30, np.array([making.STICK.transforms] * 3))}
    document, data = split(write_glb(Mesh.of(making.POINTS, making.FACES), making.STICK, np.eye(9, 15), "a", clips))
    for channel in document["animations"][0]["channels"]:
        channel["target"]["node"] = 99
    path = making.save(tmp_path / "a.gltf", json.dumps(document | {"buffers": [{"uri": making.embedded(data)}]}))
    clip = read_scene(path).clips["still"]()
    with pytest.raises(InputError, match=r"a\.gltf: the file is damaged"):
        clip.at(0)


@pytest.mark.parametrize(
    "change",
    [{"vertices": [[0, 0, 0], [1, 0]]}, {"parents": [-1, 0]}, {"parents": [99] * 15}, {"joints": np.zeros((15, 2))}],
)
def test_arrays_that_make_no_avatar_are_an_input_error(change):
    rig = {"names": making.STICK.names, "parents": making.STICK.parents, "joints": making.STICK.joints}
    with pytest.raises(InputError, match=r"^avatar: .*(shape|parent)"):
        lobofit.make_avatar(**{"vertices": making.POINTS, "faces": making.FACES} | rig | change)


@pytest.mark.parametrize("context", [reading, parsing])
def test_a_failed_read_keeps_its_cause_through_nesting_and_between_processes(context):
    with pytest.raises(InputError, match=r"^inner: busy$") as raised, reading("outer"), context("inner"):
        raise OSError(errno.EBUSY, "busy")
    assert pickle.loads(pickle.dumps(raised.value)).os_error.errno == errno.EBUSY
