"""Checkpoints as a journal of likelihood values.

A fit is deterministic, so replaying the values that it has already computed brings any sampler
back to exactly where it stopped. The file holds numbers only: there is nothing to unpickle.
"""

import json
import signal
import threading
import time
import warnings
import zipfile
import zlib
from array import array
from collections.abc import Callable, Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from iifit.errors import ForeignWork, InputError
from iifit.storage import plain, replacing, require_format, writable_folder

FORMAT_VERSION = 1


class Interrupted(KeyboardInterrupt):
    """A signal stopped the fit after its checkpoint was saved."""

    def __init__(self, signal_number: int, path: Path) -> None:
        super().__init__(f"stopped; the same command resumes from {path}")
        self.signal_number = signal_number


class Journal:
    """Records evaluations, or replays those of an earlier run. With no path it only passes through.

    As a context manager it turns SIGINT and SIGTERM into a save at the next `tick`.
    """

    def __init__(
        self,
        path: str | Path | None = None,
        identity: Mapping[str, Any] | None = None,
        seconds: float = 5.0,
    ) -> None:
        self.path = None if path is None else Path(path)
        self._identity, self._seconds = plain(identity or {}), seconds
        self._checksums, self._ends, self._values = array("q"), array("q", [0]), array("d")
        self._position, self._signal, self._saved_at = 0, 0, time.monotonic()
        self._handlers: dict[int, Any] = {}
        if self.path is not None:
            writable_folder(self.path.parent)
            if self.path.exists():
                self._load(self.path)
        self.resumed = len(self._checksums)
        self._saved = self.resumed or -1

    def call(self, function: Callable[[NDArray], NDArray], points: NDArray) -> NDArray:
        """`function(points)`, flattened."""
        if self.path is None:
            return function(points).ravel()
        checksum, index = zlib.crc32(points.tobytes()), self._position
        self._position += 1
        if index < len(self._checksums):
            if self._checksums[index] == checksum:
                return np.array(self._values[self._ends[index] : self._ends[index + 1]])
            warnings.warn(
                f"{self.path} was written on another kind of machine or by other library versions; "
                f"{index} of its {len(self._checksums)} steps apply; the rest is redone",
                stacklevel=2,
            )
            del self._values[self._ends[index] :], self._ends[index + 1 :], self._checksums[index:]
            self._saved = -1
        values = np.ascontiguousarray(function(points), dtype=float).ravel()
        self._checksums.append(checksum)
        self._values.frombytes(values.tobytes())
        self._ends.append(len(self._values))
        return values

    def tick(self) -> None:
        """Save if it is time to, and stop if a signal came. Samplers call this between steps."""
        if self.path is not None and (
            self._signal or time.monotonic() - self._saved_at >= self._seconds
        ):
            self.save()
            if self._signal:
                raise Interrupted(self._signal, self.path)

    def save(self) -> None:
        if self.path is not None and self._saved != len(self._checksums):
            with replacing(self.path) as partial, partial.open("wb") as file:
                np.savez(
                    file,
                    format_version=FORMAT_VERSION,
                    identity=json.dumps(self._identity),
                    checksums=np.array(self._checksums),
                    ends=np.array(self._ends),
                    values=np.array(self._values),
                )
        self._saved, self._saved_at = len(self._checksums), time.monotonic()

    def _load(self, path: Path) -> None:
        try:
            with np.load(path, allow_pickle=False) as stored:
                require_format(stored["format_version"].item(), FORMAT_VERSION, path)
                identity = json.loads(stored["identity"].item())
                self._checksums = array("q", stored["checksums"].tobytes())
                self._ends = array("q", stored["ends"].tobytes())
                self._values = array("d", stored["values"].tobytes())
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise ForeignWork(
                f"{path} is not a readable checkpoint; delete it to start again"
            ) from None
        if differences := list_differences(identity, self._identity):
            raise ForeignWork(
                f"the checkpoint {path} belongs to another fit, with different "
                f"{', '.join(differences)}; use another folder, or start again with --overwrite"
            )

    def __enter__(self) -> Self:
        if self.path is not None and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._note_signal)
        return self

    def _note_signal(self, number: int, _: Any) -> None:
        self._signal = number

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if kind is None:
            self._saved_at = -np.inf
            self.tick()


def list_differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The keys whose values differ, with those one level down in brackets."""
    found = []
    for key in {**old, **new}:
        before, after = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            inner = [name for name in {**before, **after} if before.get(name) != after.get(name)]
            found += [f"{key} ({', '.join(inner)})"] if inner else []
        elif before != after:
            found.append(key)
    return found
