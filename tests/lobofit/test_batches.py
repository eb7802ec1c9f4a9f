import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch

from lobofit import InputError, Settings, load_avatar, load_motion, method, pose, refit, refit_many
from lobofit.backend import devices
from lobofit.constants.numerics import Substructuring
from lobofit.prepare.body import Body
from lobofit.prepare.target import Target
from tests.support import mean_distance


@pytest.fixture(scope="module")
def targets(assets, stout, tall):
    """Of three topologies, with one posed so that it needs untangling."""
    child = load_avatar(assets / "child.glb")
    assert len({len(body.faces) for body in (stout, tall, child)}) == 3
    return [stout, tall, pose(child, load_motion(assets / "model.glb"), 2)]


@pytest.fixture(scope="module")
def alone(skirt, model, targets):
    return [refit(skirt, model, target, cycle=True, settings=Settings(device="cpu")) for target in targets]


def same(first, second):
    figures = (asdict(replace(result.metrics, runtime_s=0, cycle_error=None)) for result in (first, second))
    return first.vertices.tobytes() == second.vertices.tobytes() and next(figures) == next(figures)


def test_a_row_has_the_same_bytes_in_any_batch(device, skirt, model, targets, alone):
    settings = Settings(device=str(device))
    together = refit_many(skirt, model, targets, None, True, settings, batch=3)
    others = refit_many(skirt, model, targets[::-1], None, True, settings, batch=2)[::-1]
    assert [[result.batch_size for result in results] for results in (together, others)] == [[3, 3, 3], [1, 2, 2]]
    assert len({result.metrics.runtime_s for result in together}) == 1
    for first, second, on_cpu in zip(together, others, alone, strict=True):
        assert same(first, second) and first.metrics.cycle_error == second.metrics.cycle_error
        assert same(first, on_cpu) if device.type == "cpu" else mean_distance(first.vertices, on_cpu.vertices) < 1e-3


def test_the_gpus_linear_solves_give_the_cpus_result(skirt, model, targets, alone, monkeypatch):
    monkeypatch.setattr(devices, "on_host", lambda device: False)
    monkeypatch.setattr(Substructuring, "MAX_DENSE", 400)
    monkeypatch.setattr(Substructuring, "MAX_DOMAIN", 100)
    monkeypatch.setattr(Substructuring, "BLOCK_COLUMNS", 9)
    for result, wanted in zip(
        refit_many(skirt, model, targets, settings=Settings(device="cpu"), batch=3), alone, strict=True
    ):
        assert result.metrics.clean and mean_distance(result.vertices, wanted.vertices) < 1e-3


def test_a_bad_body_costs_its_own_row_and_no_other(skirt, model, stout, alone):
    holed = stout.vertices.copy()
    holed[5, 1] = np.nan
    bad = [
        replace(stout, vertices=holed, name="holed"),
        replace(stout, faces=stout.faces + 10**6),
        replace(stout, weights=None),
    ]
    with pytest.warns(RuntimeWarning, match="was not dressed"):
        results = refit_many(skirt, model, [bad[0], stout, *bad[1:]], settings=Settings(device="cpu"), batch=4)
    assert same(results[1], alone[0]) and "holed: vertex 5" in results[0].error
    for result in (results[0], *results[2:]):
        assert result.error and not result.metrics.clean and np.isnan(result.vertices).all()
    with pytest.raises(InputError, match="holed"):
        refit(skirt, model, bad[0])


def test_nan_that_arises_within_a_batch_stays_in_its_row(device, skirt, model, targets, monkeypatch):
    settings = Settings(device=str(device))
    (wanted,) = refit_many(skirt, model, targets[2:], settings=settings)

    def poisoned(problem, start=None, solve=method.fit_layer):
        problem.bone_map.rotations[0] = np.nan
        return solve(problem)

    monkeypatch.setattr(method, "fit_layer", poisoned)
    with pytest.warns(RuntimeWarning, match="diverged"):
        bad, good = refit_many(skirt, model, targets[1:], cycle=False, settings=settings, batch=2)
    assert bad.error and same(good, wanted) and good.batch_size == 2


def test_a_batch_that_runs_out_of_memory_is_split(skirt, model, targets, alone, monkeypatch):
    def cramped(problem, start=None, solve=method.fit_layer):
        if len(problem.bodies) > 2:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return solve(problem)

    monkeypatch.setattr(method, "fit_layer", cramped)
    results = refit_many(skirt, model, targets, settings=Settings(device="cpu"), batch=3)
    assert [result.batch_size for result in results] == [1, 2, 2] and all(map(same, results, alone))


def test_no_targets_give_no_results(skirt, model):
    assert refit_many(skirt, model, []) == []
    with pytest.raises(InputError, match="batch: 0"):
        refit_many(skirt, model, [model], batch=0)


def test_bodies_of_one_topology_share_their_weights_and_travel_without_trees(model, stout):
    first, second = Body(stout), Body(replace(stout, vertices=1.1 * stout.vertices))
    assert first.weights is second.weights and first.weights == pytest.approx(stout.role_weights())
    target = Target.of(Body(model), first)
    first.precompute()
    sent = pickle.loads(pickle.dumps(target)).body.solid
    assert "outside" in vars(sent) and sent.contains(np.zeros((1, 3))).all()
