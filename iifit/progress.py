"""Lets a long computation be watched, and stopped, from far above it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[int], object]


def _unwatched(images: int) -> None:
    pass


_WATCHER: ContextVar[Watcher] = ContextVar("watcher", default=_unwatched)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Within this block, work begun by this thread calls `watcher` about once a second or more.

    It is told how many more images have been rendered, and may raise an error to stop the work.
    It may be called from other threads.
    """
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def current_watcher() -> Watcher:
    return _WATCHER.get()


def pulse() -> None:
    """A chance to be stopped, for a slow step that renders nothing."""
    current_watcher()(0)


def is_shown(progress: bool | None) -> bool:
    """Whether to draw a progress bar. Unless told, it does so in a notebook or a terminal."""
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
