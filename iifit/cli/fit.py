from pathlib import Path
from typing import Annotated

import typer

from iifit.cli import common
from iifit.cli.common import Config, Device, DeviceName, Out, Output, Overwrite, Seed
from iifit.errors import InputError


def fit(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    sampler: Annotated[
        str | None,
        typer.Option(
            help=(
                "emcee, dynesty or importance; for a field, smc or neural.  [default: emcee, or "
                "smc]"
            )
        ),
    ] = None,
    network: Annotated[
        Path | None, typer.Option(help="The folder of `iifit train`, for --sampler neural.")
    ] = None,
    device: Device = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Sample the posterior, blind. Run it again to resume."""
    scenario = common.load(config)
    output = Output(out, "fit", overwrite, "checkpoint.npz", ("result.nc",))
    data = common.data_to_fit(scenario, seed)

    from iifit.analysis import fitting

    chosen: fitting.SamplerLike | None = sampler
    if network is not None:
        from iifit.fields.neural.network import Network

        if sampler not in (None, Network.name):
            raise InputError(f"--network has no effect on {sampler}; pass --sampler neural")
        chosen = Network.load(network)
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
        )
    )
    result.save(output.folder / "result.nc", overwrite=True)

    from iifit.report.fits import fit_page

    output.finish(
        result.summary() | common.binning_report(scenario, result.best),
        lambda: fit_page(result),
        scenario.title,
        repr(result),
    )
