"""A folder of finished tasks. Each has a JSON file, and its arrays lie in an .npz beside it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from iifit.compat.unfinished import as_released, changed_defaults, changes_since
from iifit.errors import ForeignWork, warn_input
from iifit.files import (
    UNREADABLE,
    read_arrays,
    require_format,
    writable_folder,
    write_arrays,
    write_json,
)
from iifit.model.model import Model
from iifit.store.identity import foreign_work, is_array, list_differences
from iifit.store.workers import Record

FORMAT_VERSION = 5


class TaskStore:
    """With no folder, it holds nothing."""

    def __init__(self, folder: str | Path | None) -> None:
        self.folder = None if folder is None else Path(folder)

    def read(self, name: str, with_arrays: bool = True) -> Record:
        """Empty if the task has not been run."""
        if self.folder is None or not (path := self.folder / f"{name}.json").exists():
            return {}
        try:
            record = json.loads(path.read_text("utf-8"))
            if with_arrays and record.get("arrays"):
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
        model: Model | None,
    ) -> dict[str, Record]:
        """Refuse another study's tasks, set aside those that other code made, and give the rest.

        Args:
            model: that of the tasks, if iifit's code alone does them. An earlier release's are
                then used as they are, while that model stands.
        """
        stored = {name: record for name, record in records.items() if record}
        if self.folder is None or not stored:
            return {}
        stale = {}
        for name, record in stored.items():
            version = record["format_version"]
            differences = list_differences(
                record["identity"], as_released(identities[name], version)
            )
            reason = "" if record.get("code") == code else "other code made them"
            if version < FORMAT_VERSION and model is not None:
                reason = changes_since(version, record["identity"], model.dataset, model.priors)
                reason = reason or changed_defaults(differences, is_mock=False)
                differences = [] if reason else differences
            if differences:
                raise foreign_work(f"{self.folder / name}.json", "study", differences)
            if reason:
                stale[name] = reason
        for name in stale:
            shelf = writable_folder(
                self.folder / f"superseded-{stored.pop(name).get('code', 'release')}"
            )
            for path in (self.folder / f"{name}.json", self.folder / f"{name}.npz"):
                if path.exists():
                    path.replace(shelf / path.name)
        if stale:
            warn_input(
                f"{len(stale)} stored tasks are run again, since {stale[name]}; the old "
                f"ones are in {shelf}"
            )
        return stored
