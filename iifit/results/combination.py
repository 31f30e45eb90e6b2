"""The joint posterior of many fits."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from iifit.cautions import Caution, caution_lines
from iifit.display import LINE_WIDTH, Shown, Table, escaped, interval, latex_rows
from iifit.errors import InputError
from iifit.files import plain, require_format
from iifit.model.parameters import definition_of
from iifit.model.prior_forms import parse_distribution
from iifit.results.diagnostics import to_arviz
from iifit.results.netcdf import COMBINATION, open_groups, write_groups
from iifit.results.posterior import is_relative
from iifit.results.weights import summarise

if TYPE_CHECKING:
    import pandas
    import xarray

FORMAT_VERSION = 1


def unit_of(name: str) -> str:
    """That of a shared quantity, or of its population's mean or scatter."""
    quantity = name.removesuffix("_mean").removesuffix("_scatter")
    return (
        "" if name.endswith("_scatter") and is_relative(quantity) else definition_of(quantity).unit
    )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Combination(Shown):
    """The joint posterior of the quantities that some fits share. `combine` makes one.

    Args:
        draws: equally weighted, by name, each (n,).
        priors: of the same names, as the tables of a configuration.
        members: a row for each result: its name, its sampler, and how far the answer moves and
            widens without it.
        diagnostics: the effective sample size, the `monte_carlo_error` of the joint ln L, and the
            `systematic_share` of each variance.
        cautions: reasons to doubt it, each `{"kind": ..., "message": ...}`.
        problems: why it has not converged; empty if it has.
        notes: what was assumed of the choice of targets.
        seed: the seed of the draws.
    """

    draws: Mapping[str, NDArray]
    priors: Mapping[str, Mapping[str, Any]]
    members: Sequence[Mapping[str, Any]]
    diagnostics: Mapping[str, Any]
    cautions: Sequence[Caution]
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    seed: int

    @property
    def converged(self) -> bool:
        """Whether there are no `problems`."""
        return not self.problems

    @property
    def folded(self) -> dict[str, NDArray]:
        """The draws, under the name that a `Result` gives them."""
        return dict(self.draws)

    @cached_property
    def weights(self) -> NDArray:
        """The draws' weights, (n,), which are all the same."""
        count = len(next(iter(self.draws.values())))
        return np.full(count, 1 / count)

    def parameters(self) -> dict[str, dict[str, float]]:
        """Quantiles, mean, standard deviation and ESS of each parameter."""
        ess = {"ess": self.diagnostics["ess"]}
        return {name: summarise(own, self.weights) | ess for name, own in self.draws.items()}

    def _record(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self) if own.name != "draws"}

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return {"converged": self.converged, "parameters": self.parameters()} | self._record()

    def _shown(self) -> tuple[str, Table]:
        state = "converged" if self.converged else "NOT CONVERGED"
        error = self.diagnostics["monte_carlo_error"]
        head = [f"Combination of {len(self.members)} results: {state}, ln L good to {error:.2f}"]
        for text in (*self.problems, *self.notes):
            head += textwrap.wrap(text, LINE_WIDTH, subsequent_indent="  ")
        rows = []
        for name, quantiles in self.parameters().items():
            median, above, below = interval(quantiles)
            rows.append(
                {"parameter": name, "median": median, "+": above, "−": below, "unit": unit_of(name)}
            )
        return "\n".join(head + caution_lines(self.cautions)), rows

    def to_dataframe(self) -> "pandas.DataFrame":
        """The draws, as a table."""
        import pandas  # slow to import

        return pandas.DataFrame(dict(self.draws))

    def to_latex(self) -> str:
        """A `tabular` of medians and 68% intervals, with the priors."""
        rows = [
            [
                escaped(name.replace("_", " ")),
                unit_of(name),
                row,
                str(parse_distribution(self.priors[name])),
            ]
            for name, row in self.parameters().items()
        ]
        return latex_rows(rows, self.converged)

    def _groups(self) -> dict[str, "xarray.Dataset"]:
        import xarray  # slow to import

        variables = {
            name: (("chain", "draw"), own[None], {"units": unit_of(name)})
            for name, own in self.draws.items()
        }
        attributes = {COMBINATION: FORMAT_VERSION, "iifit": json.dumps(plain(self._record()))}
        coordinates = {"chain": [0], "draw": range(len(self.weights))}
        return {"posterior": xarray.Dataset(variables, coordinates, attributes)}

    def to_arviz(self) -> Any:
        """The draws as an InferenceData (arviz 0.x) or a DataTree (1.x)."""
        return to_arviz(self._groups())

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write netCDF, which arviz opens too.

        Args:
            path: the file.
            overwrite: replace one that exists. Default False.
        """
        write_groups(self._groups(), Path(path), overwrite)

    @staticmethod
    def load(path: str | Path) -> "Combination":
        """Read a saved combination.

        Args:
            path: a file that `save` wrote.

        Returns:
            The combination.
        """
        return combination_in(open_groups(Path(path)), Path(path))


def combination_in(tree: Any, path: Path) -> Combination:
    posterior = tree["posterior"]
    if COMBINATION not in posterior.attrs:
        raise InputError(f"{path}: not a combination; iifit.Result.load opens one fit's result")
    require_format(posterior.attrs[COMBINATION], FORMAT_VERSION, path)
    record = json.loads(posterior.attrs["iifit"])
    record |= {key: tuple(record[key]) for key in ("problems", "notes")}
    return Combination(draws={name: own.values[0] for name, own in posterior.items()}, **record)
