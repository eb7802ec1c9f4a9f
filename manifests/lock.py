"""Commands that would write the same files exclude each other: by `flock` on disk, and by a lease on S3."""

import fcntl
import io
import json
import math
import os
import re
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from manifests import s3
from manifests.schema import ManifestError
from manifests.storage import Place, patiently

LEASE_S = 45.0
_TRIES = 3
_SHARD_LOCK = re.compile(r"(?:all|(?P<index>\d+)-of-(?P<count>\d+)(?:\.seed(?P<seed>-?\d+))?)\.lock")
Rivals = Callable[[], list[Place]]  # lists the other locks that may not be held at the same time


@contextmanager
def locked(out: Place, shard: str, seed: int = 0) -> Iterator[threading.Event]:
    """Exclude every run that could have a row in common with this shard, "all" or such as "3-of-8".

    Gives an event that is set if the lock is ever lost. A run takes its own lock before it looks at the others,
    so of two that start together at least one is refused.
    """
    folder = out / "locks"
    name = f"{shard}.seed{seed}.lock" if seed and shard != "all" else f"{shard}.lock"

    def rivals() -> list[Place]:
        return [folder / other for other, _ in folder.entries() if other != name and _overlap(name, other)]

    with _lock(folder / name, rivals, f"{out}: another run is writing here") as lost:
        yield lost


@contextmanager
def exclusive(folder: Place) -> Iterator[threading.Event]:
    """The same for a folder that one command replaces whole, such as an export or a baseline."""
    with _lock(folder / ".lock", list, f"{folder}: another command is writing here") as lost:
        yield lost


def _overlap(first: str, second: str) -> bool:
    """Shard i of n has the keys that are i modulo n, and another seed gives other keys."""
    a = _SHARD_LOCK.fullmatch(first)
    b = _SHARD_LOCK.fullmatch(second)
    if not a or not b:
        return False
    if not a["count"] or not b["count"] or a["seed"] != b["seed"]:
        return True
    return (int(a["index"]) - int(b["index"])) % math.gcd(int(a["count"]), int(b["count"])) == 0


@contextmanager
def _lock(place: Place, rivals: Rivals, busy: str) -> Iterator[threading.Event]:
    with _leased(place, rivals, busy) if place.remote else _held(place, rivals, busy) as lost:
        yield lost


@contextmanager
def _held(place: Place, rivals: Rivals, busy: str) -> Iterator[threading.Event]:
    """The system lets go when the process dies, however it dies."""
    path = Path(place.path)
    path.parent.mkdir(parents=True, exist_ok=True)
    refusal = ManifestError(f"{busy}. Wait for it, or name another folder.")
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have deleted the file since it was opened.
            if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                raise refusal
        except (BlockingIOError, FileNotFoundError):
            raise refusal from None
        try:
            if any(_is_flocked(rival.path, fcntl.LOCK_SH) for rival in rivals()):
                raise refusal
            yield threading.Event()
        finally:
            with suppress(OSError):
                path.unlink()


def _is_flocked(path: str, against: int) -> bool:
    """Whether someone holds a lock that conflicts with one of this kind."""
    try:
        with _descriptor(path) as descriptor:
            fcntl.flock(descriptor, against | fcntl.LOCK_NB)
    except FileNotFoundError:
        return False
    except BlockingIOError:
        return True
    return False


@contextmanager
def _descriptor(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def retaining(run: Place) -> Iterator[None]:
    """Ask runs not to delete the files that they replace. It writes nothing, and does nothing on S3."""
    with ExitStack() as stack:
        if not run.remote:
            with suppress(OSError):  # not every file system can lock a folder
                fcntl.flock(stack.enter_context(_descriptor(run.path)), fcntl.LOCK_SH)
        yield


def is_retained(run: Place) -> bool:
    with suppress(OSError):
        return not run.remote and _is_flocked(run.path, fcntl.LOCK_EX)
    return False


class _Lease:
    """Each write is on condition that the lease is still as it was read, so of two drivers only one can win."""

    def __init__(self, place: Place) -> None:
        self.place = place
        self.owner = f"{os.getpid()}-{uuid.uuid4().hex}"
        self.etag = ""
        self.until = 0.0

    def read(self) -> tuple[float, str | None]:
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

    def _write(self, etag: str | None) -> bool:
        until = time.time() + LEASE_S
        try:
            self.etag = s3.write_if(self.place.path, json.dumps({"owner": self.owner, "until": until}).encode(), etag)
        except (FileExistsError, FileNotFoundError):
            return False
        self.until = until
        return True

    def take(self) -> float:
        """Or renew it. Gives 0, or else the seconds left of someone else's."""
        if self.etag and self._write(self.etag):
            return 0
        for _ in range(_TRIES):  # a write that lost its answer meets its own lease when the client repeats it
            left, etag = self.read()
            if left:
                self.etag = ""
                return left
            if self._write(etag):
                return 0
        return LEASE_S


@contextmanager
def _leased(place: Place, rivals: Rivals, busy: str) -> Iterator[threading.Event]:
    """S3 has no locks, so the holder keeps renewing a lease."""
    lease = _Lease(place)
    done = threading.Event()
    lost = threading.Event()

    def rivals_left() -> float:
        return max((_Lease(rival).read()[0] for rival in rivals()), default=0)

    def renew() -> None:
        safe_until = lease.until  # if the lease lapses, an overlapping run may start
        while not lost.is_set() and not done.wait(LEASE_S / 5):
            with suppress(OSError):
                if lease.take() or (time.time() > safe_until and rivals_left()):
                    lost.set()
                safe_until = lease.until

    renewer = threading.Thread(target=renew, daemon=True)
    try:
        if left := patiently(lease.take) or patiently(rivals_left):
            raise ManifestError(f"{busy}. If it died, try again in {left:.0f} s.")
        renewer.start()
        yield lost
    finally:
        done.set()
        if renewer.is_alive():
            renewer.join()
        with suppress(OSError):
            if lease.etag:
                s3.delete_if(place.path, lease.etag)
