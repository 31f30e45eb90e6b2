"""`iifit design`: the questions that a proposal asks."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from iifit.cli.common import Config, Device, DeviceName, Out, Output, Overwrite, Seed, load

if TYPE_CHECKING:
    from iifit.analysis.design.answers import Answer
    from iifit.analysis.design.design import Design
app = typer.Typer(
    help="Score or sweep a design, solve for a goal, choose a band, or place stations.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
Knob = Annotated[
    str,
    typer.Argument(
        help=(
            "area (m²), jitter (ps), channels, hours, band (nm), baseline (km), cadence (epochs a "
            "year), span (years), nights, wavelengths (nm), points, baseline_scale, noise, "
            "vis2_err, mag_err or astrometry_err (µas)."
        )
    ),
]
Quantity = Annotated[
    str | None, typer.Option(help="Whose relative error counts.  [default: the mass]")
]


Goal = Annotated[float, typer.Option(help="The relative error wanted.")]
Method = Annotated[
    str, typer.Option(help="Score by 'fisher', by a 'posterior', or by 'chains' from the truth.")
]
Fields = Annotated[int | None, typer.Option(help="How many fields to draw.  [default: 20]")]
Effort = Annotated[
    float | None,
    typer.Option(help="The work of each network, or of the chains.  [default: a fit's]"),
]
Simulations = Annotated[int | None, typer.Option(help="For each network, in place of an effort.")]


class ScoringFlags(NamedTuple):
    """How a design is scored. One that is None keeps the default of `Design.of`."""

    method: str | None = None
    fields: int | None = None
    effort: float | None = None
    simulations: int | None = None


NO_FLAGS = ScoringFlags()


def _begin(
    config: Path,
    out: Path | None,
    overwrite: bool,
    device: DeviceName = DeviceName.cpu,
    scoring: ScoringFlags = NO_FLAGS,
    files: tuple[str, ...] = (),
) -> tuple["Design", Output]:
    from iifit.analysis.design.design import Design

    given = {name: value for name, value in scoring._asdict().items() if value is not None}
    design = Design.of(load(config), device=device.value, progress=True, **given)
    return design, Output(out, "design", overwrite, files=files)


def _end(design: "Design", output: Output, answer: "Answer", **more: Any) -> None:
    from iifit.report.forecasts import design_page

    data = design.scenario.design
    summary = asdict(answer) | more | data.provenance()
    table = repr(answer)
    output.finish(summary, lambda: design_page(answer, data), design.scenario.title, table)


@app.command()
def performance(
    config: Config,
    goal: Goal = 0.2,
    quantity: Quantity = None,
    method: Method = "fisher",
    fields: Fields = None,
    effort: Effort = None,
    simulations: Simulations = None,
    device: Device = DeviceName.auto,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """The errors of the design as it stands, and the share of fields that reach a goal."""
    scoring = ScoringFlags(method, fields, effort, simulations)
    design, output = _begin(config, out, overwrite, device, scoring)
    found = design.performance(goal, quantity)
    _end(design, output, found)


@app.command()
def sweep(
    config: Config,
    knob: Knob,
    values: Annotated[list[float], typer.Argument(help="At which to try it.")],
    goal: Goal = 0.2,
    method: Method = "fisher",
    fields: Fields = None,
    effort: Effort = None,
    simulations: Simulations = None,
    device: Device = DeviceName.auto,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """The errors against one property of the instrument or the campaign."""
    from iifit.data.writer import write_rows

    scoring = ScoringFlags(method, fields, effort, simulations)
    design, output = _begin(config, out, overwrite, device, scoring, files=("sweep.csv",))
    found = design.sweep(knob, values, goal)
    write_rows(output.folder / "sweep.csv", found.rows())
    _end(design, output, found)


@app.command()
def solve(
    config: Config,
    knob: Knob,
    goal: Goal = 0.2,
    quantity: Quantity = None,
    method: Method = "fisher",
    fields: Fields = None,
    effort: Effort = None,
    simulations: Simulations = None,
    device: Device = DeviceName.auto,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """The least demanding value of one property that reaches a goal."""
    scoring = ScoringFlags(method, fields, effort, simulations)
    design, output = _begin(config, out, overwrite, device, scoring)
    found = design.solve(knob, goal, quantity)
    _end(design, output, found, goal=goal)


@app.command()
def band(
    config: Config, quantity: Quantity = None, out: Out = None, overwrite: Overwrite = False
) -> None:
    """Where in the optical the instrument's channels should lie."""
    design, output = _begin(config, out, overwrite)
    found = design.choose_band(quantity)
    _end(design, output, found)


@app.command()
def stations(
    config: Config,
    max_baseline: Annotated[
        float, typer.Option(help="The greatest distance between two stations, in km.")
    ],
    quantity: Quantity = None,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Move the stations of [array] to where they measure best, and write array.toml."""
    import tomli_w

    from iifit.files import plain, write_text

    design, output = _begin(config, out, overwrite, files=("array.toml",))
    found = design.place_stations(max_baseline, quantity, seed)
    write_text(output.folder / "array.toml", tomli_w.dumps({"array": plain(asdict(found.array))}))
    _end(design, output, found)
