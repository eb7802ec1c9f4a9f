"""Every kind of row, through the GPU worker's own code, on a strict imitation of a device."""

import builtins
import io
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from lobofit import method
from lobofit.backend.tensors import row_sums, to_device
from lobofit.optim import lbfgs
from manifests.storage import Place
from pipeline import selftest
from pipeline.planning import outfit_loading, reading
from pipeline.planning.modes import Mode
from tests.device.strict import DEVICE, DeviceError, strict_device, through_ray
from tests.support import command


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    return {name: cache(read) for name, read in selftest.write_cases(tmp_path_factory.mktemp("cases")).items()}


@cache
def singly_on_cpu(case):
    return case.solve("cpu", batch=1)


@pytest.mark.parametrize("name", selftest.CASES)
def test_a_case_gives_the_cpus_result_and_touches_no_storage(cases, name, monkeypatch):
    case = cases[name]()
    on_cpu, sent = singly_on_cpu(case), through_ray(case)
    readers = [(Place, "__init__"), (reading, "motion"), (reading, "avatar"), (outfit_loading, "loaded_outfit")]
    for owner, attribute in readers:
        monkeypatch.setattr(owner, attribute, lambda *_: pytest.fail("the solve reads"))
    folder, opened = case.job.out.removesuffix("out"), []
    for owner in (builtins, io):
        monkeypatch.setattr(
            owner, "open", lambda path, *a, real=owner.open, **k: opened.append(path) or real(path, *a, **k)
        )
    with strict_device():
        result = sent.solve(str(DEVICE), batch=2)
    assert selftest.difference(result, on_cpu) < case.tolerance and not [p for p in opened if folder in str(p)]


def test_the_cases_have_every_mode(cases):
    assert {read().triples[0].mode for read in cases.values()} == set(Mode)


def test_a_worker_that_joins_a_simulation_late_replays_it_from_what_it_is_sent(cases):
    case = cases["simulation"]()
    late = through_ray(replace(case, triples=case.triples[2:], staged=case.staged[2:]))
    assert late.solve("cpu", batch=2).tobytes() == singly_on_cpu(case)[2:].tobytes()


def test_a_drapes_launches_do_not_grow_with_the_batch(cases, monkeypatch):
    case, launches, settle = cases["simulation"](), [], method.settle

    def counted(scene, paths):
        before = device.counts["launches"]
        settle(scene, paths)
        launches.append(device.counts["launches"] - before)
        raise StopIteration

    monkeypatch.setattr("lobofit.cloth.sequence.settle", counted)
    for rows in (1, 3):
        copies = replace(case, triples=case.triples[:1] * rows, staged=case.staged[:1] * rows)
        with strict_device() as device, pytest.raises(RuntimeError, match="StopIteration"):
            copies.solve(str(DEVICE), batch=rows)
    assert launches[0] == launches[1] > 1000


def scatter_twice(x):
    x[to_device([0, 0], x.device)] = x + torch.arange(2, device=x.device)[:, None]


PLANTED = {
    "mixes the host's": lambda x: x + torch.ones(3),
    "numpy of a tensor": lambda x: x.numpy(),
    "is given a tensor of the host's": lambda x: row_sums(torch.from_numpy(np.ones((2, 3)))),
    "different values to one index": scatter_twice,
    "sums floats in any order": lambda x: x.index_add_(0, to_device([0, 0], x.device), x.clone()),
    "item inside a graph's step": lambda x: lbfgs.repeat(lambda: x.sum().item(), 2, x),
    "a transfer inside a graph's step": lambda x: lbfgs.repeat(lambda: to_device([1.0], x.device), 2, x),
}


@pytest.mark.parametrize("fault", PLANTED)
def test_the_imitation_refuses_a_planted_fault(fault):
    with strict_device(), pytest.raises(DeviceError, match=fault):
        PLANTED[fault](to_device(np.ones((2, 3)), DEVICE))


def test_the_imitation_shares_no_memory_and_initialises_none():
    host = np.ones(3)
    with strict_device():
        x = to_device(host, DEVICE)
        host[0] = 2
        assert x.cpu()[0] == 1 and x.new_empty(3).isnan().all()
    with pytest.raises(ValueError, match="read-only"):
        through_ray(host).sort()


def test_a_fault_planted_in_a_stage_fails_its_case(cases, monkeypatch):
    real = method.project
    monkeypatch.setattr(method, "project", lambda priors, x, after: real(priors, x, after) + torch.zeros(3))
    with strict_device(), pytest.raises(RuntimeError, match="mixes the host's"):
        cases["hat"]().solve(str(DEVICE), batch=2)


def test_the_selftest_tells_a_sound_device_from_a_faulty_and_an_absent_one(cases, monkeypatch, capsys):
    monkeypatch.setattr("pipeline.cli.selftest.write_cases", lambda folder: {"hat": cases["hat"]})
    assert command("selftest", "--device", "cpu") == 0 and "ok     cpu     hat" in capsys.readouterr().out
    assert command("selftest", "--device", "cuda:99") == command("selftest", "--device", "tpu") == 2
    real = method.project
    monkeypatch.setattr(method, "project", lambda priors, x, after: real(priors, x, after) + 0.002 * (len(x) - 1))
    assert command("selftest", "--device", "cpu") == 1 and "FAILED cpu     hat" in capsys.readouterr().out
