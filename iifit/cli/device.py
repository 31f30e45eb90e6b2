from typing import Annotated

import typer

from iifit.cli.common import NOT_CONVERGED


def device(
    name: Annotated[
        str,
        typer.Argument(
            help="cuda, mps or cpu.  [default: cuda if there is one]", show_default=False
        ),
    ] = "auto",
    batch: Annotated[int, typer.Option(min=1, help="Images in one call.")] = 256,
    compiled: Annotated[
        bool, typer.Option("--compiled", help="Time it under torch.compile, which takes minutes.")
    ] = False,
) -> None:
    """Check the torch model's accuracy on a device, and time it beside the CPU kernel."""
    from iifit.checks.device import measure_device

    found = measure_device(name, batch, compiled)
    for key, value in found.items():
        print(f"{key:38}{value:.3g}" if isinstance(value, float) else f"{key:38}{value}")
    if not found["accurate"]:
        raise typer.Exit(NOT_CONVERGED)
