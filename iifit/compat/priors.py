"""How stored work is recognised, and how that of an earlier release keeps its priors."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from iifit.errors import warn_input
from iifit.model.names import parse_name
from iifit.model.parameters import is_absent, members
from iifit.model.priors import Priors
from iifit.targets.quasar import Quasar, Sky, images_of, sky_config

_UNFITTED = ("flux", "ra", "dec", "kappa_star", "name", "image")  # no likelihood depends on them
# iifit 0.1 had another prior on the motion. 0.2 had one zero point for all bands, no variability
# and a narrower size for apparent magnitudes, and gave a star of no mass a place.
CHANGED_DEFAULTS = {"nu_x", "nu_y", "zero_point"}


def modelled_system(sky: Sky, wavelengths: Sequence[float]) -> dict[str, Any]:
    """What a likelihood depends on."""
    described = sky_config(sky, wavelengths)
    for image in described.get("images", {"": described}).values():
        image.pop("stellar_fraction", None)  # a field's own config has what follows from it
    return {
        key: value for key, value in described.items() if key not in _UNFITTED and value != "disk"
    }


def with_former_defaults(priors: Priors, stored: Mapping[str, Any]) -> Priors:
    """Work that an earlier release began keeps that release's default priors.

    Args:
        stored: its priors as tables, and its `modelled_system`.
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
    priors = copy.copy(priors)
    priors.system = _with_former_delays(priors.system, stored)
    return priors._rebuilt(given | former, priors.lensed)


def _with_former_delays(sky: Sky, stored: Mapping[str, Any]) -> Sky:
    """The catalogue of iifit 0.2 lacked some."""
    images = []
    for label, system in images_of(sky).items():
        was_known = "delay" in stored.get("images", {}).get(label, stored)
        images.append(system if was_known else system.varied(delay=None))
    return Quasar(images) if isinstance(sky, Quasar) else images[0]
