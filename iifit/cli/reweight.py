from pathlib import Path
from typing import Annotated

import typer

from iifit.cli.common import Out, Output, Overwrite
from iifit.errors import InputError


def reweight(
    result: Annotated[Path, typer.Argument(help="The result.nc of a fit.")],
    priors: Annotated[
        Path | None, typer.Option(help="A TOML file whose [priors] replace the fit's.")
    ] = None,
    precise: Annotated[bool, typer.Option("--precise", help="Move to the precise model.")] = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Move a result to other priors or to the precise model."""
    from iifit.analysis import reweighting
    from iifit.config.schema import read_toml, validate
    from iifit.report.fits import fit_page
    from iifit.results.result import Result

    changes = validate(read_toml(priors)).priors if priors else {}
    if not changes and not precise:
        raise InputError("give --precise, or --priors with a file that has a [priors] table")
    original = Result.load(result)
    output = Output(out, "reweight", overwrite, files=("result.nc",))
    moved = reweighting.reweight(original, changes, precise=precise)
    moved.save(output.folder / "result.nc", overwrite=True)
    output.finish(moved.summary(), lambda: fit_page(moved), "")
