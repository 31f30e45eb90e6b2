"""Symmetries that the physics must have, on random configurations."""

from dataclasses import replace

import numpy as np
from helpers import UV
from hypothesis import given
from hypothesis import strategies as st

import iifit

SYSTEMS = st.sampled_from(
    [
        iifit.System(),
        iifit.System(kappa=0.72, gamma1=0.72, gamma2=0),
        iifit.System(inclination=50, position_angle=10),
    ]
)
LENSES = st.lists(
    st.tuples(st.floats(0.03, 3), st.floats(-15, 15), st.floats(-15, 15)), min_size=1, max_size=2
).map(np.array)
SIZES = st.floats(0.02, 0.08)


def observe(system, size, lenses, uv=UV[:20], accuracy="precise"):
    return [
        part.numpy()
        for part in iifit.ForwardModel(system, uv, accuracy=accuracy)([size, *lenses.ravel()])
    ]


def assert_same(found, expected, tolerance=1e-5):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=tolerance)


@given(SYSTEMS, SIZES, LENSES)
def test_point_reflection(system, size, lenses):
    vis2, mag, centroid = observe(system, size, lenses)
    assert_same(observe(system, size, lenses * [1, -1, -1]), (vis2, mag, -centroid), 1e-9)


@given(SYSTEMS, SIZES, LENSES, st.floats(-3, 3))
def test_rotating_system_lens_and_uv_together(system, size, lenses, angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    gamma1, gamma2 = [system.gamma1, system.gamma2] @ turn @ turn
    turned = replace(
        system,
        gamma1=gamma1,
        gamma2=gamma2,
        position_angle=system.position_angle - np.degrees(angle),
    )
    vis2, mag, centroid = observe(system, size, lenses)
    moved = np.column_stack([lenses[:, 0], lenses[:, 1:] @ turn])
    assert_same(observe(turned, size, moved, UV[:20] @ turn), (vis2, mag, centroid @ turn))


@given(SYSTEMS, SIZES, LENSES, st.floats(0.1, 10))
def test_scaling_all_angles(system, size, lenses, k):
    scaled = replace(system, theta_src=k * system.theta_src, core=k * system.core)
    vis2, mag, centroid = observe(scaled, k * size, lenses * [k**2, k, k], UV[:20] / k)
    assert_same((vis2, mag, centroid / k), observe(system, size, lenses))


@given(SYSTEMS, SIZES, LENSES, st.sampled_from(["fast", "precise"]))
def test_vis2_is_one_at_zero_baseline_and_no_more_elsewhere(system, size, lenses, accuracy):
    vis2 = observe(system, size, lenses, np.vstack([[0, 0], UV[:20]]), accuracy)[0]
    assert abs(vis2[0] - 1) < 1e-6
    assert ((vis2[1:] >= 0) & (vis2[1:] < 1)).all()


@given(SYSTEMS, SIZES, LENSES, st.sampled_from([0, 1e-9]))
def test_the_limit_of_no_mass(system, size, lenses, factor):
    assert_same(observe(system, size, lenses * [factor, 1, 1]), observe(system, size, np.empty(0)))
