"""How work that an earlier release began keeps its priors, and is still recognised."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from iifit.errors import ForeignWork, warn_input
from iifit.model.parameters import is_absent, members, parameter_of
from iifit.model.priors import Priors
from iifit.targets.quasar import Quasar, Sky, images_of

if TYPE_CHECKING:  # a result must load without the compiled kernel
    from iifit.store.checkpoint import Journal

# The format in which each release wrote its checkpoints, results and tasks.
FORMAT_OF_0_2 = 2
FORMAT_OF_0_3 = 3
# iifit 0.1 had another prior on the motion. 0.2 had one zero point for all bands, no variability
# and a narrower size for apparent magnitudes, and gave a star of no mass a place.
CHANGED_DEFAULTS = {"nu_x", "nu_y", "zero_point"}


def with_former_defaults(priors: Priors, stored: Mapping[str, Any]) -> Priors:
    """Work that an earlier release began keeps that release's default priors.

    Args:
        stored: the stored priors as tables, with the stored `modelled_system`.
    """
    if not stored:
        return priors
    given = {key: prior for key, prior in priors.by_key.items() if key not in priors.defaulted}
    named = {name for key in given for name in members(key)}
    apparent = any(parameter_of(key).stem == "zero_point" for key in priors.defaulted)
    former = {}
    for key, table in stored.items():
        name = members(key)[0]
        stem = parameter_of(name).stem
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


def as_begun(priors: Priors, stored: Mapping[str, Any], version: int) -> Priors:
    """The priors with which a checkpoint or a check of an earlier format goes on.

    Args:
        stored: the stored priors as tables, with the stored `modelled_system`.
    """
    if version <= FORMAT_OF_0_2:
        priors = with_former_defaults(priors, stored)
    if "vis2_scale" in priors.grouped.keys() & priors.defaulted.keys() & stored.keys():
        warn_input(
            "this work was begun by iifit 0.3, and goes on with one amplitude for all pairs and "
            "wavelengths, which can bias the size; start it again"
        )
        given = {k: own for k, own in priors.by_key.items() if parameter_of(k).stem != "vis2_scale"}
        priors = priors._rebuilt(given | {"vis2_scale": stored["vis2_scale"]}, priors.lensed)
    if priors.shared:
        warn_input(
            "this work was begun by an earlier release, and goes on with a mean mass for each "
            "image; start it again for one that they share"
        )
        priors = with_own_mean_masses(priors, True)
    return priors


def with_own_mean_masses(priors: Priors, own: bool) -> Priors:
    """Up to iifit 0.3 each image had its own, except in a network of light curves."""
    if not priors.fields:
        return priors
    fields = {label: replace(field, own_mean_mass=own) for label, field in priors.fields.items()}
    return priors._rebuilt(priors.by_key, priors.lensed, fields)


def as_released(identity: Any) -> Any:
    """An identity without the entries that formats up to iifit 0.3's did not record."""
    if not isinstance(identity, Mapping):
        return identity
    newer = ("columns", "code", "groups", "model", "own_mean_mass")
    return {key: as_released(value) for key, value in identity.items() if key not in newer}


def require_same_order(stored: Mapping[str, Any], sky: Sky, what: object) -> None:
    """Those formats have no names for their columns, which follow the order of the images.

    Args:
        stored: the record of a system.
    """
    before = list(stored.get("images", [""]))
    now = list(images_of(sky))
    if before != now and sorted(before) == sorted(now):
        raise ForeignWork(
            f"{what} has its images in the order {', '.join(before)}; give them in that order, use "
            "another folder, or start again with --overwrite"
        )


def released_columns(keys: Iterable[str], priors: Priors) -> list[str]:
    """The parameter in each column of iifit 0.3, which had one for a shared mean mass too.

    Args:
        keys: the keys of the priors, in the order that they had.
    """
    names = [priors.shared.get(name, name) for key in keys for name in members(key)]
    return [name for name in names if name in priors.names]


def scenario_as_begun(scenario: Any, records: Iterable[Mapping[str, Any]], folder: object) -> Any:
    """A scenario with the priors of any earlier release that stored some of its tasks."""
    for record in records:
        is_former = bool(record) and record["format_version"] <= FORMAT_OF_0_3
        if not is_former or not isinstance(getattr(scenario, "priors", None), Priors):
            continue
        stored = record["identity"].get("priors", {})
        require_same_order(stored, scenario.priors.system, folder)
        if record["identity"].get("task") == "microlens_stratum":  # these shared their mean mass
            return scenario
        return replace(scenario, priors=as_begun(scenario.priors, stored, record["format_version"]))
    return scenario


def claim_checkpoint(
    journal: "Journal", priors: Priors, identify: Callable[[Priors], dict[str, Any]], is_mock: bool
) -> Priors:
    """Claim a checkpoint of an earlier format, and return the priors that its fit goes on with."""
    stored = journal.stored_identity or {}
    version = journal.version
    require_same_order(stored.get("system", {}), priors.system, f"the checkpoint {journal.path}")
    priors = as_begun(priors, stored.get("system", {}) | stored.get("priors", {}), version)
    identity = identify(priors)
    unverified = []
    # Another release or processor rounds a mock otherwise, and none recorded a user's code.
    if is_mock and stored.get("data") != identity["data"]:
        unverified.append("data")
    if "code" in identity:
        unverified.append("code")
    journal.claim(as_released(identity), unverified)
    return priors
