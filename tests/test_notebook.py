import nbformat
import pytest
from helpers import TRACK, small_scenario
from matplotlib.figure import Figure
from nbclient import NotebookClient

import iifit

CELLS = [
    "import iifit\ndata = iifit.simulate({}, iifit.plan(points=20))\ndata",
    "result = iifit.fit(data, {'x': 1, 'y': 2}, sampler='importance', progress=True)\nresult",
    "iifit.plots.corner(result)",
]


def test_results_and_figures_show_in_a_real_kernel(tmp_path):
    book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in CELLS])
    NotebookClient(book, resources={"metadata": {"path": tmp_path}}).execute()
    data, result, figure = (cell.outputs[-1]["data"] for cell in book.cells)
    assert "<table" in data["text/html"] and "<table" in result["text/html"]
    assert len(result["text/plain"]) < 1500 and "image/png" in figure
    assert len(book.cells[1].outputs) < 10  # a progress bar that redraws in place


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


def test_plots_draw_where_they_are_told(result, tmp_path):
    for draw in (iifit.plots.lensed_image, iifit.plots.uv_plane, iifit.plots.track):
        ax = Figure().subplots()
        assert draw(result, ax) is ax and ax.get_xlabel() and ax.has_data()
    iifit.plots.animate(result, frames=2).save(tmp_path / "campaign.gif", writer="pillow")
    assert (tmp_path / "campaign.gif").stat().st_size > 1000
