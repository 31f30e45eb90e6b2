"""Everything that a configuration file describes."""

from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field, replace
from typing import Any

import numpy as np

from iifit.data.binning import bin_uv
from iifit.data.dataset import Dataset
from iifit.display import Shown, Table
from iifit.errors import InputError
from iifit.forecast.errors import Forecast, forecast_at
from iifit.inference.settings import Settings
from iifit.model.calibration import draw_groups
from iifit.model.field_model import FieldModel, selected
from iifit.model.model import Model
from iifit.model.parameters import is_lensing, parameter_of, without_absent_stars
from iifit.model.priors import Priors
from iifit.model.rendering import State
from iifit.model.selection import Selection, selection_of
from iifit.model.settling import settle
from iifit.observing.drawn_field import DrawnField, statistics_of
from iifit.observing.field_mock import (
    CALIBRATION_STREAM,
    SELECTION_STREAM,
    Seed,
    field_names,
    generator_for,
)
from iifit.observing.instrument import Instrument
from iifit.observing.mock import seed_for, simulate
from iifit.observing.planning import with_magnified_errors
from iifit.targets.quasar import Quasar, Sky, first_image, images_of

MOST_CANDIDATES = 3000


@dataclass(frozen=True, eq=False, repr=False)
class Scenario(Shown):
    """A plan or real data, priors, and perhaps a truth. `load_scenario` reads one from a file.

    Args:
        design: the sampling and errors, and the measurements too if `observed`.
        priors: the priors of a fit. Their system is the scenario's, and their field that of its
            mocks.
        truth: what mocks are made from and forecasts are made at. Default none.
        settings: the settings of a fit.
        observed: whether the design holds real values. Default False.
        noise: whether `mock` adds noise by default. Default True.
        magnified: an instrument by which the errors of vis2 follow the magnitudes, for a design
            that `plan` did not make so. The design carries that from then on. Default none.
        uv_cell: if given, data are binned in cells of this many rad/µas.
        title: the title of its reports.
        planned: the arguments of `plan` that made the design, which `Design` varies.
        stars: a `DrawnField` that mocks and forecasts use, whatever their seed. Default none.
        select: a `Selection` by which targets are chosen. Mocks are then of fields that it keeps,
            and fits and networks allow for it. The design carries it from then on. Default none.
    """

    design: Dataset
    priors: Priors
    truth: Mapping[str, float] = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)
    observed: bool = field(default=False, kw_only=True)
    noise: bool = field(default=True, kw_only=True)
    magnified: InitVar[Instrument | None] = field(default=None, kw_only=True)
    uv_cell: float | None = field(default=None, kw_only=True)
    title: str = field(default="", kw_only=True)
    planned: Mapping[str, Any] | None = field(default=None, kw_only=True)
    stars: DrawnField | None = field(default=None, kw_only=True)
    select: InitVar[Selection | None] = field(default=None, kw_only=True)

    def __post_init__(self, magnified: Instrument | None, select: Selection | None) -> None:
        has_field = isinstance(self.priors, Priors) and self.priors.fields
        drawn_from = None if has_field else statistics_of(self.stars)
        design, priors = settle(self.design, self.priors, field=drawn_from)
        if magnified is not None:
            design = with_magnified_errors(design, magnified)
        vars(self).update(design=selected(design, priors, select), priors=priors)
        if self.truth:
            vars(self)["truth"] = self.priors.vocabulary.complete_truth(
                self.truth, field_names(self.priors.fields)
            )

    def _shown(self) -> tuple[str, Table]:
        rows = [
            {"parameter": k, "truth": self.truth.get(k), "prior": str(d)}
            for k, d in self.priors.by_key.items()
        ]
        return f"Scenario {self.title}".strip(), rows

    @property
    def system(self) -> Sky:
        """The `System` or `Quasar`."""
        return self.priors.system

    def true_system(self) -> Any:
        """The system, with any size, macro model or disk shape that the truth gives."""
        images = [
            self.priors.vocabulary.system_at(self.truth, label) for label in images_of(self.system)
        ]
        return Quasar(images) if isinstance(self.system, Quasar) else images[0]

    def true_values(self) -> dict[str, float]:
        """The truth, over the fixed parameters and the prior medians of the free nuisances."""
        priors = self.priors
        if not self.truth and not priors.fields:
            raise InputError("this needs a [truth] table with the parameters' values")
        medians = priors.from_normal(np.zeros(len(priors.names))).tolist()
        values = dict(zip(priors.names, medians, strict=True)) | priors.fixed
        values |= {name: normal.mean for name, normal in priors.linear.items()}
        # The source is the system's in each band and each option, unless the truth says otherwise.
        source = first_image(self.system)
        for name in priors.names:
            if parameter_of(name).band and parameter_of(name).stem == "theta_src":
                values[name] = self.truth.get("theta_src", source.theta_src)
            elif source.lens and name in priors.vocabulary.profile_options:
                values[name] = priors.vocabulary.default_value(name)
        return {
            k: v
            for k, v in values.items()
            if not is_lensing(k) or (priors.fields and k in priors.fixed)
        } | dict(self.truth)

    def true_point(self) -> np.ndarray:
        """The truth as a vector over the sampled parameters; it must have a star."""
        truth = self.true_values()
        if self.priors.fields:
            raise InputError("this needs single stars, and not a [field]")
        if not any(v for k, v in truth.items() if parameter_of(k).stem == "mass") or set(
            self.priors.names
        ) - set(truth):
            raise InputError(
                "this needs a truth with a positive mass and every parameter that is fitted"
            )
        return np.array([truth[name] for name in self.priors.names])

    def sampling(self, truth: Mapping[str, float] | None = None, seed: Seed = 0) -> Dataset:
        """The design, with the errors that a truth gives it.

        Args:
            truth: by default the scenario's.
            seed: the seed of any field. Default 0.

        Returns:
            The design itself, unless its errors follow the magnitudes.
        """
        if self.design._flux_errors is None:
            return self.design
        truth = self.true_values() if truth is None else truth
        stars = self.stars or self.priors.fields
        errors = simulate(
            truth, self.design, seed=seed, noise=False, field=stars
        ).visibilities.errors
        return self.design.with_tables(self.design.visibilities._with(errors=errors))

    def mock(
        self,
        seed: Seed | None = None,
        truth: Mapping[str, float] | None = None,
        noise: bool | None = None,
    ) -> Dataset:
        """Simulate the design.

        Args:
            seed: the seed of the noise, of any field, and of the calibrations that have groups.
                By default it is as for `simulate`.
            truth: by default the scenario's. An empty one has no star.
            noise: whether to add it; by default as the scenario says.

        Returns:
            The mock.
        """
        if truth is None:
            truth = {
                name: value
                for name, value in self.true_values().items()
                if name in self.truth or not parameter_of(name).group
            }
        if self.stars or not self.priors.fields or selection_of(self.design) is None:
            return self._mock(seed, truth, noise)
        first = seed_for(self.design, truth) if seed is None else seed
        return self._mock(self._selected_seed(first, truth), truth, noise)

    def _selected_seed(self, seed: Seed, truth: Mapping[str, float]) -> int:
        """The first of a seed's own series whose noisy mock the selection keeps."""
        selector: Any = FieldModel(self.design, self.priors).selector
        # An observer cannot allow for a zero point that a fit integrates out.
        known = [name for name in (*self.priors.names, *self.priors.fixed) if not is_lensing(name)]
        for own in (
            generator_for(seed, SELECTION_STREAM).integers(2**62, size=MOST_CANDIDATES).tolist()
        ):
            mock = self._mock(own, truth, noise=True)
            values = {name: value for name, value in mock.truth.items() if name in known}
            if selector.keeps(mock, State.at(values).values)[0]:
                return own
        raise InputError(f"none of {MOST_CANDIDATES} mocks of this truth has {selector.rule}")

    def _mock(self, seed: Seed | None, truth: Mapping[str, float], noise: bool | None) -> Dataset:
        rng = generator_for(
            seed_for(self.design, truth) if seed is None else seed, CALIBRATION_STREAM
        )
        truth = dict(truth) | draw_groups(self.priors, self.design, truth, rng)
        noise = self.noise if noise is None else noise
        stars = self.stars or self.priors.fields
        return self.binned(simulate(truth, self.design, seed=seed, noise=noise, field=stars))

    def data(self, seed: int | None = None) -> Dataset:
        """What a fit of this scenario is given.

        Args:
            seed: the seed of the mock, if one is needed; by default as for `simulate`.

        Returns:
            The measurements if there are any, or else a mock.
        """
        return (
            self.binned(replace(self.design, truth=self.truth))
            if self.observed
            else self.mock(seed)
        )

    def binned(self, dataset: Dataset) -> Dataset:
        """Apply `uv_cell`.

        Args:
            dataset: some data.

        Returns:
            Those data, binned if the scenario asks for it.
        """
        if self.uv_cell is None:
            return dataset
        by = self.priors._groups_by_kind().get("visibilities", ())
        return bin_uv(dataset, self.uv_cell, by=by)

    def forecast(self, free: list[str] | None = None, seed: int = 0) -> Forecast:
        """The Fisher forecast at the truth.

        Args:
            free: the parameters to be measured; by default all that are not fixed.
            seed: the seed of the field, unless the scenario has its own stars or is a mock. Default
                0.

        Returns:
            The forecast.
        """
        truth = self.true_values()
        priors = self.priors
        if free is None:
            free = [*priors.names, *priors.linear]
            if not priors.fields:
                free += [name for name in truth if is_lensing(name)]
            free = [
                name
                for name in without_absent_stars(dict.fromkeys(free), truth)
                if name in truth and name not in priors.fixed and priors.vocabulary.has_mean(name)
            ]
        sigma = {name: width for name, width in priors.nuisance_sigma.items() if name in free}
        if priors.fields and not self.stars and not self.observed and selection_of(self.design):
            stars = DrawnField.of(self.mock(seed), priors.fields)
            return replace(self, stars=stars).forecast(free)
        model = Model(self.design, priors)
        found = forecast_at(model, truth, free, sigma, self.stars or priors.fields, seed)
        return found._beside(priors)

    def with_noise_scaled(self, factor: float) -> "Scenario":
        """A noisier or cleaner scenario.

        Args:
            factor: multiplies every error.

        Returns:
            The new scenario.
        """
        return replace(self, design=self.design.with_errors_scaled(factor), planned=None)
