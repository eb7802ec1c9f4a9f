"""A fault of the storage is never taken for an absent file, and S3, which is moto on loopback, is asked little."""

import errno
import os
from collections import Counter
from contextlib import contextmanager

import pytest

from lobofit import InputError, load_avatar, load_garment
from manifests import s3 as requests
from manifests import storage
from manifests.storage import Place
from manifests.store import Store
from pipeline.worker.outputs import Outputs
from tests.support import QUICK, command, made_row, write_config


class Traffic:
    """The paths of all requests to S3. Those that end with `down` fail."""

    def __init__(self, monkeypatch):
        self.paths = []
        self.down = ()
        request = requests._request

        @contextmanager
        def watched(path):
            self.paths.append(path)
            if path.endswith(self.down):
                raise OSError(errno.EIO, "503 Slow Down", f"s3://{path}")
            with request(path) as opened:
                yield opened

        monkeypatch.setattr(requests, "_request", watched)
        monkeypatch.setattr(storage, "PAUSES", ())


@pytest.fixture
def traffic(s3, monkeypatch):
    return Traffic(monkeypatch)


@pytest.fixture
def bucket(s3, tmp_path):
    return Place(f"s3://bucket{tmp_path}")


def upload(folder, place):
    for name, _ in Place(str(folder)).files():
        (place / name).write((folder / name).read_bytes())
    return place


@pytest.mark.parametrize("ending", [".obj", ".mtl", ".glb"])
def test_an_outage_while_planning_stops_the_run_before_it_writes(assets, tmp_path, bucket, traffic, ending, capsys):
    config = write_config(tmp_path, upload(assets, bucket), **QUICK)
    traffic.paths.clear()
    assert command("plan", config) == 0
    count = sum(path.endswith(ending) for path in traffic.paths)
    assert count >= 2
    request = requests._request
    for healthy in range(count):  # the outage begins at each of the file's requests in turn

        def failing(path, healthy=healthy):
            traffic.down = ending if sum(seen.endswith(ending) for seen in traffic.paths) >= healthy else ()
            return request(path)

        traffic.paths.clear()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(requests, "_request", failing)
            assert command("run", config) == 2 and "503" in capsys.readouterr().err
        assert not (tmp_path / "out").exists()


def test_so_does_a_fault_of_a_disk(assets, tmp_path, monkeypatch, capsys):
    config = write_config(tmp_path, assets, **QUICK)

    def stat(path, *more, stat=os.stat, **options):
        if str(path).endswith(".mtl"):
            raise OSError(errno.ESTALE, "Stale file handle", path)
        return stat(path, *more, **options)

    monkeypatch.setattr(storage, "PAUSES", ())
    monkeypatch.setattr(os, "stat", stat)
    assert command("run", config) == 2 and "Stale" in capsys.readouterr().err and not (tmp_path / "out").exists()
    with pytest.raises(InputError, match="Stale"):  # as a worker reads it
        load_garment(assets / "skirt.obj", load_avatar(assets / "model.glb"))


@pytest.mark.parametrize(("name", "ending"), [("report", ".png"), ("report", ".obj"), ("baseline", ".png")])
def test_an_outage_does_not_leave_pictures_or_meshes_out(small, no_solving, bucket, traffic, name, ending):
    assert command("run", small / "config.yaml", "previews=true") == 0
    words = name, upload(small / "out", bucket), *[small / "base"] * (name == "baseline")
    traffic.down = ending
    assert command(*words) == 2
    traffic.down = ()
    assert command(*words) == 0


def test_an_export_on_s3_reads_and_writes_each_file_once_and_an_outage_spoils_nothing(small, bucket, traffic):
    words = "export", upload(small / "out", bucket / "run"), bucket / "set"
    assert command(*words, "--where", "avatar=round") == 0
    before = dict((bucket / "set").files())
    traffic.down = next(small.glob("out/results/**/round*.obj")).name
    assert command(*words) == 2 and dict((bucket / "set").files()) == before
    traffic.down = ()
    traffic.paths.clear()
    assert command(*words) == 0
    assert set(Counter(path for path in traffic.paths if path.endswith((".npz", ".obj"))).values()) == {1}


def test_a_part_on_s3_is_downloaded_once(bucket, traffic):
    writer = Store(bucket)
    for name in "abc":
        writer.add([made_row(name)])
        writer.commit()
    reader = Store(bucket)
    traffic.paths.clear()
    for store in (writer, reader):
        store.repair()
        store.publish(tries=4)
    assert sum("/parts/" in path for path in traffic.paths) == 3


def test_workers_that_share_a_file_upload_it_once_each_at_most_and_mend_it(bucket, traffic):
    def worker(run_id):
        outputs = Outputs(bucket.uri, mend=True, run_id=run_id)
        assert not outputs.has("bodies/none")
        return outputs

    first = worker("first")
    second = worker("second")
    traffic.paths.clear()
    for _ in range(3):
        first.share("bodies/a", lambda: b"body")
    assert len(traffic.paths) == 1
    second.share("bodies/a", lambda: b"body")
    (bucket / "bodies/b").write(b"cut")
    assert second.has("bodies/b") and second.sizes == {"bodies/a": 4}
    second.share("bodies/b", lambda: b"cut off")
    assert (bucket / "bodies/b").read() == b"cut off"
    (bucket / "bodies/a").delete()
    worker("next run").share("bodies/a", lambda: b"body")
    assert (bucket / "bodies/a").read() == b"body"


def test_rows_that_are_written_again_leave_their_shared_files_alone(small, no_solving, bucket, traffic):
    out = upload(small / "out", bucket)
    traffic.paths.clear()
    assert command("run", small / "config.yaml", f"out={out}", "body_format=ply") == 0
    uploaded = [path for path in traffic.paths if path.endswith(".ply")]
    shared = [path for path in traffic.paths if path.endswith(".mtl") or "/rigs/" in path]
    assert len(uploaded) == 2 and len(shared) <= 4


def test_listings_are_alike_on_disk_and_on_s3(tmp_path, bucket, monkeypatch):
    monkeypatch.setattr(requests.list_page, "__defaults__", (None, 2))
    for folder in (Place(str(tmp_path)), bucket):
        for name in ("a b#.txt", "a/c+d", "a/e/f", "g"):
            (folder / name).write(b"12")
        assert [*folder.entries()] == [("a", None), ("a b#.txt", 2), ("g", 2)]
        assert sorted(dict(folder.files())) == ["a b#.txt", "a/c+d", "a/e/f", "g"]
        assert (folder / "a").is_dir() and (folder / "a").size() is None and not (folder / "g").is_dir()
        assert not (folder / "h").exists() and not any((folder / "h").entries())


def test_a_large_file_is_uploaded_in_parts(bucket, monkeypatch):
    monkeypatch.setattr(requests, "_MULTIPART_BYTES", 1)
    (bucket / "large").write(content := bytes(9 << 20))
    (bucket / "large").move(bucket / "moved")
    assert (bucket / "moved").read() == content and not (bucket / "large").exists()
