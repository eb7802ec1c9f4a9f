"""The benchmark and real files, judged by the benchmark's own scorer. Speed is the benchmarks' business."""

import json

import numpy as np
import pytest
from scipy.spatial import cKDTree

from benchmarks.common import scorer
from lobofit import Garment, InputError, load_avatar, load_garment, refit, refit_layers
from lobofit.constants.fit import Coarse
from pipeline.config.load import load_config
from pipeline.planning.reading import read_avatar
from tests.support import mean_distance


@pytest.mark.parametrize("name", ["sweatshirt_zombie", "skirt_bunny", "jumpsuit_goblin", "jacket_trex"])
def test_a_bench_case_is_clean_and_beats_the_authors(shared, name):
    bench = shared / "bench"
    case = json.loads((bench / "cases.json").read_text())[name]
    source, target, authors = load_avatar(bench / case["source"]), load_avatar(bench / case["target"]), case["authors"]
    result = refit(load_garment(bench / case["garment"], source), source, target, fit=bench / case["fit"])
    ours = scorer(bench).score(case, target.placement(result.vertices), bench)
    assert ours["inside_pct"] == ours["crossing_pct"] == ours["self_pct"] == 0
    assert ours["wrinkle_deg"] <= min(2.5, 0.6 * authors["wrinkle_deg"]) and ours["shear_deg"] <= authors["shear_deg"]
    assert ours["fit_mm"] <= max(3, authors["fit_mm"]) and ours["slide_mm"] <= max(10, 1.25 * authors["slide_mm"])
    assert result.metrics.wrinkle_error == pytest.approx(ours["wrinkle_deg"], abs=0.01)


@pytest.mark.parametrize("name", ["jacket_goblin", "pleats_fox"])
def test_the_cycle_error_is_within_a_fifth_of_a_second_refits(shared, name):
    bench = shared / "bench"
    case = json.loads((bench / "cases.json").read_text())[name]
    source, target = load_avatar(bench / case["source"]), load_avatar(bench / case["target"])
    garment = load_garment(bench / case["garment"], source)
    there = refit(garment, source, target, fit=bench / case["fit"], cycle=True)
    back = refit(Garment(there.vertices, garment.faces), target, source, fit="all")
    assert there.metrics.cycle_error == pytest.approx(mean_distance(back.vertices, garment.vertices), rel=0.2)


def test_a_gown_of_four_layers_stays_together(shared, monkeypatch):
    monkeypatch.setattr(Coarse, "COLD_STIFFNESS", Coarse.COLD_STIFFNESS[:2])  # one retry
    bench, score = shared / "bench", scorer(shared / "bench")
    source, target = load_avatar(bench / "dancer.glb"), load_avatar(bench / "mannequin.glb")
    tiers = [load_garment(bench / f"tiers_{k}.obj", source) for k in (1, 2, 3, 4)]
    results = refit_layers(tiers, source, target)
    before, after = (np.vstack([layer.vertices for layer in layers]) for layers in (tiers, results))
    starts = np.cumsum([0, *(len(tier.vertices) for tier in tiers)])
    faces = score.sewn(before, np.vstack([tier.faces + start for tier, start in zip(tiers, starts, strict=False)]))
    figures, pairs = score.contact(after, faces, target), cKDTree(before).query_pairs(0.002, output_type="ndarray")
    assert figures["inside_pct"] == 0 and figures["self_pct"] <= score.contact(before, faces, source)["self_pct"]
    assert score.detail(before, after, faces)["wrinkle_deg"] < 3 and results[0].metrics.fit_error < 0.006
    assert (np.linalg.norm(np.subtract(*after[pairs.T]), axis=1) < 0.005).mean() >= 0.99


def test_every_real_biped_is_recognised_and_the_horse_is_not(shared):
    paths = [*(shared / "data").glob("*/*.gl*"), *(shared / "data").glob("*/*.vrm")]
    assert len(paths) > 1 and any("horse" in path.name for path in paths)
    for path in paths:
        if "horse" in path.name:
            with pytest.raises(InputError, match="four legs"):
                load_avatar(path)
        else:
            at = load_avatar(path).skeleton.at
            assert at("LeftHand")[0] > at("RightHand")[0] and at("Neck")[1] > at("Hips")[1] > at("LeftFoot")[1], path


def test_ifgr_scenes_and_real_garments_sit_on_their_sources(shared):
    scenes = [*(shared / "data/clothfit").glob("*/setup.json")]
    assert scenes
    for path in scenes:
        config = load_config(path)
        (garment,), (avatar,) = config.garments.values(), config.avatars.values()
        assert len(load_garment(garment.mesh, read_avatar(garment.source)).faces) and read_avatar(avatar).skeleton.roles
    woman = load_avatar(shared / "bench/woman.glb")
    clean, usd = (load_garment(shared / name, woman) for name in ("bench/skirt.obj", "data/style3d/Women_Skirt.usd"))
    assert usd.vertices == pytest.approx(clean.vertices, abs=1e-4)
    dress = load_garment(shared / "data/cipc/dress_knife.obj", load_avatar(shared / "bench/dancer.glb"))
    assert len(dress.vertices) == 15656 and "holds the avatar" in dress.notes[0]
