from pathlib import Path
from typing import Annotated, Any

import typer

from iifit.cli.common import Config, Out, Output, Overwrite, Sampler, Seed, load

app = typer.Typer(
    help="Test the Fisher forecast, or the samplers, on a scenario.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.  [default: this machine]")
]
Workers = Annotated[
    int | None, typer.Option(min=0, help="Local workers; 0 uses none.  [default: one per core]")
]
Noise = Annotated[
    list[float] | None, typer.Option(help="A factor on the errors to try; repeat for more.")
]


def _run(
    name: str,
    config: Path,
    out: Path | None,
    overwrite: bool,
    where: dict[str, Any] | None,
    **options: Any,
) -> None:
    scenario = load(config)
    output = Output(out, name, overwrite, f"{name}-tasks")

    from iifit import checks

    given = {key: value for key, value in options.items() if value not in (None, [])}
    if where is not None:
        given["runner"] = checks.Runner(folder=output.progress, progress=True, **where)
    check = output.resume(lambda: getattr(checks, name.replace("-", "_"))(scenario, **given))

    from iifit.report.pages import check_page

    output.finish(check.summary(), lambda: check_page(check), scenario.title)


@app.command()
def cramer_rao(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    realisations: Annotated[
        int, typer.Option(help="Of the noise, for maximum-likelihood fits.")
    ] = 200,
    noise: Noise = None,
    sampler: Sampler = Sampler.emcee,
    scheduler: Scheduler = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """Fisher errors against the posterior and the scatter of best fits."""
    where = {"scheduler": scheduler, "workers": workers}
    _run(
        "cramer-rao",
        config,
        out,
        overwrite,
        where,
        seed=seed,
        realisations=realisations,
        noise_levels=noise,
        sampler=sampler.value,
    )


@app.command()
def mirror(config: Config, out: Out = None, seed: Seed = 0, overwrite: Overwrite = False) -> None:
    """The likelihood is even, and both twins are found."""
    _run("mirror", config, out, overwrite, None, seed=seed, progress=True)


@app.command()
def quartic(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    noise: Noise = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """A lens at the origin, where the Fisher matrix is singular."""
    _run(
        "quartic",
        config,
        out,
        overwrite,
        {"scheduler": scheduler, "workers": workers},
        seed=seed,
        noise_levels=noise,
    )


@app.command()
def calibration(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    simulations: Annotated[int, typer.Option(help="Truths drawn from the prior.")] = 100,
    sampler: Annotated[
        list[Sampler] | None, typer.Option(help="Repeat for more.  [default: all]")
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulation-based calibration of the samplers."""
    where, samplers = {"scheduler": scheduler, "workers": workers}, [s.value for s in sampler or []]
    _run(
        "calibration",
        config,
        out,
        overwrite,
        where,
        seed=seed,
        simulations=simulations,
        samplers=samplers,
    )


@app.command()
def detection(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    mocks: Annotated[
        int | None, typer.Option(help="Of each kind.  [default: 1000 epochs or 50 campaigns]")
    ] = None,
    bank: Annotated[
        int, typer.Option(min=0, help="Prior draws that single epochs share.")
    ] = 500_000,
    scheduler: Scheduler = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """False alarms and detection rates, with and without a lens."""
    _run(
        "detection",
        config,
        out,
        overwrite,
        {"scheduler": scheduler, "workers": workers},
        seed=seed,
        mocks=mocks,
        bank=bank,
    )
