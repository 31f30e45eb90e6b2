from typing import Annotated

import typer

from iifit.cli import common
from iifit.cli.common import Config, Device, DeviceName, Out, Output, Overwrite, Sampler, Seed


def fit(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    sampler: Annotated[Sampler, typer.Option(help="importance is the quickest.")] = Sampler.emcee,
    device: Device = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Sample the posterior, blind. Run it again to resume."""
    scenario = common.load(config)
    output = Output(out, "fit", overwrite, "checkpoint.npz", ("result.nc",))
    data = common.data_to_fit(scenario, seed)

    from iifit.analysis import fitting

    result = output.resume(
        lambda: fitting.fit(
            data,
            scenario.priors,
            sampler=sampler.value,
            seed=seed,
            settings=scenario.settings,
            checkpoint=output.progress,
            device=device.value,
            progress=True,
        )
    )
    result.save(output.folder / "result.nc", overwrite=True)

    from iifit.report.fits import fit_page

    output.finish(
        result.summary() | common.binning_report(scenario, result.best),
        lambda: fit_page(result),
        scenario.title,
    )
