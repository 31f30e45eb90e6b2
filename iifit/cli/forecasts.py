"""The commands that give Fisher forecasts: forecast, maps and survey."""

from dataclasses import replace
from typing import Annotated

import typer

from iifit.cli.common import (
    PAPER_MASSES,
    Config,
    Device,
    DeviceName,
    Masses,
    Out,
    Output,
    Overwrite,
    Seed,
    load,
    rendering,
    warn_of_idle_tables,
)
from iifit.errors import require_within_limit, warn_input

PASSES = 4  # over every image, that a forecast usually needs to settle


def forecast(config: Config, out: Out = None, seed: Seed = 0, overwrite: Overwrite = False) -> None:
    """Fisher errors at the truth, for one epoch or a campaign."""
    scenario = load(config)
    output = Output(out, "forecast", overwrite)
    with rendering("forecasting", scenario, PASSES):
        found = scenario.forecast(seed=seed)

    from iifit.report.forecasts import forecast_page

    output.finish(found.summary(), lambda: forecast_page(found), scenario.title, repr(found))


def maps(
    config: Config,
    out: Out = None,
    mass: Masses = None,
    size: Annotated[int, typer.Option(help="Cells on each side.")] = 40,
    extent: Annotated[float, typer.Option(help="Half-width, in Einstein radii.")] = 10.0,
    kappa_star: Annotated[
        float | None, typer.Option(min=1e-9, help="Convergence in stars.  [default: the system's]")
    ] = None,
    speed: Annotated[float, typer.Option(min=1e-9, help="Of the stars, in km/s.")] = 472.0,
    device: Device = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Single-epoch forecasts over lens position, event rates, and uv sensitivity."""
    require_within_limit("grid points per side", size, "--size")
    scenario = load(config)
    output = Output(out, "maps", overwrite, files=("maps.csv",))

    import numpy as np

    from iifit import forecast
    from iifit.data.writer import write_rows
    from iifit.plots.forecasts import sensitivity
    from iifit.plots.page import Section
    from iifit.report.forecasts import map_page
    from iifit.targets.quasar import one_image

    system = one_image(scenario.true_system(), "a map")
    truth = scenario.truth
    design = replace(scenario.design, system=system)
    warn_of_idle_tables(scenario)
    if kappa_star is None and (kappa_star := system.kappa_star) is None:
        kappa_star = 0.04
        if system.macro != type(system)().macro:
            warn_input("event rates use B1422+231 A's kappa_star, 0.04; give --kappa-star")
    found = [
        forecast.position_map(
            m, design, size=size, extent=extent, progress=True, device=device.value
        )
        for m in mass or PAPER_MASSES
    ]
    rates = [
        forecast.event_rates(
            m.detectable_area(), system=system, kappa_star=kappa_star, mass=m.mass, speed=speed
        )
        for m in found
    ]
    write_rows(output.folder / "maps.csv", [row for m in found for row in m.rows()])
    wavelength = float(scenario.design.visibilities.wavelength[0])
    extra = []
    if truth.get("mass"):
        position = [truth.get(name, truth.get(f"xi_{name}")) for name in "xy"]
        figure = sensitivity(
            system, np.array([system.theta_src, truth["mass"], *position]), wavelength
        )
        text = "|p ∂vis2/∂p| at the truth. Crosses are the best points for the macro-image's size."
        extra = [Section("Sensitivity in the uv plane", text, figure)]
    summary = {
        "converged": all(m.converged for m in found),
        "maps": [m.summary() | rate for m, rate in zip(found, rates, strict=True)],
        "best_size_uv": dict(
            zip(("uv", "vis2"), forecast.best_size_uv(system, wavelength), strict=True)
        ),
        **design.provenance(),
    }
    output.finish(summary, lambda: map_page(found, rates, design, extra), scenario.title)


def survey(
    config: Config,
    out: Out = None,
    mass: Masses = None,
    impact: Annotated[
        list[float] | None,
        typer.Option(help="In µas; repeat for more.  [default: 0.4 to 14 Einstein radii]"),
    ] = None,
    directions: Annotated[int, typer.Option(help="Of approach, over half a turn.")] = 24,
    speed: Annotated[float, typer.Option(help="In km/s.")] = 472.0,
    device: Device = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Campaign forecasts against impact parameter, over all directions."""
    scenario = load(config)
    output = Output(out, "survey", overwrite, files=("survey.csv",))

    from iifit.data.writer import write_rows
    from iifit.forecast.survey import trajectory_survey
    from iifit.report.forecasts import survey_page

    design = replace(scenario.design, system=scenario.true_system())
    warn_of_idle_tables(scenario)
    found = [
        trajectory_survey(
            m,
            design,
            impacts=impact or None,
            directions=directions,
            speed=speed,
            progress=True,
            device=device.value,
        )
        for m in mass or PAPER_MASSES
    ]
    write_rows(output.folder / "survey.csv", [row for s in found for row in s.rows()])
    summary = {
        "converged": all(s.converged for s in found),
        "surveys": [s.summary() for s in found],
        **design.provenance(),
    }
    output.finish(summary, lambda: survey_page(found, design), scenario.title)
