from pathlib import Path

from iifit.cli.common import Device, DeviceName, Out, Output, Overwrite, Seed, load


def demo(
    out: Out = None, seed: Seed = 0, device: Device = DeviceName.auto, overwrite: Overwrite = False
) -> None:
    """Simulate an epoch, forecast it, sample it twice and compare models."""
    output = Output(out, "demo", overwrite, files=("analysis.toml", "emcee.nc", "dynesty.nc"))
    print("1/4 Simulating one epoch", flush=True)

    from iifit.analysis.comparing import compare
    from iifit.analysis.fitting import fit
    from iifit.config.writing import write_analysis
    from iifit.data.writer import write_dataset
    from iifit.report.fits import demo_page

    scenario = load(Path("resolved"))
    mock = scenario.mock(seed)
    write_analysis(
        output.folder / "analysis.toml", scenario, mock, write_dataset(mock, output.folder)
    )
    print("2/4 Forecasting with the Fisher matrix", flush=True)
    forecast = scenario.forecast()
    print("3/4 Sampling with emcee", flush=True)
    result = fit(mock, scenario.priors, seed=seed, device=device.value, progress=True)
    result.save(output.folder / "emcee.nc", overwrite=True)
    print("4/4 Sampling with dynesty, and comparing with macro-only", flush=True)
    found = compare(mock, scenario.priors, seed=seed, device=device.value, progress=True)
    found.micro.save(output.folder / "dynesty.nc", overwrite=True)
    summary = found.summary() | {
        "converged": found.converged and result.converged,
        "sigma": forecast.sigma,
        "parameters": result.parameters(),
    }
    output.finish(summary, lambda: demo_page(found, result, forecast), scenario.title)
