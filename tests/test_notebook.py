import nbformat
import pytest
from helpers import TRACK, small_scenario
from matplotlib.figure import Figure
from nbclient import NotebookClient

import iifit

CELLS = {
    "data": "import iifit\ndata = iifit.simulate({}, iifit.plan(points=20))\ndata",
    "fit": "result = iifit.fit(data, {'x': 1, 'y': 2}, sampler='importance')\nresult",
    "figure": "iifit.plots.corner(result)",
    "quiet figure": "iifit.plots.corner(result);",
    "axes": "iifit.plots.uv_plane(data)",
    "quiet axes": "iifit.plots.uv_plane(data);",
    "report": "iifit.write_report(result, 'report.html')",
}


@pytest.mark.slow
def test_results_progress_and_each_figure_show_once_in_a_real_kernel(tmp_path):
    cells = {name: nbformat.v4.new_code_cell(code) for name, code in CELLS.items()}
    book = nbformat.v4.new_notebook(cells=list(cells.values()))
    NotebookClient(book, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = {name: cell.outputs for name, cell in zip(CELLS, book.cells, strict=True)}
    figures = [sum("image/png" in own.get("data", ()) for own in cell) for cell in outputs.values()]
    assert figures == [0, 0, 1, 1, 1, 1, 0]
    assert "B1422+231 A" in outputs["data"][-1]["data"]["text/html"]
    assert "<table" in outputs["fit"][-1]["data"]["text/html"]
    printed = "".join(own.get("text", "") for own in outputs["fit"])
    assert "fitting" in printed and "widget" not in printed


def test_a_forecast_gives_a_sentence_a_frame_and_latex():
    forecast = iifit.forecast_errors({"mass": 0.4, "x": 0.1, "y": 2.06}, iifit.plan(points=50))
    assert f"mass to {100 * forecast.sigma['mass'] / 0.4:.2g}%" in repr(forecast)
    assert forecast.to_dataframe().set_index("parameter")["σ"]["mass"] == forecast.sigma["mass"]
    table = [line for line in forecast.to_latex().splitlines() if not line.startswith("%")]
    assert "".join(table).isascii() and r"$\theta_\mathrm{src}$" in "".join(table)


@pytest.fixture(scope="module")
def result():
    scenario = small_scenario(TRACK, {"nu_x": 0.28, "nu_y": 0.22}, epochs=3, noise=0.3)
    return iifit.fit(
        scenario.mock(0), scenario.priors, sampler="importance", settings=scenario.settings
    )


def test_a_result_gives_a_frame_a_table_and_predictions(result):
    assert result.to_dataframe()["mass"].between(0.05, 2).all()
    assert result.to_latex().count(r"\\") > len(result.priors.names)
    rows = result.dataset.visibilities
    assert (((result.predict().visibilities.vis2 - rows.vis2) / rows.vis2_err) ** 2).mean() < 1.3


def test_a_corner_plot_holds_the_peak_of_a_narrow_forecast(result):
    truth = result.dataset.truth
    narrow = iifit.forecast_errors(truth, result.dataset.with_errors_scaled(0.1))
    figure = iifit.plots.corner(result, narrow, Figure())
    for ax in figure.axes:
        if ax.patches:  # the histograms
            curve = ax.lines[0].get_ydata()
            assert len(curve) > 2 and max(curve) < ax.get_ylim()[1]


def test_plots_draw_where_they_are_told(result, tmp_path):
    for draw in (iifit.plots.lensed_image, iifit.plots.uv_plane, iifit.plots.track):
        ax = Figure().subplots()
        assert draw(result, ax) is ax and ax.get_xlabel() and ax.has_data()
    iifit.plots.animate(result, frames=2).save(tmp_path / "campaign.gif", writer="pillow")
    assert (tmp_path / "campaign.gif").stat().st_size > 1000
