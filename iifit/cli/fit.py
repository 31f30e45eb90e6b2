from typing import Annotated

import typer

from iifit.cli import common
from iifit.cli.common import Config, Device, DeviceName, Out, Output, Overwrite, Scheduler, Seed
from iifit.cli.methods import FieldWorkers, NetworkFolder, chosen_runner, chosen_sampler


def fit(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    sampler: Annotated[
        str | None,
        typer.Option(
            help=(
                "emcee, dynesty or importance; for a field, smc or neural.  [default: emcee; for a "
                "field, smc and then a network if that does not converge]"
            )
        ),
    ] = None,
    network: NetworkFolder = None,
    scheduler: Scheduler = None,
    workers: FieldWorkers = None,
    device: Device = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Sample the posterior, blind. Run it again to resume."""
    scenario = common.load(config)
    output = Output(out, "fit", overwrite, "checkpoint.npz", ("result.nc",))
    data = common.data_to_fit(scenario, seed)

    from iifit.analysis import fitting

    chosen = chosen_sampler(sampler, network)
    runner = chosen_runner(scenario, network, scheduler, workers)
    result = output.resume(
        lambda: fitting.fit(
            data,
            scenario.priors,
            sampler=chosen,
            seed=seed,
            settings=scenario.settings,
            checkpoint=output.progress,
            device=device.value,
            progress=True,
            runner=runner,
        )
    )
    output.keeps_progress = "other_method" in result.diagnostics
    result.save(output.folder / "result.nc", overwrite=True)

    from iifit.report.fits import fit_page

    output.finish(
        result.summary() | common.binning_report(scenario, result.best),
        lambda: fit_page(result),
        scenario.title,
        repr(result),
    )
