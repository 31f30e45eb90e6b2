"""How stored work is recognised, and how that of an earlier release keeps its priors."""

from collections.abc import Mapping, Sequence
from typing import Any

from iifit.errors import warn_input
from iifit.model.names import parse_name
from iifit.model.parameters import is_absent, members
from iifit.model.priors import Priors
from iifit.targets.quasar import Sky, sky_config

_UNFITTED = ("flux", "ra", "dec", "kappa_star", "name", "image")  # no likelihood depends on them
# iifit 0.1 had another prior on the motion. 0.2 had one zero point for all bands, no variability
# and a narrower size for apparent magnitudes, and gave a star of no mass a place.
CHANGED_DEFAULTS = {"nu_x", "nu_y", "zero_point"}


def modelled_system(sky: Sky, wavelengths: Sequence[float]) -> dict[str, Any]:
    """What a likelihood depends on."""
    described = sky_config(sky, wavelengths)
    return {
        key: value for key, value in described.items() if key not in _UNFITTED and value != "disk"
    }


def with_former_defaults(priors: Priors, stored: Mapping[str, Any]) -> Priors:
    """Work that an earlier release began keeps that release's default priors.

    Args:
        stored: its priors as tables, perhaps among other entries.
    """
    if not stored:
        return priors
    given = {key: prior for key, prior in priors.by_key.items() if key not in priors.defaulted}
    named = {name for key in given for name in members(key)}
    apparent = any(parse_name(key).stem == "zero_point" for key in priors.defaulted)
    former = {}
    for key, table in stored.items():
        name = members(key)[0]
        stem = parse_name(name).stem
        changed = stem in CHANGED_DEFAULTS or (apparent and stem == "theta_src")
        if name not in named and (changed or is_absent(name, priors.fixed)):
            former[key] = table
    if apparent:
        warn_input(
            "this work was begun by iifit 0.2 or earlier, and goes on with that release's priors "
            "for apparent magnitudes, which allow no variability or colour; start it again"
        )
    return priors._rebuilt(given | former, priors.lensed)
