"""Nuisance parameters: functions that change the predicted data, for every method alike."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.data.groups import group_rows, known_columns
from iifit.data.measurements import Light
from iifit.display import MAX_ROWS
from iifit.errors import InputError, suggest
from iifit.model.parameters import NUISANCES, Definition, Parameter, definition_of, parameter_of
from iifit.physics.extended import MOST_EXTENDED

Values = Mapping[str, NDArray]  # by name, each (batch,)
Effect = Callable[["Prediction", NDArray, Dataset], "Prediction"]
LINEAR = ("vis2_scale", "zero_point")  # with a normal prior, these are integrated out exactly


class _Columns(NamedTuple):
    vis2: NDArray
    delta_mag: NDArray
    vis2_err: NDArray
    delta_mag_err: NDArray


class Prediction(_Columns):
    """The model's value and the error of every row, each (batch, rows) or broadcastable to it.

    Args:
        vis2: the squared visibilities.
        delta_mag: the magnitudes.
        vis2_err: the errors of the visibilities.
        delta_mag_err: the errors of the magnitudes.
    """

    _light: Mapping[str, Light] | None = None  # by kind of data

    @property
    def vis2_flux(self) -> NDArray:
        """The flux at each visibility, (batch, rows), over the macro-only flux."""
        return self._flux("visibilities")

    @property
    def delta_mag_flux(self) -> NDArray:
        """The same flux at each magnitude, before any calibration."""
        return self._flux("photometry")

    def _flux(self, kind: str) -> NDArray:
        if self._light is None:
            raise InputError("only the prediction that a nuisance is given knows each row's flux")
        return self._light[kind].flux

    def _seen_in(self, light: Mapping[str, Light] | None) -> "Prediction":
        found = Prediction(*self)
        found._light = light
        return found

    def _replace(self, **changes: NDArray) -> "Prediction":
        return Prediction(**self._asdict() | changes)._seen_in(self._light)


def nuisance(
    *,
    default: float,
    unit: str = "",
    low: float = -math.inf,
    high: float = math.inf,
    per_image: bool = False,
    noise_only: bool = False,
) -> Callable[[Effect], Effect]:
    """Make a function `(prediction, value, dataset) -> prediction` a parameter of the same name.

    `value` is (batch, 1). The parameter can then be given a truth or a prior like any other.

    Args:
        default: the value at which the parameter does nothing.
        unit: the unit, for tables and figures. Default none.
        low: the least value allowed.
        high: the greatest value allowed.
        per_image: whether each image of a quasar has its own. Default False.
        noise_only: whether the function changes the errors alone. Default False.

    Returns:
        A decorator.
    """

    def register(effect: Effect) -> Effect:
        name = effect.__name__
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or re.search(r"_\d+$", name):
            raise InputError(
                f"a nuisance's name must be in lower case, with no number last: '{name}'"
            )
        NUISANCES[name] = Definition(
            name,
            unit,
            "nuisance",
            low,
            high,
            effect=effect,
            default=default,
            per_image=per_image,
            noise_only=noise_only,
        )
        for stem in LINEAR:  # the likelihood integrates these out, so they must act last
            if stem in NUISANCES:
                NUISANCES[stem] = NUISANCES.pop(stem)
        return effect

    return register


class _Term(NamedTuple):
    """One call of a nuisance's function.

    Attributes:
        names: one parameter, or else those of the groups of one `by`.
        of_row: each row's place among the names, with one more place for rows in no group; None
            for a parameter without a group.
    """

    parameter: Parameter
    names: list[str]
    of_row: NDArray | None


class Nuisances:
    """The nuisance parameters among some names, with the rows of a dataset that each acts on."""

    def __init__(self, names: Iterable[str], dataset: Dataset) -> None:
        self.dataset = dataset
        self._terms: list[_Term] = []
        families: dict[tuple[Parameter, tuple[str, ...]], list[Parameter]] = {}
        for parameter in map(parameter_of, names):
            if parameter.stem in NUISANCES:
                columns = tuple(unquote(column) for column, _ in parameter.group)
                families.setdefault((replace(parameter, group=()), columns), []).append(parameter)
        order = list(NUISANCES)
        for whole, columns in sorted(families, key=lambda family: order.index(family[0].stem)):
            self._terms += self._terms_of(whole, columns, families[whole, columns])

    def __bool__(self) -> bool:
        return bool(self._terms)

    def _terms_of(
        self, whole: Parameter, columns: tuple[str, ...], members: list[Parameter]
    ) -> list[_Term]:
        names = [member.name for member in members]
        if not columns:
            return [_Term(whole, names, None)]
        table = self.dataset.tables[whole.definition.table]
        if not len(table) or not set(columns) <= set(known_columns(table)):
            return []
        grouping = group_rows(table, columns)
        places = {member.group: place for place, member in enumerate(members)}
        place_of_group = np.array([places.get(group, len(names)) for group in grouping.groups])
        return [_Term(whole, names, place_of_group[index]) for index in grouping.of_row]

    def unused(self, names: Iterable[str]) -> list[str]:
        """Those of the names that are of a group with no rows."""
        used = set()
        for term in self._terms:
            if term.of_row is not None:
                table = self.dataset.tables[term.parameter.definition.table]
                places = np.unique(term.of_row[term.parameter.rows_in(table)]).tolist()
                used |= {term.names[place] for place in places if place < len(term.names)}
        return [name for name in names if parameter_of(name).group and name not in used]

    def __call__(self, model: Prediction, values: Values) -> Prediction:
        """Apply them all in turn, with values that are each a number or (batch,)."""
        light = model._light
        values = _without_slow_scatter(values)
        for term in self._terms:
            definition = term.parameter.definition
            if term.of_row is None:
                value = np.reshape(values[term.names[0]], (-1, 1))
            else:
                of_groups = [np.ravel(values[name]) for name in term.names]
                columns = np.broadcast_arrays(*of_groups, definition.default)
                value = np.stack(columns, axis=1)[:, term.of_row]
            changed = definition.effect(model, value, self.dataset)
            if term.parameter.qualifiers:
                changed = self._in_rows(term.parameter, changed, model)
            model = Prediction(*changed)._seen_in(light)
        return model

    def _in_rows(self, parameter: Parameter, changed: Prediction, old: Prediction) -> Prediction:
        """The changed prediction in the rows of one image or band, and the old one in the rest."""
        tables = [self.dataset.visibilities, self.dataset.photometry] * 2
        columns = []
        for table, after, before in zip(tables, changed, old, strict=True):
            is_same = after is before
            columns.append(before if is_same else np.where(parameter.rows_in(table), after, before))
        return Prediction(*columns)


def _without_slow_scatter(values: Values) -> Values:
    """Extra scatter with a correlation time is no part of the independent errors."""
    if not {"extra_scatter", "scatter_time"} <= values.keys():
        return values
    independent = np.where(np.equal(values["scatter_time"], 0), values["extra_scatter"], 0.0)
    return {**values, "extra_scatter": independent}


def require_groups(names: Iterable[str], dataset: Dataset) -> None:
    """Refuse the name of a group, a band or a measurement that the data do not have."""
    names = list(names)
    _require_rows(names, dataset)
    grouped = [name for name in names if parameter_of(name).group]
    for name in Nuisances(grouped, dataset).unused(grouped):
        parameter = parameter_of(name)
        table = dataset.tables[parameter.definition.table]
        known = []
        if len(table):
            columns = [unquote(column) for column, _ in parameter.group]
            known = [
                replace(parameter, group=own).name for own in group_rows(table, columns).groups
            ]
        remedy = suggest(name, known[:MAX_ROWS]) if known else f"there are no {table.kind}"
        raise InputError(f"'{name}' has no effect, because no row is in that group; {remedy}")


def _require_rows(names: Iterable[str], dataset: Dataset) -> None:
    bands = sorted({round(wavelength) for wavelength in dataset.wavelengths})
    measured = {label for pair in dataset.astrometry.pairs for label in pair}
    for parameter in map(parameter_of, names):
        if parameter.stem.startswith("extra_acceleration_") and parameter.image not in measured:
            raise InputError(f"'{parameter.name}' has no effect without astrometry of its image")
        if parameter.stem == "extended_fraction" and parameter.band not in (0, *bands):
            raise InputError(
                f"'{parameter.name}' has no effect, because the data are at "
                f"{', '.join(map(str, bands))} nm"
            )


def added_nuisances(names: Iterable[str]) -> dict[str, Effect]:
    """The functions behind those of some parameters that are a user's nuisances, by stem."""
    definitions = [definition_of(name) for name in names]
    return {
        own.stem: own.effect
        for own in definitions
        if own.effect is not None and own.effect.__module__ != __name__
    }


@nuisance(default=1.0)
def vis2_scale(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model._replace(vis2=value * model.vis2)


@nuisance(default=0.0, unit="mag", per_image=True)
def zero_point(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model._replace(delta_mag=model.delta_mag + value)


@nuisance(default=1.0, low=1e-3, noise_only=True)
def vis2_err_scale(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model._replace(vis2_err=value * model.vis2_err)


@nuisance(default=1.0, low=1e-3, noise_only=True)
def delta_mag_err_scale(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model._replace(delta_mag_err=value * model.delta_mag_err)


@nuisance(default=0.0, unit="mag", low=0.0, noise_only=True)
def extra_scatter(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model._replace(delta_mag_err=np.hypot(value, model.delta_mag_err))


@nuisance(default=0.0, low=0.0, high=MOST_EXTENDED)
def extended_fraction(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    """It acts on the light before any kind of data sees it; see extended.py."""
    return model


# Such as dark matter's. They move an image's place in the astrometry alone; see astrometry.py.
@nuisance(default=0.0, unit="µas/yr²", per_image=True)
def extra_acceleration_x(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model


@nuisance(default=0.0, unit="µas/yr²", per_image=True)
def extra_acceleration_y(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model


# The rest correlate the magnitudes' errors; see noise.py.
@nuisance(default=0.0, unit="mag", low=0.0, noise_only=True)
def variability(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model


@nuisance(default=1.0, unit="yr", low=1e-9, noise_only=True)
def variability_time(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model


@nuisance(default=0.0, noise_only=True)
def variability_colour(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model


@nuisance(default=0.0, unit="yr", low=0.0, noise_only=True)
def scatter_time(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model


@nuisance(default=0.0, unit="d", per_image=True, noise_only=True)
def delay(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model


_PER_BAND = ("zero_point", "extended_fraction")
_GROUPED = {
    "vis2_scale": "visibilities",
    "vis2_err_scale": "visibilities",
    "zero_point": "photometry",
    "delta_mag_err_scale": "photometry",
    "extra_scatter": "photometry",
}
NUISANCES.update({stem: replace(NUISANCES[stem], table=kind) for stem, kind in _GROUPED.items()})
NUISANCES.update({stem: replace(NUISANCES[stem], per_band=True) for stem in _PER_BAND})
