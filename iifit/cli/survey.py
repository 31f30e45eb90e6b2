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
    load,
    warn_of_idle_tables,
)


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
