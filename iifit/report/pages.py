"""A page for each thing that iifit makes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from iifit.checks.outcome import Check
from iifit.data.dataset import Dataset
from iifit.forecast.errors import Forecast
from iifit.forecast.maps import PositionMap
from iifit.forecast.survey import Survey
from iifit.analysis.comparing import Comparison
from iifit.results.result import Result
from iifit.physics.system import System
from iifit.report.checks import check_sections
from iifit.plots.data import data_figure
from iifit.report.fits import comparison_page, fit_page
from iifit.plots.forecasts import map_figure, survey_figure
from iifit.report.html import Page, Section, number, render
from iifit.plots.posterior import fisher_figure
from iifit.plots.sky import image_figure, track_figure
from iifit.plots.style import unit
from iifit.storage import write_text

UNSETTLED = (
    "NOT CONVERGED: a Fisher matrix is so nearly singular that its largest errors are lower limits."
)


def write_report(
    subject: Result | Comparison | Forecast | Check | Page, path: str | Path, title: str = ""
) -> None:
    """Write the self-contained HTML page of a fit, a comparison, a forecast or a check."""
    builders: dict[type, Any] = {
        Result: fit_page,
        Comparison: comparison_page,
        Forecast: forecast_page,
        Check: check_page,
    }
    page = subject if isinstance(subject, Page) else builders[type(subject)](subject)
    write_text(path, render(page, title))


def mock_page(system: System, mock: Dataset) -> Page:
    verdict = (
        f"Simulated {len(mock.visibilities):,} squared visibilities and {len(mock.photometry):,} "
        f"magnitudes at {len(mock.times)} epoch{'s' * mock.is_campaign}."
    )
    truth = [
        {"parameter": name, "unit": unit(name), "truth": value}
        for name, value in mock.truth.items()
    ]
    sections = [
        Section(
            "The image and its uv plane",
            "At time 0.",
            image_figure(system, mock.truth, mock),
            [truth],
        ),
        Section("Data and the true model", figure=data_figure(system, mock.truth, mock)),
    ]
    if mock.is_campaign and mock.truth.get("mass"):
        sections.append(Section("The track", figure=track_figure(system, mock.truth, mock)))
    return Page("mock data", verdict, sections, notes=mock.notes)


def forecast_page(forecast: Forecast, design: Dataset | None = None) -> Page:
    sigma, summary = forecast.sigma, forecast.summary()
    names = [
        name for name in ("theta_src", "mass", "separation", "velocity") if name in sigma
    ] or list(sigma)[:3]
    verdict = (
        "Fisher errors: "
        + ", ".join(
            f"{name} ± {number(float(f'{sigma[name]:.2g}'))} {unit(name)}".strip() for name in names
        )
        + "."
    )
    rows = [
        {
            "parameter": name,
            "unit": unit(name),
            "truth": forecast.truth.get(name),
            "σ, all the data": error,
            "σ, interferometry": summary["sigma_interferometry"].get(name),
            "σ, photometry": summary["sigma_photometry"].get(name),
        }
        for name, error in sigma.items()
    ]
    centroid = [
        {"centroid at time 0 (µas)": kind}
        | dict(zip(("σ1", "σ2"), summary["centroid"][key], strict=True))
        for kind, key in (("direct", "sigma1_sigma2"), ("residual", "residual_sigma1_sigma2"))
    ]
    text = (
        "Ellipses hold 68% and 95%. A forecast assumes a Gaussian posterior; "
        "iifit check cramer-rao tests that."
    )
    sections = [Section("Errors", text, fisher_figure(forecast), [rows, centroid])]
    if design is not None:
        sections.insert(
            0,
            Section(
                "The image and its uv plane",
                "At time 0.",
                image_figure(forecast.system, forecast.truth, design),
            ),
        )
    alarms = [
        f"SINGULAR: the data do not constrain {direction}."
        for direction in forecast.total.unconstrained
    ]
    return Page(
        "forecast",
        verdict,
        sections,
        alarms + [UNSETTLED] * (not forecast.converged),
        design.notes if design else (),
    )


def map_page(
    maps: Sequence[PositionMap], rates: Sequence[dict[str, float]], extra: Sequence[Section] = ()
) -> Page:
    areas = ", ".join(
        f"{'at least ' * m.reaches_edge()}{m.detectable_area():.0f} θ_E² for {m.mass:g} M☉"
        for m in maps
    )
    rows = [
        {
            "mass": m.mass,
            "area (θ_E²)": m.detectable_area(),
            "area, size refitted": m.detectable_area("chi2_refitted"),
        }
        | {
            key.replace("_", " "): found[key]
            for key in ("expected_lenses", "crossing_time", "waiting_time")
        }
        for m, found in zip(maps, rates, strict=True)
    ]
    text = "The white line is χ² = 6, and the dotted circle is two Einstein radii."
    sections = [Section(f"A lens of {m.mass:g} M☉", text, map_figure(m)) for m in maps]
    alarms = [UNSETTLED] * (not all(m.converged for m in maps))
    return Page(
        "maps",
        f"One epoch gives χ² > 6 over {areas}.",
        [Section("Detectable area", "Times are in years.", tables=[rows]), *sections, *extra],
        alarms,
    )


def survey_page(surveys: Sequence[Survey]) -> Page:
    def reach(survey: Survey) -> str:
        limit = survey.detection_limit()
        place = "outside the impacts surveyed" if np.isnan(limit) else f"at {limit:.1f} µas"
        return f"{place} for {survey.mass:g} M☉"

    shown = (
        "chi2_paper",
        "sigma_theta_src",
        "sigma_mass",
        "sigma_xi_x",
        "sigma_xi_y",
        "sigma_v_x",
        "sigma_v_y",
    )
    sections = [
        Section(
            "Against impact parameter",
            "Medians and 16–84% ranges over the direction of approach.",
            survey_figure(surveys),
        )
    ]
    for survey in surveys:
        columns = {"|ξ| (µas)": survey.impacts} | {
            name: survey.quantiles(name)[1] for name in shown
        }
        columns["change with half the directions"] = [
            f"{e:.0%}" for e in np.max([survey.direction_error(n) for n in shown], 0)
        ]
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        sections.append(
            Section(f"Medians for {survey.mass:g} M☉", "In µas, M☉ and km/s.", tables=[rows])
        )
    verdict = f"The median χ² falls to 10 {', '.join(map(reach, surveys))}."
    return Page(
        "trajectory survey",
        verdict,
        sections,
        [UNSETTLED] * (not all(s.converged for s in surveys)),
    )


def check_page(check: Check) -> Page:
    alarms = [f"NOT CONVERGED: {problem}." for problem in check.problems[:10]]
    failed = [f"{name} failed: {reason}" for name, reason in check.values.get("failed", {}).items()]
    return Page(
        f"check: {check.name}",
        check.verdict,
        check_sections(check.name, check.values),
        alarms,
        failed[:10],
    )
