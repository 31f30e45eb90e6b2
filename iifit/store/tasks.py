"""A folder of finished tasks. Each has a JSON file, and its arrays lie in an .npz beside it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from iifit.compat.priors import FORMAT_OF_0_3, as_released
from iifit.errors import ForeignWork, warn_input
from iifit.files import (
    UNREADABLE,
    read_arrays,
    require_format,
    writable_folder,
    write_arrays,
    write_json,
)
from iifit.store.identity import is_array, require_same
from iifit.store.workers import Record

FORMAT_VERSION = 4


class TaskStore:
    """With no folder, it holds nothing."""

    def __init__(self, folder: str | Path | None) -> None:
        self.folder = None if folder is None else Path(folder)

    def read(self, name: str) -> Record:
        """Empty if the task has not been run."""
        if self.folder is None or not (path := self.folder / f"{name}.json").exists():
            return {}
        try:
            record = json.loads(path.read_text("utf-8"))
            if record.get("arrays"):
                record["outcome"] |= read_arrays(self.folder / f"{name}.npz")
        except (*UNREADABLE, AttributeError):
            raise ForeignWork(f"{path} is damaged; delete it to run that task again") from None
        require_format(record.get("format_version"), FORMAT_VERSION, path)
        return record

    def write(self, name: str, record: Record, identity: Mapping[str, Any], code: str) -> None:
        if self.folder is None:
            return
        stored = {"format_version": FORMAT_VERSION, "code": code, "identity": identity} | record
        outcome = record.get("outcome")
        if isinstance(outcome, dict) and any(map(is_array, outcome.values())):
            arrays = {key: value for key, value in outcome.items() if is_array(value)}
            write_arrays(self.folder / f"{name}.npz", arrays)
            stored["arrays"] = list(arrays)
            stored["outcome"] = {key: value for key, value in outcome.items() if key not in arrays}
        write_json(self.folder / f"{name}.json", stored)  # last, since it marks the task as done

    def vet(
        self,
        records: Mapping[str, Record],
        identities: Mapping[str, Any],
        code: str,
        is_own: bool,
    ) -> dict[str, Record]:
        """Refuse another study's tasks, set aside those that other code made, and give the rest.

        Args:
            is_own: whether iifit's code alone does these tasks, so that a release's still hold.
        """
        stored = {name: record for name, record in records.items() if record}
        if self.folder is None or not stored:
            return {}
        for name, record in stored.items():
            identity = identities[name]
            if record["format_version"] < FORMAT_VERSION:
                identity = as_released(identity)
            require_same(record["identity"], identity, f"{self.folder / name}.json", "study")
        released = [
            name
            for name, record in stored.items()
            if "code" not in record or (is_own and record["format_version"] == FORMAT_OF_0_3)
        ]
        if released:
            warn_input(
                f"{len(released)} stored tasks of an earlier release are used as they are; delete "
                f"{self.folder} to run them again"
            )
        stale = [name for name in stored if name not in released and stored[name]["code"] != code]
        for name in stale:
            shelf = writable_folder(self.folder / f"superseded-{stored.pop(name)['code']}")
            for path in (self.folder / f"{name}.json", self.folder / f"{name}.npz"):
                if path.exists():
                    path.replace(shelf / path.name)
        if stale:
            warn_input(
                f"{len(stale)} stored tasks were made by other code, and are run again; the old "
                f"ones are in {shelf}"
            )
        return stored
