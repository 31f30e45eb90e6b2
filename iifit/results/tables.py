"""A result as a LaTeX table."""

from iifit.display import interval
from iifit.errors import InputError, suggest
from iifit.model.parameters import parse_name, record_of
from iifit.model.priors import members
from iifit.results.posterior import Posterior

_LATEX = {"µ": r"$\mu$", "M☉": r"$M_\odot$", "²": "$^2$", "_": r"\_"}


def _escaped(text: str) -> str:
    for plain, latex in reversed(_LATEX.items()):
        text = text.replace(plain, latex)
    return text


def latex_table(posterior: Posterior, names: list[str] | None) -> str:
    table = posterior.parameters()
    priors = {name: str(d) for key, d in posterior.priors.by_key.items() for name in members(key)}
    lines = []
    for name in names or table:
        if name not in table:
            raise InputError(f"the result has no '{name}'; {suggest(name, table)}")
        record, parts, (median, above, below) = (
            record_of(name),
            parse_name(name),
            interval(table[name]),
        )
        label = f"${record.symbol}$" if record.symbol else parts.stem.replace("_", " ")
        label += f" {parts.lens}" * (parts.lens > 1) + f" ({parts.image})" * bool(parts.image)
        cells = (
            label,
            _escaped(record.unit),
            f"${median}^{{+{above}}}_{{-{below}}}$",
            _escaped(priors.get(name, "derived")),
        )
        lines.append(" & ".join(cells) + r" \\")
    head = ["% NOT CONVERGED"] * (not posterior.converged) + [r"\begin{tabular}{llll}", r"\hline"]
    head += [r"Quantity & Unit & Median and 68\% interval & Prior \\", r"\hline"]
    return "\n".join([*head, *lines, r"\hline", r"\end{tabular}"])
