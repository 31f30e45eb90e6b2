"""`iifit combine`."""

from pathlib import Path
from typing import Annotated

import typer

from iifit.cli.common import Out, Output, Overwrite, Seed
from iifit.errors import InputError

Folders = Annotated[list[Path], typer.Argument(help="Folders of `iifit fit`, or their result.nc.")]
Shared = Annotated[
    list[str] | None, typer.Option(help="A quantity with one value for all; repeat for more.")
]
Population = Annotated[
    list[str] | None, typer.Option(help="One that is drawn for each fit from a population.")
]
Priors = Annotated[Path | None, typer.Option(help="A TOML file with a table [priors].")]


def combine(
    folders: Folders,
    shared: Shared = None,
    population: Population = None,
    priors: Priors = None,
    seed: Seed = 0,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Join many fits into one posterior of what they share; by default the mean stellar mass."""
    from iifit.analysis import combining
    from iifit.config.schema import read_toml
    from iifit.report.combinations import combination_page

    tables = read_toml(priors) if priors else {"priors": {}}
    if "priors" not in tables or tables.keys() - {"priors", "format_version"}:
        raise InputError(f"{priors}: it must hold a table [priors], and nothing else")
    output = Output(out, "combine", overwrite, files=("result.nc",))
    inputs = [(folder if folder.is_dir() else folder.parent).resolve() for folder in folders]
    if output.folder.resolve() in inputs and (output.folder / "result.nc").exists():
        raise InputError(f"{output.folder} holds one of the results; choose another --out")
    if not shared and not population:
        shared = ["mean_mass"]
    found = combining.combine(
        folders,
        shared or (),
        population=population or (),
        priors=tables["priors"],
        seed=seed,
        progress=True,
    )
    found.save(output.folder / "result.nc", overwrite=True)
    output.finish(found.summary(), lambda: combination_page(found), "", repr(found))
