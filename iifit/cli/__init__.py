"""The command line. Commands import what they need when they run, so that --help is instant."""

import gc
import sys
import warnings
from typing import Annotated

import typer

from iifit import __version__
from iifit.cli import check, combining, design, fits, forecasts, simulations, starting
from iifit.cli.common import HELD
from iifit.errors import CautionWarning, ConvergenceWarning, InputError

RARE_COLLECTIONS = 200_000  # allocations; imports make many objects, and little garbage

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    starting.demo,
    starting.init,
    starting.mocks,
    starting.systems,
    simulations.simulate,
    forecasts.forecast,
    forecasts.maps,
    simulations.magnification,
    forecasts.survey,
    fits.fit,
    fits.compare,
    fits.reweight,
    combining.combine,
    fits.train,
    starting.device,
):
    app.command()(_command)
app.add_typer(check.app, name="check")
app.add_typer(design.app, name="design")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"iifit {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Intensity interferometry of microlensed quasars: forecasts, fits and Bayes factors."""


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"iifit: warning: {message}", file=sys.stderr)


def main() -> None:
    """Exit with 2 for bad input, 1 for a system error, and 3 for a run that did not converge."""
    gc.set_threshold(RARE_COLLECTIONS)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        with HELD, warnings.catch_warnings():
            warnings.showwarning = _show_warning
            for kind in (ConvergenceWarning, CautionWarning):  # every command reports these itself
                warnings.simplefilter("ignore", kind)
            app(prog_name="iifit")
    except (InputError, OSError) as error:
        print(f"iifit: error: {' '.join(str(error).split())}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # or Python spends half a second collecting as it exits
