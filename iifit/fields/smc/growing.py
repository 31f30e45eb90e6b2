"""Growing a fit's populations, on threads or on Dask, with its checkpoint and its progress bar."""

import threading
from contextlib import closing

from tqdm import tqdm

from iifit.errors import InputError
from iifit.fields.smc.populations import Ledger, Order, grow_on_worker
from iifit.fields.smc.stored import Arrays, FieldRun, store_run
from iifit.forward.threads import core_count, thread_map
from iifit.progress import watching
from iifit.sampling.checkpoint import Journal
from iifit.tasks.runner import Job, Runner

MOST_THREADS = 4  # a third of a population's time is Python's, which threads cannot share


class _NotNeeded(Exception):
    """Stops a population in flight."""


class Grower:
    """Fills a ledger until it is closed."""

    def __init__(self, ledger: Ledger, journal: Journal, bar: tqdm) -> None:
        self.ledger = ledger
        self.journal = journal
        self.bar = bar
        self._lock = threading.RLock()
        self._abandoned = False
        bar.total = ledger.goal.calls  # so that it estimates the longest that the fit can take
        bar.n = bar.last_print_n = bar.initial = min(ledger.calls_made, bar.total)
        bar.miniters = 0
        bar.set_postfix_str("drawing from the prior")

    def grow(self, runner: Runner | None) -> None:
        if self.ledger.is_closed:
            return
        if runner is None:
            self._on_threads(min(core_count(), MOST_THREADS))
        elif runner.workers == 0 and runner.scheduler is None:
            self._on_threads(1)
        else:
            self._on_dask(runner)
        self.journal.save()

    def _on_threads(self, count: int) -> None:
        """Each round is saved, so a killed run loses almost nothing."""
        orders = self.ledger.orders()

        def next_order() -> Order | None:
            with self._lock:
                return None if self.ledger.is_closed else next(orders, None)

        def work(_: int) -> None:
            try:
                with watching(self._watch):
                    while order := next_order():
                        self._grow_here(order)
            except _NotNeeded:
                pass
            except BaseException:
                self._abandoned = True  # or the other threads would go on
                raise

        thread_map(work, range(count))

    def _grow_here(self, order: Order) -> None:
        def after_round(run: FieldRun) -> None:
            if not run.is_finished:
                self._record(order.number, store_run(run))
            if self.ledger.verdict is None:
                status = f"inverse temperature {run.progress.inverse_temperature:.2g}"
                self.bar.set_postfix_str(status, refresh=False)

        self._record(order.number, self.ledger.nursery.grow(order, self.ledger.seed, after_round))

    def _on_dask(self, runner: Runner) -> None:
        """Each population is saved as it ends."""
        ledger = self.ledger
        jobs = {str(order.number): Job(order, ledger.seed) for order in ledger.orders()}
        self.bar.set_postfix_str("waiting for the first populations")
        ended = runner._execute(grow_on_worker, ledger.nursery, jobs)
        with watching(self._watch), closing(ended):
            for name, record in ended:
                if "error" in record:
                    raise InputError(
                        f"a population failed ({record['error']}); run again to resume"
                    )
                self._record(int(name), record["outcome"])
                self.journal.save()
                if ledger.is_closed:
                    break

    def _record(self, number: int, arrays: Arrays) -> None:
        with self._lock:
            self.ledger.record(number, arrays)
            self.journal.state = self.ledger.state
            self.journal.tick()
            if verdict := self.ledger.verdict:
                status = f"{verdict.populations} populations, error {verdict.error:.3f}"
                self.bar.set_postfix_str(f"{status} (needs {verdict.allowed:.3f})", refresh=False)
            self.bar.update(min(self.ledger.calls_made, self.bar.total) - self.bar.n)

    def _watch(self, images: int) -> None:
        """Called from inside rounds, which can take minutes."""
        self.journal.stop_if_asked()
        if self._abandoned or self.ledger.is_closed:
            raise _NotNeeded
        with self._lock:
            self.bar.update(0)
