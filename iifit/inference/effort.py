"""The effort: how much work a training or a chain does, as a multiple of the default on a CPU."""

from numbers import Real

from iifit.errors import InputError

LEAST_EFFORT = 0.1
MOST_EFFORT = 1000.0
CARD_EFFORT = 100.0  # the default where the fused kernels draw the simulations


def require_effort(effort: float | None, simulations: int | None = None) -> None:
    """Refuse an effort that is out of range, or that is given beside a number of simulations."""
    if effort is None:
        return
    if not (isinstance(effort, Real) and LEAST_EFFORT <= effort <= MOST_EFFORT):
        raise InputError(
            f"effort is a number from {LEAST_EFFORT} to {MOST_EFFORT:g}, not {effort!r}"
        )
    if simulations is not None:
        raise InputError("the effort sets the number of simulations, so give only one of them")
