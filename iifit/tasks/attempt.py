"""Running one task, in this process or on a worker."""

import pickle
import time
import warnings
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from iifit.errors import CautionWarning, ConvergenceWarning, InputWarning
from iifit.model.nuisances import NUISANCES, Nuisance
from iifit.sampling.sampler import SAMPLERS, Sampler
from iifit.storage import plain
from iifit.tasks.fingerprint import library_digest

Task = Callable[[Any, Any, int], Mapping[str, Any]]
Record = dict[str, Any]  # "outcome" and "seconds", or else "error"


class Parcel(NamedTuple):
    """All that a worker needs for any task of one run."""

    task: Task
    scenario: Any
    nuisances: dict[str, Nuisance]
    samplers: dict[str, type[Sampler]]


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype != object and value.ndim > 0


def attempt(task: Task, scenario: Any, argument: Any, seed: int) -> Record:
    started = time.monotonic()
    try:
        with warnings.catch_warnings():
            for kind in (ConvergenceWarning, CautionWarning, InputWarning):  # outcomes record them
                warnings.simplefilter("ignore", kind)
            outcome = task(scenario, argument, seed)
        if isinstance(outcome, Mapping):
            outcome = {str(k): v if is_array(v) else plain(v) for k, v in outcome.items()}
        else:
            outcome = plain(outcome)
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
    return {"outcome": outcome, "seconds": time.monotonic() - started}


def attempt_on_worker(library: str, parcel: bytes, argument: Any, seed: int) -> Record:
    """`library` is the client's `library_digest`. Workers can join late, so each job checks it."""
    if library != library_digest():
        return {"other_code": library_digest()}
    unpacked = _unpack(parcel)
    return attempt(unpacked.task, unpacked.scenario, argument, seed)


@lru_cache(maxsize=1)
def _unpack(parcel: bytes) -> Parcel:
    unpacked = pickle.loads(parcel)
    NUISANCES.clear()
    NUISANCES.update(unpacked.nuisances)
    SAMPLERS.update(unpacked.samplers)
    return unpacked
