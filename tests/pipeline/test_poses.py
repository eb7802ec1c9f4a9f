from dataclasses import replace

import numpy as np
import pytest

import lobofit
from lobofit import InputError, method
from lobofit.io.caches import read_frames
from lobofit.model.fabric import PRESETS
from manifests.storage import Place
from pipeline.cli import main
from pipeline.config.load import load_config
from pipeline.planning.plan import Plan
from pipeline.stored import stored_mesh
from pipeline.worker import solving
from pipeline.worker.entry import work
from tests import support
from tests.support import manifest, mean_distance, write_config

QUICK = support.QUICK | {"format": "npz"}


def plan_of(folder, assets, *overrides, **more):
    return Plan(load_config(write_config(folder, assets, **QUICK | more), overrides))


def still(assets, frame, **more):
    return {"motion": assets / "poses.glb", "frames": str(frame)} | more


def walking(assets, **more):
    return {"walk": {"motion": assets / "model.glb", "frames": "1:5", "simulate": True} | more}


def in_new_worker(triple, plan):
    solving.on_cpu.cache_clear()
    (Place(plan.job.out) / triple.solve_path(plan.job, 0)).delete()
    return work(triple, plan.job)[0]


def test_poses_are_draped_unless_told_not_to_and_rubber_is_rejected(assets, skirt, model, stout, tmp_path):
    plan = plan_of(
        tmp_path, assets, poses={"rest": None, "draped": still(assets, 1), "bare": still(assets, 1, drape=False)}
    )
    rest, draped, bare = (work(triple, plan.job)[0] for triple in plan)
    assert (rest["stretch"], draped["status"], bare["status"]) == (None, "accepted", "rejected")
    assert [row["cloth"] for row in (rest, draped, bare)] == [None, "draped", None]
    assert draped["stretch"] < 1.25 and "stretch is" in bare["reason"]
    sitting = lobofit.clear_limbs(lobofit.pose(stout, lobofit.load_motion(assets / "poses.glb"), 1), stout)
    alone = lobofit.drape(skirt, model, stout, sitting, settings=lobofit.Settings(spacing=0.03))
    assert mean_distance(stored_mesh(Place(plan.job.out) / draped["mesh"]).vertices, alone.vertices) < 1e-6


def test_a_rest_fit_is_solved_once_for_all_workers_and_again_if_damaged(assets, tmp_path, monkeypatch):
    plan, solved, real = plan_of(tmp_path, assets, poses={"rest": None, "stride": still(assets, 0)}), [], method.fit
    monkeypatch.setattr(method, "fit", lambda *arguments: solved.append(1) or real(*arguments))
    rest, stride = plan

    def posed_bytes():
        return (tmp_path / "out" / in_new_worker(stride, plan)["mesh"]).read_bytes()

    in_new_worker(rest, plan)
    shared, (fit,) = posed_bytes(), (tmp_path / "out").glob("fits/*/*.npz")
    assert len(solved) == 1
    content = fit.read_bytes()
    fit.write_bytes(content[:999] + bytes([content[999] ^ 1]) + content[1000:])
    assert posed_bytes() == shared and len(solved) == 2 and fit.read_bytes() == content
    solving.on_cpu.cache_clear()


def test_each_pairs_first_row_comes_before_all_the_others(assets, tmp_path):
    plan = plan_of(tmp_path, assets, avatars=["round", "tall"], poses={"rest": None, "some": still(assets, "0:2")})
    order = [(triple.avatar.name, triple.pose_name) for triple in plan]
    assert order == [("round", "rest"), ("tall", "rest"), *[("round", "some")] * 2, *[("tall", "some")] * 2]


def test_fabrics_and_pins_solve_only_draped_rows_again(assets, tmp_path):
    poses = {"rest": None, "bare": still(assets, 0, drape=False), "draped": still(assets, 0)}
    (pins := tmp_path / "pins.txt").write_text("0 1")

    def prints(*overrides):
        plan = plan_of(tmp_path, assets, *(f"garments.skirt.{own}" for own in overrides), poses=poses)
        return np.array([triple.solve_fingerprint(plan.job) for triple in plan], object)

    plain, pinned = prints(), prints(f"pinned={pins}")
    pins.write_text("0 2")
    for other in (pinned, prints("material=silk"), prints("pinned=cotton"), prints("material.density=300 g/m2")):
        assert (other != plain).tolist() == [False, False, True]
    assert (prints("material=cotton") == plain).all() and prints(f"pinned={pins}")[2] != pinned[2]


def test_layers_take_their_garments_fabric_and_pins_or_their_own(assets, tmp_path):
    (tmp_path / "pins.txt").write_text("0")
    layers = [assets / "skirt.obj", {"mesh": assets / "sweater.obj", "material": "knit", "pinned": []}]
    entry = {"layers": layers, "source": assets / "model.glb", "material": "Denim", "pinned": "pins.txt"}
    inner, outer = plan_of(tmp_path, assets, own_garments={"g": entry}).garments[0].entry.layers
    assert (inner.material, inner.pinned, inner.pinned_file) == (PRESETS["denim"], None, str(tmp_path / "pins.txt"))
    assert (outer.material, outer.pinned, outer.pinned_file) == (PRESETS["knit"], [], None)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("garments.skirt.material=velvet", "garments.skirt.material: 'velvet' is not one of cotton"),
        ("garments.skirt.material.bending=-1", "garments.skirt.material.bending: -1 is not between"),
        ("garments.skirt.pinned=absent.txt", "garments.skirt.pinned.*: no such file"),
        ("poses.rest.simulate=true", "poses.rest.simulate: it needs a motion"),
        ("poses.walk.sample=2", "poses.walk.sample: a simulation's frames"),
        ("poses.walk.drape=false", "poses.walk.drape: it cannot be false"),
    ],
)
def test_a_fault_names_its_key(override, words, assets, tmp_path):
    with pytest.raises(InputError, match=words):
        plan_of(tmp_path, assets, override, poses=walking(assets))


def test_one_value_of_one_layers_material_can_be_overridden(assets, tmp_path):
    garments = {"g": {"layers": [assets / "skirt.obj", assets / "sweater.obj"], "source": assets / "model.glb"}}
    overrides = "garments.g.layers.1.material=silk", "garments.g.layers.1.material.friction=0.5"
    inner, outer = plan_of(tmp_path, assets, *overrides, own_garments=garments).garments[0].entry.layers
    assert (inner.material, outer.material) == (None, replace(PRESETS["silk"], friction=0.5))
    with pytest.raises(InputError, match="layers is a list of 2"):
        plan_of(tmp_path, assets, "garments.g.layers.2.material=silk", own_garments=garments)


def test_a_lists_item_can_be_replaced_by_its_number(assets, tmp_path):
    garments = {"g": {"layers": [assets / "skirt.obj"] * 2, "source": assets / "model.glb"}}
    overrides = f"garments.g.layers.1={assets / 'sweater.obj'}", "sequence_formats.0=npz"
    plan = plan_of(tmp_path, assets, *overrides, own_garments=garments, sequence_formats=["pc2", "usd"])
    assert [layer.mesh for layer in plan.garments[0].entry.layers] == [f"{assets}/skirt.obj", f"{assets}/sweater.obj"]
    assert plan.config.sequence_formats == ["npz", "usd"]
    with pytest.raises(InputError, match="layers is a list of 2"):
        plan_of(tmp_path, assets, "garments.g.layers.2=a.obj", own_garments=garments)


def test_a_listed_frame_stands_for_its_whole_simulation(assets, tmp_path):
    (tmp_path / "list.csv").write_text("garment,avatar,pose,frame\nskirt,round,walk,3\n")
    plan = plan_of(tmp_path, assets, avatars=["round", "tall"], poses=walking(assets), triples="list.csv")
    assert [(triple.avatar.name, triple.frame) for triple in plan] == [("round", frame) for frame in range(1, 5)]


def test_a_simulation_is_one_task_in_one_shard_and_depends_on_where_it_starts(assets, tmp_path):
    def plan(*overrides):
        return plan_of(tmp_path, assets, *overrides, avatars=["round", "tall", "child"], poses=walking(assets))

    shards = [plan(f"shard={k}/2") for k in range(2)]
    assert [len(frames) for own in shards for frames in own.simulations()] == [4] * 3
    same, longer, later = (
        next(triple.fingerprint(own.job) for triple in own if triple.frame == 3)
        for own in (plan(), plan("poses.walk.frames=1:7"), plan("poses.walk.frames=2:5"))
    )
    assert same == longer != later


def test_a_simulated_pose_is_a_sequence_whose_lost_frames_come_back_the_same(assets, tmp_path):
    command = ["run", str(write_config(tmp_path, assets, **QUICK | {"previews": True}, poses=walking(assets)))]
    assert main(command) == 0
    rows, out = manifest(tmp_path / "out"), tmp_path / "out"
    assert (rows["status"] == "accepted").all() and rows["flicker"].notna().tolist() == [False, True, True, False]
    cache, third = read_frames(out / rows["sequence"][0], rows["vertices"][0]), out / rows["mesh"][2]
    assert cache.count == 4 and mean_distance(cache.read(2), stored_mesh(Place(str(third))).vertices) < 1e-6
    before = third.read_bytes()
    third.unlink()
    (out / rows["solve"][2]).unlink()
    assert main(command) == 0 and third.read_bytes() == before and (out / rows["sequence_preview"][0]).exists()
    assert manifest(out)["sequence"].tolist() == rows["sequence"].tolist()
    plan = Plan(load_config(tmp_path / "config.yaml"))
    assert (out / in_new_worker([*plan][2], plan)["mesh"]).read_bytes() == before
