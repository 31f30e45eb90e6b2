"""The options with which `fit` and `compare` choose a method, and where it runs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from iifit.errors import InputError

if TYPE_CHECKING:
    from iifit.analysis.samplers import SamplerLike
    from iifit.analysis.scenario import Scenario
    from iifit.tasks.runner import Runner

NetworkFolder = Annotated[
    Path | None, typer.Option(help="The folder of `iifit train`, for --sampler neural.")
]
FieldWorkers = Annotated[
    int | None,
    typer.Option(
        min=0,
        help="Local workers for a field; 0 uses none.  [default: threads, or one per core past 4]",
    ),
]


def chosen_sampler(sampler: str | None, network: Path | None) -> "SamplerLike | None":
    if network is None:
        return sampler

    from iifit.fields.neural.network import Network

    if sampler not in (None, Network.name):
        raise InputError(f"--network has no effect on {sampler}; pass --sampler neural")
    return Network.load(network)


def chosen_runner(
    scenario: "Scenario", network: Path | None, scheduler: str | None, workers: int | None
) -> "Runner | None":
    """None leaves a field to threads, which start at once but cannot fill a large machine."""
    from iifit.fields.smc.growing import MOST_THREADS
    from iifit.forward.threads import core_count
    from iifit.tasks.runner import Runner

    has_populations = bool(scenario.priors.fields) and network is None
    is_asked_for = scheduler is not None or workers is not None
    if is_asked_for or (has_populations and core_count() > MOST_THREADS):
        return Runner(scheduler=scheduler, workers=workers)
    return None
