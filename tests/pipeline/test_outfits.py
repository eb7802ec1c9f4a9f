"""Outfits whose pieces come from several sources, and are shared with other outfits."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from lobofit import Settings, load_garment, method, refit, refit_layers, save_garment, subdivide_layers
from lobofit.collision.exact import crossings
from lobofit.collision.surface import Surface
from lobofit.samples.accessories import top_hat
from pipeline.config.load import load_config
from pipeline.planning.plan import Plan
from pipeline.worker import preparing, solving
from pipeline.worker.entry import work
from pipeline.worker.targets import stage
from tests.support import QUICK, command, manifest, mean_distance, vertices_of, write_config

ROUGH = Settings(device="cpu", spacing=QUICK["spacing"])


@pytest.fixture(scope="module")
def pieces(assets, tmp_path_factory, skirt, model, tall):
    """Layers' entries. The skirt was made for the tall body, and the others for the model."""
    folder = tmp_path_factory.mktemp("pieces")
    save_garment(folder / "skirt.obj", skirt, refit(skirt, model, tall, settings=ROUGH).vertices, tall)
    save_garment(folder / "hat.obj", hat := top_hat(model), hat.vertices, model)
    return {
        "skirt": {"mesh": folder / "skirt.obj", "source": assets / "tall.glb"},
        "sweater": {"mesh": assets / "sweater.obj", "source": assets / "model.glb"},
        "hat": {"mesh": folder / "hat.obj", "source": assets / "model.glb"},
    }


@pytest.fixture(scope="module")
def tall_skirt(pieces, tall):
    return load_garment(pieces["skirt"]["mesh"], tall)


def config_of(folder, assets, pieces, *names, **more):
    outfits = {name: {"layers": [pieces[piece] for piece in name.split("+")]} for name in names}
    return write_config(folder, assets, own_garments=outfits, **QUICK | more)


@pytest.mark.parametrize("order", [1, -1])
def test_layers_from_two_sources_are_clean_and_in_order(tall_skirt, sweater, tall, model, stout, order):
    layers = [tall_skirt, sweater][::order]
    inner, outer = refit_layers(layers, [tall, model][::order], stout, settings=ROUGH)
    assert inner.metrics.clean and outer.metrics.clean
    assert not len(crossings(outer.vertices, layers[1].faces, inner.vertices, layers[0].faces))
    points = inner.vertices[np.abs(inner.vertices[:, 0]) < 0.1]
    outward = points * [1, 0, 1] / np.hypot(points[:, :1], points[:, 2:])
    cloth = Surface(outer.vertices, layers[1].faces)
    over, under = (cloth.cast(points, sign * outward, 0.08).faces >= 0 for sign in (1, -1))
    assert over.any() and not under.any()


def test_a_tight_sweater_goes_over_a_loose_one_without_ballooning(sweater, model, stout):
    inner, outer = refit_layers(
        [replace(sweater, ease=0.015), replace(sweater, sewn=False)], model, stout, settings=ROUGH
    )
    assert inner.metrics.clean and outer.metrics.clean and outer.metrics.standoff < 0.04


def test_layers_are_subdivided_each_against_its_own_source(tall_skirt, sweater):
    _, together = subdivide_layers([sweater, tall_skirt], [None, 0.015])
    assert np.array_equal(together.vertices, subdivide_layers([tall_skirt], 0.015)[0].vertices)


def test_a_piece_is_prepared_once_and_fitted_once_to_the_same_bytes(assets, pieces, tmp_path, monkeypatch):
    prepared, fitted = Counter(), Counter()
    prepare, fit = preparing.prepare_garment, method.fit

    def counted_prepare(given, *more, **keys):
        prepared[given.layers[0].garment.name] += 1
        return prepare(given, *more, **keys)

    def counted_fit(source, targets, *more):
        fitted[source.garment.names] += len(targets)
        return fit(source, targets, *more)

    monkeypatch.setattr(preparing, "prepare_garment", counted_prepare)
    monkeypatch.setattr(method, "fit", counted_fit)
    preparing._alone.clear()

    def hashes(folder, *names):
        solving.on_cpu.cache_clear()
        assert command("run", config_of(tmp_path / folder, assets, pieces, *names)) == 0
        return manifest(tmp_path / folder / "out").set_index(["garment", "layer"]).mesh_hash.to_dict()

    at_once = hashes("at once", "skirt+sweater", "skirt+hat", "sweater+hat")
    assert [*prepared.values()] == [*fitted.values()] == [1, 1, 1]
    hashes("resumed", "sweater+hat")
    assert hashes("resumed", "sweater+hat", "skirt+hat", "skirt+sweater") == at_once
    assert [*fitted.values()] == [2, 2, 2]


def test_an_outfit_does_not_depend_on_its_batch(assets, pieces, tmp_path):
    plan = Plan(load_config(config_of(tmp_path, assets, pieces, "sweater+skirt", avatars=["round", "child"])))
    triples = list(plan)
    staged = [stage(triple, plan.job) for triple in triples]

    def solved(batch):
        rows = solving.Solver("cpu").solve(replace(plan.job, batch=batch), triples, staged, preparing.prepared)
        return [layer.vertices.tobytes() for row in rows for layer in row.layers]

    assert solved(1) == solved(2)


def test_every_kind_of_pose_takes_layers_from_two_sources(assets, pieces, tmp_path):
    walk = {"motion": assets / "model.glb", "frames": "2:3"}
    poses = {"rest": None, "posed": walk | {"drape": False}, "draped": walk, "simulated": walk | {"simulate": True}}
    config = config_of(tmp_path, assets, pieces, "skirt+hat", poses=poses, cycle=True, previews=True, wrinkles=False)
    plan = Plan(load_config(config))
    rows = [row for triple in plan for row in work(triple, plan.job)]
    assert [(row["status"], row["cycle_error"] < 0.02) for row in rows] == [("accepted", True)] * 8
    assert Image.open(tmp_path / "out" / rows[0]["source_preview"]).width > 400  # both sources


@pytest.mark.parametrize("order", [1, -1])
def test_a_cache_takes_a_layer_from_another_source(assets, pieces, tmp_path, model, tall, order):
    hat = top_hat(model)
    save_garment(tmp_path / "hat.obj", hat, refit(hat, model, tall, settings=ROUGH).vertices, tall)
    cached = {"mesh": assets / "skirt.obj", "cache": assets / "skirt_walk.pc2", "source": assets / "model.glb"}
    other = {"mesh": tmp_path / "hat.obj", "source": assets / "tall.glb"}
    garments = {
        name: {"layers": [cached, top][::order], "clip": "walk", "frames": "2:5"}
        for name, top in {"one source": pieces["hat"], "two sources": other}.items()
    }
    more = {"previews": order == 1, "cycle": order == -1}
    assert command("run", write_config(tmp_path, assets, own_garments=garments, **QUICK | more)) == 0
    assert manifest(tmp_path / "out").status.tolist() == ["accepted"] * 12
    vertices = vertices_of(tmp_path / "out")
    assert max(map(mean_distance, vertices[:6], vertices[6:])) < 0.015


def test_refit_and_check_take_each_layers_source(assets, pieces, tmp_path, capsys):
    skirt, hat = pieces["skirt"], pieces["hat"]
    sources = "--source", skirt["source"], "--source", hat["source"]
    more = "--target", assets / "round.glb", "--out", tmp_path / "out", "--threads", 1, "--set", "spacing=0.03"
    assert command("refit", skirt["mesh"], hat["mesh"], *sources, *more, "--json") == 0
    assert json.loads(capsys.readouterr().out)["status"] == "accepted"
    assert command("refit", skirt["mesh"], *sources, *more) == 2
    assert "--source is given 2 times for 1" in capsys.readouterr().err

    assert command("check", config_of(tmp_path, assets, pieces, "skirt+hat"), "--picture", tmp_path / "a.png") == 0
    on_skirt, on_hat = capsys.readouterr().out.split("layer 1:")
    assert f"it sits on {skirt['source']}" in on_skirt and f"it sits on {hat['source']}" in on_hat
