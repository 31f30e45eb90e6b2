from typing import Annotated

import typer

from iifit.cli import common
from iifit.cli.common import Config, Device, DeviceName, Out, Output, Overwrite, Scheduler, Seed
from iifit.cli.methods import FieldWorkers, NetworkFolder, chosen_runner, chosen_sampler


def compare(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    sampler: Annotated[
        str | None,
        typer.Option(help="dynesty or importance; for a field, as for fit.  [default: dynesty]"),
    ] = None,
    network: NetworkFolder = None,
    scheduler: Scheduler = None,
    workers: FieldWorkers = None,
    sensitivity: Annotated[
        bool, typer.Option(help="Repeat with other mass and position priors.")
    ] = True,
    device: Device = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Microlensing against macro-only, and a field against one star, by Bayes factor."""
    scenario = common.load(config)
    output = Output(
        out, "compare", overwrite, "checkpoint.npz", ("result.nc", "macro_only.nc", "one_star.nc")
    )
    data = common.data_to_fit(scenario, seed)

    from iifit.analysis import comparing

    chosen = chosen_sampler(sampler, network)
    runner = chosen_runner(scenario, network, scheduler, workers)
    found = output.resume(
        lambda: comparing.compare(
            data,
            scenario.priors,
            sampler=chosen,
            seed=seed,
            settings=scenario.settings,
            sensitivity=sensitivity,
            checkpoint=output.progress,
            device=device.value,
            progress=True,
            runner=runner,
        )
    )
    output.keeps_progress = "other_method" in found.micro.diagnostics
    for name, result in (
        ("result", found.micro),
        ("macro_only", found.macro),
        ("one_star", found.one_star),
    ):
        if result is not None:
            result.save(output.folder / f"{name}.nc", overwrite=True)

    from iifit.report.fits import comparison_page

    summary = found.summary() | common.binning_report(scenario, found.micro.best)
    output.finish(summary, lambda: comparison_page(found), scenario.title)
