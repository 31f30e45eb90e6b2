"""The figure and the tables of each check."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom, norm

from iifit.checks.outcome import rate
from iifit.report.html import Section
from iifit.plots.style import BLUE, GREY, INK, ORANGE, SERIES, label, legend, panels

Values = Mapping[str, Any]


def _cramer_rao(values: Values) -> list[Section]:
    table, ladder = values["parameters"], values["noise_ladder"]
    figure, axes = panels(len(table) + 1, 4, size=(3.1, 2.7))
    for index, (name, row) in enumerate(table.items()):
        ratios = [rung["posterior_over_fisher"][name] for rung in ladder]
        axes[0].semilogx(
            [rung["noise"] for rung in ladder], ratios, ".-", label=label(name).split(" (")[0]
        )
        ax, offsets = axes[index + 1], values["fit_offsets"][name]
        ax.hist(offsets, 25, density=True, color=BLUE, alpha=0.5, label="best fits")
        if np.isfinite(row["fisher"]):
            grid = np.linspace(offsets.min(), offsets.max(), 300)
            ax.plot(grid, norm.pdf(grid, 0, row["fisher"]), color=ORANGE, label="Fisher")
        ax.set(xlabel=f"error in {label(name)}", yticks=[])
        ax.locator_params(axis="x", nbins=4)
    axes[0].axhline(1, color=GREY, ls="--")
    axes[0].set(xlabel="noise, relative to the scenario's", ylabel="posterior width / Fisher error")
    legend(axes[0])
    legend(axes[1])
    rows = [
        {
            "parameter": name,
            "Fisher": row["fisher"],
            "posterior": row["posterior_width"],
            "fits' scatter": row["ml_scatter"],
            "fits' bias": f"{row['ml_bias']:.2g} ± {row['ml_bias_err']:.1g}",
            "within 1σ": rate(row["coverage_68"]),
            "within 1.96σ": rate(row["coverage_95"]),
            "limited by": row["limited_by"],
        }
        for name, row in table.items()
    ]
    joint = [
        {"Fisher region": level, "share of the fits inside": rate(found)}
        for level, found in values["coverage"].items()
    ]
    text = (
        "Widths are half the central 68% interval. The posterior is that of noise-free data, "
        "and the fits are to noisy data."
    )
    return [Section("Fisher against the truth", text, figure, [rows, joint])]


def _mirror(values: Values) -> list[Section]:
    figure, axes = panels(2)
    for index, (name, changes) in enumerate(values["abs_delta_lnl"].items()):
        axes[0].semilogy(
            np.maximum(changes, 1e-16), "o", ms=4, color=SERIES[index], label=f"reflecting {name}"
        )
    axes[0].set(xlabel="draw: posterior, then prior", ylabel="|Δ ln L|")
    legend(axes[0])
    names = list(values["unfolded_draws"])
    first, second = names[0], names[min(1, len(names) - 1)]
    axes[1].plot(
        values["unfolded_draws"][first], values["unfolded_draws"][second], ".", ms=2, color=BLUE
    )
    axes[1].set(xlabel=label(first), ylabel=label(second))
    return [
        Section(
            "The twin",
            "Left: the precise likelihood under reflections. Right: unfolded draws.",
            figure,
        )
    ]


def _quartic(values: Values) -> list[Section]:
    figure, axes = panels(3, size=(3.9, 3.4))
    rows = []
    for (axis, curve), colour in zip(values["curves"].items(), SERIES, strict=False):
        name, found = axis.replace("_", " "), values["fisher_against_separation"][axis]
        axes[0].loglog(curve["separation"], curve["delta_chi2"], "o", color=colour, label=name)
        axes[0].loglog(
            curve["separation"],
            values[f"coefficient_{axis}"] * curve["separation"] ** 4,
            color=colour,
            lw=0.8,
        )
        axes[1].loglog(found["separation"], found["fisher"], color=colour, label=f"Fisher, {name}")
        axes[1].loglog(
            found["separation"], found["above"], "--", color=colour, label="Δχ² = 1, outwards"
        )
        axes[2].loglog(values["noise_levels"], values["posterior_widths"][axis], "o-", color=colour)
        keys = ("exponent", "coefficient", "posterior_width", "noise_exponent", "fisher_usable")
        rows.append(
            {"axis": name} | {key.replace("_", " "): values[f"{key}_{axis}"] for key in keys}
        )
    levels = np.array(values["noise_levels"])
    axes[2].loglog(
        levels,
        values["posterior_widths"][axis][-1] * 2 * np.sqrt(levels / levels[-1]),
        ":",
        color=INK,
        label="√noise",
    )
    axes[0].set(xlabel="separation (µas)", ylabel="Δχ²")
    axes[1].set(xlabel="true separation (µas)", ylabel="error (µas)")
    axes[2].set(xlabel="noise, relative to the scenario's", ylabel="posterior width (µas)")
    for ax in axes:
        legend(ax)
    return [
        Section(
            "Near the origin",
            "Δχ² ≈ coefficient × s⁴, with s in µas. Only the position is free.",
            figure,
            [rows],
        )
    ]


def _calibration(values: Values) -> list[Section]:
    samplers, count = values["samplers"], values["simulations"]
    names = list(next(iter(samplers.values()))["ranks"])
    figure, axes = panels(len(names), 4 if len(names) > 6 else 3, size=(3.0, 2.3))
    grid = np.linspace(0, 1, 101)
    for name, ax in zip(names, axes, strict=True):
        for level in (0.95, 0.997):
            low, high = np.array(binom.interval(level, count, grid)) / count - grid
            ax.fill_between(grid, low, high, color=GREY, alpha=0.18, lw=0)
        for (sampler, found), colour in zip(samplers.items(), SERIES, strict=False):
            ax.plot(
                grid,
                (found["ranks"][name][:, None] <= grid).mean(0) - grid,
                color=colour,
                lw=1,
                label=sampler,
            )
        ax.set(xlabel=f"rank: {label(name).split(' (')[0]}")
    axes[0].set(ylabel="ECDF − uniform")
    legend(axes[0])
    rows = [
        {"quantity": name} | {f"p, {s}": found["p_values"][name] for s, found in samplers.items()}
        for name in names
    ]
    health = [
        {
            "sampler": s,
            "unconverged": f["unconverged"],
            "least ESS": f["least_ess"],
            "largest R-hat": f["largest_rhat"],
        }
        for s, f in samplers.items()
    ]
    return [
        Section(
            "Ranks of the truth",
            "The bands hold 95% and 99.7% of calibrated curves at each rank.",
            figure,
            [rows, health],
        )
    ]


def _detection(values: Values) -> list[Section]:
    figure, axes = panels(3, size=(3.9, 3.5))
    lensed, null = values["lensed"], values["unlensed"]
    for name, colour in zip(null, SERIES, strict=False):
        levels = np.sort(null[name])[::-1]
        power = (lensed[name][:, None] > levels).mean(0)
        axes[0].step(
            np.arange(1, len(levels) + 1) / len(levels),
            power,
            color=colour,
            label=name.replace("_", " "),
        )
    chance = np.geomspace(1 / len(levels), 1)
    axes[0].plot(chance, chance, ":", color=GREY)
    axes[0].set(xscale="log", xlabel="false-alarm rate", ylabel="lenses detected")
    legend(axes[0])
    for (name, bins), ax in zip(values["detection_probability"].items(), axes[1:], strict=True):
        low, high, value, error = (
            np.array([row[key] for row in bins]) for key in ("low", "high", "value", "err")
        )
        ax.errorbar((low + high) / 2, value, error, (high - low) / 2, "o", color=BLUE)
        ax.set(xlabel=label(name), ylabel="share with ln B > 3", ylim=(0, None))
    rates = [
        {"rule": rule, "false alarms": rate(r["false_alarm"]), "detected": rate(r["detected"])}
        for rule, r in values["rates"].items()
    ]
    power = [
        {
            "statistic": name,
            "area under ROC": f"{found['auc']:.3f} ± {found['auc_err']:.3f}",
            "threshold for 5% false alarms": found["threshold_for_5_percent"],
            "detected there": rate(found["detected_at_5_percent"]),
        }
        for name, found in values["statistics"].items()
    ]
    health = [
        {
            key.replace("_", " "): values[key]
            for key in ("unconverged", "least_ess", "least_bank_ess", "refitted_for_low_bank_ess")
        }
    ]
    text = "Lenses are drawn from the prior. The paper's χ² holds the size at its true value."
    return [Section("Detection", text, figure, [rates, power, health])]


_SECTIONS: dict[str, tuple[str, Callable[[Values], list[Section]]]] = {
    "cramer-rao": ("parameters", _cramer_rao),
    "mirror": ("abs_delta_lnl", _mirror),
    "quartic": ("posterior_widths", _quartic),
    "calibration": ("samplers", _calibration),
    "detection": ("rates", _detection),
}


def check_sections(name: str, values: Values) -> list[Section]:
    """Nothing, if the check's tasks failed before there was anything to show."""
    needed, build = _SECTIONS[name]
    sections = build(values) if needed in values else []
    fits = [
        {
            "fit": key,
            "sampler": fit["sampler"],
            "R-hat": fit.get("rhat"),
            "ESS": fit["ess"],
            "converged": not fit["problems"],
        }
        for key, fit in values.get("fits", {}).items()
    ]
    return sections + [Section("Diagnostics", tables=[fits])] * bool(fits)


def check_figure(name: str, values: Values) -> Figure | None:
    return next((section.figure for section in check_sections(name, values)), None)
