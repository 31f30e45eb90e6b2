from iifit.cli.common import Config, Out, Output, Overwrite, load


def forecast(config: Config, out: Out = None, overwrite: Overwrite = False) -> None:
    """Fisher errors at the truth, for one epoch or a campaign."""
    scenario = load(config)
    output = Output(out, "forecast", overwrite)
    found = scenario.forecast()

    from iifit.report.pages import forecast_page

    summary = found.summary() | {"data_notes": scenario.design.notes}
    output.finish(summary, lambda: forecast_page(found, scenario.design), scenario.title)
