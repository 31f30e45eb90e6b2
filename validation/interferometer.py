"""What an intensity interferometer adds to twenty years of light curves of B1422+231.

It takes about twenty minutes of one core.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri
from scipy.stats import gaussian_kde, multivariate_normal, rayleigh

import iifit
from iifit.inference.neural.map_simulator import CurveDraws, MapSimulator
from iifit.model.distributions import NORMAL_REACH
from iifit.model.parameters import BULK_DISPERSION
from iifit.results.weights import effective_size, normalised, quantiles
from validation.fields import LEVELS, network_for, summarised
from validation.study import Study

# The images that are monitored. The interferometer observes the first, which is the brightest.
QUASAR = "B1422+231"
IMAGES = ["A", "B", "C"]
SIZES = {"thermal": 1.0, "microlensing": 4.0}  # times the thermal one
SIZE_PRIOR = (1 / 3, 12.0)  # likewise
MEAN_MASS = {"dist": "loguniform", "low": 0.15, "high": 0.9}
SEASONS = 20
SEASON = np.array([-0.2, 0.2])  # years from opposition, of each season's two mean magnitudes
MAG_ERR = 0.01
ARRAY = iifit.Array(integration=60)
INSTRUMENT = iifit.Instrument(area=400)  # m², about that of a 23 m telescope
NIGHTS = 33  # of the campaign, whose photons are gathered in fewer epochs
EPOCHS = 9
MOCKS = 100  # of each size
MAPS = 8  # sets for each image, on which the mocks' light curves lie
SETTINGS = iifit.Settings(ess=1000)
CURVE_TRAINING = {"simulations": 100_000, "steps": 2500}
ARRAY_TRAINING = {"simulations": 80_000, "steps": 4000}
QUICK_TRAINING = {"simulations": 200, "steps": 10}


class Posterior(NamedTuple):
    """CurveDraws by name, without the image's label, and ln of their weights."""

    draws: dict[str, NDArray]
    log_weight: NDArray


def size_prior(thermal: float) -> dict[str, Any]:
    low, high = SIZE_PRIOR
    return {"theta_src": {"dist": "loguniform", "low": low * thermal, "high": high * thermal}}


def monitoring() -> iifit.Scenario:
    """With free zero points, so that no flux is used."""
    quasar = iifit.Quasar.named(QUASAR, IMAGES)
    years = np.arange(SEASONS) - (SEASONS - 1) / 2
    time, image = np.meshgrid(np.add.outer(years, SEASON).ravel(), IMAGES)
    photometry = iifit.Photometry(
        time=time.ravel(), delta_mag=17.0, delta_mag_err=MAG_ERR, image=image.ravel()
    )
    design = iifit.Dataset(photometry=photometry, system=quasar, apparent=True)
    given = size_prior(quasar["A"].theta_src)
    given |= {"variability": 0.2, "variability_time": 2.0, "extra_scatter": 0.0}
    field = iifit.Field(mean_mass=MEAN_MASS)
    return iifit.Scenario(design, iifit.Priors(given, system=quasar, campaign=True, field=field))


def interferometry(epochs: int, nights: int) -> iifit.Scenario:
    system = iifit.System.named(QUASAR, "A")
    plan = iifit.plan(system, iifit.cadence(epochs), array=ARRAY, instrument=INSTRUMENT)
    design = plan.only("interferometry").with_errors_scaled((epochs / nights) ** 0.5)
    field = iifit.Field(mean_mass=MEAN_MASS)
    given = size_prior(system.theta_src)
    return iifit.Scenario(
        design, iifit.Priors(given, system=system, campaign=epochs > 1, field=field)
    )


def mock_curves(
    model: MapSimulator, draws: CurveDraws, rng: np.random.Generator
) -> list[iifit.Dataset]:
    microlensing = np.empty((len(draws.bulk), len(model.curves.errors)))
    for image in model.priors.fields:
        strata = model.strata(draws, image, MAPS)
        for stratum in np.unique(strata).tolist():
            rows = np.flatnonzero(strata == stratum)
            own = CurveDraws(draws.shared[rows], draws.bulk[rows])
            found = model.microlensing(own, image, (stratum + 0.5) / MAPS, rng)
            microlensing[np.ix_(rows, model.entries_of(image))] = found
    entries = rng.normal(model.observe(draws, microlensing, rng), model.curves.errors)
    photometry = model.dataset.photometry
    mocks = [replace(photometry, delta_mag=own[model.curves.entry]) for own in entries]
    return [replace(model.dataset, photometry=mock) for mock in mocks]


def posterior_of(data: iifit.Dataset, setup: iifit.Scenario, network: iifit.Network) -> Posterior:
    with warnings.catch_warnings(action="ignore", category=iifit.CautionWarning):
        result = iifit.fit(data, setup.priors, sampler=network, settings=SETTINGS)
    draws = {name.removesuffix("_A"): values for name, values in result.folded.items()}
    if "bulk_speed" not in draws:  # one night sees no motion, and so leaves the prior
        speeds = rayleigh(scale=BULK_DISPERSION)
        draws["bulk_speed"] = speeds.rvs(len(draws["theta_src"]), random_state=0)
    return Posterior(draws, np.zeros(len(draws["theta_src"])))


def normal_scores(posterior: Posterior, priors: iifit.Priors) -> NDArray:
    """Of all that the two kinds of data share, (n, draws). Their prior is a standard normal."""
    scores = [priors.by_key[name].to_normal(posterior.draws[name]) for name in priors.names]
    scores.append(ndtri(rayleigh.cdf(posterior.draws["bulk_speed"], scale=BULK_DISPERSION)))
    return np.clip(scores, -NORMAL_REACH, NORMAL_REACH)


def combined(array: Posterior, curves: Posterior, priors: iifit.Priors) -> Posterior:
    """The array's draws, weighted by the curves' posterior over the prior, both smoothed alike."""
    density = gaussian_kde(normal_scores(curves, priors))
    prior = multivariate_normal(cov=np.eye(density.d) + density.covariance)
    scores = normal_scores(array, priors)
    return array._replace(log_weight=density.logpdf(scores) - prior.logpdf(scores.T))


def scored(posterior: Posterior, truth: dict[str, float]) -> dict[str, list[float]]:
    """As `fields.scored`."""
    weights = normalised(posterior.log_weight)
    found = {}
    for name in ("theta_src", "mean_mass", "bulk_speed"):
        draws = posterior.draws[name]
        rank = float(weights @ (draws < truth[name]))
        found[name] = [rank, np.log(truth[name]), *quantiles(np.log(draws), weights, LEVELS)]
    return found


def rows_at_size(
    setups: dict[str, iifit.Scenario], networks: dict[str, iifit.Network], size: float, count: int
) -> list[dict[str, Any]]:
    """Everything but the size is drawn from the priors."""
    rng = np.random.default_rng(0)
    curves = setups["curves"]
    model = MapSimulator(curves.design.sorted(), curves.priors)
    draws = model.draw(count, rng)
    draws.shared[:, curves.priors.names.index("theta_src")] = size_score(curves.priors, size)
    values = model.values(draws)
    priors = setups["campaign"].priors

    posteriors: dict[str, list[Posterior]] = {}
    truths = []
    for number, data in enumerate(mock_curves(model, draws, rng)):
        truth = {"theta_src": size}
        truth |= {stem: values[f"{stem}_A"][number] for stem in ("kappa_star", "mean_mass")}
        truth["bulk_x"], truth["bulk_y"] = model.bulk_dispersion * draws.bulk[number]
        found = {"curves": posterior_of(data, curves, networks["curves"])}
        for kind in ("night", "campaign"):
            mock = setups[kind].mock(number, truth)
            found[kind] = posterior_of(mock, setups[kind], networks[kind])
            found[f"curves and {kind}"] = combined(found[kind], found["curves"], priors)
        truths.append(truth | {"bulk_speed": np.hypot(truth["bulk_x"], truth["bulk_y"])})
        for kind, posterior in found.items():
            posteriors.setdefault(kind, []).append(posterior)

    rows = []
    for kind, all_found in posteriors.items():
        ess = np.median([effective_size(one.log_weight) for one in all_found])
        for row in summarised(list(map(scored, all_found, truths))):
            kept = {key: row[key] for key in ("quantity", "median_error", "coverage_90")}
            rows.append({"data": kind} | kept | {"median_ess": ess})
    return rows


def size_score(priors: iifit.Priors, size: float) -> float:
    return float(priors.by_key["theta_src"].to_normal(np.array([size]))[0])


def prior_errors(priors: iifit.Priors) -> dict[str, float]:
    """Half of each central 68% interval in ln."""
    ends = {name: priors.by_key[name].from_normal(np.array([-1.0, 1.0])) for name in priors.names}
    ends["bulk_speed"] = rayleigh.interval(0.6827)
    return {name: float(np.ptp(np.log(pair)) / 2) for name, pair in ends.items()}


def own_tests(networks: dict[str, iifit.Network]) -> list[dict[str, Any]]:
    return [
        {"data": kind, "passed": not network.record["problems"], "quantity": name} | row
        for kind, network in networks.items()
        for name, row in network.record["validation"].items()
    ]


def main() -> None:
    study = Study.from_command_line("interferometer", __doc__)
    setups = {
        "curves": monitoring(),
        "night": interferometry(epochs=1, nights=1),
        "campaign": interferometry(EPOCHS, NIGHTS),
    }
    networks = {}
    for kind, setup in setups.items():
        training = CURVE_TRAINING if kind == "curves" else ARRAY_TRAINING
        training = QUICK_TRAINING if study.quick else training
        networks[kind] = iifit.Network.load(network_for(study, kind, setup, **training))
    study.table("networks", own_tests(networks))

    prior = prior_errors(setups["campaign"].priors)
    thermal = iifit.System.named(QUASAR, "A").theta_src
    rows = []
    for size, factor in SIZES.items():
        for row in rows_at_size(setups, networks, factor * thermal, 3 if study.quick else MOCKS):
            rows.append({"size": size} | row | {"prior_error": prior[row["quantity"]]})
    study.table("widths", rows)


if __name__ == "__main__":
    main()
