"""The default fit of a field: the exact posterior if it converges, and else a network's."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from tqdm import tqdm

from iifit.cautions import Caution
from iifit.data.dataset import Dataset, is_light_curves
from iifit.errors import InputError, warn_input
from iifit.inference.engine import FitContext
from iifit.inference.settings import Settings
from iifit.inference.smc.populations import StoppingRule
from iifit.inference.smc.sampler import DEFAULT_CALLS, SMCEngine
from iifit.model.field_model import STANDARD_COST, FieldModel
from iifit.model.priors import Priors
from iifit.progress import watching
from iifit.render.choosing import FEW_AT_A_TIME, warn_of_idle_device
from iifit.render.threads import core_count
from iifit.results.posterior import is_relative
from iifit.results.result import Result
from iifit.store.runner import Runner

# On two cores, at most. Both steps do less for a costlier design, so these hold for any.
EXACT_MINUTES = 10
TRAINING_MINUTES = 15
CURVES_MINUTES = 15
# Six populations of an easy field take this share of the standard design's calls. Each further
# image adds moves to every round, and rounds too.
LEAST_SHARE = 0.14
SIMULATIONS_INSTEAD = 3  # times more, in the time that is saved by making no exact fit
LEAST_FOR_NETWORK = 0.004  # as such a share; it then has a few thousand simulations
MUCH_WIDER = 1.5
RARE = 0.005  # the tail of the network's posterior, on either side, where no median should lie


class Budget(NamedTuple):
    """For the standard design: the exact sampler's calls, and a share of the default training."""

    calls: int
    training: float


class FitPlan(NamedTuple):
    """What a default fit will do.

    Attributes:
        exact: the goal of its exact fit, if it makes one.
        training: the `time_share` of a network's simulations, or 0 if no network can answer.
        words: what it tells the user first.
    """

    exact: StoppingRule | None
    training: float
    words: str


@dataclass(frozen=True)
class Automatic(SMCEngine):
    """It has the exact sampler's name, so that either goes on from the other's checkpoint."""

    budget: ClassVar[Budget] = Budget(DEFAULT_CALLS, training=1.0)

    def _run(self, model: FieldModel, context: FitContext) -> Result:
        from iifit.inference.neural.cache import kept_network  # it needs torch, which is slow

        on_device = FieldModel(model.design, model.priors, model.accuracy, context.device)
        network = kept_network(on_device, context.effort)
        has_network = network is not None
        effort = context.effort or 1.0
        plan = self.plan(model, context.settings, context.journal.resumed, has_network, effort)
        _say(plan.words)
        exact = None
        if plan.exact:
            exact = self.sample(model, plan.exact, context)
            if exact.converged or not plan.training:
                warn_of_idle_device(context.device, f"{self.name}, {FEW_AT_A_TIME}")
                if effort > 1:
                    warn_input("effort has no effect, because the exact fit answers")
                return exact
            _say("the exact fit has not converged, so a network answers")
        elif (self.particles, self.runs) != (SMCEngine.particles, SMCEngine.runs):
            warn_input("sampler.particles and sampler.runs have no effect, since a network answers")
        shows_progress = not context.bar.disable
        context.bar.leave = exact is not None
        context.bar.close()

        network = network or _trained_network(on_device, plan.training, context, shows_progress)
        neural = network._run(model, replace(context, runner=None))
        return neural if exact is None else attach_smc_summary(neural, exact)

    def plan(
        self,
        model: FieldModel,
        settings: Settings,
        resumed: bool,
        has_network: bool,
        effort: float = 1.0,
    ) -> FitPlan:
        """An exact fit that has been begun always goes on. An effort under 1 shortens it too."""
        from iifit.inference.neural.training import encoder_for  # it needs torch, which is slow

        calls = self.budget.calls * min(effort, 1.0)
        exact_minutes = EXACT_MINUTES * min(effort, 1.0)
        only_training = self.budget.training * SIMULATIONS_INSTEAD
        if needs_maps(model.dataset, model.priors) and not resumed:
            opening = "light curves alone are fitted by a network"
            minutes = CURVES_MINUTES * effort
            return FitPlan(None, only_training, _words_for_network(opening, has_network, minutes))

        if obstacle := encoder_for(model).unsupported(model):
            minutes = exact_minutes * max(1.0, model.cost / STANDARD_COST)
            goal = StoppingRule(self.runs, settings.ess, math.ceil(calls), may_give_up=False)
            return FitPlan(
                goal, 0, f"{obstacle}. So this fit is exact, and may take {_about(minutes)}"
            )

        self._require_memory(model)
        share = min(1.0, STANDARD_COST / model.cost)
        if share * max(effort, 1.0) < LEAST_FOR_NETWORK and not has_network and not resumed:
            raise InputError(_too_costly(1 / share))
        goal = StoppingRule(self.runs, settings.ess, math.ceil(share * calls), may_give_up=True)
        words = _words_for_both(has_network, exact_minutes, TRAINING_MINUTES * effort)
        if share >= LEAST_SHARE * len(model.patches) ** 2:
            return FitPlan(goal, self.budget.training, words)
        if resumed:
            return FitPlan(goal, only_training, words)
        opening = "an exact fit of this plan could take hours, so a network answers"
        minutes = (EXACT_MINUTES + TRAINING_MINUTES) * effort
        return FitPlan(None, only_training, _words_for_network(opening, has_network, minutes))


def _trained_network(
    model: FieldModel, time_share: float, context: FitContext, progress: bool
) -> Any:
    from iifit.inference.neural.cache import cache_folder, train_and_keep  # these need torch
    from iifit.inference.neural.training import size_of

    effort = size_of(model, context.effort).effort
    _say(
        f"training a network for this plan, with effort {effort:g}; it is kept in {cache_folder()}"
    )
    # With no workers, the kernel's threads use the cores, and a script needs no guard.
    runner = replace(context.runner or Runner(workers=0), progress=progress)
    with watching(lambda _: context.journal.stop_if_asked()):
        return train_and_keep(model, runner, context.effort, time_share=time_share)


def needs_maps(dataset: Dataset, priors: Priors) -> bool:
    """Whether these are published light curves, which no exact fit could finish."""
    is_published = dataset.apparent or len(priors.fields) > 1
    return is_light_curves(dataset) and is_published


def disagreements(neural: Result, medians: Mapping[str, float]) -> list[str]:
    """The quantities whose exact medians lie in a tail of the network's posterior."""
    apart = []
    for name in (*neural.priors.names, *neural.quantities):
        draws = neural.folded[name]
        if min((draws <= medians[name]).mean(), (draws >= medians[name]).mean()) < RARE:
            apart.append(name)
    return apart


def attach_smc_summary(neural: Result, exact: Result) -> Result:
    """The network's result, with a record of the exact fit that did not converge."""
    table = exact.parameters()
    apart = disagreements(neural, {name: row["q50"] for name, row in table.items()})
    cautions = list(neural.diagnostics["cautions"])
    if apart:
        message = (
            f"the exact fit's median lies outside the network's {1 - 2 * RARE:.0%} interval for "
            f"{', '.join(apart)}. The exact fit has not converged, so it is the likelier to be "
            "wrong; to settle it, run that with a larger sampler.max_calls"
        )
        cautions.append(Caution(kind="methods_disagree", message=message))
    if wider := much_wider(neural, table):
        message = (
            f"the network's 90% interval is wider than the exact fit's for {', '.join(wider)}. A "
            "network loses some information, and an unconverged fit may miss a mode, so the true "
            "width probably lies between them; to settle it, raise sampler.max_calls"
        )
        cautions.append(Caution(kind="network_wider", message=message))
    other = {
        "sampler": exact.sampler,
        "converged": exact.converged,
        "problems": exact.problems,
        "parameters": table,
        "ln_evidence": exact.ln_evidence,
        "ln_evidence_err": exact.ln_evidence_err,
        "likelihood_calls": exact.diagnostics["likelihood_calls"],
    }
    better = min(neural, exact, key=_evidence_error)
    added = {"cautions": cautions, "other_method": other, "ln_evidence_from": better.sampler}
    return replace(
        neural,
        ln_evidence=better.ln_evidence,
        ln_evidence_err=better.ln_evidence_err,
        diagnostics=dict(neural.diagnostics) | added,
    )


def _evidence_error(result: Result) -> float:
    error = result.ln_evidence_err
    return math.inf if error is None or math.isnan(error) else error


def much_wider(neural: Result, exact: Mapping[str, Mapping[str, float]]) -> list[str]:
    """The quantities for which a network is, each with its ratio to the exact fit's width."""

    def width(name: str, row: Mapping[str, float]) -> float:
        if is_relative(name) and row["q05"] > 0:
            return math.log(row["q95"] / row["q05"])
        return row["q95"] - row["q05"]

    table = neural.parameters()
    wider = []
    for name in (*neural.priors.names, *neural.quantities):
        ours = width(name, table[name])
        theirs = width(name, exact[name])
        if ours > MUCH_WIDER * theirs > 0:
            wider.append(f"{name} ({ours / theirs:.1f} times)")
    return wider


def _too_costly(times: float) -> str:
    return (
        f"these data cost about {times:,.0f} times as much as nine epochs of a sparse field, so no "
        "method would end within an hour. Take fewer epochs, a lower kappa_star or a smaller "
        "field.radius. Or else name the sampler smc, or give as great an effort as you can "
        "wait for"
    )


def _words_for_network(opening: str, has_network: bool, minutes: float) -> str:
    if has_network:
        return f"{opening}; one has been kept, and takes a moment"
    return f"{opening}; training it may take {_about(minutes)}"


def _words_for_both(has_network: bool, exact_minutes: float, training_minutes: float) -> str:
    opening = f"the exact fit may take {_about(exact_minutes)}. If it does not converge, "
    if has_network:
        return f"{opening}a kept network answers"
    return f"{opening}training a network takes {_about(training_minutes)} more"


def _about(minutes_on_two_cores: float) -> str:
    """More cores are quicker, but by no figure that has been measured."""
    if core_count() == 1:
        return f"up to {2 * minutes_on_two_cores:.0f} minutes on this one core"
    return f"up to {minutes_on_two_cores:.0f} minutes on two cores"


def _say(text: str) -> None:
    tqdm.write(f"iifit: {text}", file=sys.stderr)
