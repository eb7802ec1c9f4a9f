"""Against moto's server on loopback."""

import json
import os
import threading
import time
from pathlib import Path

import pytest

from lobofit import InputError
from manifests import lock, s3, store
from manifests.schema import ManifestError
from manifests.storage import Place
from pipeline.config.schema import AvatarConfig
from pipeline.planning.inputs import Reader, local
from tests.support import command

pytestmark = pytest.mark.usefixtures("s3")


def lease_of(out, owner, seconds):
    (out / "locks/all.lock").write(json.dumps({"owner": owner, "until": time.time() + seconds}).encode())


def test_a_lease_refuses_a_second_run_and_ends_after_its_holder_dies(monkeypatch):
    monkeypatch.setattr(lock, "LEASE_S", 1.0)
    lease_of(out := Place("s3://bucket/leased"), "killed", 60)
    with pytest.raises(ManifestError, match="try again in"), lock.locked(out, "all"):
        pass
    lease_of(out, "killed", -1)
    with lock.locked(out, "all") as lost:
        lease_of(out, "another", 60)
        assert lost.wait(300)
    assert b"another" in (out / "locks/all.lock").read()


@pytest.mark.parametrize("expired", [False, True])
def test_of_two_drivers_that_both_find_the_lease_free_one_gets_it(monkeypatch, expired):
    out, write_if, rivals = Place(f"s3://bucket/race{expired}"), s3.write_if, []
    expired and lease_of(out, "killed", -1)

    def overtaken(*arguments):
        if not rivals:
            rivals.append(lock.locked(out, "all"))
            assert isinstance(rivals[0].__enter__(), threading.Event)
        return write_if(*arguments)

    monkeypatch.setattr(s3, "write_if", overtaken)
    with pytest.raises(ManifestError, match="another run"), lock.locked(out, "all"):
        pass
    rivals[0].__exit__(None, None, None)
    assert not (out / "locks/all.lock").exists()


@pytest.mark.parametrize("versioned", [False, True])
def test_a_worker_reads_the_version_that_was_hashed_or_none(versioned):
    bucket = "versioned" if versioned else "bucket"
    if versioned:
        with s3._request(bucket) as (client, _):
            client.create_bucket(Bucket=bucket)
            client.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    (mesh := Place(f"s3://{bucket}/a b#c/body.obj")).write(b"mtllib Skin.MTL\n")
    (library := mesh.parent / "skin.mtl").write(b"newmtl old\n")
    given = Reader().input("body", AvatarConfig(mesh=mesh.uri))
    library.write(b"newmtl new\n")
    if versioned:
        entry, _folder = local(given)
        assert (Place(entry.mesh).parent / "skin.mtl").read() == b"newmtl old\n"
    else:
        with pytest.raises(InputError, match=r"skin\.mtl: it changed"):
            local(given)


def test_a_run_is_mended_converted_and_reviewed_with_no_solve(small, no_solving, capsys):
    out = Place("s3://bucket/small")
    for path in filter(Path.is_file, small.glob("out/**/*")):
        cut = path.suffix == ".parquet" and path.parent.name != "out"
        (out / str(path.relative_to(small / "out"))).write(path.read_bytes()[: -1 if cut else None])
    before = store.read(out).to_pylist()[0]
    assert command("review", out, before["id"], "--reject") == 0 and "was damaged" in capsys.readouterr().err
    assert command("run", small / "config.yaml", f"out={out}", "format=npz") == 0
    after = next(row for row in store.read(out).to_pylist() if row["id"] == before["id"])
    assert after["status"] == "rejected" and (out / after["mesh"]).exists() and not (out / before["mesh"]).exists()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_has_clients_of_its_own():
    (place := Place("s3://bucket/forked")).write(b"text")
    parents = place.system, s3._client(*s3._where())
    if not (child := os.fork()):
        try:
            own = place.system is not parents[0] and s3._client(*s3._where()) is not parents[1]
            os._exit(not (own and place.read() == b"text"))
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0 and place.system is parents[0] and place.read() == b"text"
