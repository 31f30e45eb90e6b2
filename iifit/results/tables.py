"""A result as a LaTeX table."""

from collections.abc import Mapping

from iifit.display import escaped, interval, power_of
from iifit.errors import InputError, suggest
from iifit.model.names import parse_name
from iifit.model.parameters import members, record_of
from iifit.results.posterior import Posterior


def latex_table(posterior: Posterior, names: list[str] | None) -> str:
    table = posterior.parameters()
    priors = {name: str(d) for key, d in posterior.priors.by_key.items() for name in members(key)}
    lines = [] if posterior.converged else ["% NOT CONVERGED"]
    lines += [r"\begin{tabular}{llll}", r"\hline"]
    lines += [r"Quantity & Unit & Median and 68\% interval & Prior \\", r"\hline"]
    for name in names or table:
        if name not in table:
            raise InputError(f"the result has no '{name}'; {suggest(name, table)}")
        unit = escaped(record_of(name).unit)
        prior = escaped(priors.get(name, "derived"))
        lines.append(" & ".join([_label(name), unit, _value(table[name]), prior]) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def _label(name: str) -> str:
    parsed = parse_name(name)
    symbol = record_of(name).symbol
    words = [f"${symbol}$" if symbol else parsed.stem.replace("_", " ")]
    if parsed.lens > 1:
        words.append(str(parsed.lens))
    if parsed.band:
        words.append(f"at {parsed.band} nm")
    if parsed.image:
        words.append(f"({parsed.image})")
    return " ".join(words)


def _value(row: Mapping[str, float]) -> str:
    power = power_of(row["q50"])
    median, above, below = interval(row, 10.0**power)
    factor = rf" \times 10^{{{power}}}" if power else ""
    return f"${median}^{{+{above}}}_{{-{below}}}{factor}$"
