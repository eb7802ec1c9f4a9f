"""Garments that differ only in how they drape share their rest fits, whose errors their draped rows have."""

from collections import Counter
from types import SimpleNamespace

import pytest
from PIL import Image

from lobofit import method
from manifests.schema import MEASURES, SHAPE_ERRORS
from pipeline.config.load import load_config
from pipeline.execution.fit_claims import FitClaims
from pipeline.execution.placement import Workload, group_of
from pipeline.planning.plan import Plan
from pipeline.planning.tasks import Task
from pipeline.worker import preparing, solving
from pipeline.worker.entry import work
from tests.support import QUICK, command, manifest, write_config

DRAPES = {"silk": {"material": "silk"}, "denim": {"material": "denim"}, "smooth": {"wrinkles": False}}


def config_of(folder, assets, drapes=DRAPES, posed=True, **more):
    skirt = {"mesh": assets / "skirt.obj", "source": assets / "model.glb"}
    poses = {"rest": None} | ({"stride": {"motion": assets / "poses.glb", "frames": "0"}} if posed else {})
    garments = {name: skirt | own for name, own in drapes.items()}
    return write_config(folder, assets, own_garments=garments, poses=poses, **QUICK | more)


@pytest.fixture
def calls(monkeypatch):
    counts = Counter()

    def count(module, name):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *arguments: counts.update([name]) or real(*arguments))

    for module, name in [(method, "fit"), (method, "cycle_error"), (preparing, "prepare_garment")]:
        count(module, name)
    solving.on_cpu.cache_clear()
    return counts


def test_one_rest_fit_serves_every_fabric_to_the_same_bytes(assets, tmp_path, calls):
    two = {name: DRAPES[name] for name in ("silk", "denim")}
    assert command("run", config_of(tmp_path / "both", assets, two, cycle=True, previews=True)) == 0
    assert calls["fit"] == calls["cycle_error"] == 1 and calls["prepare_garment"] <= 1
    solving.on_cpu.cache_clear()
    assert command("run", config_of(tmp_path / "alone", assets, {"denim": two["denim"]}, cycle=True)) == 0
    both, alone = (manifest(tmp_path / name / "out") for name in ("both", "alone"))
    compared = ["mesh_hash", *MEASURES]
    assert calls["fit"] == 2 and both[compared][:2].equals(alone[compared]) and both.mesh_hash.nunique() == 3

    rest, draped = both.iloc[0], both.iloc[1]
    assert all(draped[name] == rest[name] > 0 for name in SHAPE_ERRORS)
    assert 0.8 < draped.area_ratio < 1.1 and draped.wrinkling > 0 and both.area_ratio.isna().sum() == 2
    assert [Image.open(tmp_path / "both/out" / row.preview).height for row in (rest, draped)] == [320, 480]


def test_another_worker_reads_the_rest_fit(assets, tmp_path, calls):
    plan = Plan(load_config(config_of(tmp_path, assets, posed=False, cycle=True)))
    found = set()
    for triple in plan:
        solving.on_cpu.cache_clear()
        (row,) = work(triple, plan.job)
        found.add((row["status"], row["mesh_hash"], row["cycle_error"]))
    assert len(found) == 1 and calls["fit"] == calls["cycle_error"] == 1


def test_on_ray_the_other_fabrics_wait_for_it(assets, tmp_path, cluster, monkeypatch):
    real_claim, overlaps = FitClaims.claim, []

    def claim(self, task, step):
        overlaps.append(any(other.reported == 0 for other, _ in self._claims.values()))
        real_claim(self, task, step)

    monkeypatch.setattr(FitClaims, "claim", claim)
    assert command("run", config_of(tmp_path, assets, posed=False, executor="ray", device="cpu")) == 0
    rows = manifest(tmp_path / "out")
    assert overlaps == [False] * 3 and rows.mesh_hash.nunique() == len([*tmp_path.glob("out/fits/*/*")]) == 1


def test_a_lost_task_leaves_its_rest_fit_to_the_next(assets, tmp_path):
    plan = Plan(load_config(config_of(tmp_path, assets, posed=False, avatars=["round", "tall"])))
    first, second, third, elsewhere, *_ = (Task((triple,)) for triple in plan)
    claims, lost, solver = FitClaims(plan.job), SimpleNamespace(reported=0), SimpleNamespace(reported=0)
    claims.claim(first, lost)
    assert claims.must_wait(second) and not claims.must_wait(elsewhere)
    claims.release(lost)
    assert not claims.must_wait(second)
    claims.claim(second, solver)
    assert claims.must_wait(third)
    solver.reported = 1
    claims.release(solver)
    claims.claim(third, lost)
    assert not claims.must_wait(first)


def test_fabrics_take_their_turns_together_and_other_fits_share_nothing(assets, tmp_path):
    drapes = {"silk": DRAPES["silk"], "eased": {"ease": 0.01}, "short": {"length": 0.8}} | DRAPES
    plan = Plan(load_config(config_of(tmp_path, assets, drapes, posed=False)))
    order = [(triple.garment.name, triple.shares_fit(plan.job)) for triple in plan]
    assert order == [("silk", True), ("denim", True), ("smooth", True), ("eased", False), ("short", False)]


def test_wrinkles_are_reckoned_to_take_longer(assets, tmp_path):
    workload, triples = Workload(), [t for t in Plan(load_config(config_of(tmp_path, assets))) if t.pose]
    for triple in triples:
        workload.add(triple)
    silk, _, smooth = map(group_of, triples)
    assert workload.cpu_seconds(silk) == pytest.approx(2.3 * workload.cpu_seconds(smooth))
    assert workload.gpu_seconds(silk, 16) > workload.gpu_seconds(smooth, 16)
