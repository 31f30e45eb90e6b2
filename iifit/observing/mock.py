"""Mock data from the precise model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.binning import bin_uv
from iifit.data.dataset import Dataset, duplicates_note
from iifit.data.measurements import Photometry
from iifit.errors import InputError
from iifit.model.field import Field, Fields, fields_by_image
from iifit.model.names import parse_name
from iifit.model.noise import draw_walks
from iifit.model.nuisances import calibrate
from iifit.model.rendering import in_row_order, predict
from iifit.model.vocabulary import Vocabulary
from iifit.observing.field_mock import field_names, trace_field
from iifit.observing.instrument import Instrument
from iifit.observing.planning import cadence, plan
from iifit.targets.quasar import Sky, images_of
from iifit.targets.system import System

Seed = int | np.random.SeedSequence
FIELD_STREAM = 12  # the noise takes the bare seed


def design_for(
    truth: Mapping[str, Any], design: Dataset | None, system: Sky | None, moving: bool = False
) -> tuple[Dataset, Sky]:
    """A design with its system settled; by default the paper's campaign or its single epoch."""
    moving = moving or any(parse_name(name).stem == "xi_x" for name in truth)
    design = (design or plan(system, cadence() if moving else 0.0)).with_system(system)
    return design, design.system or System()


def simulate(
    truth: Mapping[str, float],
    design: Dataset | None = None,
    *,
    system: Sky | None = None,
    seed: Seed = 0,
    noise: bool = True,
    field: Field | Fields | None = None,
) -> Dataset:
    """Make mock data with the precise model.

    Args:
        truth: parameters by name, in their own units. With no mass there is no star.
        design: a plan or real data, for the sampling, the errors and the system. By default, the
            paper's campaign if the truth has a track, and else its single epoch.
        system: one that wins over the design's own.
        seed: of the noise and of any field. Default 0.
        noise: whether to add it. Default True.
        field: draw a `Field` of stars. A star in the truth is planted among them, and its
            position then counts from the light's centroid at time 0.

    Returns:
        A dataset that holds its truth, its system and any field's `stars`.

    Example:
        >>> mock = iifit.simulate({"mass": 0.4, "x": 0.1, "y": 2.06}, noise=False)
        >>> mock.photometry.delta_mag.round(2).tolist()
        [-0.73]
    """
    design, sky = design_for(truth, design, system, bool(field))
    fields = fields_by_image(field, sky)
    stars: dict[str, NDArray] = {}
    values = Vocabulary(sky, design.is_campaign).complete_truth(truth, field_names(fields))
    if fields:
        traced = trace_field(design, sky, fields, values, field_generator(seed))
        values = traced.truth
        stars = traced.stars
        model = in_row_order(
            design, calibrate(traced.vis2, traced.delta_mag, values, traced.design)
        )
    else:
        model = predict(sky, design, values)
    exact = replace(
        design,
        visibilities=replace(design.visibilities, vis2=model.vis2),
        photometry=replace(design.photometry, delta_mag=model.delta_mag),
        truth=values,
        mock=True,
        stars=stars,
        duplicates=0,
    )
    return add_noise(exact, seed) if noise else exact


def field_generator(seed: Seed) -> np.random.Generator:
    """The stream from which a seed's field is drawn."""
    if isinstance(seed, np.random.SeedSequence):
        return np.random.default_rng([*seed.generate_state(4).tolist(), FIELD_STREAM])
    return np.random.default_rng([seed, FIELD_STREAM])


def add_noise(exact: Dataset, seed: Seed) -> Dataset:
    """A noisy copy of a noise-free mock, with the variability and error scales of its truth."""
    rng = np.random.default_rng(seed)
    vis = exact.visibilities
    phot = exact.photometry
    model = calibrate(vis.vis2[None], phot.delta_mag[None], exact.truth, exact)
    vis2 = rng.normal(vis.vis2, model.vis2_err[0])
    delta_mag = rng.normal(phot.delta_mag, model.delta_mag_err[0])
    delta_mag += draw_walks(phot, exact.system or System(), exact.truth, 1, rng)[0]
    return replace(
        exact,
        visibilities=replace(vis, vis2=vis2),
        photometry=replace(phot, delta_mag=delta_mag),
        duplicates=0,  # redundant baselines are alike only without noise
        notes=tuple(note for note in exact.notes if note != duplicates_note(exact.duplicates)),
    )


def with_magnified_errors(
    design: Dataset,
    truth: Mapping[str, float],
    sky: Sky,
    instrument: Instrument,
    field: Fields | None = None,
    seed: Seed = 0,
) -> Dataset:
    """The plan with vis2 errors for the microlensed flux rather than the macro-image's."""
    vis = design.visibilities
    if not len(vis):
        raise InputError("magnified errors need visibilities")
    # The design's own photometry comes along, so that a field is drawn for the same epochs.
    probe = {
        k: np.append(getattr(vis, k), getattr(design.photometry, k))
        for k in ("time", "wavelength", "image")
    }
    seen = Dataset(photometry=Photometry(delta_mag=0, delta_mag_err=1, **probe))
    uncalibrated = {k: v for k, v in truth.items() if parse_name(k).stem != "zero_point"}
    mock = simulate(uncalibrated, seen, system=sky, seed=seed, noise=False, field=field)
    delta_mag = mock.photometry.delta_mag[: len(vis)]
    errors = vis.vis2_err.copy()
    for label, system in images_of(sky).items():
        rows = (vis.image == label) | (not label)
        errors[rows] *= instrument.brightened(system, vis.wavelength[rows], delta_mag[rows])
    return replace(design, visibilities=replace(vis, vis2_err=errors))


def binning_error(dataset: Dataset, cell: float, values: Mapping[str, float], sky: Sky) -> float:
    """χ² between the binned model and the model at the bin centres, for `bin_uv(dataset, cell)`.

    Binning can shift no parameter by more than the square root of this, in units of its error.
    """
    binned = bin_uv(simulate(values, dataset, system=sky, noise=False), cell)
    vis = binned.visibilities
    return float((((vis.vis2 - predict(sky, binned, binned.truth).vis2) / vis.vis2_err) ** 2).sum())
