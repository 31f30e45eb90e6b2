"""The Fisher matrix of a field, with its stars as parameters that their prior holds loosely."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpstrf

from iifit.data.dataset import Dataset
from iifit.forecast.covariance import NoiseScaling, marginal_errors
from iifit.forecast.field_slopes import (
    BULK_SIZE,
    RankedField,
    Response,
    rank_stars,
    respond,
    respond_without_field,
)
from iifit.forecast.refinement import Stencil, calibrated_slopes, stencil
from iifit.model.field import Fields, bulk_dispersion_of
from iifit.model.names import parse_name
from iifit.model.nuisances import NUISANCES
from iifit.model.parameters import BULK, is_star
from iifit.model.realisation import Realisation
from iifit.model.rendering import Predictor, join
from iifit.render.rules import RULES
from iifit.targets.system import System

STARS_FREED = (40, 80, 160, 320, 640)  # in each image, in turn, until the errors settle
AGREEMENT = 0.05  # between the errors of two counts in a row; the larger count's are given
MAX_SLOPES = 400_000_000  # parameters times rows that are held at once; 1.6 GB
PARAMETERS_AT_ONCE = 64  # whose slopes are calibrated together
UNSEEN = 1e-8  # information, where the prior has 1
ROWS_AT_ONCE = 4096  # whose slopes are multiplied together


@dataclass(frozen=True)
class FieldInformation:
    """What the data say of the free parameters, which come first, and of the field's.

    Attributes:
        interferometry, photometry: the data's Fisher matrices, (n, n).
        held: the precision (n,) of each parameter's prior. The field's are all 1.
        free: how many parameters are not the field's.
        outputs: the slopes (n,) of all that is reported, by name.
        quantities: the values of the field's quantities.
        centroid: of the first image nearest time 0, (2,).
        freed: the most stars of one image that are parameters.
        rough: whether some image was too intricate for the usual slopes.
    """

    interferometry: NDArray
    photometry: NDArray
    held: NDArray
    free: int
    outputs: dict[str, NDArray]
    quantities: dict[str, float]
    centroid: NDArray
    freed: int
    rough: bool

    @property
    def total(self) -> NDArray:
        """With the priors of the free parameters, but not yet the field's."""
        own = np.where(np.arange(len(self.held)) < self.free, self.held, 0)
        return self.interferometry + self.photometry + np.diag(own)

    def marginalised(self, matrix: NDArray) -> NDArray:
        """The information (free, free) that is left once the field is marginalised."""
        cross = matrix[self.free :, : self.free]
        return matrix[: self.free, : self.free] - cross.T @ self._solve_field(matrix, cross)

    def _solve_field(self, matrix: NDArray, vectors: NDArray) -> NDArray:
        """The field's block is never singular, since each of its parameters has a prior."""
        block = matrix[self.free :, self.free :]
        return np.linalg.solve(block + np.eye(len(block)), vectors)

    @cached_property
    def sigma(self) -> dict[str, float]:
        """The error of each output, by the inverse of a block matrix."""
        total = self.total
        slopes = np.array(list(self.outputs.values()))
        in_free, in_field = np.split(slopes, [self.free], axis=1)
        solved = self._solve_field(total, in_field.T)
        variance = (in_field * solved.T).sum(1)
        if self.free:
            leverage = in_free - solved.T @ total[self.free :, : self.free]
            variance += marginal_errors(self.marginalised(total), leverage) ** 2
        return dict(zip(self.outputs, np.sqrt(variance).tolist(), strict=True))

    @property
    def prior(self) -> dict[str, float]:
        """The errors of the field's quantities with no data at all."""
        return {
            name: float(np.linalg.norm(self.outputs[name][self.free :])) for name in self.quantities
        }

    def noise_scaling(self) -> NoiseScaling:
        """The errors for any multiple of the visibilities' noise."""
        basis = block_diag(np.eye(self.free), self._seen_directions())
        interferometry = basis.T @ self.interferometry @ basis
        rest = basis.T @ (self.photometry + np.diag(self.held)) @ basis
        outputs = {name: slope @ basis for name, slope in self.outputs.items()}
        return NoiseScaling.of(interferometry, rest, outputs)

    def _seen_directions(self) -> NDArray:
        """An orthonormal basis (field's parameters, k) of all that the data or the outputs see.

        The field's prior is the same in every direction, so the others can be left out.
        """
        own = slice(self.free, None)
        seen = self.interferometry[own, own] + self.photometry[own, own]
        factor, order, rank, _ = dpstrf(seen, tol=UNSEEN, lower=True)  # a pivoted Cholesky
        columns = np.tril(factor[:, :rank])[np.argsort(order)]
        slopes = np.array(list(self.outputs.values()))[:, own]
        return np.linalg.qr(np.hstack([columns, slopes.T])).Q


def field_information(
    design: Dataset,
    values: Mapping[str, float],
    free: Sequence[str],
    widths: Mapping[str, float],
    fields: Fields,
    realised: Mapping[str, Realisation],
) -> tuple[FieldInformation, bool]:
    """Free ever more stars. Returns the last information, and whether its errors had settled.

    Args:
        values: the truth, with the bulk velocity.
        free: the parameters besides the field's.
        widths: of the Gaussian priors on some of those.
        realised: each image's field, as a batch of one.
    """
    predictor = Predictor(design.system or System(), design, RULES["fast"])
    sides = stencil({name: value for name, value in values.items() if not is_star(name)}, free)
    ranked = {
        view.label: rank_stars(view, sides.centre, realised[view.label])
        for view in predictor.views
        if view.label in fields
    }
    most = max(own.field.stars.shape[1] for own in ranked.values())
    rows = len(design.visibilities) + len(design.photometry)

    last = None
    for freed in STARS_FREED:
        found = _information(predictor, sides, widths, fields, ranked, min(freed, most))
        if freed >= most or (last is not None and _agree(found, last)):
            return found, not found.rough
        if 2 * len(found.held) * rows > MAX_SLOPES:
            break
        last = found
    return found, False


def _agree(one: FieldInformation, other: FieldInformation) -> bool:
    """The acceleration is left out: quadrature error leaves its error good only to a few times."""
    names = [name for name in one.sigma if parse_name(name).stem != "centroid_acceleration"]
    errors = [one.sigma[name] for name in names]
    return np.allclose(errors, [other.sigma[name] for name in names], rtol=AGREEMENT, atol=0)


def _information(
    predictor: Predictor,
    sides: Stencil,
    widths: Mapping[str, float],
    fields: Fields,
    ranked: Mapping[str, RankedField],
    freed: int,
) -> FieldInformation:
    """The parameters are the free ones, the bulk velocity, and then each field's own."""
    free = len(sides.steps)
    shared = free + BULK_SIZE
    responses = []
    places = []  # of each response's parameters among them all
    size = shared
    for view in predictor.views:
        if view.label in fields:
            response = respond(view, sides, fields[view.label], ranked[view.label], freed)
            own = len(response.d_mag) - shared
            places.append(np.append(np.arange(shared), size + np.arange(own)))
            size += own
        else:
            response = respond_without_field(view, sides)
            places.append(np.arange(free))
        responses.append(response)

    # The slopes in a free parameter are per step of the stencil.
    units = np.append(sides.steps, np.ones(size - free))
    per_unit = np.outer(units, units)
    interferometry, photometry = _matrices(predictor, sides, responses, places, size)
    outputs = dict(zip(sides.free, np.eye(free, size), strict=True))
    quantities: dict[str, float] = {}
    for response, own_places in zip(responses, places, strict=True):
        quantities |= response.quantities
        for name, slope in response.d_quantities.items():
            outputs[name] = np.zeros(size)
            outputs[name][own_places] = slope / units[own_places]

    dispersion = bulk_dispersion_of(fields)
    if predictor.dataset.is_campaign and dispersion > 0:
        bulk = complex(*(sides.centre[name][0] for name in BULK))
        heading = np.angle(bulk)
        quantities["bulk_speed"] = abs(bulk)
        outputs["bulk_speed"] = np.zeros(size)
        outputs["bulk_speed"][free:shared] = (
            dispersion * np.cos(heading),
            dispersion * np.sin(heading),
        )

    held = np.ones(size)
    held[:free] = [widths.get(name, np.inf) ** -2.0 for name in sides.free]
    now = np.abs(predictor.views[0].time).argmin()
    return FieldInformation(
        interferometry=interferometry / per_unit,
        photometry=photometry / per_unit,
        held=held,
        free=free,
        outputs=outputs,
        quantities=quantities,
        centroid=responses[0].centroid[now],
        freed=freed,
        rough=any(response.rough for response in responses),
    )


def _matrices(
    predictor: Predictor,
    sides: Stencil,
    responses: Sequence[Response],
    places: Sequence[NDArray],
    size: int,
) -> tuple[NDArray, NDArray]:
    """The Fisher matrices (size, size) of the visibilities and of the magnitudes."""
    dataset = predictor.dataset
    d_vis2 = np.zeros((size, len(dataset.visibilities)), np.float32)
    d_mag = np.zeros((size, len(dataset.photometry)))
    for view, response, own in zip(predictor.views, responses, places, strict=True):
        d_vis2[own, view.vis] = response.d_vis2
        d_mag[own, view.mag] = response.d_mag

    vis2 = join([response.vis2 for response in responses]).astype(float)
    delta_mag = join([response.delta_mag for response in responses])
    if any(parse_name(name).stem in NUISANCES for name in sides.centre):
        sky = dataset.system or System()
        for start in range(0, size, PARAMETERS_AT_ONCE):
            some = slice(start, start + PARAMETERS_AT_ONCE)
            d_vis2[some], d_mag[some] = calibrated_slopes(
                dataset, sky, vis2, delta_mag, d_vis2[some], d_mag[some], sides.padded(size, some)
            )
    else:  # the same, and far quicker
        d_vis2 /= dataset.visibilities.vis2_err.astype(np.float32)
        d_mag /= dataset.photometry.delta_mag_err
    return _gram(d_vis2), _gram(d_mag)


def _gram(slopes: NDArray) -> NDArray:
    """slopes @ slopes.T in float64, without a float64 copy of them all."""
    matrix = np.zeros((len(slopes), len(slopes)))
    for start in range(0, slopes.shape[1], ROWS_AT_ONCE):
        part = slopes[:, start : start + ROWS_AT_ONCE].astype(float)
        matrix += part @ part.T
    return matrix
