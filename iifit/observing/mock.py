"""Mock data from the precise model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from iifit.data.binning import bin_uv
from iifit.data.dataset import Dataset, Photometry
from iifit.observing.instrument import Instrument
from iifit.observing.planning import cadence, plan
from iifit.observing.predictor import predict
from iifit.observing.variability import draw_walk
from iifit.physics.parameters import NOISE_DEFAULTS, complete_truth
from iifit.physics.system import System


def default_plan(system: System, truth: Mapping[str, float]) -> Dataset:
    """The paper's campaign if the truth has a track, else its single epoch."""
    return plan(system, cadence() if "xi_x" in truth else 0.0)


def simulate(
    truth: Mapping[str, float],
    design: Dataset | None = None,
    *,
    system: System | None = None,
    seed: int | np.random.SeedSequence = 0,
    noise: bool = True,
) -> Dataset:
    """A mock that holds its truth, with the sampling and errors of a plan or of real data."""
    system = system or System()
    design = design or default_plan(system, truth)
    truth = complete_truth(truth, system, design.is_campaign)
    vis2, delta_mag = predict(system, design, truth)
    exact = replace(
        design,
        visibilities=replace(design.visibilities, vis2=vis2),
        photometry=replace(design.photometry, delta_mag=delta_mag),
        truth=truth,
    )
    return add_noise(exact, seed) if noise else exact


def add_noise(exact: Dataset, seed: int | np.random.SeedSequence) -> Dataset:
    """A noise realisation of a noise-free mock, with the variability of its truth."""
    rng, vis, phot = np.random.default_rng(seed), exact.visibilities, exact.photometry
    values = NOISE_DEFAULTS | dict(exact.truth)
    vis2 = rng.normal(vis.vis2, vis.vis2_err)
    delta_mag = rng.normal(phot.delta_mag, phot.delta_mag_err)
    delta_mag += draw_walk(phot.time, values["variability"], values["variability_time"], rng)
    return replace(
        exact, visibilities=replace(vis, vis2=vis2), photometry=replace(phot, delta_mag=delta_mag)
    )


def with_magnified_errors(
    design: Dataset, truth: Mapping[str, float], system: System, instrument: Instrument
) -> Dataset:
    """The plan with vis2 errors for the microlensed flux rather than the macro-image's."""
    vis = design.visibilities
    probe = Photometry(time=vis.time, delta_mag=0, delta_mag_err=1, wavelength=vis.wavelength)
    values = complete_truth(truth, system, design.is_campaign) | {"zero_point": 0.0}
    delta_mag = predict(system, Dataset(photometry=probe), values)[1]
    gain = instrument.brightened(system, vis.wavelength, delta_mag)
    return replace(design, visibilities=replace(vis, vis2_err=vis.vis2_err * gain))


def binning_error(
    dataset: Dataset, cell: float, values: Mapping[str, float], system: System
) -> float:
    """χ² between the binned model and the model at the bin centres, for `bin_uv(dataset, cell)`.

    Binning can shift no parameter by more than the square root of this, in units of its error.
    """
    binned = bin_uv(simulate(values, dataset, system=system, noise=False), cell)
    vis = binned.visibilities
    return float(
        (((vis.vis2 - predict(system, binned, binned.truth)[0]) / vis.vis2_err) ** 2).sum()
    )
