"""A layer's own `source`, in the config and the plan."""

import shutil

import pytest

from lobofit.errors import InputError
from pipeline.config.load import load_config
from pipeline.planning.plan import Plan
from tests.support import write_config


def outfit(folder, assets, sources, **keys):
    meshes = assets / "skirt.obj", assets / "sweater.obj"
    layers = [{"mesh": mesh, "source": source} for mesh, source in zip(meshes, sources, strict=True)]
    return Plan(load_config(write_config(folder, assets, own_garments={"g": {"layers": layers, **keys}}))).garments[0]


def test_a_layer_keeps_its_source_only_where_it_is_not_the_garments(tmp_path, assets):
    model, tall = assets / "model.glb", assets / "tall.glb"
    usual = outfit(tmp_path, assets, [None, None], source=model)
    assert outfit(tmp_path, assets, [model, model]).content == usual.content
    assert outfit(tmp_path, assets, [model, model], source=tall).content == usual.content
    mixed = outfit(tmp_path, assets, [model, tall])
    assert mixed.entry.source.mesh == str(model)
    assert [layer.source and layer.source.mesh for layer in mixed.entry.layers] == [None, str(tall)]
    assert outfit(tmp_path, assets, [None, tall], source=model).content == mixed.content != usual.content


def test_a_layers_source_is_known_by_its_bytes(tmp_path, assets):
    def content(name):
        shutil.copy(assets / name, tmp_path / "own.glb")
        return outfit(tmp_path, assets, [assets / "model.glb", tmp_path / "own.glb"]).content

    assert content("tall.glb") == content("tall.glb") != content("round.glb")


def test_faults_in_layers_sources_are_named(tmp_path, assets):
    with pytest.raises(InputError, match=r"(?s)layers\[1\].source.mesh: no such file.*give each layer its own"):
        outfit(tmp_path, assets, [None, "absent.glb"])
    cached = {"mesh": assets / "skirt.obj", "cache": assets / "skirt_walk.pc2"}
    layers = [cached, cached | {"source": assets / "tall.glb"}]
    with pytest.raises(InputError, match="all layers with a `cache` must have the same source"):
        outfit(tmp_path, assets, [None, None], layers=layers, source=assets / "model.glb")
