"""Keeping two runs out of one folder, on one machine or across a shared file system.

The system's own lock is freed when its process dies, but other NFS clients may not see it. So the
holder also leaves a claim that names its machine, and renews that claim while it lives.
"""

import errno
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from iifit.errors import InputError

RENEWAL = 10.0  # seconds
LAPSE = 120.0  # seconds without renewal; NFS may cache a file's time for 60
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # the claim alone then serves


@contextmanager
def exclusive(path: Path, what: str | Path) -> Iterator[None]:
    """Hold a lock file, or refuse at once."""
    lock = filelock.FileLock(path, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another run is using {what}; wait for it, or choose another --out"
        ) from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
    try:
        with _claimed(path.with_name(f"{path.name}.claim"), what, lock.is_locked):
            yield
    finally:
        with suppress(OSError):  # Windows removes it on release instead
            path.unlink()
        lock.release()


@contextmanager
def _claimed(path: Path, what: str | Path, is_locked: bool) -> Iterator[None]:
    _clear_if_lapsed(path, is_locked)
    try:
        with path.open("x", encoding="utf-8") as file:  # which is atomic on NFS too
            file.write(socket.gethostname())
    except FileExistsError:
        raise InputError(
            f"another run is using {what}, perhaps from another machine; wait for it, or "
            f"choose another --out. If that run has died, its claim {path} lapses in "
            f"{LAPSE:.0f} s"
        ) from None

    released = threading.Event()

    def renew() -> None:
        while not released.wait(RENEWAL):
            with suppress(OSError):
                path.touch()

    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield
    finally:
        released.set()
        renewing.join()
        path.unlink(missing_ok=True)


def _clear_if_lapsed(path: Path, is_locked: bool) -> None:
    """A claim from this machine is dead, if the caller holds the system's lock."""
    with suppress(FileNotFoundError):
        ours = path.read_text("utf-8", errors="replace") == socket.gethostname()
        if (ours and is_locked) or time.time() - path.stat().st_mtime > LAPSE:
            path.unlink()
