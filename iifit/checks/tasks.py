"""Many independent tasks, each stored as it ends."""

import hashlib
import inspect
import json
import pickle
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass, is_dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from iifit.analysis.fitting import modelled_system, with_former_defaults
from iifit.analysis.scenario import Scenario
from iifit.checks.cluster import Record, connect, run_jobs
from iifit.data.dataset import Dataset
from iifit.errors import CautionWarning, ConvergenceWarning, ForeignWork, InputWarning, warn_input
from iifit.forward.threads import core_count
from iifit.limits import require_within_limit
from iifit.model.nuisances import NUISANCES
from iifit.model.priors import Priors
from iifit.sampling.checkpoint import list_differences
from iifit.sampling.sampler import SAMPLERS
from iifit.storage import exclusive, plain, require_format, writable_folder, write_json

FORMAT_VERSION = 2
Task = Callable[[Scenario, Any, int], Mapping[str, Any]]
_PRESENTATION = ("cli", "config", "plots", "report")  # packages that no outcome depends on


def task_seed(seed: int, name: str) -> int:
    """A seed that depends on the task alone, not on who runs it or when."""
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:6], "big")


def _describe(value: Any) -> Any:
    if isinstance(value, Dataset):
        return value.digest()
    if isinstance(value, Priors):
        return (
            value.to_config() | modelled_system(value.system, ()) | {"field": value.field_config()}
        )
    if is_dataclass(value) and not isinstance(value, type):
        return {key: item for key, item in asdict(value).items() if item != {}}
    return value


@cache
def _library_code() -> bytes:
    package = Path(__file__).parents[1]
    paths = sorted(path for path in package.rglob("*.py") if path.parent.name not in _PRESENTATION)
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def code_digest(task: Task) -> str:
    """A fingerprint of iifit, of the task's own module, and of any nuisances and samplers added."""
    digest = hashlib.sha256(_library_code())
    added = [*(term.effect for term in NUISANCES.values()), *SAMPLERS.values()]
    for code in [
        task,
        inspect.getmodule(task),
        *(own for own in added if not own.__module__.startswith("iifit.")),
    ]:
        try:
            digest.update(inspect.getsource(code).encode())  # type: ignore[arg-type]
        except (OSError, TypeError):  # typed at a prompt
            compiled = getattr(code, "__code__", None)
            constants = [
                value for value in getattr(compiled, "co_consts", ()) if not inspect.iscode(value)
            ]
            digest.update(getattr(compiled, "co_code", b"") + repr(constants).encode())
    return digest.hexdigest()[:12]


def _attempt(task: Task, scenario: Scenario, argument: Any, seed: int) -> Record:
    started = time.monotonic()
    try:
        with warnings.catch_warnings():
            for kind in (ConvergenceWarning, CautionWarning, InputWarning):  # outcomes record them
                warnings.simplefilter("ignore", kind)
            return {
                "outcome": plain(task(scenario, argument, seed)),
                "seconds": time.monotonic() - started,
            }
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


@lru_cache(maxsize=1)
def _unpack(parcel: bytes) -> tuple[Task, Scenario]:
    task, scenario, nuisances, samplers = pickle.loads(parcel)
    NUISANCES.clear()
    NUISANCES.update(nuisances)
    SAMPLERS.update(samplers)
    return task, scenario


def _attempt_remotely(parcel: bytes, argument: Any, seed: int) -> Record:
    return _attempt(*_unpack(parcel), argument, seed)


@dataclass(frozen=True)
class Outcomes:
    """What a `Runner`'s tasks gave, by name and in the order asked for.

    Args:
        done: what each finished task returned.
        failed: why each of the others failed.
    """

    done: dict[str, dict[str, Any]]
    failed: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class Runner:
    """Where tasks run and where their outcomes are kept.

    Args:
        folder: outcomes are stored here, and a rerun does only the missing and the failed ones.
            Those that other code made are set aside, and done again. Default none.
        scheduler: the address of a Dask scheduler. Without one, workers start on this machine.
        workers: how many local workers; by default one per core. 0 runs in this process.
        progress: show a progress bar. Default False.
        patience: seconds to wait while the scheduler has no workers. Default 120.
    """

    folder: str | Path | None = None
    scheduler: str | None = None
    workers: int | None = None
    progress: bool = False
    patience: float = 120.0

    def __post_init__(self) -> None:
        if self.scheduler is not None and self.workers is not None:
            warn_input("workers has no effect, because the scheduler has its own")

    def run(
        self, task: Task, scenario: Scenario, arguments: Mapping[str, Any], seed: int
    ) -> Outcomes:
        """Call `task(scenario, argument, seed)` for each argument.

        Args:
            task: a function that returns JSON data.
            scenario: which every task gets.
            arguments: by the name of their task.
            seed: from which each task's own is made, with its name.

        Returns:
            The outcomes.
        """
        require_within_limit("tasks", len(arguments))
        with ExitStack() as stack:
            if self.folder is not None:
                stack.enter_context(exclusive(writable_folder(self.folder) / ".lock", self.folder))
            records = {name: self._read(name) for name in arguments}
            former: dict[str, Any] = next(
                (r["identity"] for r in records.values() if r.get("format_version") == 1), {}
            )
            scenario = replace(
                scenario, priors=with_former_defaults(scenario.priors, former.get("priors", {}))
            )
            described = {
                k: _describe(v) for k, v in vars(scenario).items() if k not in ("title", "planned")
            }
            identity, code = (
                plain(described | {"task": task.__qualname__, "seed": seed}),
                code_digest(task),
            )
            identities = {
                name: identity | {"argument": plain(value)} for name, value in arguments.items()
            }
            self._vet(records, identities, code)
            jobs = {
                k: (argument, task_seed(seed, k))
                for k, argument in arguments.items()
                if "outcome" not in records[k]
            }
            bar = tqdm(
                desc="tasks",
                total=len(arguments),
                initial=len(arguments) - len(jobs),
                disable=not self.progress,
            )
            stack.enter_context(bar)
            for name, record in self._execute(task, scenario, jobs):
                records[name] = record
                if self.folder is not None:
                    stamp = {
                        "format_version": FORMAT_VERSION,
                        "code": code,
                        "identity": identities[name],
                    }
                    write_json(self._path(name), stamp | record)
                bar.update()
        return Outcomes(
            {name: record["outcome"] for name, record in records.items() if "outcome" in record},
            {name: record["error"] for name, record in records.items() if "error" in record},
        )

    def _path(self, name: str) -> Path:
        return Path(self.folder or "") / f"{name}.json"

    def _read(self, name: str) -> Record:
        if self.folder is None or not (path := self._path(name)).exists():
            return {}
        try:
            record = json.loads(path.read_text())
        except ValueError:
            raise ForeignWork(f"{path} is damaged; delete it to run that task again") from None
        require_format(record.get("format_version"), FORMAT_VERSION, path)
        return record

    def _vet(self, records: dict[str, Record], identities: Mapping[str, Any], code: str) -> None:
        """Refuse another study's tasks, and set aside those that other code made."""
        stored = {name: record for name, record in records.items() if record}
        for name, record in stored.items():
            if differences := list_differences(record["identity"], identities[name]):
                raise ForeignWork(
                    f"{self._path(name)} belongs to another study, with different "
                    f"{', '.join(differences)}; "
                    "use another folder, or start again with --overwrite"
                )
        stale = [name for name, record in stored.items() if record.get("code", code) != code]
        for name in stale:
            shelf = writable_folder(
                self._path(name).with_name(f"superseded-{stored[name]['code']}")
            )
            self._path(name).replace(shelf / f"{name}.json")
            records[name] = {}
        if stale:
            warn_input(
                f"{len(stale)} stored tasks were made by other code, and are run again; the "
                f"old ones are in {shelf}"
            )
        if released := sum("code" not in record for record in stored.values()):
            warn_input(
                f"{released} stored tasks of iifit 0.1 are used as they are; delete "
                f"{self.folder} to run them again"
            )

    def _execute(
        self, task: Task, scenario: Scenario, jobs: Mapping[str, tuple[Any, int]]
    ) -> Iterator[tuple[str, Record]]:
        if self.scheduler is None and (self.workers == 0 or len(jobs) == 1):
            yield from ((name, _attempt(task, scenario, *job)) for name, job in jobs.items())
        elif jobs:
            import cloudpickle  # it comes with Dask, which is slow to import

            parcel = cloudpickle.dumps((task, scenario, NUISANCES, SAMPLERS))
            with connect(self.scheduler, min(self.workers or core_count(), len(jobs))) as client:
                yield from run_jobs(
                    client,
                    _attempt_remotely,
                    {k: (parcel, *job) for k, job in jobs.items()},
                    self.patience,
                )


def column(outcomes: Iterable[Mapping[str, Any]], key: str) -> np.ndarray:
    """One entry of several outcomes as a float array; JSON's null comes back as NaN."""
    return np.array([outcome[key] for outcome in outcomes], dtype=float)
