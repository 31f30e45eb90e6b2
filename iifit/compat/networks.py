"""Networks of earlier releases, which recorded less of what they were trained under."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.cautions import Caution
from iifit.compat.outdated import (
    far_light_cautions,
    own_masses_caution,
    saddle_caution,
    with_own_mean_masses,
)
from iifit.data.dataset import Dataset
from iifit.errors import warn_input
from iifit.inference.neural.compression import Compression
from iifit.inference.neural.flow import own_torch_state, weights_of
from iifit.inference.neural.noise import FixedNoise
from iifit.inference.neural.outliers import (
    NEIGHBOUR_SIZE,
    OutlierDetector,
    OutlierLimits,
    most_scaled,
    train_classifier,
)
from iifit.model.nuisances import added_nuisances
from iifit.model.parameters import members, parameter_of
from iifit.model.priors import Priors
from iifit.model.settling import settle
from iifit.physics.spectrum import QuasarSpectrum
from iifit.targets.quasar import Quasar, Sky, first_image, images_of, sky_from_config, varied_sky
from iifit.targets.system import PAPER

CLASSIFIER_SHARE = 0.75  # of a bank that trains a classifier; the rest set its limit


def outdated_network(record: Mapping[str, Any]) -> list[Caution]:
    """What is wrong with a network itself."""
    if "zuko" in record:  # which iifit 0.2 did not record
        return []
    images = images_of(sky_from_config(record["system"]))
    with_fields = [label for label in images if not label or label in record["field"]]
    if all(images[label].macro.kind == "minimum" for label in with_fields):
        return []
    return [saddle_caution("network", "train it again")]


def as_trained(record: Mapping[str, Any], data: Dataset, priors: Priors) -> tuple[Dataset, Priors]:
    """Data and priors with the paper's model, which every system had by default up to 0.4."""
    if not first_image(priors.system).is_real:
        return data, priors
    changes: dict[str, Any] = {"preset": PAPER, "size_from_flux": True}
    if first_image(priors.system).spectrum == QuasarSpectrum():
        changes["spectrum"] = first_image(sky_from_config(record["system"])).spectrum
    sky = varied_sky(priors.system, **changes)
    return settle(replace(data, system=sky), priors, sky)


def priors_of_network(record: Mapping[str, Any], priors: Priors) -> tuple[Priors, list[Caution]]:
    """The priors as that network was trained under them, and what that costs its answer."""
    cautions = []
    if "zuko" not in record:
        priors = _with_former_defaults(priors, record["system"] | record["priors"])
    if "kind" in record:  # of light curves, whose images always shared their mean mass
        tied = with_own_mean_masses(priors, False)
        if tied.names != priors.names:
            warn_input("this network's images share one mean mass; train it again for their own")
        priors = tied
    else:
        if priors.shared:
            priors = with_own_mean_masses(priors, True)
            cautions.append(own_masses_caution("network", "train it again"))
        cautions += far_light_cautions(priors, "network", "train it again")
    if added := added_nuisances(priors.by_key):
        message = (
            f"this network was made by an earlier release, which kept no record of the function "
            f"{', '.join(added)}; if that has been edited since, the answer is wrong; train again"
        )
        cautions.append(Caution(kind="outdated", message=message))
    return priors, cautions


def released_outliers(
    compression: Compression, arrays: Mapping[str, NDArray]
) -> tuple[OutlierDetector, OutlierLimits]:
    """Format 1 has no classifier of the scale, but it keeps enough simulations to train one."""
    bank = arrays["bank"].reshape(len(arrays["bank"]), -1, NEIGHBOUR_SIZE)
    learnt, held_out = np.split(bank, [int(CLASSIFIER_SHARE * len(bank))])
    active = compression.active[:, :NEIGHBOUR_SIZE]
    no_magnitudes = np.empty((len(learnt), 0))
    with own_torch_state():
        classifier = train_classifier(learnt, no_magnitudes, compression, FixedNoise(active))
    weights = weights_of(classifier)
    detector = OutlierDetector(compression, arrays["bank"], weights)
    noise = np.random.default_rng(0).standard_normal(held_out.shape, np.float32)
    ordinary = detector.scaled(held_out + noise * active)
    (least_scatter, _), (most_scatter, most_distance) = arrays["usual"].tolist()
    limits = OutlierLimits(least_scatter, most_scatter, most_distance, most_scaled(ordinary))
    return detector, limits


def _with_former_defaults(priors: Priors, stored: Mapping[str, Any]) -> Priors:
    """A network of iifit 0.2 keeps that release's default priors.

    Args:
        stored: the stored priors as tables, with the stored `modelled_system`.
    """
    given = priors._given
    named = {name for key in given for name in members(key)}
    apparent = any(parameter_of(key).stem == "zero_point" for key in priors.defaulted)
    former = {}
    for key, table in stored.items():
        name = members(key)[0]
        stem = parameter_of(name).stem
        changed = stem == "zero_point" or (apparent and stem == "theta_src")
        if name not in named and changed:
            former[key] = table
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


def released_columns(keys: Iterable[str], priors: Priors) -> list[str]:
    """The parameter in each column of iifit 0.3, which had one for a shared mean mass too.

    Args:
        keys: the keys of the priors, in the order that they had.
    """
    names = [priors.shared.get(name, name) for key in keys for name in members(key)]
    return [name for name in names if name in priors.names]
