"""What release 0.1 (commit e6f6706) stored still opens.

The archive holds that release's samples at a coarseness of 6, and what its `run`, `baseline` and `export` made of them.
"""

import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from manifests import store
from manifests.storage import Place
from pipeline.datasets.torch import RefitDataset
from tests.support import command, manifest


@pytest.fixture
def release(tmp_path):
    with tarfile.open(Path(__file__).with_name("release-0.1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.mark.parametrize("kind", ["run", "baseline"])
def test_every_stored_value_is_read(release, kind):
    stored = pd.read_parquet(release / kind / "manifest.parquet")
    assert len(stored) == 6 and store.read(Place(str(release / kind)), list(stored)).to_pandas().equals(stored)


def test_its_run_and_exports_give_the_same_samples(release):
    assert command("export", release / "run", release / "again") == 0
    first, *others = (
        {sample["id"]: sample for sample in RefitDataset(release / kind)}
        for kind in ("parquet", "webdataset", "run", "again")
    )
    for samples in others:
        assert len(samples) == 4 and samples.keys() == first.keys()
        for key in ("positions", "faces", "body_vertices", "body_faces"):
            assert all(np.allclose(samples[name][key], first[name][key], atol=1e-6) for name in first)


def test_its_run_is_reported_compared_and_reviewed(release):
    run, row = release / "run", manifest(release / "run").query("status == 'accepted'").iloc[0]
    assert command("report", run) == command("compare", release / "baseline", run) == 0
    assert command("review", run, row["id"], "--reject") == 0 and len(manifest(run)) == 6
    assert command("compare", release / "baseline", run) == 1 and command("baseline", run, release / "baseline") == 0


def test_its_run_resumes_with_the_same_ids_and_input_hashes(release):
    before, same = manifest(release / "run"), ["id", "input_hash", "garment_hash", "avatar_hash"]
    assert command("run", release / "run.yaml", "executor=in-process", "spacing=0.05") == 1
    after = manifest(release / "run")
    assert after[same].equals(before[same]) and after["solve"].notna().equals(before["mesh"].notna())
    old_meshes = before["mesh"].dropna()
    assert len(old_meshes) and not any((release / "run" / mesh).exists() for mesh in old_meshes)


def test_its_export_can_be_replaced(release):
    assert command("export", release / "run", release / "parquet") == 0 and len(RefitDataset(release / "parquet")) == 4
