"""What the data see of the stars, and a Gaussian constraint on it.

See docs/methods.md#the-star-move.
The terms are the lens mapping's Taylor coefficients at the light, their rates, and the mapping at a
second image. All are complex numbers, and sums over the stars.
"""

from typing import Any, NamedTuple

import numpy as np

from iifit.inference.smc.own_image import dot, inverse
from iifit.model.patch import softened_inverse
from iifit.render.kernel.jit import inlined


class Star(NamedTuple):
    """A weight of 0 is no star.

    Attributes:
        score: the star's mass, as a standard normal.
        weight: the star's θ_E², in µas².
        place: in µas.
        motion: the star's own motion, as two standard normals.
    """

    score: float
    weight: float
    place: complex
    motion: complex


class Terms(NamedTuple):
    """A star's share of each term, or a sum of shares, or a number for each term.

    Attributes:
        shear, slope, bend: the derivatives of the deflection at the light, by rising order.
        shear_rate, slope_rate, drift: how the stars' own motions change those, and β, in a year.
        image_beta, image_shear, image_drift: the terms at the second image, less the light's shear.
    """

    shear: Any
    slope: Any
    bend: Any
    shear_rate: Any
    slope_rate: Any
    drift: Any
    image_beta: Any
    image_shear: Any
    image_drift: Any


class RelativeMotion(NamedTuple):
    """How fast the stars pass the light, for one particle or for each.

    Attributes:
        dispersion: the dispersion of the bulk motion on each axis, in µas/yr.
        axis: the unit vector along which the light is stretched.
        along, across: the magnification along that axis, and across it.
    """

    dispersion: Any
    axis: Any
    along: Any
    across: Any


class Constraint(NamedTuple):
    """The Gaussian exp(−Σ stiffness |term − anchor|²). Its rates include the bulk motion's part."""

    anchor: Terms
    stiffness: Terms
    relative_motion: RelativeMotion


class MarginalConstraint(NamedTuple):
    """A `Constraint` on the Taylor coefficients, marginalised over the bulk velocity.

    Attributes:
        exponent, volume: the constraint's density is volume × exp(exponent).
        mean, precision: the mean and precision of the bulk motion's standard normals. The real
            parts are along the motion's axis, and the imaginary parts across it.
    """

    exponent: float
    volume: float
    mean: complex
    precision: complex


@inlined
def terms_of(star: Star, second_image: complex, einstein2: float, own_motion: float) -> Terms:
    motion = own_motion * star.motion.conjugate()
    from_light = softened_inverse(star.place, einstein2)
    from_image = inverse(star.place - second_image)
    pull = star.weight * from_light
    image_pull = star.weight * from_image
    shear = pull * from_light
    slope = shear * from_light
    bend = slope * from_light
    image_shear = image_pull * from_image - shear
    return Terms(
        shear,
        slope,
        bend,
        slope * motion,
        bend * motion,
        -shear * motion,
        image_pull - pull - shear * second_image.conjugate(),
        image_shear,
        image_shear * motion,
    )


@inlined
def exchanged(total: Terms, old: Terms, new: Terms) -> Terms:
    return Terms(
        total.shear + (new.shear - old.shear),
        total.slope + (new.slope - old.slope),
        total.bend + (new.bend - old.bend),
        total.shear_rate + (new.shear_rate - old.shear_rate),
        total.slope_rate + (new.slope_rate - old.slope_rate),
        total.drift + (new.drift - old.drift),
        total.image_beta + (new.image_beta - old.image_beta),
        total.image_shear + (new.image_shear - old.image_shear),
        total.image_drift + (new.image_drift - old.image_drift),
    )


@inlined
def complex_normal(rng: np.random.Generator) -> complex:
    return complex(rng.standard_normal(), rng.standard_normal())


@inlined
def _passing(relative_motion: RelativeMotion, drift: complex) -> complex:
    """The conjugate of the stars' velocity past the light, for a drift of β."""
    aligned = drift * relative_motion.axis.conjugate()
    stretched = complex(relative_motion.along * aligned.real, relative_motion.across * aligned.imag)
    return (relative_motion.axis * stretched).conjugate()


@inlined
def _jitter(stiffness: float, rng: np.random.Generator) -> complex:
    return complex_normal(rng) * (0.5 / stiffness) ** 0.5


@inlined
def draw_constraint(
    total: Terms,
    shear: complex,
    bulk: complex,
    stiffness: Terms,
    relative_motion: RelativeMotion,
    rng: np.random.Generator,
) -> Constraint:
    """About the present terms. For the shear it is the prior of the far stars' share."""
    drift = relative_motion.dispersion * bulk + total.drift
    passing = _passing(relative_motion, drift)
    anchor = Terms(
        shear,
        total.slope + _jitter(stiffness.slope, rng),
        total.bend + _jitter(stiffness.bend, rng),
        total.shear_rate + total.slope * passing + _jitter(stiffness.shear_rate, rng),
        total.slope_rate + total.bend * passing + _jitter(stiffness.slope_rate, rng),
        drift + _jitter(stiffness.drift, rng),
        total.image_beta + _jitter(stiffness.image_beta, rng),
        total.image_shear + _jitter(stiffness.image_shear, rng),
        total.image_drift + _jitter(stiffness.image_drift, rng),
    )
    return Constraint(anchor, stiffness, relative_motion)


@inlined
def _square(value: complex) -> float:
    return dot(value, value)


@inlined
def marginalise_bulk(total: Terms, constraint: Constraint) -> MarginalConstraint:
    """The rates are linear in the bulk motion, so its integral is a Gaussian's on each axis."""
    anchor, stiffness, relative_motion = constraint
    passing = _passing(relative_motion, total.drift)
    shear_rate = total.shear_rate + total.slope * passing - anchor.shear_rate
    slope_rate = total.slope_rate + total.bend * passing - anchor.slope_rate
    drift = total.drift - anchor.drift
    at_rest = (
        stiffness.shear * _square(total.shear - anchor.shear)
        + stiffness.slope * _square(total.slope - anchor.slope)
        + stiffness.bend * _square(total.bend - anchor.bend)
        + stiffness.shear_rate * _square(shear_rate)
        + stiffness.slope_rate * _square(slope_rate)
        + stiffness.drift * _square(drift)
        + stiffness.image_beta * _square(total.image_beta - anchor.image_beta)
        + stiffness.image_shear * _square(total.image_shear - anchor.image_shear)
        + stiffness.image_drift * _square(total.image_drift - anchor.image_drift)
    )

    curvature = stiffness.shear_rate * _square(total.slope)
    curvature += stiffness.slope_rate * _square(total.bend)
    gain = 2 * relative_motion.dispersion**2
    along = 1 + gain * (curvature * relative_motion.along**2 + stiffness.drift)
    across = 1 + gain * (curvature * relative_motion.across**2 + stiffness.drift)

    by_rates = stiffness.shear_rate * shear_rate.conjugate() * total.slope
    by_rates += stiffness.slope_rate * slope_rate.conjugate() * total.bend
    by_rates *= relative_motion.axis.conjugate()
    force = complex(relative_motion.along * by_rates.real, relative_motion.across * by_rates.imag)
    force += stiffness.drift * drift * relative_motion.axis.conjugate()
    force *= -2 * relative_motion.dispersion
    mean = complex(force.real / along, force.imag / across)
    exponent = 0.5 * dot(force, mean) - at_rest
    return MarginalConstraint(exponent, 1 / np.sqrt(along * across), mean, complex(along, across))


@inlined
def draw_bulk(
    marginal: MarginalConstraint, relative_motion: RelativeMotion, rng: np.random.Generator
) -> complex:
    along = rng.standard_normal() / np.sqrt(marginal.precision.real)
    across = rng.standard_normal() / np.sqrt(marginal.precision.imag)
    return relative_motion.axis * (marginal.mean + complex(along, across))
