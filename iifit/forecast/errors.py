"""The Fisher forecast for any dataset's sampling: one epoch or a campaign, with nuisances."""

import textwrap
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from iifit.cautions import MOSTLY_PRIOR, Caution, caution_lines, noted_cautions
from iifit.data.dataset import Dataset
from iifit.display import LINE_WIDTH, Table, Tabular, escaped, tabular, typeset
from iifit.errors import ConvergenceWarning, InputError, suggest, warn_input
from iifit.forecast.covariance import (
    Fisher,
    centroid_precision,
    marginal_errors,
    propagate,
    residual_covariance,
)
from iifit.forecast.field import FieldInformation, field_information
from iifit.forecast.mass_function import free_mass_function
from iifit.forecast.refinement import refine
from iifit.given import require_seed
from iifit.model.acceleration import (
    acceleration_slopes,
    acceleration_weights,
    named_acceleration,
    relative_accelerations,
)
from iifit.model.centroids import accelerating_views
from iifit.model.derived import derive, derived_jacobian, half_light_radius, size_names, unit_in
from iifit.model.distributions import Fixed
from iifit.model.field import Fields, fields_by_image
from iifit.model.model import Model
from iifit.model.nuisances import require_bands, require_groups
from iifit.model.parameters import (
    FIELD_QUANTITIES,
    STAR_DISPERSION,
    Parameter,
    default_sizes,
    definition_of,
    in_own_unit,
    is_lensing,
    parameter_of,
    without_absent_stars,
)
from iifit.model.priors import Priors
from iifit.model.rendering import State
from iifit.model.stencil import stencil
from iifit.model.vocabulary import Vocabulary
from iifit.observing.assumptions import light_in_words, spectrum_cautions
from iifit.observing.drawn_field import DrawnField, FieldLike, statistics_of
from iifit.observing.field_mock import draw_fields, field_names, field_state
from iifit.observing.mock import design_for
from iifit.physics.profiles import options_of
from iifit.targets.quasar import Sky, first_image, model_line
from iifit.targets.system import System

HALF_LIGHT_STEP = 1e-3  # relative, of the differences


class Linear(NamedTuple):
    """A quantity, and its slopes in the free parameters."""

    value: float
    slopes: NDArray


class HalfLight(NamedTuple):
    """The radius and its error in cm, and its slope in theta_src."""

    value: float
    error: float
    per_size: float


def forecast_half_light(
    system: System, truth: Mapping[str, float], total: Fisher, size: Parameter, wavelength: float
) -> HalfLight:
    """For one size among the free parameters, at a wavelength in nm."""
    shape = [name for name in ("slope", *options_of(system.profile)) if name in truth]
    centre = {name: truth[name] for name in (size.name, *shape)}

    def radius(values: Mapping[str, float]) -> float:
        batch = {name: np.array([value]) for name, value in values.items()}
        return float(half_light_radius(system, batch, wavelength)[0]) * system.geometry.source_scale

    value = radius(centre)
    slopes = {}
    for name, own in centre.items():
        step = HALF_LIGHT_STEP * (own or 1.0)
        slopes[name] = (radius(centre | {name: own + step}) - value) / step
    gradient = np.array([[slopes.get(name, 0.0) for name in total.names]])
    return HalfLight(value, float(marginal_errors(total.matrix, gradient)[0]), slopes[size.name])


PRIOR_DRAWS = 8000


def prior_widths(priors: Priors, values: Mapping[str, float]) -> dict[str, float]:
    """Half the central 68% interval of each free and each derived quantity, in its own unit.

    A positive quantity's width is taken in ln, and multiplied by its true value. It can then be
    set beside a relative error, even if the prior spans decades.
    """
    points = priors.sample(PRIOR_DRAWS, np.random.default_rng(0))
    drawn = dict(zip(priors.names, points.T, strict=True))
    drawn |= derive(priors.system, priors.fixed | drawn)
    widths = {name: float(normal.sigma) for name, normal in priors.linear.items()}
    for name, draws in drawn.items():
        if not np.ndim(draws):
            continue
        low, high = np.quantile(draws, [ndtr(-1), ndtr(1)]).tolist()
        if draws.min() > 0 and values.get(name, 0) > 0:
            widths[name] = values[name] * float(np.log(high / low)) / 2
        else:
            widths[name] = (high - low) / 2
    return widths


LONE_STAR = (
    "The forecast assumes a lone star with no neighbours, which makes its errors too small; add a "
    "field to marginalise over them."
)
# docs/findings.md#fisher-between-two-bounds has the measurement.
FIELD_OPTIMISM = (
    "The forecast assumes that the right stars have been found. In 20 magnified fields, the "
    "posterior of the mass was 0.8 to 1.6 times as wide in the median, and 9 times at worst."
)
HEADLINE = ("theta_src", "mass", "velocity", "dominant_mass", "bulk_speed", "mean_mass")


@dataclass(frozen=True, repr=False)
class Forecast(Tabular):
    """Fisher matrices at the truth. `forecast_errors` makes one.

    Args:
        system: the `System` or `Quasar`.
        truth: where the forecast was made.
        interferometry: the matrix of the visibilities alone.
        photometry: that of the magnitudes alone.
        total: the sum of those and of any further kinds of data, with the nuisances' priors.
        centroid: the centroid of the first image's light nearest time 0, (2,), in µas.
        centroid_jacobian: the centroid's derivatives, (2, parameters); NaN in a field, which has no
            origin.
        converged: whether the errors had stopped changing with the quadrature, or in a field with
            the number of stars that were freed.
        design: the sampling and errors that it assumed.
        marginalised: for a field, the errors of its quantities, with every star marginalised.
        prior: what the prior alone gives for each error in `sigma`, where it has one.
        stars: for a field, the Fisher matrices with its stars as parameters.
        accelerations: for single stars, the value of each `centroid_acceleration`, and its slopes
            (parameters,).
        held: for single stars, the widths of the Gaussian priors that `total` counts.
    """

    system: Sky
    truth: Mapping[str, float]
    interferometry: Fisher
    photometry: Fisher
    total: Fisher
    centroid: NDArray
    centroid_jacobian: NDArray
    converged: bool
    design: Dataset | None = None
    marginalised: Mapping[str, float] = field(default_factory=dict)
    prior: Mapping[str, float] = field(default_factory=dict)
    stars: FieldInformation | None = None
    accelerations: Mapping[str, Linear] = field(default_factory=dict)
    held: Mapping[str, float] = field(default_factory=dict)

    @property
    def sigma(self) -> dict[str, float]:
        """Marginal errors of the parameters, and of the quantities that a fit derives from them."""
        return self._own_sigma | {name: own.error for name, own in self._half_lights.items()}

    @cached_property
    def photometry_alone(self) -> dict[str, float]:
        """The same errors without any interferometer; infinite for what is then unconstrained."""
        if self.stars is not None:
            stars = replace(
                self.stars, interferometry=0 * self.stars.others, others=0 * self.stars.others
            )
            total = Fisher(self.total.names, stars.marginalised(stars.total))
            return replace(self, total=total, marginalised=stars.sigma).sigma
        held = [self.held.get(name, np.inf) ** -2.0 for name in self.total.names]
        total = Fisher(self.total.names, self.photometry.matrix + np.diag(held))
        return replace(self, total=total).sigma

    @cached_property
    def _half_lights(self) -> dict[str, HalfLight]:
        system = first_image(self.system)
        if self.design is None or not system.lens:
            return {}
        return {
            size.sibling("half_light_radius"): forecast_half_light(
                system, self.truth, self.total, size, size.band or self.design.middle_wavelength
            )
            for size in size_names(self.total.names)
        }

    @property
    def _own_sigma(self) -> dict[str, float]:
        if self.marginalised:
            return dict(self.marginalised)
        names, jacobian = derived_jacobian(self.system, self.truth, self.total.names)
        derived = marginal_errors(self.total.matrix, jacobian).tolist()
        sigma = self.total.sigma | dict(zip(names, derived, strict=True))
        for name, own in self.accelerations.items():
            sigma[name] = float(marginal_errors(self.total.matrix, own.slopes[None])[0])
        return sigma

    @property
    def values(self) -> dict[str, float]:
        """The truth, with the quantities derived from it."""
        values = dict(self.truth)
        if not self.marginalised:
            values |= derive(self.system, self.truth)
        values |= {name: own.value for name, own in self.accelerations.items()}
        if self.design is not None:
            values |= relative_accelerations(self.design, values)
        return values | {name: own.value for name, own in self._half_lights.items()}

    @property
    def prior_share(self) -> dict[str, float]:
        """Each error over the prior's. Near 1 or above, the data say little."""
        return {k: error / self.prior[k] for k, error in self.sigma.items() if self.prior.get(k)}

    @property
    def cautions(self) -> list[Caution]:
        """Reasons to doubt the forecast, each `{"kind": ..., "message": ...}`."""
        found = noted_cautions(self.design.notes if self.design else ())
        if self.design is not None:
            found += spectrum_cautions(self.design, self.truth)
        limited = [
            f"{name} ({share:.0%})" if share < 10 else f"{name} (over ten times)"
            for name, share in self.prior_share.items()
            if share > MOSTLY_PRIOR
        ]
        if limited:
            message = (
                f"the error is nearly the prior's, or more, for {', '.join(limited)}, so these "
                "data would add little to it; quote them with the prior, or plan more data"
            )
            found.append(Caution(kind="prior_limited", message=message))
        if self.design is not None and self.design.overridden:
            message = (
                f"the system differs from the plan's own ({', '.join(self.design.overridden)}), "
                "for which its uv points and errors were made; leave it out unless you mean that"
            )
            found.append(Caution(kind="system", message=message))
        return found

    def _beside(self, priors: Priors) -> "Forecast":
        """With the widths of some priors, for each error that has none yet."""
        widths = prior_widths(priors, self.values) | dict(self.prior)
        for name, own in self._half_lights.items():
            if (size := parameter_of(name).sibling("theta_src")) in widths:
                widths[name] = widths[size] * own.per_size
        return replace(self, prior={name: widths[name] for name in self.sigma if name in widths})

    @property
    def centroid_covariance(self) -> NDArray:
        """(2, 2), in µas²."""
        if self.marginalised:
            raise InputError(
                "a field fixes no origin, so only the centroid's acceleration is known"
            )
        return propagate(self.total.matrix, self.centroid_jacobian)

    def _centroid_summary(self) -> dict[str, Any]:
        covariance = self.centroid_covariance
        residual = residual_covariance(covariance, self.centroid)
        return {
            "position": self.centroid,
            "jacobian": dict(zip(self.total.names, self.centroid_jacobian.T, strict=True)),
            "covariance": covariance,
            "sigma1_sigma2": centroid_precision(covariance),
            "residual_sigma1_sigma2": centroid_precision(residual),
        }

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return {
            "converged": self.converged,
            "truth": self.truth,
            "cautions": self.cautions,
            "assumption": self._assumption,
            "sigma": self.sigma,
            "half_light_wavelength": self.design.middle_wavelength if self.design else None,
            "sigma_prior": self.prior,
            "sigma_photometry_alone": self.photometry_alone,
            "prior_share": self.prior_share,
            "sigma_interferometry": self.interferometry.sigma,
            "sigma_photometry": self.photometry.sigma,
            "unconstrained": self.total.unconstrained,
            "names": self.total.names,
            "fisher_matrix": self.total.matrix,
            **({} if self.marginalised else {"centroid": self._centroid_summary()}),
            **(self.design.provenance() if self.design else {}),
        }

    def _shown(self) -> tuple[str, Table]:
        values = self.values
        rows = [
            {
                "parameter": name,
                "truth": values.get(name),
                "σ": error,
                "photometry alone": self.photometry_alone[name],
                "prior alone": self.prior.get(name),
                "unit": unit_in(self.design, name),
            }
            for name, error in self.sigma.items()
        ]
        title = "Fisher forecast"
        if self.marginalised:
            title += ", marginalised over a field"
        if not self.converged:
            title += ": NOT CONVERGED"
        singular = [f"unconstrained: {text}" for text in self.total.unconstrained[:3]]
        sentences = [self._in_words(), model_line(self.system), self._assumption]
        if self.design is not None and "blending" in self.design.instrument:
            sentences.append(f"It assumes {light_in_words(self.design)}.")
        answer = textwrap.wrap(" ".join(filter(None, sentences)), LINE_WIDTH)
        return "\n".join([title, *answer, *singular, *caution_lines(self.cautions)]), rows

    @property
    def _assumption(self) -> str | None:
        has_star = any(parameter_of(name).stem == "mass" for name in self.total.names)
        if self.marginalised:
            return FIELD_OPTIMISM
        return LONE_STAR if has_star else None

    def to_latex(self) -> str:
        """The truth and the errors as a `tabular`. What is printed above them becomes a comment."""
        head, rows = self._shown()
        headings = [
            "Quantity",
            "Unit",
            "Truth and forecast error",
            "Photometry alone",
            "Prior alone",
        ]
        cells = [
            [
                parameter_of(row["parameter"]).latex,
                escaped(row["unit"]),
                typeset(row["truth"], row["σ"]),
                typeset(None, row["photometry alone"]),
                typeset(None, row["prior alone"]),
            ]
            for row in rows
        ]
        return tabular(head.splitlines(), headings, cells)

    def _in_words(self) -> str:
        values = self.values
        shares = [
            f"{name} to {100 * error / values[name]:.2g}%"
            for name, error in self.sigma.items()
            if parameter_of(name).stem in HEADLINE and error < values.get(name, 0)
        ]
        return f"By this forecast, the data give {', '.join(shares)}." if shares else ""


def forecast_errors(
    truth: Mapping[str, float],
    design: Dataset | None = None,
    *,
    system: Sky | None = None,
    free: Sequence[str] | None = None,
    prior_sigma: Mapping[str, float] | None = None,
    field: FieldLike | None = None,
    seed: int = 0,
) -> Forecast:
    """The converged Fisher forecast at a truth.

    Args:
        truth: parameters by name, in their own units.
        design: a plan or real data, for the sampling, the errors and the system. By default, the
            paper's campaign if the truth has a track, and else its single epoch.
        system: one that wins over the design's own.
        free: the parameters to be measured; by default theta_src and those of the stars. In a
            field, they may include mean_mass and mass_slope.
        prior_sigma: widths of Gaussian priors on some of them. A star's own velocity, among
            several images, has one of 125.9 km/s by default.
        field: marginalise over a `Field`. The forecast is made at the design's own stars if that
            is a mock of a field, at those of a `DrawnField`, or else at those `simulate` draws.
        seed: the seed of the stars, if they are drawn. Default 0.

    Returns:
        The forecast. Its `sigma` holds the errors, and its `prior` what the default priors give.

    Example:
        >>> round(iifit.forecast_errors({"mass": 0.4, "x": 0.1, "y": 2.06}).sigma["mass"], 2)
        0.14
    """
    design, sky = design_for(truth, design, system, field)
    fields = fields_by_image(statistics_of(field), sky)
    model = Model.of_system(sky, design)
    stars = field if isinstance(field, DrawnField) else fields
    found = forecast_at(model, truth, free, prior_sigma or {}, stars, seed)
    fixed = {} if fields else {k: v for k, v in found.truth.items() if k not in found.total.names}
    fixed = {name: value for name, value in fixed.items() if definition_of(name).prior}
    sizes = [name for name in found.total.names if name.startswith("theta_src_")]
    given = fixed | dict.fromkeys(sizes, default_sizes(first_image(sky)))
    default = Priors._for_data(design, given, sky, field=fields)
    return found._beside(default)


def forecast_at(
    model: Model,
    truth: Mapping[str, float],
    free: Sequence[str] | None,
    prior_sigma: Mapping[str, float],
    field: Fields | DrawnField,
    seed: int = 0,
) -> Forecast:
    """`forecast_errors` for a model, without the widths of the default priors."""
    require_seed(seed)
    sky = model.priors.system
    fields = field.fields if isinstance(field, DrawnField) else field
    vocabulary = Vocabulary(sky, model.dataset.is_campaign)
    values = vocabulary.complete_truth(without_groups(model, truth), field_names(fields))
    if free is None:
        stars = [] if fields else [name for name in values if is_lensing(name)]
        present = without_absent_stars(stars, values)
        free = [name.name for name in size_names(values)]
        free += [name for name in stars if name in present or name in truth]
    statistics = [name for name in free if fields and definition_of(name).role == "field"]
    free = _measurable([name for name in free if name not in statistics], vocabulary, bool(fields))
    for name in free:
        if name not in values:
            if is_lensing(name):
                raise InputError(f"the truth has no value for '{name}'")
            is_size = parameter_of(name).stem == "theta_src"
            values[name] = values["theta_src"] if is_size else vocabulary.default_value(name)
    require_groups(values, model.dataset)
    require_bands(values, model.dataset)
    widths = {name: STAR_DISPERSION for name in free if parameter_of(name).stem.startswith("own_")}
    widths |= _checked_widths(prior_sigma, [*free, *statistics], vocabulary)
    if not fields:
        return _forecast_stars(model.with_accuracy("precise"), values, free, widths)

    model = model.with_accuracy("fast")
    drawn = (
        replace(field) if isinstance(field, DrawnField) else _own_stars(model, fields, values, seed)
    )
    if drawn is None:
        drawn = draw_fields(model.imaging.views, sky, fields, values, seed)
    state = field_state(model, drawn, values)
    masses = free_mass_function(statistics, fields, drawn.truth)
    state = state._replace(values={**state.values, **State.at(masses.values).values})
    found = forecast_field(model, state, [*free, *masses.values], masses.widths | widths, fields)
    return replace(found, design=replace(model.design, stars=drawn.stars, truth=found.truth))


def without_groups(model: Model, truth: Mapping[str, float]) -> dict[str, float]:
    """A calibration that is marginalised is taken at its prior's mean, whatever a mock drew."""
    marginalised = set(model.integrated_groups)
    return {name: value for name, value in truth.items() if name not in marginalised}


def _own_stars(
    model: Model, fields: Fields, truth: Mapping[str, float], seed: int
) -> DrawnField | None:
    """The stars of a design that is a mock of this field."""
    mock = model.design
    reason = "they are not at hand"
    if mock.stars and mock.truth:
        fixed = {
            name: prior.value
            for label, field in fields.items()
            for name, prior in field.priors(label).items()
            if isinstance(prior, Fixed)
        }
        reason = "they lie before other images"
        if set(mock.stars.get("image", [""])) == set(fields):
            drawn = DrawnField.of(mock, fields)
            reason = drawn._disagreement(fixed | dict(truth), model.priors.system)
        if not reason:
            if seed:
                warn_input("the seed has no effect, because a mock's forecast is of its own stars")
            return drawn
    elif not any(parameter_of(name).stem in FIELD_QUANTITIES for name in truth):
        return None
    warn_input(f"this forecast is of newly drawn stars, and not of the mock's, since {reason}")
    return None


def _measurable(free: Sequence[str], vocabulary: Vocabulary, in_field: bool) -> list[str]:
    """Those of the free parameters that have a row in a Fisher matrix, in their usual order."""
    measurable = []
    for name in vocabulary.ordered(free):
        if vocabulary.has_mean(name):
            measurable.append(name)
        else:
            warn_input(f"{name} sets only the noise, so the forecast gives no error for it")
    if not measurable and not in_field:
        raise InputError("every parameter is fixed, so there is nothing to forecast")
    return measurable


def _forecast_stars(
    model: Model, values: Mapping[str, float], free: list[str], widths: Mapping[str, float]
) -> Forecast:
    prior = np.diag([widths.get(name, np.inf) ** -2.0 for name in free])
    sides = stencil(values, free)
    now = np.abs(model.imaging.views[0].time).argmin()

    def compute(tolerance: float, _: NDArray) -> tuple[NDArray, ...]:
        jacobian = model.jacobian(sides, model.rule._replace(tolerance=tolerance))
        matrices = model.information(jacobian, sides.steps)
        judged = np.stack([matrices["visibilities"], sum(matrices.values()) + prior])
        d_centroid = jacobian.slopes.centroid / sides.steps[:, None, None]
        return judged[None], matrices["photometry"][None], jacobian.image.centroid, d_centroid[None]

    (judged, photometry, centroid, d_centroid), converged = refine(compute, 1)
    return Forecast(
        system=model.priors.system,
        truth=values,
        interferometry=Fisher(free, judged[0, 0]),
        photometry=Fisher(free, photometry[0]),
        total=Fisher(free, judged[0, 1]),
        centroid=centroid[0, now],
        centroid_jacobian=d_centroid[0, :, now].T,
        accelerations=_accelerations(model, values, centroid[0], d_centroid[0]),
        converged=bool(converged[0]),
        design=model.design,
        prior={name: widths[name] for name in free if name in widths},
        held=widths,
    )


def _accelerations(
    model: Model, truth: Mapping[str, float], centroid: NDArray, d_centroid: NDArray
) -> dict[str, Linear]:
    """From the whole image's centroids (exposures, 2), and their slopes (n, exposures, 2)."""
    views = model.imaging.views
    starts = np.cumsum([0, *(len(view.time) for view in views)])
    values: dict[str, NDArray] = {}
    slopes: dict[str, NDArray] = {}
    for view in accelerating_views(model, truth):
        epochs = starts[views.index(view)] + view.epochs
        weights = acceleration_weights(view.time[view.epochs])
        vector = weights @ centroid[epochs]
        values |= named_acceleration(vector, view.label, model.tells_twins)
        d_vector = weights @ d_centroid[:, epochs]
        slopes |= acceleration_slopes(vector, d_vector, view.label, model.tells_twins)
    values |= relative_accelerations(model.dataset, values)
    slopes |= relative_accelerations(model.dataset, slopes)
    return {name: Linear(float(value), slopes[name]) for name, value in values.items()}


def forecast_field(
    model: Model, state: State, free: Sequence[str], widths: Mapping[str, float], fields: Fields
) -> Forecast:
    """The forecast at some stars. Its matrices are of `free`, with the field marginalised."""
    found, converged = field_information(model, state, free, widths, fields)
    if not converged:
        cause = f"its errors still changed when {found.freed} stars of an image were freed"
        if found.rough:
            cause = "the image is so intricate that it rests on rough slopes"
        warnings.warn(
            f"a field's forecast did not converge: {cause}", ConvergenceWarning, stacklevel=3
        )
    return Forecast(
        system=model.priors.system,
        truth={name: float(value[0]) for name, value in state.values.items()} | found.quantities,
        interferometry=Fisher(list(free), found.marginalised(found.interferometry)),
        photometry=Fisher(list(free), found.marginalised(found.photometry)),
        total=Fisher(list(free), found.marginalised(found.total)),
        centroid=found.centroid,
        centroid_jacobian=np.full((2, len(free)), np.nan),
        converged=converged,
        design=model.design,
        marginalised=found.sigma,
        prior={name: widths[name] for name in free if name in widths} | found.prior,
        stars=found,
    )


def _checked_widths(
    given: Mapping[str, float], free: Sequence[str], vocabulary: Vocabulary
) -> dict[str, float]:
    widths = {name: float(in_own_unit(name, width)) for name, width in given.items()}
    for name, width in widths.items():
        if not definition_of(name).role:
            raise InputError(f"prior_sigma: unknown parameter '{name}'; {suggest(name, free)}")
        if not width > 0:
            raise InputError(
                f"prior_sigma: {name} must be positive, not {width}; leave it out of `free` "
                "to fix it"
            )
        if name not in free and vocabulary.has_mean(name):
            warn_input(
                f"prior_sigma['{name}'] has no effect, because {name} is not among the free "
                "parameters"
            )
    return widths
