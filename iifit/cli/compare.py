from typing import Annotated

import typer

from iifit.cli import common
from iifit.cli.common import Config, Device, DeviceName, Out, Output, Overwrite, Seed


def compare(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    sampler: Annotated[
        str | None,
        typer.Option(help="dynesty or importance; for a field, smc.  [default: dynesty, or smc]"),
    ] = None,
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

    found = output.resume(
        lambda: comparing.compare(
            data,
            scenario.priors,
            sampler=sampler,
            seed=seed,
            settings=scenario.settings,
            sensitivity=sensitivity,
            checkpoint=output.progress,
            device=device.value,
            progress=True,
        )
    )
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
