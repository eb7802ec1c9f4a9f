import pickle

import pandas as pd
import pytest
import yaml

from lobofit import InputError, Settings, refit
from pipeline.config.load import load_config
from pipeline.config.schema import Cluster, Config, Limits, Resources
from pipeline.execution.batching import cpu_tasks
from pipeline.execution.cluster import Capacity, capacity
from pipeline.planning.plan import Plan
from tests.support import ROOT, command, write_config


def test_every_fault_is_reported_at_once_and_by_name(assets, tmp_path):
    avatars = {"a": {"mesh": "gone.glb", "up": "w"}, "b": "*.fbx"}
    path = write_config(
        tmp_path, assets, own_avatars=avatars, wrokers=2, cycle="maybe", fast={"margin": ".nan"}, shard="2/2"
    )
    with pytest.raises(InputError) as raised:
        load_config(path, ["limits.fit_error=[1]"])
    for part in (
        "Did you mean workers",
        "cycle: 'maybe'",
        "fast.margin",
        "a.mesh: no such file",
        "a.up",
        "b.mesh: no file",
        "shard",
        "limits.fit_error",
    ):
        assert part in str(raised.value)


@pytest.mark.parametrize(
    ("override", "fault"),
    [
        ("workers=0", "workers: '0' is not greater than 0"),
        ("workers=2.0", "workers: '2.0' is not a valid integer"),
        ("cycle=2", "cycle: '2' is not a valid boolean"),
        ("retries=null", "retries: nothing is not a valid integer"),
        ("limits.stretch=-1", "limits.stretch: '-1' is not greater than or equal to 0"),
        ("sequence_formats=[pc2, fbx]", "sequence_formats[1]: 'fbx' is not 'pc2', 'npz', 'usd', 'glb' or 'abc'"),
        ("avatars.round.phenotype.age=2", "avatars.round.phenotype.age: '2' is not less than or equal to 1"),
        ("avatars.round.bones.Hip=pelvis", "avatars.round.bones.Hip: 'Hip' is not 'Hips', "),
        ("garments.skirt.source.seed=-1", "garments.skirt.source.seed: '-1' is not greater than or equal to 0"),
        ("garments.skirt.material.density=x", "garments.skirt.material.density: 'x' is not a number"),
        ("garments.skirt.ease=5", "garments.skirt.ease: 5.0 is not a number between"),
        ("fast.margin=-1", "fast.margin: -1.0 must be zero or more"),
    ],
)
def test_a_fault_is_reported_once_though_garments_and_overrides_inherit_it(assets, tmp_path, override, fault):
    path = write_config(tmp_path, assets)
    with pytest.raises(InputError) as raised:
        load_config(path, [override, "garments.skirt.overrides.round.length=0.8"])
    heading, line = str(raised.value).splitlines()
    assert heading == f"{path}:" and line.strip().startswith(fault)


NO_SUCH_DEVICE = "device: 'lazy' is not auto, cpu, cuda or cuda:N"


@pytest.mark.parametrize("key", ["", "garments.skirt.settings.", "garments.skirt.overrides.round.settings."])
def test_a_config_refuses_the_lazy_device(assets, tmp_path, key):
    with pytest.raises(InputError, match=f"  {key}{NO_SUCH_DEVICE}"):
        load_config(write_config(tmp_path, assets), [f"{key}device=lazy"])


def test_the_commands_refuse_the_lazy_device(assets, tmp_path, capsys):
    avatars = ["--source", assets / "model.glb", "--target", assets / "round.glb"]
    one_refit = ["refit", assets / "skirt.obj", *avatars, "--out", tmp_path / "a.obj"]
    for arguments in (
        ["plan", write_config(tmp_path, assets, device="lazy")],
        [*one_refit, "--device", "lazy"],
        [*one_refit, "--set", "device=lazy"],
    ):
        assert command(*arguments) == 2 and NO_SUCH_DEVICE in capsys.readouterr().err


def test_python_refuses_the_lazy_device(skirt, model, stout):
    with pytest.raises(InputError, match=NO_SUCH_DEVICE):
        refit(skirt, model, stout, settings=Settings(device="lazy"))


def test_a_wrong_type_hides_no_fault_beside_it(assets, tmp_path):
    overrides = ["fast.margin=x", "fast.shear=-1", "avatars.other=[]", "avatars.round.up=w"]
    with pytest.raises(InputError) as raised:
        load_config(write_config(tmp_path, assets), overrides)
    keys = {line.split(":")[0].strip() for line in str(raised.value).splitlines()[1:]}
    assert keys == {override.split("=")[0] for override in overrides}


def test_a_loaded_config_is_plain_data(assets, tmp_path):
    overrides = ["seed=0012", "paper.fine_steps=1_000", "limits=null", "garments.skirt.include=1.10", "drape=Off"]
    config = load_config(write_config(tmp_path, assets), overrides)
    assert (config.seed, config.paper.fine_steps, config.drape) == (12, 1000, False)
    assert repr(config.garments["skirt"].include) == "['1.10']"
    assert hash(config.limits) == hash(Limits()) and pickle.loads(pickle.dumps(config)) == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_names_stay_as_typed(assets, tmp_path, encoding):
    names = ["no", "0012", "1.10", "${x}", "null", "é", "???"]
    lines = "".join(f"\t{name}: {assets}/tall.glb\r\n" for name in names)
    garment = (
        f"garments:\r\n\tg: {{mesh: {assets}/skirt.obj, source: {assets}/model.glb, credit: '${{oc.env:HOME}}'}}\r\n"
    )
    (tmp_path / "c.yaml").write_bytes(f"out: 1.10\r\ncycle: no\r\n{garment}avatars:\r\n{lines}".encode(encoding))
    config = load_config(tmp_path / "c.yaml")
    assert list(config.avatars) == names and config.out == str(tmp_path / "1.10") and config.cycle is False
    assert config.garments["g"].credit == "${oc.env:HOME}"


def test_a_name_given_twice_is_an_error(tmp_path):
    (tmp_path / "c.yaml").write_text("avatars:\n  a: x.glb\n  a: y.glb\n")
    with pytest.raises(InputError, match="line 3: 'a' is given twice"):
        load_config(tmp_path / "c.yaml")


def test_overrides_and_a_garments_own_settings(assets, tmp_path, monkeypatch):
    monkeypatch.chdir(assets)
    overrides = ["out=here", "fast.margin=0.002", "garments.skirt.settings.fast.shear=7", "avatars.round.units=m"]
    config = load_config(write_config(tmp_path, assets), overrides)
    own = config.garments["skirt"].settings.fast
    assert (config.out, own.margin, own.shear, config.fast.shear) == (str(assets / "here"), 0.002, 7, 100)


@pytest.mark.parametrize("name", ["demo", "ablations", "nightly", "dataset", "poses", "sequence", "shot"])
def test_the_examples_plan(assets, tmp_path, name):
    text = (ROOT / "configs" / f"{name}.yaml").read_text().replace("../runs/demo/assets", str(assets))
    (tmp_path / "c.yaml").write_text(text)
    assert len({ids for triple in Plan(load_config(tmp_path / "c.yaml")) for ids in triple.ids()}) >= 5


def planned(path, *overrides):
    return [(t.garment.name, t.avatar.name, t.frame) for t in Plan(load_config(path, overrides))]


@pytest.fixture
def crowd(assets, tmp_path):
    poses = {"walk": {"motion": assets / "model.glb", "frames": "1:7:2"}}
    return write_config(tmp_path, assets, ("skirt", "sweater"), own_avatars={"p": {"population": 30}}, poses=poses)


def test_shards_partition_and_a_sample_is_stable_as_the_run_grows(crowd):
    whole = planned(crowd)
    assert len(whole) == 180 and {frame for *_, frame in whole} == {1, 3, 5}
    assert sorted(triple for k in range(3) for triple in planned(crowd, f"shard={k}/3")) == sorted(whole)
    sample = set(planned(crowd, "sample=40"))
    assert len(sample) == 40 and sample != set(planned(crowd, "sample=40", "seed=1"))
    grown = set(planned(crowd, "sample=40", "avatars.p.population=31"))
    assert len(grown) == 40 and all(name == "p/0030" for _, name, _ in grown - sample)


def test_garments_take_turns_on_each_posed_avatar(crowd):
    plan = Plan(load_config(crowd))
    assert {tuple(triple.garment.name for triple in task.items) for task in cpu_tasks(plan)} == {("skirt", "sweater")}


def test_a_list_of_triples(crowd, tmp_path):
    (tmp_path / "t.csv").write_bytes(
        b"\xef\xbb\xbfMy list\r\nAvatar;Garment;frame\r\np/0002;skirt;3\r\n\r\np/0001;sweater;\r\n"
    )
    pd.DataFrame({"garment": ["skirt", "sweater"], "avatar": ["p/0002", "p/0001"], "frame": [3, None]}).to_parquet(
        tmp_path / "t.parquet"
    )
    for name in ("t.csv", "t.parquet"):
        assert planned(crowd, f"triples={tmp_path / name}") == [
            ("sweater", "p/0001", 1),
            ("skirt", "p/0002", 3),
            *(("sweater", "p/0001", k) for k in (3, 5)),
        ]
    (tmp_path / "t.csv").write_text("garment,avatar\nskirt,nobody\n")
    with pytest.raises(InputError, match=r"t\.csv: row 2.*'nobody'"):
        planned(crowd, f"triples={tmp_path / 't.csv'}")


@pytest.mark.parametrize(
    ("config", "wanted"),
    [
        (Config(), Capacity(cpus=4, solvers=1, gpus=1, feeders=3)),
        (Config(workers=2), Capacity(solvers=1, gpus=1, feeders=2)),
        (Config(device="cuda"), Capacity(solvers=1, gpus=1, feeders=3)),
        (Config(device="cpu", resources=Resources(cpus=2)), Capacity(cpus=4)),
        (Config(resources=Resources(gpus=0.5, use_cpu_nodes=False)), Capacity(solvers=2, gpus=0.5, feeders=2)),
        (Config(resources=Resources(gpus=0)), Capacity(cpus=8)),
        (Config(resources=Resources(gpus=2)), Capacity()),
        (Config(resources=Resources(memory_gb=9)), Capacity()),
        (Config(resources=Resources(gpus=2), cluster=Cluster(autoscale=True), workers=5), Capacity(4, 1, 2, 1)),
    ],
)
def test_capacity(config, wanted):
    assert capacity(config, [{"CPU": 4, "GPU": 1, "memory": 8 << 30}, {"CPU": 4, "memory": 8 << 30}]) == wanted


@pytest.mark.parametrize("value", ["0", "-2", "1.5", "many", "''"])
def test_a_wrong_batch_is_named(assets, tmp_path, value):
    with pytest.raises(InputError, match=r"batch: .* is neither auto nor a whole number"):
        load_config(write_config(tmp_path, assets), [f"batch={value}"])


def test_batches_hold_one_garment_and_leave_no_triple_out(crowd):
    plan = Plan(load_config(crowd, ["batch=7"]))
    batches = [item.triples for task in cpu_tasks(plan, batch=plan.job.batch) for item in task.items]
    assert all(len({triple.garment for triple in batch}) == 1 for batch in batches) and max(map(len, batches)) == 7
    assert sorted(t.ids() for batch in batches for t in batch) == sorted(triple.ids() for triple in plan)
    assert plan.job.fingerprint == Plan(load_config(crowd)).job.fingerprint


def test_a_sample_counts_only_those_who_wear_the_garment(crowd):
    only = ["garments.skirt.avatars=[p/0003]", "garments.sweater.avatars=[p/0004]"]
    with pytest.raises(InputError, match="no avatar named 'q'"):
        planned(crowd, "garments.skirt.avatars=[q]")
    assert len(planned(crowd, *only, "sample=4")) == 4


def test_patterns_may_span_folders_and_outside_files_count_as_inputs(assets, tmp_path):
    (folder := tmp_path / "g/a/b").mkdir(parents=True)
    (folder / "x.obj").write_text("mtllib ../m.mtl\n")
    overrides = [f"garments.skirt.mesh={tmp_path}/g/**/*.obj", "garments.skirt.allow_outside=true"]
    contents = set()
    for text in ("newmtl a", "newmtl b"):
        (folder.parent / "m.mtl").write_text(text)
        (garment,) = Plan(load_config(write_config(tmp_path, assets), overrides)).garments
        contents.add(garment.content)
    assert garment.name == "skirt/a/b/x" and len(contents) == 2


@pytest.mark.parametrize("clash", [{"c": "*.glb", "c/a": "a.glb"}, {"c": {"population": 2}, "c/0001": "a.glb"}])
def test_a_name_that_two_entries_give_is_an_error(assets, tmp_path, clash):
    (tmp_path / "a.glb").touch()
    with pytest.raises(InputError, match=f"avatars.{[*clash][1]}: .* gives this name too"):
        load_config(write_config(tmp_path, assets, own_avatars=clash))


def test_a_misspelt_heading_is_an_error_and_an_unknown_one_a_warning(crowd, tmp_path, capsys):
    def plan(headings):
        (tmp_path / "t.csv").write_text(f"garment,avatar,{headings}\nskirt,p/0001\n")
        return command("plan", crowd, f"triples={tmp_path}/t.csv"), capsys.readouterr().err

    assert plan("pose,frame,poses") == (0, "")
    for headings, code, words in [("Poses", 2, "mean pose?"), ("pose,fram", 2, "mean frame?"), ("clip", 0, "'clip'")]:
        assert (found := plan(headings))[0] == code and words in found[1]


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("pinned=belt", "`pinned` names 'belt', but its parts are: .*cotton"),
        ("rigid=[cotton, buckle]", "`rigid` names 'buckle', but its parts are: .*cotton"),
        ("overrides.round.rigid=buckle", "`rigid` names 'buckle'"),
        ("ease=5", "garments.skirt.ease: 5.0 is not a number between"),
        ("length=0", "garments.skirt.length: 0.0 is not a number between"),
        ("overrides.round.length=9", "garments.skirt.overrides.round.length: 9.0 is not"),
        ("colliders=chair.obj", "skirt.colliders: unknown key. Did you mean avatars.NAME.colliders"),
        ("cycle=false", "skirt.cycle: unknown key. Did you mean the top-level cycle"),
        ("overrides.round.eaze=0", "overrides.round.eaze: unknown key. Did you mean ease"),
        ("overrides.round.settings.spacing=1", "overrides.round.settings.spacing: 1.0 is not"),
        ("overrides.nobody.ease=0", "no avatar named 'nobody'. There are: round"),
        ("overrides.round={ease: 0.01, settings: {solver: paper}}", "round.ease: the paper's solver has no such"),
    ],
)
def test_a_wrong_control_or_override_is_named_by_plan(assets, tmp_path, override, words):
    with pytest.raises(InputError, match=words):
        planned(write_config(tmp_path, assets), f"garments.skirt.{override}")


def test_overrides_change_one_garment_on_their_avatars_only(assets, tmp_path):
    layers = [assets / "skirt.obj", {"mesh": assets / "sweater.obj", "ease": 0}]
    overrides = {"p/0001": {"layers": {"1": {"length": 0.8}}}, "p": {"ease": 0.01, "settings": {"fast": {"shear": 7}}}}
    outfit = {"layers": layers, "source": assets / "model.glb", "ease": -0.002, "settings": {"fast": {"margin": 0.005}}}

    def triples(entry):
        avatars = {"round": assets / "round.glb", "p": {"population": 2}}
        plan = Plan(load_config(write_config(tmp_path, assets, own_garments={"g": entry}, own_avatars=avatars)))
        return [(triple.garment.entry, triple.rows(plan.job)[0]) for triple in plan]

    plain, own = triples(outfit), triples(outfit | {"overrides": overrides})
    assert [[(layer.ease, layer.length) for layer in entry.layers] for entry, _ in own] == [
        [(-0.002, None), (0, None)],
        [(0.01, None), (0, None)],
        [(0.01, None), (0, 0.8)],
    ]
    assert [(e.settings.fast.margin, e.settings.fast.shear) for e, _ in own] == [(0.005, 100), (0.005, 7), (0.005, 7)]
    changed = [{key for key in a if a[key] != b[key]} for (_, a), (_, b) in zip(plain, own, strict=True)]
    assert changed == [set(), *[{"solve_fingerprint", "fingerprint", "garment_parameters"}] * 2]


def test_the_kuberay_job_has_our_ray_and_a_token_and_is_not_rerun_for_a_failed_row(assets, tmp_path):
    spec = yaml.safe_load((ROOT / "configs/deploy/rayjob.yaml").read_text())["spec"]
    assert f"ray=={spec['rayClusterSpec']['rayVersion']}" in (ROOT / "constraints.txt").read_text().split()
    assert spec["rayClusterSpec"]["authOptions"] == {"mode": "token"}
    (tmp_path / "empty.glb").touch()
    config = write_config(tmp_path, assets, own_avatars={"a": "empty.glb"}, report=False)
    assert [command("run", config), command("run", config, *spec["entrypoint"].split()[3:])] == [1, 0]
