from typing import Annotated

import typer

from iifit.cli.common import Config, DeviceName, Out, Output, Overwrite, Seed, load
from iifit.errors import InputError

FORMAT_VERSION = 1


def magnification(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    width: Annotated[
        float | None, typer.Option(help="In µas.  [default: 24 Einstein radii of the mean mass]")
    ] = None,
    pixels: Annotated[int, typer.Option(help="Along each side.")] = 1024,
    device: Annotated[DeviceName, typer.Option(help="Where the rays are shot.")] = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Make a magnification map of each image's [field]."""
    scenario = load(config)
    fields = scenario.priors.fields
    if not fields:
        raise InputError("a magnification map is of a field of stars, so it needs a [field]")
    output = Output(out, "magnification", overwrite, files=("maps.npz",))

    from iifit import plots
    from iifit.fields.maps.magnification import magnification_map
    from iifit.plots.page import Page, Section
    from iifit.storage import write_arrays
    from iifit.targets.quasar import images_of

    arrays: dict[str, object] = {"format_version": FORMAT_VERSION}
    rows = []
    sections = []
    for index, (label, field) in enumerate(fields.items()):
        system = images_of(scenario.true_system())[label]
        own_seed = seed * len(fields) + index
        found = magnification_map(
            system, field, width=width, pixels=pixels, seed=own_seed, device=device.value
        )
        title, table = found._shown()
        suffix = f"_{label}" if label else ""
        arrays[f"magnification{suffix}"] = found.magnification
        arrays[f"stars{suffix}"] = found.stars
        arrays[f"width{suffix}"] = found.width
        rows.append({"image": system.image, "seed": own_seed, **table[0]})
        sections.append(
            Section(title, figure=plots.magnification_map(found).figure, tables=[table])
        )
    path = output.folder / "maps.npz"
    write_arrays(path, arrays)
    page = Page("magnification maps", f"The maps are in {path}.", sections)
    output.finish({"maps": rows, **scenario.design.provenance()}, lambda: page, scenario.title)
