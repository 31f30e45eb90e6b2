"""Choosing between the samplers of a field."""

from iifit.errors import InputError
from iifit.fields.exact import Tempered
from iifit.fields.sampler import FieldSampler
from iifit.sampling.settings import Settings

FIELD_SAMPLERS = (Tempered.name, "neural")


def find_field_sampler(given: object, settings: Settings) -> FieldSampler:
    if isinstance(given, FieldSampler):
        return given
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
