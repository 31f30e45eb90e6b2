"""One pool of threads for the CPU kernel, whose functions are serial and release the GIL."""

import os
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from iifit.errors import InputError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def core_count() -> int:
    """IIFIT_THREADS if it is set, else the cores that this process may use."""
    if setting := os.environ.get("IIFIT_THREADS"):
        if not setting.isdigit() or int(setting) < 1:
            raise InputError(f"IIFIT_THREADS must be a positive whole number, not '{setting}'")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="iifit")


def thread_map(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """`function` of each item, in order. The caller works too, so nested calls cannot deadlock."""
    helpers = min(core_count(), len(items)) - 1
    if helpers < 1:
        return [function(item) for item in items]
    outcomes: dict[int, Outcome] = {}
    queue = iter(range(len(items)))

    def work() -> None:
        try:
            for index in queue:
                outcomes[index] = function(items[index])
        finally:
            for _ in queue:  # after an error or Ctrl-C, leave nothing for the others
                pass

    # A cancelled task stays in a busy pool's queue, where it must not keep its arrays alive.
    task = weakref.proxy(work)
    futures = [_pool(os.getpid(), core_count() - 1).submit(task) for _ in range(helpers)]
    work()
    for future in futures:
        if not future.cancel():
            future.result()
    return [outcomes[index] for index in range(len(items))]
