"""The model still gives what commit 3eea151 gave; see frozen.py."""

import frozen
import numpy as np
import pytest
from helpers import FORMAT_3

STORED = np.load(FORMAT_3 / "frozen.npz")
pytestmark = pytest.mark.filterwarnings("ignore::iifit.InputWarning")


def stored(kind, name, part):
    return STORED[f"{kind}/{name}/{part}"]


@pytest.mark.parametrize("name", frozen.MOCKS)
def test_a_seeded_mock_is_the_released_one(name):
    for part, values in frozen.mock_values(name).items():
        np.testing.assert_allclose(values, stored("mock", name, part), rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize("name", frozen.LIKELIHOODS)
def test_ln_l_is_the_released_one(name):
    for part, values in frozen.likelihood_values(name).items():
        np.testing.assert_allclose(values, stored("likelihood", name, part), rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("name", frozen.FORECASTS)
def test_a_fisher_matrix_is_the_released_one(name):
    # A field's slopes are in single precision, which processors round differently.
    tolerance = 2e-2 if "field" in name else 1e-4
    for part, values in frozen.forecast_values(name).items():
        released = stored("forecast", name, part)
        scale = released
        if released.ndim == 2:
            scale = np.sqrt(np.abs(np.outer(released.diagonal(), released.diagonal())))
        assert (np.abs(values - released) <= tolerance * scale + 1e-9).all(), part
