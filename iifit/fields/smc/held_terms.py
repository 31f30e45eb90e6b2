"""What the data see of the stars, and a Gaussian that holds it; see docs/methods.md#the-star-move.

The terms are the lens mapping's Taylor coefficients at the light, their rates, and the mapping at a
*probe*, where a second image lies. All are complex numbers, and sums over the stars.
"""

from typing import Any, NamedTuple

import numpy as np

from iifit.fields.patch import softened_inverse
from iifit.fields.smc.own_image import dot, inverse
from iifit.forward.kernel.jit import inlined


class Star(NamedTuple):
    """A weight of 0 is no star.

    Attributes:
        score: its mass, as a standard normal.
        weight: its θ_E², in µas².
        place: in µas.
        motion: its own, as two standard normals.
    """

    score: float
    weight: float
    place: complex
    motion: complex


class Terms(NamedTuple):
    """A star's share of each term, or a sum of shares, or a number for each term.

    Attributes:
        shear, slope, bend: of the deflection at the light, by rising order.
        shear_rate, slope_rate, drift: how the stars' own motions change those, and β, in a year.
        probe_beta, probe_shear, probe_drift: at the probe, less what the shear at the light gives.
    """

    shear: Any
    slope: Any
    bend: Any
    shear_rate: Any
    slope_rate: Any
    drift: Any
    probe_beta: Any
    probe_shear: Any
    probe_drift: Any


class Passage(NamedTuple):
    """How fast the stars pass the light, for one particle or for each.

    Attributes:
        dispersion: of the bulk motion on each axis, in µas/yr.
        axis: the unit vector along which the light is stretched.
        along, across: the magnification along that axis, and across it.
    """

    dispersion: Any
    axis: Any
    along: Any
    across: Any


class Hold(NamedTuple):
    """The Gaussian exp(−Σ stiffness |term − anchor|²). Its rates include the bulk motion's part."""

    anchor: Terms
    stiffness: Terms
    passage: Passage


class Grip(NamedTuple):
    """A `Hold` at some terms, with the bulk motion integrated out under its prior.

    Attributes:
        exponent, volume: its density is volume × exp(exponent).
        mean, precision: of the bulk motion's standard normals. The real parts are along the
            passage's axis, and the imaginary parts across it.
    """

    exponent: float
    volume: float
    mean: complex
    precision: complex


@inlined
def terms_of(star: Star, probe: complex, einstein2: float, own_motion: float) -> Terms:
    motion = own_motion * star.motion.conjugate()
    from_light = softened_inverse(star.place, einstein2)
    from_probe = inverse(star.place - probe)
    pull = star.weight * from_light
    probe_pull = star.weight * from_probe
    shear = pull * from_light
    slope = shear * from_light
    bend = slope * from_light
    probe_shear = probe_pull * from_probe - shear
    return Terms(
        shear,
        slope,
        bend,
        slope * motion,
        bend * motion,
        -shear * motion,
        probe_pull - pull - shear * probe.conjugate(),
        probe_shear,
        probe_shear * motion,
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
        total.probe_beta + (new.probe_beta - old.probe_beta),
        total.probe_shear + (new.probe_shear - old.probe_shear),
        total.probe_drift + (new.probe_drift - old.probe_drift),
    )


@inlined
def complex_normal(rng: np.random.Generator) -> complex:
    return complex(rng.standard_normal(), rng.standard_normal())


@inlined
def _passing(passage: Passage, drift: complex) -> complex:
    """The conjugate of the stars' velocity past the light, for a drift of β."""
    aligned = drift * passage.axis.conjugate()
    stretched = complex(passage.along * aligned.real, passage.across * aligned.imag)
    return (passage.axis * stretched).conjugate()


@inlined
def _jitter(stiffness: float, rng: np.random.Generator) -> complex:
    return complex_normal(rng) * (0.5 / stiffness) ** 0.5


@inlined
def draw_hold(
    total: Terms,
    shear: complex,
    bulk: complex,
    stiffness: Terms,
    passage: Passage,
    rng: np.random.Generator,
) -> Hold:
    """About the present terms. For the shear it is the prior of the far stars' share."""
    drift = passage.dispersion * bulk + total.drift
    passing = _passing(passage, drift)
    anchor = Terms(
        shear,
        total.slope + _jitter(stiffness.slope, rng),
        total.bend + _jitter(stiffness.bend, rng),
        total.shear_rate + total.slope * passing + _jitter(stiffness.shear_rate, rng),
        total.slope_rate + total.bend * passing + _jitter(stiffness.slope_rate, rng),
        drift + _jitter(stiffness.drift, rng),
        total.probe_beta + _jitter(stiffness.probe_beta, rng),
        total.probe_shear + _jitter(stiffness.probe_shear, rng),
        total.probe_drift + _jitter(stiffness.probe_drift, rng),
    )
    return Hold(anchor, stiffness, passage)


@inlined
def _square(value: complex) -> float:
    return dot(value, value)


@inlined
def grip_at(total: Terms, hold: Hold) -> Grip:
    """The rates are linear in the bulk motion, so its integral is a Gaussian's on each axis."""
    anchor, stiffness, passage = hold
    passing = _passing(passage, total.drift)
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
        + stiffness.probe_beta * _square(total.probe_beta - anchor.probe_beta)
        + stiffness.probe_shear * _square(total.probe_shear - anchor.probe_shear)
        + stiffness.probe_drift * _square(total.probe_drift - anchor.probe_drift)
    )

    curvature = stiffness.shear_rate * _square(total.slope)
    curvature += stiffness.slope_rate * _square(total.bend)
    gain = 2 * passage.dispersion**2
    along = 1 + gain * (curvature * passage.along**2 + stiffness.drift)
    across = 1 + gain * (curvature * passage.across**2 + stiffness.drift)

    by_rates = stiffness.shear_rate * shear_rate.conjugate() * total.slope
    by_rates += stiffness.slope_rate * slope_rate.conjugate() * total.bend
    by_rates *= passage.axis.conjugate()
    force = complex(passage.along * by_rates.real, passage.across * by_rates.imag)
    force += stiffness.drift * drift * passage.axis.conjugate()
    force *= -2 * passage.dispersion
    mean = complex(force.real / along, force.imag / across)
    exponent = 0.5 * dot(force, mean) - at_rest
    return Grip(exponent, 1 / np.sqrt(along * across), mean, complex(along, across))


@inlined
def draw_bulk(grip: Grip, passage: Passage, rng: np.random.Generator) -> complex:
    along = rng.standard_normal() / np.sqrt(grip.precision.real)
    across = rng.standard_normal() / np.sqrt(grip.precision.imag)
    return passage.axis * (grip.mean + complex(along, across))
