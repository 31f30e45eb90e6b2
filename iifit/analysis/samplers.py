"""Choosing the sampler of a fit."""

from iifit.errors import InputError
from iifit.fields.automatic import Automatic
from iifit.fields.sampler import FieldSampler
from iifit.fields.smc.sampler import Tempered
from iifit.model.priors import Priors
from iifit.sampling.sampler import Sampler, find_sampler
from iifit.sampling.settings import Settings

SamplerLike = str | Sampler | type[Sampler] | FieldSampler
FIELD_SAMPLERS = (Tempered.name, "neural")


def choose_sampler(
    given: SamplerLike | None, priors: Priors, settings: Settings, default: str = "emcee"
) -> Sampler | FieldSampler:
    if priors.fields:
        return _field_sampler(given, settings)
    if isinstance(given, FieldSampler) or given in FIELD_SAMPLERS:
        name = getattr(given, "name", given)
        raise InputError(f"the sampler '{name}' fits a field of stars, so it needs a [field]")
    return find_sampler(default if given is None else given, settings)


def _field_sampler(given: object, settings: Settings) -> FieldSampler:
    if isinstance(given, FieldSampler):
        return given
    if given is None and "max_calls" not in settings.changed():
        return settings.build(Automatic)
    if given in (None, Tempered.name):
        return settings.build(Tempered)
    if given == "neural":
        raise InputError(
            "the sampler 'neural' needs a trained network: give --network, or in Python "
            "sampler=iifit.Network.load(folder)"
        )
    raise InputError(
        f"the sampler '{getattr(given, 'name', given)}' cannot fit a [field]; choose from "
        f"{', '.join(FIELD_SAMPLERS)}"
    )
