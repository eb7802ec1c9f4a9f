import os
import shutil

import pytest

from pipeline.cli import main
from tests.support import write_config

_QUIET = ["--disable-quic", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]


@pytest.fixture(scope="session")
def runs(assets, tmp_path_factory):
    """A sound run, and the same with an outfit whose layers are left crossing. One avatar cannot be read."""
    folder, source = tmp_path_factory.mktemp("pages"), assets / "model.glb"
    (folder / "broken.glb").write_bytes((assets / "tall.glb").read_bytes()[:999])
    outfit = {"layers": [assets / "skirt.obj", assets / "sweater.obj"], "source": source}
    sway = {"mesh": assets / "skirt.obj", "cache": assets / "skirt_walk.pc2", "source": source, "clip": "walk"}
    fast = {"ease": 0, "coarse_rounds": 1, "fine_rounds": 0, "untangle_rounds": 0}
    rough = {"sewn": True, "settings": {"fast": fast}}  # layers that are not sewn are put in order even so
    for change in ({}, rough):
        garments = {"<b>outfit</b>": outfit | change, "sway": sway | {"frames": "0:3", "avatars": ["round"]}}
        avatars = {"round": assets / "round.glb", "broken": "broken.glb"}
        more = {"cycle": False, "report": bool(change)}
        config = write_config(folder, assets, own_garments=garments, own_avatars=avatars, **more)
        assert main(["run", str(config)]) == 1
        if not change:
            assert main(["baseline", str(folder / "out"), str(folder / "baseline")]) == 0
    return folder


@pytest.fixture(scope="module")
def chromium():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (path := os.environ.get("LOBOFIT_CHROMIUM") or shutil.which("chromium")):
        pytest.skip("there is no chromium on PATH, nor in LOBOFIT_CHROMIUM")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=_QUIET)


@pytest.fixture
def page(chromium):
    """It fails the test on a script's error, or on any request to the network."""
    page, faults = chromium.new_page(viewport={"width": 800, "height": 600}, has_touch=True), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request.url))
    yield page
    page.close()
    assert not faults
