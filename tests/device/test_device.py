import json
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
import warp as wp

from lobofit import InputError, PaperSettings, Settings, refit
from lobofit.backend import devices, kernels
from lobofit.backend.devices import CPU, choose_device, rows_that_fit
from lobofit.constants.numerics import Gpu
from tests.device import scrambled
from tests.support import ROOT, mean_distance


def test_every_kernel_compiles_for_cuda(tmp_path):
    kernels.start()
    if not wp.get_cuda_toolkit_version():
        pytest.skip("this build of Warp has no CUDA compiler")
    sources = [
        path
        for path in (ROOT / "lobofit").rglob("*.py")
        if "from lobofit.backend.kernels" in (text := path.read_text()) and "@kernel\n" in text
    ]
    assert sources and {module.__file__ for module in kernels.MODULES.values()} == set(map(str, sources))
    for module in kernels.MODULES.values():
        # A cubin has been through the assembler, which alone checks the limits on registers and shared memory.
        (cubin,) = wp.compile_aot_module(module, arch=90, module_dir=tmp_path, use_ptx=False)
        names = [name for name, value in vars(module).items() if isinstance(value, wp.Kernel)]
        assert names and all(f".text.{name}_".encode() in cubin.read_bytes() for name in names)
    # The assembler may fuse a product that names no rounding with a sum, which would break the exact predicates.
    predicates = kernels.MODULES["lobofit.collision.crossings"]
    (ptx,) = wp.compile_aot_module(predicates, arch=90, module_dir=tmp_path, use_ptx=True)
    assert "\tmul.f64" not in ptx.read_text() and "\tmul.rn.f64" in ptx.read_text()


def test_no_result_depends_on_the_order_of_threads(assets, tmp_path):
    subprocess.run([sys.executable, "-m", "tests.device.scrambled", assets, tmp_path], cwd=ROOT, check=True)
    digests, race = json.loads((tmp_path / "digests.json").read_text())
    assert digests == scrambled.digests(assets, tmp_path / "in order") and race != scrambled.planted_race()


@pytest.fixture
def machine(monkeypatch):
    def with_driver(version, gpus=1):
        monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
        monkeypatch.setattr(wp, "get_cuda_driver_version", lambda: version)
        monkeypatch.setattr(wp, "get_cuda_toolkit_version", lambda: (13, 0))
        monkeypatch.setattr(torch, "zeros", lambda *_, **__: None)
        devices._warn_once.cache_clear()

    return with_driver


def test_auto_takes_the_gpu_only_for_several_refits(machine):
    machine((13, 1))
    assert [choose_device("auto", refits).type for refits in (1, 3, 4)] == ["cpu", "cpu", "cuda"]
    assert choose_device("cuda").type == "cuda" and choose_device("cpu", 99) == CPU
    with pytest.raises(InputError, match=r"device cuda:1: .*no such GPU"):
        choose_device("cuda:1")


@pytest.mark.parametrize(("driver", "words"), [(None, "no NVIDIA driver"), ((12, 8), "too old.*warp-lang<1.18")])
def test_a_bad_driver_is_an_error_only_when_cuda_was_asked_for(machine, driver, words, capsys):
    machine(driver)
    with pytest.raises(InputError, match=words):
        choose_device("cuda")
    assert choose_device("auto", 99) == CPU and "solving on the CPU, since" in capsys.readouterr().err


def test_a_torch_that_the_driver_cannot_run_is_named(machine, monkeypatch):
    def too_new(*_, **__):
        raise RuntimeError("The NVIDIA driver on your system is too old\nand so on")

    machine((13, 0))
    monkeypatch.setattr(torch, "zeros", too_new)
    assert "cannot start the GPU: The NVIDIA driver" in devices.cuda_fault(0) and choose_device("auto", 99) == CPU


def test_a_tree_that_would_not_fit_is_refused_before_warp_builds_it(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (10**9, 8 * 10**9))
    devices.ensure_tree_memory(torch.device("cuda"), 10**6)
    with pytest.raises(MemoryError) as raised:
        devices.ensure_tree_memory(torch.device("cuda"), 10**7)
    errors = raised.value, RuntimeError("Warp CUDA error 2: out of memory"), RuntimeError("CUDA error: illegal address")
    assert list(map(devices.out_of_memory, errors)) == [True, True, False]


def test_the_batch_fits_the_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 0)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 0)

    def rows(free_gb, share=1.0):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free_gb * 10**9, 80 * 10**9))
        return rows_that_fit(torch.device("cuda"), 10**8, share)

    assert [rows(0), rows(5), rows(80), rows(80, 1 / 8)] == [1, 30, Gpu.MAX_BATCH, 60]
    assert rows_that_fit(CPU, 1) == 1


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_the_paper_solver_agrees_on_cuda(skirt, model, stout):
    settings = Settings("paper", spacing=0.04, paper=PaperSettings(coarse_steps=240, fine_steps=120, refresh=60))
    cpu, cuda = (refit(skirt, model, stout, settings=replace(settings, device=device)) for device in ("cpu", "cuda"))
    assert cuda.device == "cuda" and mean_distance(cpu.vertices, cuda.vertices) < 0.002


_IN_BLOCKS = """
import sys, pytest, warp
from lobofit.backend import kernels
CHOSEN = "per_row_solve or lbfgs or sparse or free_cloth or lie_on_another"
warp.config.enable_cpu_blocks, kernels.lanes = True, lambda device: 32
sys.exit(pytest.main(["-q", "tests/lobofit/optim", "tests/lobofit/mesh", "tests/lobofit/cloth", "-k", CHOSEN]))
"""


@pytest.mark.skipif(not hasattr(wp.config, "enable_cpu_blocks"), reason="this Warp has no blocks of threads on a CPU")
def test_kernels_that_share_a_row_among_a_blocks_threads():
    done = subprocess.run([sys.executable, "-c", _IN_BLOCKS], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
