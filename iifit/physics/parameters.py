"""The names of the model's parameters."""

import math
import re
from collections.abc import Iterable, Mapping

from iifit.errors import InputError, suggest
from iifit.limits import require_within_limit
from iifit.physics.lens import COLUMNS
from iifit.physics.system import MAX_INCLINATION, SLOPE_RANGE, System

EPOCH_LENS = ("mass", "x", "y")
CAMPAIGN_LENS = ("mass", "xi_x", "xi_y", "nu_x", "nu_y")
SYSTEM_PARAMETERS = tuple(name for name in COLUMNS if name != "wavelength")
NOISE_DEFAULTS = {"vis2_scale": 1.0, "zero_point": 0.0, "variability": 0.0, "variability_time": 1.0}
UNITS = (
    dict.fromkeys(["theta_src", "x", "y", "xi_x", "xi_y", "separation"], "µas")
    | dict.fromkeys(["nu_x", "nu_y", "proper_motion"], "µas/yr")
    | dict.fromkeys(["velocity", "velocity_x", "velocity_y"], "km/s")
    | dict.fromkeys(["inclination", "position_angle"], "deg")
    | dict.fromkeys(["zero_point", "variability"], "mag")
    | {"mass": "M☉", "variability_time": "yr"}
)
RANGES = {
    "theta_src": (1e-6, math.inf),
    "mass": (0.0, math.inf),
    "inclination": (0.0, MAX_INCLINATION),
    "slope": SLOPE_RANGE,
    "variability": (0.0, math.inf),
    "variability_time": (1e-9, math.inf),
}


def split_name(name: str) -> tuple[str, int]:
    """("mass", 2) for "mass_2", and ("mass", 1) for "mass"."""
    match = re.fullmatch(r"(.+)_([2-9]|[1-9]\d+)", name)
    return (match[1], int(match[2])) if match else (name, 1)


def for_lens(stem: str, lens: int) -> str:
    return stem if lens == 1 else f"{stem}_{lens}"


def is_lens_parameter(name: str) -> bool:
    return split_name(name)[0] in EPOCH_LENS + CAMPAIGN_LENS


def is_odd(name: str) -> bool:
    """Whether a parameter changes sign between the twins."""
    return is_lens_parameter(name) and split_name(name)[0] != "mass"


def lens_count(names: Iterable[str]) -> int:
    count = max((split_name(name)[1] for name in names if is_lens_parameter(name)), default=0)
    require_within_limit("lenses", count)
    return count


def lens_names(lenses: int, campaign: bool) -> list[str]:
    stems = CAMPAIGN_LENS if campaign else EPOCH_LENS
    return [for_lens(stem, lens) for lens in range(1, lenses + 1) for stem in stems]


def ordered(names: Iterable[str], campaign: bool) -> list[str]:
    """Names in their usual order; an error for one that these data have no use for."""
    names = list(names)
    lenses = max(lens_count(names), 1)
    known = ["theta_src", *lens_names(lenses, campaign), *SYSTEM_PARAMETERS[1:], *NOISE_DEFAULTS]
    for name in names:
        if name not in known and is_lens_parameter(name):
            kind = "several epochs, which take" if campaign else "one epoch, which takes"
            raise InputError(
                f"'{name}' does not apply to {kind} {', '.join(lens_names(1, campaign))}"
            )
        if name not in known:
            raise InputError(f"unknown parameter '{name}'; {suggest(name, known)}")
    return [name for name in known if name in names]


def default_value(name: str, system: System) -> float:
    """What a parameter other than a lens's is when nothing sets it."""
    return NOISE_DEFAULTS[name] if name in NOISE_DEFAULTS else getattr(system, name)


def check_range(name: str, low: float, high: float) -> None:
    least, most = RANGES.get(split_name(name)[0], (-math.inf, math.inf))
    if low < least or high > most:
        limits = f"at least {least:g}" if math.isinf(most) else f"between {least:g} and {most:g}"
        raise InputError(f"{name} must be {limits}, but reaches {low if low < least else high:g}")


def complete_truth(truth: Mapping[str, float], system: System, campaign: bool) -> dict[str, float]:
    """Check a set of true values, and add theta_src and the position of a lens with no mass."""
    values = {"theta_src": system.theta_src} | {
        name: float(truth[name]) for name in ordered(truth, campaign)
    }
    for name in lens_names(lens_count(values), campaign):
        if name not in values and values.get(for_lens("mass", split_name(name)[1])) != 0:
            raise InputError(f"the truth has no value for '{name}'")
        values.setdefault(name, 0.0)
    for name, value in values.items():
        if not math.isfinite(value):
            raise InputError(f"the true {name} must be finite, not {value}")
        check_range(name, value, value)
    System(**{name: values.get(name, getattr(system, name)) for name in SYSTEM_PARAMETERS})
    return {name: values[name] for name in ordered(values, campaign)}
