from typing import Annotated

import typer

from iifit.cli.common import Config, Out, Output, Overwrite, Seed, binning_report, load, rendering


def simulate(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    noise_free: Annotated[bool, typer.Option("--noise-free", help="Add no noise.")] = False,
    oifits: Annotated[
        bool, typer.Option("--oifits", help="Write visibilities.oifits too.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Make mock data, and an analysis.toml that fits them."""
    from iifit.config.writing import write_analysis
    from iifit.data.oifits_writer import write_oifits
    from iifit.data.writer import write_csv, write_dataset

    scenario = load(config)
    files = (
        "analysis.toml",
        "visibilities.csv",
        "photometry.csv",
        "visibilities.oifits",
        "stars.csv",
    )
    output = Output(out, "simulate", overwrite, files=files)
    noise = scenario.noise and not noise_free
    with rendering("simulating", scenario):
        mock = scenario.mock(seed, noise=noise)
    written = write_dataset(mock, output.folder)
    write_analysis(output.folder / "analysis.toml", scenario, mock, written)
    if mock.stars:
        write_csv(output.folder / "stars.csv", mock.stars)
    if oifits:
        write_oifits(mock, output.folder / "visibilities.oifits")

    from iifit.report.pages import mock_page

    sizes = {
        "epochs": len(mock.times),
        "visibilities": len(mock.visibilities),
        "photometry": len(mock.photometry),
    }
    summary = {
        "truth": mock.truth,
        "seed": seed,
        "noise": noise,
        "files": written,
        **mock.provenance(),
    }
    output.finish(
        summary | sizes | binning_report(scenario, mock.truth),
        lambda: mock_page(mock),
        scenario.title,
    )
