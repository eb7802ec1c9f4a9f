"""What users do with a finished run: compare it, look at it, and train on it."""

import os
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from torch.utils.data import DataLoader

from manifests.storage import Place
from manifests.store import Store
from pipeline.cli import main
from pipeline.datasets.torch import RefitDataset
from tests.support import made_row, write_config


def lobofit(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def nights(cluster, assets, tmp_path_factory):
    """A baseline, a like run, and two with a broken solver, compared with it."""
    folder, codes = tmp_path_factory.mktemp("nights"), {}
    config = write_config(folder, assets, ["sweater"], cycle=False, report=False)
    smooth = ["fast.bending=0", "fast.shear=0", "fast.laplacian=0"]
    for name, changes in {"first": [], "like": [], "inside": ["fast.separation=0"], "smooth": smooth}.items():
        assert lobofit("run", config, f"out={folder / name}", *changes) == 0
        if name == "first":
            assert lobofit("baseline", folder / name, folder / "baseline") == 0
            shutil.rmtree(folder / name)
            continue
        outputs = [part for kind in ("junit", "markdown", "html") for part in (f"--{kind}", folder / f"{name}.{kind}")]
        codes[name] = lobofit("compare", folder / "baseline", folder / name, "--history", folder / "history", *outputs)
    return folder, codes


def test_a_like_run_passes_and_a_broken_solver_is_named(nights, capsys):
    folder, codes = nights
    assert codes == {"like": 0, "inside": 1, "smooth": 1}
    failure = ElementTree.parse(folder / "inside.junit").find("testcase[@name='sweater on round']/failure")
    assert (
        "penetration" in failure.get("message") and "wrinkle\\_error rose" in (folder / "smooth.markdown").read_text()
    )
    assert lobofit("history", folder / "history") == 0 and capsys.readouterr().out.count("no regression") == 1
    assert (
        lobofit("baseline", folder / "baseline", folder / "like") == 2
        and lobofit("compare", folder / "gone", folder / "like") == 2
    )


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (path := os.environ.get("LOBOFIT_CHROMIUM") or shutil.which("chromium")):
        pytest.skip("there is no chromium on PATH, nor in LOBOFIT_CHROMIUM")
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(
            executable_path=path, args=["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
        ).new_page()
        faults = []
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or faults.append(request.url)
        )
        yield page
        assert not faults


def test_the_report_filters_turns_and_plays_with_names_as_text(browser, finished):
    browser.goto((finished / "out/report.html").as_uri())
    titles = browser.locator("article h3")
    assert titles.count() == 13 and titles.first.text_content() == "<b>skirt</b> on broken"
    browser.get_by_label("garment").select_option("sway")
    assert titles.count() == 8
    browser.get_by_text("Play the sequence").first.click()
    assert browser.locator("img[src^='data:image/gif']").count() == 1
    browser.get_by_text("Turn in 3D").first.click()
    browser.wait_for_function(
        "() => document.querySelector('canvas')?.getContext('2d').getImageData(450, 450, 1, 1).data[3]"
    )
    before = browser.locator("canvas").screenshot()
    browser.locator("canvas").drag_to(browser.locator("canvas"), target_position={"x": 20, "y": 200})
    assert browser.locator("canvas").screenshot() != before


def test_the_comparison_and_history_pages_and_a_large_report(browser, nights, tmp_path):
    browser.goto((nights[0] / "inside.html").as_uri())
    assert browser.locator("figcaption").all_text_contents() == ["before", "after"]
    assert lobofit("history", nights[0] / "history", "--html", tmp_path / "h.html") == 0
    browser.goto((tmp_path / "h.html").as_uri())
    assert browser.locator(".tile", has_text="wrinkle_error").locator("circle").count() == 3
    kept = Store(Place(str(tmp_path)))
    kept.add([made_row(f"</script>{k % 100}", f"a{k // 100}", wrinkle_error=k / 1e3) for k in range(20_000)])
    kept.commit()
    kept.publish()
    assert lobofit("report", tmp_path) == 0 and (tmp_path / "report.html").stat().st_size < 1e6
    browser.goto((tmp_path / "report.html").as_uri())
    assert (
        browser.locator("article").count() == 300
        and browser.locator("article h3").first.text_content() == "</script>99 on a199"
    )


@pytest.mark.parametrize("kind", ["parquet", "webdataset"])
def test_an_export_reads_like_its_run(finished, tmp_path, kind):
    assert (
        lobofit(
            "export",
            finished / "out",
            tmp_path,
            "--format",
            kind,
            "--shard-size",
            5,
            "--splits",
            1,
            1,
            1,
            "--split-by",
            "garment",
        )
        == 0
    )
    run = {sample["id"]: sample for sample in RefitDataset(finished / "out")}
    samples = list(DataLoader(RefitDataset(tmp_path), batch_size=None, num_workers=2, shuffle=True))
    assert len(samples) == len(run) == 12 and len(list((tmp_path / "topology").iterdir())) == 4
    for sample in samples:
        assert all((sample[key] == run[sample["id"]][key]).all() for key in ("positions", "faces", "body_vertices"))
    for split in ("train", "validation", "test"):
        theirs = RefitDataset(finished / "out", split, split_by="garment", splits=(1, 1, 1))
        assert {sample["id"] for sample in RefitDataset(tmp_path, split)} == {sample["id"] for sample in theirs}
    assert "| CC0-1.0 | The \\| samples |" in (tmp_path / "README.md").read_text()
    if kind == "parquet":
        found = {row.id: row.positions.reshape(-1, 3) for row in pd.read_parquet(tmp_path / "data").itertuples()}
    else:
        shards = pytest.importorskip("webdataset").WebDataset(
            sorted(map(str, (tmp_path / "data").iterdir())), shardshuffle=False
        )
        found = {sample["json"]["id"]: sample["positions.npy"] for sample in shards.decode()}
    assert all(np.array_equal(found[name], sample["positions"]) for name, sample in run.items())
