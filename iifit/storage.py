"""Writing files so that a crash or a full disk never leaves half of one."""

import json
import math
import os
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from iifit.errors import InputError


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only once it is written whole."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        _rename(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def _rename(partial: Path, path: Path) -> None:
    """Windows refuses while a viewer or a virus scanner holds the file, but seldom for long."""
    for wait in (0.01, 0.05, 0.2, 0.5, 1.0, 2.0):
        try:
            partial.replace(path)
            return
        except PermissionError:
            time.sleep(wait)
    partial.replace(path)


@contextmanager
def exclusive(path: Path, what: str | Path) -> Iterator[None]:
    """Hold a lock file, or refuse at once. The system frees the lock of a process that dies."""
    lock = filelock.FileLock(path, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another run is using {what}; wait for it, or choose another --out"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes it on release instead
            path.unlink()
        lock.release()


def write_text(path: str | Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def writable_folder(path: str | Path) -> Path:
    """Make a folder and prove that it takes data, before any work depends on it."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"iifit")
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None
    return folder


def plain(value: Any) -> Any:
    """A copy fit for strict JSON: arrays become lists, and numbers that are not finite None."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return int(value) if isinstance(value, int) and not isinstance(value, bool) else value


def write_json(path: str | Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(plain(content), indent=1, allow_nan=False) + "\n")


def require_format(found: Any, supported: int, where: str | Path) -> None:
    if not isinstance(found, int | np.integer) or found < 1:
        raise InputError(f"{where}: has no iifit format version")
    if found > supported:
        raise InputError(f"{where}: format {found} is newer than this iifit reads; upgrade iifit")
