from typing import Annotated

import typer

from iifit.cli import common
from iifit.cli.common import Config, Device, DeviceName, Out, Output, Overwrite, Sampler, Seed


def compare(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    sampler: Annotated[Sampler, typer.Option(help="emcee gives no evidence.")] = Sampler.dynesty,
    sensitivity: Annotated[
        bool, typer.Option(help="Repeat with other mass and position priors.")
    ] = True,
    device: Device = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Microlensing against macro-only, by Bayes factor."""
    scenario = common.load(config)
    output = Output(out, "compare", overwrite, "checkpoint.npz", ("result.nc", "macro_only.nc"))
    data = common.data_to_fit(scenario, seed)

    from iifit.analysis import comparing

    found = output.resume(
        lambda: comparing.compare(
            data,
            scenario.priors,
            sampler=sampler.value,
            seed=seed,
            settings=scenario.settings,
            sensitivity=sensitivity,
            checkpoint=output.progress,
            device=device.value,
            progress=True,
        )
    )
    found.micro.save(output.folder / "result.nc", overwrite=True)
    if found.macro is not None:
        found.macro.save(output.folder / "macro_only.nc", overwrite=True)

    from iifit.report.fits import comparison_page

    summary = found.summary() | common.binning_report(scenario, found.micro.best)
    output.finish(summary, lambda: comparison_page(found), scenario.title)
