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
import zlib
from array import array
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from iifit.errors import ForeignWork, InputError
from iifit.files import (
    UNREADABLE,
    plain,
    read_arrays,
    require_format,
    under,
    with_prefix,
    writable_folder,
    write_arrays,
)
from iifit.store.locks import exclusive

FORMAT_VERSION = 3
BUDGETS = ("max_calls", "checkpoint_seconds")  # settings that may change while a fit goes on
POOL_BUDGETS = (*BUDGETS, "ess", "particles", "runs")  # and while a field's populations are added
# Relative and absolute; by this much ln L may differ if only a mock's last digits have changed.
SAME_LIKELIHOOD: dict[str, Any] = {"rtol": 0.01, "atol": 0.2}


class Interrupted(KeyboardInterrupt):
    """A signal stopped the fit and its checkpoint was saved."""

    def __init__(self, signal_number: int, path: Path) -> None:
        super().__init__(f"stopped; the same command resumes from {path}")
        self.signal_number = signal_number


class StoredFit(NamedTuple):
    """A checkpoint's format, and what it says of its fit; 0 and nothing if it cannot be read."""

    version: int
    identity: dict[str, Any]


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
        self.version = FORMAT_VERSION
        self.state: Mapping[str, NDArray] = {}
        self._identity = plain(identity or {})
        self._seconds = seconds
        self._mock = mock
        # Each call's points by their checksum, where its values end, and all the values.
        self._checksums = array("q")
        self._ends = array("q", [0])
        self._values = array("d")
        self._position = 0
        self._new_budget = False
        self._unproven = False  # whether the stored values have yet to vouch for the data
        self._signal = 0
        self._handlers: dict[int, Any] = {}
        self._lock = ExitStack()
        if self.path is not None:
            writable_folder(self.path.parent)
            if self.path.exists():
                self._load(self.path)
        self.resumed = bool(self._checksums or self.state)
        self._saved_calls = len(self._checksums) if self.resumed else -1
        self._saved_state: Mapping[str, NDArray] = self.state
        self._saved_at = time.monotonic()

    def call(self, function: Callable[[NDArray], NDArray], points: NDArray) -> NDArray:
        """`function(points)`, flattened."""
        if self.path is None:
            return function(points).ravel()
        checksum = zlib.crc32(points.tobytes())
        index = self._position
        self._position += 1
        if index < len(self._checksums):
            if self._checksums[index] == checksum:
                stored = np.array(self._values[self._ends[index] : self._ends[index + 1]])
                self.vouch(lambda: np.allclose(function(points).ravel(), stored, **SAME_LIKELIHOOD))
                return stored
            self._forget_from(index)
        values = np.ascontiguousarray(function(points), dtype=float).ravel()
        self._checksums.append(checksum)
        self._values.frombytes(values.tobytes())
        self._ends.append(len(self._values))
        return values

    def vouch(self, has_these_data: Callable[[], bool]) -> None:
        """Earlier releases rounded a mock otherwise, so its ln L must vouch for it."""
        if self._unproven and not has_these_data():
            raise self._foreign(["data"])
        self._unproven = False

    def _forget_from(self, index: int) -> None:
        # A run that met its budget cut its last batch short, and a larger one does not.
        if not self._new_budget:
            warnings.warn(
                f"{self.path} was written on another kind of machine or by other library "
                f"versions; {index} of its {len(self._checksums)} steps apply; the rest is redone",
                stacklevel=3,
            )
        del self._values[self._ends[index] :]
        del self._ends[index + 1 :]
        del self._checksums[index:]
        self._saved_calls = -1

    def stop_if_asked(self) -> None:
        """Stop if a signal came, from any thread. The journal is saved on the way out."""
        if self._signal and self.path is not None:
            raise Interrupted(self._signal, self.path)

    def tick(self) -> None:
        """Save if it is time to, and stop if a signal came. Samplers call this between steps."""
        self.stop_if_asked()
        if time.monotonic() - self._saved_at >= self._seconds:
            self.save()

    def save(self) -> None:
        changed = self._saved_calls != len(self._checksums) or self._saved_state is not self.state
        if self.path is not None and changed and not self._unproven:
            arrays = {
                "format_version": self.version,
                "identity": json.dumps(self._identity),
                "checksums": np.array(self._checksums),
                "ends": np.array(self._ends),
                "values": np.array(self._values),
            }
            write_arrays(self.path, arrays | with_prefix("state_", self.state))
        self._saved_calls = len(self._checksums)
        self._saved_state = self.state
        self._saved_at = time.monotonic()

    def _load(self, path: Path) -> None:
        try:
            stored = read_arrays(path)
            self.version = stored["format_version"].item()
            require_format(self.version, FORMAT_VERSION, path)
            self.state = under("state_", stored)
            identity = json.loads(stored["identity"].item())
            self._checksums = array("q", stored["checksums"].tobytes())
            self._ends = array("q", stored["ends"].tobytes())
            self._values = array("d", stored["values"].tobytes())
        except InputError:
            raise
        except UNREADABLE:
            raise ForeignWork(
                f"{path} is not a readable checkpoint; delete it to start again"
            ) from None
        old = identity.get("settings", {})
        new = self._identity.get("settings", {})
        self._new_budget = old.get("max_calls") != new.get("max_calls")
        budgets = POOL_BUDGETS if self._identity.get("field") else BUDGETS
        old.update({key: new[key] for key in budgets if key in new})
        differences = list_differences(identity, self._identity)
        self._unproven = differences == ["data"] and self._mock and self.version < FORMAT_VERSION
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
            if kind is None or kind is Interrupted:
                self.save()
            if kind is None:
                self.stop_if_asked()


def stored_fit(path: str | Path | None) -> StoredFit:
    try:
        with np.load(path or "", allow_pickle=False) as stored:
            return StoredFit(stored["format_version"].item(), json.loads(stored["identity"].item()))
    except UNREADABLE:
        return StoredFit(0, {})


def list_differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The keys whose values differ, with those one level down in brackets."""
    found = []
    for key in {**old, **new}:
        before = old.get(key)
        after = new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            inner = [name for name in {**before, **after} if before.get(name) != after.get(name)]
            if inner:
                found.append(f"{key} ({', '.join(inner)})")
        elif before != after:
            found.append(key)
    return found
