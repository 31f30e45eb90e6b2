from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from iifit.cli.common import Overwrite
from iifit.errors import InputError


def init(
    name: Annotated[Path, typer.Argument(help="The file to write.")] = Path("analysis.toml"),
    out: Annotated[Path, typer.Option(help="Its folder.")] = Path(),
    overwrite: Overwrite = False,
) -> None:
    """Write a commented configuration file to start from."""
    from iifit.storage import writable_folder, write_text

    path = out / name
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; pass --overwrite to replace it")
    writable_folder(path.parent)
    write_text(path, files("iifit.config").joinpath("template.toml").read_text("utf-8"))
    print(f"Wrote {path}. Next: iifit fit {path}")
