"""Checkpoints as a journal of likelihood values.

A fit is deterministic, so replaying the values that it has already computed brings any sampler
back to exactly where it stopped. A sampler with too many calls for that keeps its own arrays in
`Journal.state` instead. The file holds numbers only: there is nothing to unpickle.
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
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from iifit.errors import ForeignWork, InputError
from iifit.storage import exclusive, plain, replacing, require_format, writable_folder

FORMAT_VERSION = 2
BUDGETS = ("max_calls", "checkpoint_seconds")  # settings that may change while a fit goes on
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile)


class Interrupted(KeyboardInterrupt):
    """A signal stopped the fit after its checkpoint was saved."""

    def __init__(self, signal_number: int, path: Path) -> None:
        super().__init__(f"stopped; the same command resumes from {path}")
        self.signal_number = signal_number


class Journal:
    """Records evaluations, or replays those of an earlier run. With no path it only passes through.

    As a context manager it locks the file, and turns SIGINT and SIGTERM into a save at the next
    `tick`.

    Attributes:
        version: the format in which the fit began, whose random streams it keeps.
        state: a sampler's own arrays, by name. Replace the mapping to have it saved.
    """

    def __init__(
        self,
        path: str | Path | None = None,
        identity: Mapping[str, Any] | None = None,
        seconds: float = 5.0,
        mock: bool = False,
    ) -> None:
        self.path = None if path is None else Path(path)
        self._identity, self._seconds = plain(identity or {}), seconds
        self._checksums, self._ends, self._values = array("q"), array("q", [0]), array("d")
        self._position, self._signal, self._saved_at = 0, 0, time.monotonic()
        self._handlers: dict[int, Any] = {}
        self.version, self._lock, self._new_budget = FORMAT_VERSION, ExitStack(), False
        self.state: Mapping[str, NDArray] = {}
        self._saved_state: Mapping[str, NDArray]
        self._mock, self._unproven = mock, False
        if self.path is not None:
            writable_folder(self.path.parent)
            if self.path.exists():
                self._load(self.path)
        self.resumed = len(self._checksums) or len(self.state)
        self._saved, self._saved_state = len(self._checksums) if self.resumed else -1, self.state

    def call(self, function: Callable[[NDArray], NDArray], points: NDArray) -> NDArray:
        """`function(points)`, flattened."""
        if self.path is None:
            return function(points).ravel()
        checksum, index = zlib.crc32(points.tobytes()), self._position
        self._position += 1
        if index < len(self._checksums):
            if self._checksums[index] == checksum:
                stored = np.array(self._values[self._ends[index] : self._ends[index + 1]])
                if self._unproven and not np.allclose(function(points).ravel(), stored, 0.01, 0.2):
                    raise self._foreign(["data"])
                self._unproven = False
                return stored
            # A run that met its budget cut its last batch short, and a larger one does not.
            if not self._new_budget:
                warnings.warn(
                    f"{self.path} was written on another kind of machine or by other library "
                    "versions; "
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
        changed = self._saved != len(self._checksums) or self._saved_state is not self.state
        if self.path is not None and changed:
            with replacing(self.path) as partial, partial.open("wb") as file:
                np.savez(
                    file,
                    format_version=self.version,
                    identity=json.dumps(self._identity),
                    checksums=np.array(self._checksums),
                    ends=np.array(self._ends),
                    values=np.array(self._values),
                    **{f"state_{name}": values for name, values in self.state.items()},  # type: ignore[arg-type]
                )
        self._saved, self._saved_state = len(self._checksums), self.state
        self._saved_at = time.monotonic()

    def _load(self, path: Path) -> None:
        try:
            with np.load(path, allow_pickle=False) as stored:
                self.version = stored["format_version"].item()
                require_format(self.version, FORMAT_VERSION, path)
                self.state = {
                    k.removeprefix("state_"): stored[k] for k in stored if k.startswith("state_")
                }
                identity = json.loads(stored["identity"].item())
                self._checksums = array("q", stored["checksums"].tobytes())
                self._ends = array("q", stored["ends"].tobytes())
                self._values = array("d", stored["values"].tobytes())
        except InputError:
            raise
        except _UNREADABLE:
            raise ForeignWork(
                f"{path} is not a readable checkpoint; delete it to start again"
            ) from None
        old, new = identity.get("settings", {}), self._identity.get("settings", {})
        self._new_budget = old.get("max_calls") != new.get("max_calls")
        old.update({key: new[key] for key in BUDGETS if key in new})
        differences = list_differences(identity, self._identity)
        # Version 1 rounded a mock's last digits otherwise, so its ln L must vouch for it instead.
        self._unproven = differences == ["data"] and self._mock and self.version == 1
        if differences and not self._unproven:
            raise self._foreign(differences)

    def _foreign(self, differences: list[str]) -> ForeignWork:
        return ForeignWork(
            f"the checkpoint {self.path} belongs to another fit, with different "
            f"{', '.join(differences)}; use another folder, or start again with --overwrite"
        )

    def __enter__(self) -> Self:
        if self.path is not None:
            self._lock.enter_context(
                exclusive(self.path.with_name(f".{self.path.name}.lock"), self.path)
            )
        if self.path is not None and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._note_signal)
        return self

    def _note_signal(self, number: int, _: object) -> None:
        self._signal = number

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        with self._lock:
            if kind is None:
                self._saved_at = -np.inf
                self.tick()


def stored_identity(path: str | Path | None) -> tuple[int, dict[str, Any]]:
    """A checkpoint's format, and what it says of its fit; 0 and nothing if it cannot be read."""
    try:
        with np.load(path or "", allow_pickle=False) as stored:
            return stored["format_version"].item(), json.loads(stored["identity"].item())
    except _UNREADABLE:
        return 0, {}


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
