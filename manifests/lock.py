"""One run at a time for each folder and shard."""

import json
import os
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from manifests.schema import ManifestError
from manifests.storage import Place

LEASE_S = 45.0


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


@contextmanager
def _leased(place: Place) -> Iterator[threading.Event]:
    """S3 has no locks, so the holder keeps renewing a lease."""
    owner, done, lost = f"{os.getpid()}-{uuid.uuid4().hex}", threading.Event(), threading.Event()

    def taken() -> float:
        """The seconds left of someone else's lease."""
        try:
            lease = json.loads(place.read())
        except (FileNotFoundError, ValueError):
            return 0
        return 0 if lease["owner"] == owner else max(lease["until"] - time.time(), 0)

    def renew() -> None:
        place.write(json.dumps({"owner": owner, "until": time.time() + LEASE_S}).encode())

    def keep() -> None:
        while not done.wait(LEASE_S / 5) and not lost.is_set():
            with suppress(OSError):
                lost.set() if taken() else renew()

    if not (left := taken()):
        renew()
        time.sleep(LEASE_S / 90)  # of two that started together, the later write wins
        left = taken()
    if left:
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
            if not taken():
                place.delete()
