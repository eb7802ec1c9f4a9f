"""What users do with a finished run: compare it, look at it, and train on it."""

import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from torch.utils.data import DataLoader

from pipeline.cli import main
from pipeline.datasets.torch import RefitDataset
from tests.support import write_config


def lobofit(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def nights(assets, tmp_path_factory):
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
