from iifit.cli.common import Config, Out, Output, Overwrite, Seed, load, rendering

PASSES = 4  # over every image, that a forecast usually needs to settle


def forecast(config: Config, out: Out = None, seed: Seed = 0, overwrite: Overwrite = False) -> None:
    """Fisher errors at the truth, for one epoch or a campaign."""
    scenario = load(config)
    output = Output(out, "forecast", overwrite)
    with rendering("forecasting", scenario, PASSES):
        found = scenario.forecast(seed=seed)

    from iifit.report.forecasts import forecast_page

    output.finish(found.summary(), lambda: forecast_page(found), scenario.title, repr(found))
