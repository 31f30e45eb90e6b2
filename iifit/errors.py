"""The errors and warnings that iifit raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something the user gave cannot be used; the message is one line that names the cause."""


class ForeignWork(InputError):
    """A checkpoint or a stored task cannot be resumed by this run."""


class ConvergenceWarning(UserWarning):
    """A result did not reach its accuracy or sampling target."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the closest known word, or else all of them."""
    choices = list(known)
    closest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean '{closest[0]}'?" if closest else f"choose from {', '.join(choices)}"
