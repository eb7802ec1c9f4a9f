import gc
import os
from pathlib import Path

from pipeline.machine import quiet_libraries, use_threads

quiet_libraries()
use_threads(1)
gc.set_threshold(50_000)  # as in a worker: each full collection visits all of torch

import pytest  # noqa: E402

import lobofit  # noqa: E402
from lobofit.samples.assets import write_assets  # noqa: E402


@pytest.fixture(scope="session")
def assets(tmp_path_factory):
    """The demo's files, coarse enough for a refit in half a second."""
    folder = tmp_path_factory.mktemp("assets")
    write_assets(folder, coarseness=2.4)
    return folder


@pytest.fixture(scope="session")
def model(assets):
    return lobofit.load_avatar(assets / "model.glb")


@pytest.fixture(scope="session")
def stout(assets):
    return lobofit.load_avatar(assets / "round.glb")


@pytest.fixture(scope="session")
def tall(assets):
    return lobofit.load_avatar(assets / "tall.glb")


@pytest.fixture(scope="session")
def skirt(assets, model):
    return lobofit.load_garment(assets / "skirt.obj", model)


@pytest.fixture(scope="session")
def sweater(assets, model):
    return lobofit.load_garment(assets / "sweater.obj", model)


@pytest.fixture(scope="session")
def fitted_skirt(skirt, model, stout):
    return lobofit.refit(skirt, model, stout)


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("LOBOFIT_SHARED", "none"))
    if not (folder / "bench" / "cases.json").is_file():
        pytest.skip("LOBOFIT_SHARED does not name a folder with the benchmark and real files")
    return folder


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    import torch

    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
    return torch.device(request.param)
