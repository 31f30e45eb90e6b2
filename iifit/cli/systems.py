from pathlib import Path
from typing import Annotated

import typer

from iifit.errors import InputError


def systems(
    name: Annotated[
        str | None, typer.Argument(help="Show this quasar alone, with the source of each value.")
    ] = None,
    catalogue: Annotated[Path | None, typer.Option(help="A TOML file of further quasars.")] = None,
) -> None:
    """List the quasars known by name, with each image's brightness and signal-to-noise."""
    import math

    import numpy as np

    from iifit.display import number
    from iifit.observing.coverage import disk_vis2
    from iifit.observing.planning import plan
    from iifit.physics.macro import MacroImage
    from iifit.physics.magnitudes import AB_ZERO_POINT
    from iifit.targets.catalogue import find_entry, load_catalogue
    from iifit.targets.system import System

    entries = [find_entry(name, catalogue)] if name else list(load_catalogue(catalogue).values())
    rows = [
        [
            "quasar",
            "image",
            "kind",
            "magnification",
            "κ*",
            "mJy at 570 nm",
            "AB mag",
            "delay (d)",
            "S/N a night",
        ]
    ]
    for entry in entries:
        for image in entry.images:
            values = entry.values(image)
            try:
                system = System.named(entry.name, image, catalogue=catalogue)
            except InputError:  # a value is blank
                macro = (
                    MacroImage(*(values[k] for k in ("kappa", "gamma1", "gamma2")))
                    if {"kappa", "gamma1", "gamma2"} <= values.keys()
                    else None
                )
                flux = magnitude = signal = None
            else:
                macro = system.macro
                flux = system.flux
                vis = plan(system).visibilities
                frequency = np.linalg.norm(vis.uv @ np.linalg.inv(system.jacobian), axis=1)
                signal = float(
                    ((disk_vis2(system, 570.0, frequency) / vis.vis2_err[0]) ** 2).sum() ** 0.5
                )
                magnitude = -2.5 * math.log10(flux / 1e3 / AB_ZERO_POINT)
            numbers = [
                macro and 1 / abs(macro.determinant),
                values.get("kappa_star"),
                flux,
                magnitude,
                values.get("delay"),
                signal,
            ]
            rows.append(
                [
                    entry.name,
                    image,
                    macro.kind if macro else "–",
                    *(number(v and float(f"{v:.3g}")) for v in numbers),
                ]
            )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
    print(
        "S/N is that of the macro-image's vis2 in 8 hours with the paper's instrument. A "
        "dash has no source: give it yourself."
    )
    if name:
        sources = entries[0].sources
        for text in dict.fromkeys(sources.values()):
            print(f"{', '.join(key for key in sources if sources[key] == text)}: {text}")
