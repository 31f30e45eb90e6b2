from typing import Annotated

import typer


def mocks(
    name: Annotated[str | None, typer.Argument(help="Print this scenario's file.")] = None,
) -> None:
    """List the ready scenarios, whose names any command takes."""
    from iifit.config.catalogue import locate, ready_scenarios

    if name is not None:
        print(locate(name).read_text("utf-8"), end="")
        return
    for key, title in ready_scenarios().items():
        print(f"{key:16}{title}")
