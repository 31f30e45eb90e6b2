"""The configuration that goes with a saved mock."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import tomli_w

from iifit.config.schema import FORMAT_VERSION
from iifit.data.dataset import Dataset
from iifit.analysis.scenario import Scenario
from iifit.sampling.settings import Settings
from iifit.storage import write_text


def write_analysis(path: Path, scenario: Scenario, mock: Dataset, files: Mapping[str, str]) -> None:
    """A file that `fit`, `forecast` and `compare` run on as it stands."""
    defaults = asdict(Settings())
    data: dict[str, Any] = dict(files)
    if len(mock.visibilities):
        data["uv_unit"] = "rad/uas"
    if mock.reference_epoch is not None:
        data["reference_epoch"] = mock.reference_epoch
    content = {
        "format_version": FORMAT_VERSION,
        "title": scenario.title,
        "system": asdict(scenario.system),
        "data": data,
        "truth": dict(mock.truth),
        "priors": scenario.priors.to_config(),
        "sampler": {k: v for k, v in asdict(scenario.settings).items() if v != defaults[k]},
    }
    write_text(path, tomli_w.dumps({key: value for key, value in content.items() if value}))
