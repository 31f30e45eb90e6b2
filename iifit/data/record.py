"""What a written dataset says of itself, so that its system comes back with its rows."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from iifit.data.dataset import Dataset
from iifit.errors import InputError
from iifit.storage import plain, require_format, write_json
from iifit.targets.quasar import sky_config, sky_from_config

FORMAT_VERSION = 1
SIDECAR = "dataset.json"


def describe(dataset: Dataset) -> dict[str, Any]:
    return plain(
        {
            "format_version": FORMAT_VERSION,
            "system": dataset.system and sky_config(dataset.system, dataset.wavelengths),
            "instrument": dataset.instrument,
            "mock": dataset.mock,
            "reference_epoch": dataset.reference_epoch,
        }
    )


def restore(text: str, source: str | Path) -> dict[str, Any]:
    """The Dataset's fields that `describe` stored as JSON."""
    try:
        record = json.loads(text)
        require_format(record.get("format_version"), FORMAT_VERSION, source)
        found = {key: record[key] for key in ("instrument", "mock", "reference_epoch")}
        return found | {"system": record["system"] and sky_from_config(record["system"])}
    except (json.JSONDecodeError, KeyError, AttributeError, TypeError):
        raise InputError(f"{source}: iifit's record of these data is damaged") from None


def _fingerprint(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def write_sidecar(dataset: Dataset, files: Sequence[Path]) -> None:
    fingerprints = {path.name: _fingerprint(path) for path in files}
    write_json(files[0].with_name(SIDECAR), describe(dataset) | {"files": fingerprints})


def read_sidecar(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The record beside a file that iifit wrote, and a note if the file has changed since."""
    sidecar = path.with_name(SIDECAR)
    try:
        text = sidecar.read_text("utf-8")
        stored = json.loads(text)["files"][path.name]
    except (OSError, ValueError, KeyError, TypeError):  # none, or another program's
        return {}, []
    notes = []
    if stored != _fingerprint(path):
        notes.append(
            f"{path.name} has changed since iifit wrote it; its system is still that of {SIDECAR}"
        )
    return restore(text, sidecar), notes
