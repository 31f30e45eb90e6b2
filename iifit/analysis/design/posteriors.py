"""Scoring a design by the widths of posteriors, in place of Fisher errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.analysis.design.knobs import with_known_magnitudes
from iifit.analysis.design.trials import SampledField, Trial, Trials
from iifit.analysis.fitting import run_fit
from iifit.analysis.scenario import Scenario
from iifit.data.dataset import Dataset
from iifit.inference.automatic import TRAINING_MINUTES
from iifit.inference.smc.chains import lower_bounds, rounds_for, run_chains
from iifit.model.field_model import STANDARD_COST, FieldModel
from iifit.render.choosing import accelerator
from iifit.results.posterior import is_relative, named, relative_width
from iifit.results.result import Result
from iifit.store.runner import Runner

PRIOR_DRAWS = 2000
FIT_MINUTES = 1e-4  # of a lone star, for each row of a plan
CHAIN_MINUTES = 1.0  # for one field of the standard design


def prior_widths_of(scenario: Scenario) -> dict[str, float]:
    """Relative widths under the prior alone, of the fields that any selection keeps."""
    priors = scenario.priors
    rng = np.random.default_rng(0)
    if not priors.fields:
        return _widths(named(priors, priors.sample(PRIOR_DRAWS, rng)))
    model = FieldModel(scenario.design, priors)
    selector = model.selector
    particles = (
        selector.draw(PRIOR_DRAWS, rng).particles if selector else model.draw(PRIOR_DRAWS, rng)
    )
    reported = model.observe(particles).particles.reported
    drawn = named(priors, priors.from_normal(particles.shared))
    return _widths(drawn | dict(zip(model.reported, reported.T, strict=True)))


def _widths(draws: Mapping[str, NDArray]) -> dict[str, float]:
    return {name: relative_width(name, own) for name, own in draws.items() if is_relative(name)}


def result_widths(result: Result) -> dict[str, float]:
    chosen = result.equal_draws.ravel()
    return _widths({name: own[chosen] for name, own in result.folded.items()})


def mock_of(scenario: Scenario, sampled: SampledField) -> Dataset:
    """One field's noisy data under some design."""
    mock = replace(scenario, stars=sampled.stars).mock(sampled.seed, noise=True)
    return mock if sampled.selected is None else with_known_magnitudes(mock, sampled.selected)


def _trial(
    scenario: Scenario, widths: Sequence[Mapping[str, float]], unconverged: int, *notes: str
) -> Trial:
    prior = prior_widths_of(scenario)
    errors = {name: np.array([own[name] for own in widths]) for name in widths[0] if name in prior}
    alone = {name: np.array([prior[name]]) for name in errors}
    return Trial(errors, alone, unconverged, (*scenario.design.notes, *notes))


class FitTrials(Trials):
    """For single stars."""

    @property
    def description(self) -> str:
        return "errors that are the widths of posteriors, for data with no noise"

    @property
    def minutes(self) -> float:
        return FIT_MINUTES * self.scenario.design.rows

    def __call__(self, scenario: Scenario) -> Trial:
        data = scenario.mock(0, noise=False)
        result = run_fit(data, scenario.priors, "importance", 0, scenario.settings)
        return _trial(scenario, [result_widths(result)], int(not result.converged))


class NetworkTrials(Trials):
    """One network is trained for each design, and kept.

    Attributes:
        effort, simulations: the size of each network, as for `train`.
        device: where they are trained.
    """

    effort: float | None = None
    simulations: int | None = None
    device = "cpu"

    @property
    def description(self) -> str:
        return "errors that are a network's posterior widths, which are upper limits on average"

    @cached_property
    def minutes(self) -> float:
        from iifit.inference.neural.training import size_of  # it needs torch, which is slow

        model = FieldModel(self.scenario.design, self.scenario.priors)
        size = size_of(model, self.effort, self.simulations)
        return TRAINING_MINUTES * size.simulations / size_of(model).simulations

    def network_for(self, scenario: Scenario) -> Any:
        from iifit.inference.neural.cache import kept_network, train_and_keep  # these need torch

        design = scenario.binned(scenario.design)
        model = FieldModel(design, scenario.priors, scenario.settings.accuracy, self.device)
        if network := kept_network(model, self.effort, self.simulations):
            return network
        # On a CPU the kernel's threads use the cores, and a script needs no guard.
        runner = Runner(workers=None if accelerator(self.device) else 0, progress=self.progress)
        return train_and_keep(model, runner, self.effort, self.simulations)

    def __call__(self, scenario: Scenario) -> Trial:
        network = self.network_for(scenario)
        widths = []
        for sampled in self._each_field():
            data = mock_of(scenario, sampled)
            result = run_fit(data, scenario.priors, network, sampled.seed, scenario.settings)
            widths.append(result_widths(result))
        remarks = [*network.record["problems"], *network.record["notes"]]
        notes = [f"the network: {remark}" for remark in remarks]
        return _trial(scenario, widths, len(network.record["problems"]), *notes)


class ChainTrials(Trials):
    """For fields.

    Attributes:
        effort: a factor on the chains' length.
    """

    effort: float | None = None

    @property
    def description(self) -> str:
        return "errors that are the reach of chains from the truth, which are lower limits"

    @cached_property
    def minutes(self) -> float:
        cost = FieldModel(self.scenario.design, self.scenario.priors).cost / STANDARD_COST
        return self.count * CHAIN_MINUTES * max(cost, 1.0) * (self.effort or 1.0)

    def __call__(self, scenario: Scenario) -> Trial:
        spreads = []
        for sampled in self._each_field():
            model = FieldModel(
                mock_of(scenario, sampled), scenario.priors, scenario.settings.accuracy
            )
            spreads.append(run_chains(model, sampled.seed, rounds_for(self.effort)))
        masses = [name for name in spreads[0].rising if name.startswith("dominant_mass")]
        rising = sum(any(own.rising[name] for name in masses) for own in spreads)
        notes = [f"the spread of the mass was still rising in {rising} fields"] if rising else []
        bounds: list[dict[str, float]] = [{} for _ in spreads]
        for name in spreads[0].widths:
            widths = [own.widths[name] for own in spreads]
            distances = [own.distances[name] for own in spreads]
            for of_field, bound in zip(bounds, lower_bounds(widths, distances), strict=True):
                of_field[name] = bound
        return _trial(scenario, bounds, 0, *notes)
