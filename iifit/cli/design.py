"""`iifit design`: the questions that a proposal asks."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from iifit.cli.common import Config, Out, Output, Overwrite, Seed, load

if TYPE_CHECKING:
    from iifit.analysis.design import Design
    from iifit.plots.page import Section

app = typer.Typer(
    help="Sweep the instrument, solve for a goal, or place stations.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
Knob = Annotated[
    str,
    typer.Argument(
        help=(
            "area (m²), jitter (ps), channels, hours, cadence (epochs a year), span (years) or "
            "baseline (km)."
        )
    ),
]
Quantity = Annotated[
    str | None, typer.Option(help="Whose relative error counts.  [default: the mass]")
]


def _begin(
    config: Path, out: Path | None, overwrite: bool, files: tuple[str, ...] = ()
) -> tuple["Design", Output]:
    from iifit.analysis.design import Design

    return Design.of(load(config)), Output(out, "design", overwrite, files=files)


def _end(
    design: "Design",
    output: Output,
    summary: dict[str, Any],
    verdict: str,
    section: "Section",
    table: str = "",
) -> None:
    from iifit.plots.page import Page

    data = design.scenario.design
    notes = [
        *data.notes,
        "These are Fisher errors; `iifit check cramer-rao` tests whether they hold.",
    ]
    output.finish(
        summary | data.provenance(),
        lambda: Page("design", verdict, [section], notes=notes, dataset=data),
        design.scenario.title,
        table,
    )


@app.command()
def sweep(
    config: Config,
    knob: Knob,
    values: Annotated[list[float], typer.Argument(help="At which to try it.")],
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """The errors against one property of the instrument or the campaign."""
    from iifit import plots
    from iifit.data.writer import write_rows
    from iifit.plots.page import Section

    design, output = _begin(config, out, overwrite, ("sweep.csv",))
    found = design.sweep(knob, values)
    write_rows(output.folder / "sweep.csv", found.rows())
    section = Section(
        f"Relative errors against {knob}", figure=plots.sweep(found), tables=[found.rows()]
    )
    _end(
        design,
        output,
        asdict(found),
        f"Forecast at {len(values)} values of {knob}.",
        section,
        repr(found),
    )


@app.command()
def solve(
    config: Config,
    knob: Knob,
    goal: Annotated[float, typer.Option(help="The relative error wanted.")] = 0.2,
    quantity: Quantity = None,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """The least demanding value of one property that reaches a goal."""
    from iifit.plots.page import Section

    design, output = _begin(config, out, overwrite)
    found = design.solve(knob, goal, quantity)
    verdict = (
        f"{knob} = {found.value:.3g} {found.unit} gives {found.quantity} to {found.reached:.1%}."
    )
    _end(
        design,
        output,
        asdict(found) | {"goal": goal},
        verdict,
        Section("The solution", tables=[[asdict(found)]]),
    )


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

    from iifit import plots
    from iifit.plots.page import Section
    from iifit.storage import plain, write_text

    design, output = _begin(config, out, overwrite, ("array.toml",))
    found = design.place_stations(max_baseline, quantity, seed)
    write_text(output.folder / "array.toml", tomli_w.dumps({"array": plain(asdict(found.array))}))
    verdict, rows = found._shown()
    _end(
        design,
        output,
        asdict(found),
        f"{verdict}.",
        Section(
            "The stations", "The layout is tuned to this truth.", plots.stations(found), [rows]
        ),
    )
