"""One run at a time for each folder and shard."""

import io
import json
import os
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from manifests import s3
from manifests.schema import ManifestError
from manifests.storage import Place, patiently

LEASE_S = 45.0
_TRIES = 3


@contextmanager
def locked(out: Place, shard: str) -> Iterator[threading.Event]:
    """Gives an event that is set if the lock is ever lost."""
    place = out / "locks" / f"{shard}.lock"
    with _leased(place) if out.remote else _held(place) as lost:
        yield lost


@contextmanager
def _held(place: Place) -> Iterator[threading.Event]:
    """The system lets go when the process dies, however it dies."""
    import fcntl

    Path(place.path).parent.mkdir(parents=True, exist_ok=True)
    with open(place.path, "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ManifestError(
                f"{place.parent.parent}: another run is writing here. Wait, or set another `out`."
            ) from None
        yield threading.Event()


class _Lease:
    """Each write is on condition that the lease is still as it was read, so of two drivers only one can win."""

    def __init__(self, place: Place) -> None:
        self.place, self.owner, self.etag = place, f"{os.getpid()}-{uuid.uuid4().hex}", ""

    def _read(self) -> tuple[float, str | None]:
        """The seconds left of someone else's lease, and the file's ETag."""
        try:
            etag = s3.download(self.place.path, content := io.BytesIO())[0]
        except FileNotFoundError:
            return 0, None
        try:
            lease = json.loads(content.getvalue())
            return 0 if lease["owner"] == self.owner else max(lease["until"] - time.time(), 0), etag
        except (ValueError, TypeError, KeyError):
            return 0, etag

    def take(self) -> float:
        """Or renew it. Gives 0, or else the seconds left of someone else's."""
        for _ in range(_TRIES):  # a write that lost its answer meets its own lease when the client repeats it
            left, etag = self._read()
            if left:
                return left
            content = json.dumps({"owner": self.owner, "until": time.time() + LEASE_S}).encode()
            with suppress(FileExistsError):
                self.etag = s3.write_if(self.place.path, content, etag)
                return 0
        return LEASE_S


@contextmanager
def _leased(place: Place) -> Iterator[threading.Event]:
    """S3 has no locks, so the holder keeps renewing a lease."""
    lease, done, lost = _Lease(place), threading.Event(), threading.Event()

    def keep() -> None:
        while not lost.is_set() and not done.wait(LEASE_S / 5):
            with suppress(OSError):
                if lease.take():
                    lost.set()

    if left := patiently(lease.take):
        raise ManifestError(
            f"{place.parent.parent}: another run is writing here. If it died, try again in {left:.0f} s."
        )
    keeper = threading.Thread(target=keep, daemon=True)
    keeper.start()
    try:
        yield lost
    finally:
        done.set()
        keeper.join()
        with suppress(OSError):
            if not lost.is_set():
                s3.delete_if(place.path, lease.etag)
