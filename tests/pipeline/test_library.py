"""Patterns in layers, and drawn values. These plans read no mesh, so the pieces are a line of text each."""

import json
import tracemalloc
from collections import Counter
from itertools import chain, product

import numpy as np
import pytest

from lobofit.errors import InputError
from lobofit.model.fabric import PRESETS
from manifests.schema import FINGERPRINTS
from pipeline.config.load import load_config, load_options
from pipeline.planning import files
from pipeline.planning.plan import Plan
from tests.support import command, write_config


def pieces(folder, **names):
    for kind, stems in names.items():
        (folder / kind).mkdir(exist_ok=True)
        for stem in stems:
            (folder / kind / f"{stem}.obj").write_text(f"# {kind} {stem}\n")
    return [f"{kind}/*.obj" for kind in names]


@pytest.fixture
def plan_of(assets, tmp_path):
    def make(garments, *overrides, people=2, **more):
        garments = {name: {"source": assets / "model.glb"} | entry for name, entry in garments.items()}
        more.setdefault("own_avatars", {"p": {"population": people}})
        return Plan(load_config(write_config(tmp_path, assets, own_garments=garments, **more), overrides))

    return make


def rows_of(plan):
    return [row for triple in plan for row in triple.rows(plan.job)]


def pairs_of(plan):
    return [(triple.garment.name, triple.avatar.name) for triple in plan]


def parameters(plan):
    return {(r["garment"], r["avatar"], r["layer"]): json.loads(r["garment_parameters"]) for r in rows_of(plan)}


def test_patterns_give_the_rows_of_outfits_that_are_written_out(plan_of, tmp_path, assets):
    low, top = pieces(tmp_path, low="ab", top=["x", "y+z", "w"])
    belt = assets / "skirt.obj"
    keys = {"material": "silk", "overrides": {"p/0001": {"layers": {"2": {"ease": 0.01}}}}}
    poses = {"rest": None, "walk": {"motion": assets / "model.glb", "frames": "0:2", "simulate": True}}
    written = {
        f"g/{a}+{b}": keys | {"layers": [f"low/{a}.obj", str(belt), f"top/{b}.obj"]}
        for a, b in product("ab", ["x", "y+z", "w"])
    }
    plans = plan_of({"g": keys | {"layers": [low, str(belt), top]}}, poses=poses), plan_of(written, poses=poses)
    found, expected = (sorted(rows_of(plan), key=lambda row: row["id"]) for plan in plans)
    assert found == expected and len(found) == 6 * 2 * 3 * 3 == 3 * plans[0].product_size()
    assert len({row["piece_hash"] for row in found}) == 6
    assert sorted(plans[0].names_with_sequences()) == sorted(written)


def test_a_sample_of_a_million_outfits_hashes_each_piece_once_and_holds_little(plan_of, tmp_path, monkeypatch):
    garments = {"g": {"layers": pieces(tmp_path, **dict.fromkeys("abc", range(100)))}}
    hashed = Counter()
    monkeypatch.setattr(files, "_local_sha", lambda path, real=files._local_sha: hashed.update([path]) or real(path))
    tracemalloc.start()
    plan = plan_of(garments, sample=40)
    chosen = pairs_of(plan)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.garment_count == 10**6 and len(set(chosen)) == 40 and peak < 30e6
    assert len(hashed) == 301 and set(hashed.values()) == {1}
    assert len({name.split("+")[1] for name, _ in chosen}) > 25
    pieces(tmp_path, a=["new"])
    assert len(set(pairs_of(plan_of(garments, sample=40))) & set(chosen)) >= 38


def test_shards_samples_and_lists_choose_among_outfits(plan_of, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.planning.choice._BLOCK", 4)
    garments = {"g": {"layers": pieces(tmp_path, low="abc", top=["x", "y+z"])}}
    for more in [{"people": 1}, {"people": 5}, {"people": 5, "sample": 9}]:
        shards = [pairs_of(plan_of(garments, f"shard={k}/3", **more)) for k in range(3)]
        whole = pairs_of(plan_of(garments, **more))
        assert sorted(chain(*shards)) == sorted(set(whole)) and len(whole) == more.get("sample", 6 * more["people"])
    (tmp_path / "t.csv").write_text("garment,avatar\ng/c+y+z,p/0001\ng/a+x,p/0000\n")
    assert pairs_of(plan_of(garments, triples="t.csv")) == [("g/a+x", "p/0000"), ("g/c+y+z", "p/0001")]
    (tmp_path / "t.csv").write_text("garment,avatar\ng/c+y,p/0001\n")
    with pytest.raises(InputError, match=r"no garment named 'g/c\+y'"):
        plan_of(garments, triples="t.csv")


def test_the_plan_of_a_large_library_is_counted_and_estimated(plan_of, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("pipeline.cli.plan._MOST_EXAMINED", 200)
    plan_of({"g": {"layers": pieces(tmp_path, **dict.fromkeys("abc", range(20)))}})
    assert command("plan", tmp_path / "config.yaml") == 0
    said = capsys.readouterr().out
    assert "8,000 garments, 2 avatars, 1 pose: 16,000 triples" in said and "one triple in 80" in said
    assert int(said.split("to do: ")[1].split()[0].replace(",", "")) == pytest.approx(16_000, rel=0.25)


@pytest.mark.parametrize(
    ("garments", "words"),
    [
        ({"g": {"layers": ["none/*.obj", "top/*.obj"]}}, r"g.layers\[0\].mesh: no file matches"),
        ({"g": {"layers": ["low/*.obj", "top/*.obj"]}}, r"the \+ in 'a\+b' could give two outfits one name"),
        ({"g": {"layers": ["top/*.obj"]}, "g/c": {"mesh": "low/a.obj"}}, "g/c: a pattern gives this name too"),
        ({"g": {"layers": [{"mesh": "top/*.obj", "cache": "low/a.obj"}]}}, "cannot have a pattern"),
        ({"g": {"layers": ["top/*.obj"], "overrides": {"p": {"layers": ["low/*.obj"]}}}}, "p.layers.0..mesh: no such"),
    ],
)
def test_faults_of_patterns_are_named(plan_of, tmp_path, garments, words):
    pieces(tmp_path, low=["a", "a+b"], top=["c", "b+c"])
    with pytest.raises(InputError, match=words):
        plan_of(garments)


def test_each_pair_has_draws_that_stay_and_are_what_is_solved(plan_of, tmp_path):
    low, top = pieces(tmp_path, low="a", top="xy")
    fabric = {"base": {"one_of": ["silk", "knit"]}, "density": {"between": ["100 gsm", 0.3]}}
    layers = [{"mesh": low, "length": {"one_of": [0.8, 1]}}, {"mesh": top, "material": fabric}]
    garment = {"layers": layers, "ease": {"between": [0, 0.02]}, "material": {"one_of": ["denim", {"friction": 1}]}}
    plan = plan_of({"g": garment}, people=20)
    drawn = parameters(plan)
    inner, outer = ([values for key, values in drawn.items() if key[2] == layer] for layer in (0, 1))
    eases = [values["ease"] for values in inner]
    assert eases == [values["ease"] for values in outer] and len(set(eases)) == 40
    assert 0 <= min(eases) < 0.003 and 0.017 < max(eases) <= 0.02
    assert {values["length"] for values in inner} == {0.8, 1} and {values["length"] for values in outer} == {1}
    assert {json.dumps(values["material"]) for values in inner} == {'"denim"', '{"friction": 1.0}'}
    assert {values["material"]["base"] for values in outer} == {"silk", "knit"}
    assert all(0.1 <= values["material"]["density"] <= 0.3 for values in outer)

    pieces(tmp_path, top="b")
    assert drawn.items() <= parameters(plan_of({"first": {"mesh": "low/a.obj"}, "g": garment}, people=21)).items()
    assert not any(
        drawn[key] == values for key, values in parameters(plan_of({"g": garment}, seed=1)).items() if key in drawn
    )

    *_, triple = plan
    name, avatar = triple.garment.name, triple.avatar.name
    layers = [{"mesh": own.mesh} | drawn[name, avatar, k] for k, own in enumerate(triple.garment.entry.layers)]
    *_, fixed = plan_of({name: {"layers": layers}}, people=20)
    assert fixed.garment.draping == triple.garment.draping
    values = [[(own.material, own.ease, own.length or 1) for own in t.garment.entry.layers] for t in (fixed, triple)]
    assert values[0] == values[1]


def test_a_new_choice_changes_only_the_draws_that_it_wins(plan_of, tmp_path):
    pieces(tmp_path, low="a")

    def fabrics(*names):
        plan = plan_of({"g": {"mesh": "low/a.obj", "material": {"one_of": names}}}, people=30)
        assert all(
            t.garment.entry.layers[0].material == PRESETS[t.garment.entry.layers[0].typed["material"]] for t in plan
        )
        return [values["material"] for values in parameters(plan).values()]

    before, after = fabrics("silk", "denim"), fabrics("knit", "denim", "silk")
    assert all(new in (old, "knit") for old, new in zip(before, after, strict=True)) and len(set(after)) == 3


def test_outfits_that_differ_only_in_a_drawn_fabric_share_their_rest_fits(plan_of, tmp_path):
    plain = {"layers": pieces(tmp_path, low="ab", top="x")}
    plan = plan_of({"drawn": plain | {"material": {"between": ["silk", "denim"]}}, "plain": plain}, people=1)
    triples = list(plan)
    assert [triple.garment.name for triple in triples] == ["drawn/a+x", "plain/a+x", "drawn/b+x", "plain/b+x"]
    assert all(triple.shares_fit(plan.job) for triple in triples)
    drawn, usual = (triple.rows(plan.job)[0] for triple in triples[:2])
    assert [drawn[name] == usual[name] for name in FINGERPRINTS] == [True, True, False]
    assert json.loads(usual["garment_parameters"]) == {"material": "cotton", "ease": 0, "length": 1}
    assert 0.083 < json.loads(drawn["garment_parameters"])["material"]["density"] < 0.4


def test_an_override_replaces_a_draw_or_builds_on_it(plan_of, tmp_path):
    pieces(tmp_path, low="a")
    own = {"ease": {"one_of": [0.03]}, "length": {"between": [0.7, 0.7]}, "material": {"friction": 1}}
    garment = {"mesh": "low/a.obj", "ease": {"between": [0, 0.01]}, "length": 0.9, "material": {"one_of": ["silk"]}}
    drawn = parameters(plan_of({"g": garment | {"overrides": {"p/0001": own}}}))
    assert drawn["g", "p/0001", 0] == {"material": {"base": "silk", "friction": 1}, "ease": 0.03, "length": 0.7}
    assert drawn["g", "p/0000", 0]["length"] == 0.9


def test_a_populations_phenotype_or_betas_are_drawn(plan_of, tmp_path):
    pieces(tmp_path, low="a")
    for name, count in [("small", 3), ("large", 300)]:
        np.savez(tmp_path / f"{name}.npz", shapedirs=np.zeros((1, 3, count)))

    def bodies(size=30, **entry):
        plan = plan_of({"g": {"mesh": "low/a.obj"}}, own_avatars={"p": {"population": size} | entry})
        assert len({avatar.content for avatar in plan.avatars}) == len({a.identity for a in plan.avatars}) == size
        return [json.loads(avatar.parameters) for avatar in plan.avatars]

    usual = bodies()
    drawn = bodies(phenotype={"gender": {"one_of": [0, 1]}, "age": {"between": [0.5, 0.6]}, "muscle": 0.2})
    assert {body["gender"] for body in drawn} == {0, 1} and all(0.5 <= body["age"] <= 0.6 for body in drawn)
    assert [(body["height"], 0.2) for body in usual] == [(body["height"], body["muscle"]) for body in drawn]
    normal = np.array([body["betas"] for body in bodies(mesh="large.npz")])
    assert normal.shape == (30, 10) and 0.8 < normal.std() < 1.1 and np.abs(normal).max() <= 2.5
    ranged = bodies(mesh="small.npz", betas={"between": [-1, 2]})
    assert bodies(4, mesh="small.npz", betas={"between": [-1, 2]}) == ranged[:4]
    assert all(len(set(body["betas"])) == 3 and -1 <= min(body["betas"]) <= max(body["betas"]) <= 2 for body in ranged)
    for betas in ([0.5, {"between": [3, 4]}], {"between": [[0.5, 3], [0.5, 4]]}):
        assert all(
            body["betas"][0] == 0.5 and 3 <= body["betas"][1] <= 4 for body in bodies(mesh="small.npz", betas=betas)
        )
    np.savez(tmp_path / "mesh.npz", vertices=np.zeros((3, 3)))
    with pytest.raises(InputError, match=r"avatars.p.mesh: .*mesh.npz: it has no `shapedirs`"):
        bodies(mesh="mesh.npz")


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("garments.skirt.ease={between: [0, 5]}", "skirt.ease: 5.0 is not a number between"),
        ("garments.skirt.ease={between: [0.02, 0]}", "skirt.ease.between: 0.02 is more than 0"),
        ("garments.skirt.ease={between: [0]}", "skirt.ease.between: give a list of two"),
        ("garments.skirt.ease={between: [0, wide]}", "skirt.ease.between: give two numbers"),
        ("garments.skirt.ease={between: [0, .inf]}", "skirt.ease"),
        ("garments.skirt.length={one_of: []}", "skirt.length.one_of: give a list"),
        ("garments.skirt.length={one_of: [1, long]}", "skirt.length: 'long' is not"),
        ("garments.skirt.material={one_of: [silk, tin]}", "skirt.material: 'tin' is not one of"),
        ("garments.skirt.material={one_of: [silk], density: 1}", "put the draw under base"),
        ("garments.skirt.material.density={between: [1 gsm, 1]}", "skirt.material.density: 1 gsm is not between"),
        ("garments.skirt.subdivide={one_of: [0.01]}", "skirt.subdivide: .* is not"),
        ("garments.skirt.source.betas={between: [0, 1]}", "source.betas: this is one body"),
        ("garments.skirt.typed={ease: 1}", "skirt.typed: unknown key"),
        ("avatars.p={population: 2, phenotype: {age: {between: [0, 2]}}}", "p.phenotype.age: 2.0 is not less"),
        ("avatars.p={population: 2, betas: {between: [0, 2]}}", "p.betas: they need an SMPL model"),
        ("avatars.round.population=2", "Only an SMPL model"),
    ],
)
def test_faults_of_draws_are_named(assets, tmp_path, override, words):
    with pytest.raises(InputError, match=words):
        load_config(write_config(tmp_path, assets), [override])


def test_a_single_refit_draws_nothing():
    with pytest.raises(InputError, match=r"garment.ease: .*target.betas: this is one body"):
        load_options(["garment.ease={between: [0, 0.01]}", "target.betas={between: [0, 1]}"])
