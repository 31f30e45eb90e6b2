"""Running jobs on Dask so that a killed worker costs one job's time, and nothing else.

Jobs depend on no other task, so workers never talk to each other. Only as many are submitted as
there are threads, so a death is blamed on no job that was merely waiting. Each is released once
read, since Dask would otherwise compute it again when its worker dies.
"""

import logging
import pickle
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from iifit.errors import CautionWarning, ConvergenceWarning, InputError, InputWarning
from iifit.files import plain
from iifit.model.parameters import NUISANCES, Definition
from iifit.plugins import SAMPLERS
from iifit.progress import pulse
from iifit.render.threads import core_count
from iifit.store.identity import is_array, library_digest

if TYPE_CHECKING:
    from distributed import Client, Future

# In seconds: between looks at the jobs, counts of the workers, and reminders that there are none.
POLL = 0.05
RECOUNT = 0.5
REMINDER = 10.0
CONNECTION_TIMEOUT = 15
RESULT_TIMEOUT = 5
# Dask's own setting returns memory so eagerly that fits take half as long again.
KEEP_MEMORY = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1 << 30}


Task = Callable[[Any, Any, int], Mapping[str, Any]]
Record = dict[str, Any]  # "outcome" and "seconds", or else "error"


@contextmanager
def connect(scheduler: str | None, workers: int) -> Iterator["Client"]:
    """To a scheduler, or to so many new workers on this machine."""
    import dask  # these are slow to import
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        address: Any = scheduler
        if address is None:
            stack.enter_context(dask.config.set(KEEP_MEMORY))
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=None,
                silence_logs=logging.CRITICAL,
                env={"IIFIT_THREADS": str(max(1, core_count() // workers))},
            )
            address = stack.enter_context(cluster)
        try:
            client = stack.enter_context(
                Client(address, timeout=CONNECTION_TIMEOUT, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        yield client


class _WorkerMonitor:
    """Counts a scheduler's threads, and gives up if it has had none for too long."""

    def __init__(self, client: "Client", patience: float) -> None:
        self.client = client
        self.patience = patience
        self._threads = sum(client.nthreads().values())
        self._counted = self._seen = self._reminded = time.monotonic()

    def threads(self) -> int:
        now = time.monotonic()
        if now - self._counted > RECOUNT:
            self._threads = sum(self.client.nthreads().values())
            self._counted = now
        if self._threads:
            self._seen = self._reminded = now
        elif now - self._seen > self.patience:
            raise InputError(
                f"the Dask scheduler has had no workers for {self.patience:g} s; start some, and "
                "run again to resume"
            )
        elif now - self._reminded > REMINDER:
            reminder = f"the Dask scheduler has no workers; waiting up to {self.patience:g} s"
            print(f"iifit: {reminder}", file=sys.stderr)
            self._reminded = now
        return self._threads


def run_jobs(
    client: "Client", function: Callable[..., Record], jobs: Mapping[str, tuple], patience: float
) -> Iterator[tuple[str, Record]]:
    """Each job's name and `function(*job)`, as they end."""
    waiting = deque(jobs)
    lost: deque[str] = deque()
    running: dict[str, Future] = {}
    alone: set[str] = set()
    monitor = _WorkerMonitor(client, patience)
    while waiting or lost or running:
        pulse()
        threads = monitor.threads()
        # A job that was lost with its workers gets one more try with nothing beside it.
        if lost and not (waiting or running):
            alone.add(lost[0])
            waiting.append(lost.popleft())
        while waiting and len(running) < threads:
            name = waiting.popleft()
            running[name] = client.submit(function, *jobs[name], pure=False)
        finished = [name for name, future in running.items() if future.done()]
        for name in finished:
            try:
                record = running[name].result(timeout=RESULT_TIMEOUT)
            except TimeoutError:  # its worker died just now, and Dask is computing it again
                continue
            except Exception as error:
                record = {"error": f"{type(error).__name__}: {error}"} if name in alone else None
            running.pop(name).release()
            if record is None:
                lost.append(name)
            else:
                yield name, record
        if not finished:
            time.sleep(POLL)


class Payload(NamedTuple):
    """All that a worker needs for any task of one run."""

    task: Task
    scenario: Any
    nuisances: dict[str, Definition]
    samplers: dict[str, type]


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


def attempt_on_worker(library: str, payload: bytes, argument: Any, seed: int) -> Record:
    """`library` is the client's `library_digest`. Workers can join late, so each job checks it."""
    if library != library_digest():
        return {"other_code": library_digest()}
    unpacked = _unpack(payload)
    return attempt(unpacked.task, unpacked.scenario, argument, seed)


@lru_cache(maxsize=1)
def _unpack(payload: bytes) -> Payload:
    unpacked = pickle.loads(payload)
    NUISANCES.clear()
    NUISANCES.update(unpacked.nuisances)
    SAMPLERS.update(unpacked.samplers)
    return unpacked
