"""Seeded mocks, ln L values and Fisher matrices, whose values at 3eea151 are in formats/3."""

import numpy as np

import iifit

LENS = {"mass": 0.4, "x": 0.1, "y": 2.06}
TRACK = {"mass": 0.4, "xi_x": -1.22, "xi_y": 1.58, "nu_x": 0.28, "nu_y": 0.22}
TWO_STARS = {
    "bulk_x": 150.0,
    "bulk_y": -90.0,
    "mass_A": 0.4,
    "xi_x_A": -1.2,
    "xi_y_A": 1.6,
    "own_x_A": 40.0,
    "mass_C": 0.7,
    "xi_x_C": 2.0,
    "xi_y_C": 0.5,
}
NUISANCES = {"vis2_scale": 0.9, "zero_point": 0.05, "variability": 0.1, "variability_time": 2.0}
WIDTHS = {"vis2_scale": 0.1, "zero_point": 0.2}
MEAN_MASS = {"dist": "loguniform", "low": 0.2, "high": 0.8}
TIMES = [-3.0, -1.0, 0.0, 2.0]


def normal(mean, sigma):
    return {"dist": "normal", "mean": mean, "sigma": sigma}


def campaign(system=None, **options):
    return iifit.plan(system, TIMES, points=12, vis2_err=0.1, **options)


def images(*labels):
    return iifit.Quasar.named("B1422+231", labels)


def real_array():
    return iifit.plan(array=iifit.Array(integration=120.0), times=[0.0, 1.0])


def magnified_mock():
    priors = iifit.Priors(system=iifit.System(), campaign=True)
    design = iifit.plan(times=TIMES, points=12)
    return iifit.Scenario(design, priors, TRACK, magnified=iifit.Instrument()).mock(3)


MOCKS = {
    "epoch": lambda: iifit.simulate(LENS, iifit.plan(points=20), seed=1),
    "nuisances": lambda: iifit.simulate(
        TRACK | NUISANCES | {"vis2_err_scale": 1.5, "extra_scatter": 0.05},
        campaign(wavelengths=[480, 700]),
        seed=2,
    ),
    "array": lambda: iifit.simulate(TRACK, real_array(), seed=3),
    "magnified": magnified_mock,
    "images": lambda: iifit.simulate(TWO_STARS, campaign(images("C", "A")), seed=4),
    "curve": lambda: iifit.simulate({"variability": 0.2}, campaign().only("photometry"), seed=5),
    "field": lambda: iifit.simulate({}, campaign(), field=iifit.Field(kappa_star=0.04), seed=6),
    "planted": lambda: iifit.simulate(
        TRACK | NUISANCES, campaign(), field=iifit.Field(mean_mass=MEAN_MASS), seed=7
    ),
    "saddle": lambda: iifit.simulate(
        {}, campaign(images("B")["B"]), field=iifit.Field(kappa_star=0.03), seed=8
    ),
    "two fields": lambda: iifit.simulate(
        {}, campaign(images("A", "C")), field=iifit.Field(), seed=9
    ),
}
LIKELIHOODS = {
    "epoch": None,
    "nuisances": {
        "vis2_scale": normal(1, 0.1),
        "zero_point": normal(0, 0.2),
        "variability": {"dist": "loguniform", "low": 0.01, "high": 1},
        "vis2_err_scale": {"dist": "uniform", "low": 0.5, "high": 2},
        "extra_scatter": 0.03,
    },
    "array": {"vis2_scale": {"dist": "uniform", "low": 0.5, "high": 1.5}, "zero_point": 0.02},
    "images": {"zero_point_A": normal(0, 0.1), "zero_point_C": normal(0.1, 0.3)},
    "curve": {"mass": 0, "variability": 0.2, "zero_point": normal(0, 1)},
}
FORECASTS = {
    "epoch": lambda: iifit.forecast_errors(LENS, iifit.plan(points=20)),
    "nuisances": lambda: iifit.forecast_errors(
        TRACK | NUISANCES, campaign(), free=["theta_src", *TRACK, *WIDTHS], prior_sigma=WIDTHS
    ),
    "images": lambda: iifit.forecast_errors(TWO_STARS, campaign(images("C", "A"))),
    "field": lambda: iifit.forecast_errors({}, campaign(), field=iifit.Field(), seed=6),
    "calibrated field": lambda: iifit.forecast_errors(
        NUISANCES, campaign(), free=["theta_src", *WIDTHS], prior_sigma=WIDTHS, field=iifit.Field()
    ),
    "one of two fields": lambda: iifit.forecast_errors(
        {}, campaign(images("A", "C")), field={"C": iifit.Field()}, seed=2
    ),
}


def mock_values(name):
    mock = MOCKS[name]()
    return {
        "vis2": mock.visibilities.vis2,
        "vis2_err": mock.visibilities.vis2_err,
        "delta_mag": mock.photometry.delta_mag,
        "truth": np.array([mock.truth[key] for key in sorted(mock.truth)]),
        "masses": mock.stars.get("mass", np.empty(0))[:20],
    }


def likelihood_values(name):
    likelihood = iifit.Likelihood(MOCKS[name](), LIKELIHOODS[name], accuracy="precise")
    points = likelihood.priors.sample(4, np.random.default_rng(0))
    return {
        "points": points,
        "ln L": likelihood(points),
        "pointwise": np.hstack(likelihood.pointwise(points)),
    }


def forecast_values(name):
    forecast = FORECASTS[name]()
    return {
        "interferometry": forecast.interferometry.matrix,
        "photometry": forecast.photometry.matrix,
        "total": forecast.total.matrix,
        "sigma": np.array([v for k, v in forecast.sigma.items() if "acceleration" not in k]),
    }
