"""The commands that give posteriors: fit, compare, reweight and train."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from iifit.cli import common
from iifit.cli.common import (
    Config,
    Device,
    DeviceName,
    Effort,
    MockSeed,
    Out,
    Output,
    Overwrite,
    Scheduler,
    Seed,
    Workers,
    load,
)
from iifit.errors import InputError

if TYPE_CHECKING:
    from iifit.analysis.fitting import SamplerLike
    from iifit.model.priors import Priors
    from iifit.results.comparison import Comparison
    from iifit.store.runner import Runner

NetworkFolder = Annotated[
    Path | None, typer.Option(help="The folder of `iifit train`, for --sampler neural.")
]
FieldWorkers = Annotated[
    int | None,
    typer.Option(
        min=0,
        help="Local workers for a field; 0 uses none.  [default: threads, or one per core past 4]",
    ),
]


def chosen_sampler(sampler: str | None, network: Path | None) -> "SamplerLike | None":
    if network is None:
        return sampler

    from iifit.inference.neural.network import Network

    if sampler not in (None, Network.name):
        raise InputError(f"--network has no effect on {sampler}; pass --sampler neural")
    return Network.load(network)


def chosen_runner(
    priors: "Priors", network: Path | None, scheduler: str | None, workers: int | None
) -> "Runner | None":
    """None leaves a field to threads, which start at once but cannot fill a large machine."""
    from iifit.inference.smc.sampler import MOST_THREADS
    from iifit.render.threads import core_count
    from iifit.store.runner import Runner

    has_populations = bool(priors.fields) and network is None
    is_asked_for = scheduler is not None or workers is not None
    if is_asked_for or (has_populations and core_count() > MOST_THREADS):
        return Runner(scheduler=scheduler, workers=workers)
    return None


def fit(
    config: Config,
    out: Out = None,
    seed: MockSeed = None,
    sampler: Annotated[
        str | None,
        typer.Option(
            help=(
                "emcee, dynesty or importance; for a field, smc or neural.  [default: emcee; for a "
                "field, smc and then a network if that does not converge]"
            )
        ),
    ] = None,
    network: NetworkFolder = None,
    effort: Effort = None,
    scheduler: Scheduler = None,
    workers: FieldWorkers = None,
    device: Device = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Sample the posterior, blind. Run it again to resume."""
    chosen = chosen_sampler(sampler, network)
    scenario = common.load(config, chosen)
    output = Output(out, "fit", overwrite, "checkpoint.npz", ("result.nc",))
    data = common.data_to_fit(scenario, seed, output.progress)

    from iifit.analysis import fitting

    data, priors = fitting.settle_fit(data, scenario.priors, sampler=chosen)
    runner = chosen_runner(priors, network, scheduler, workers)
    result = output.resume(
        lambda: fitting.fit(
            data,
            priors,
            sampler=chosen,
            seed=seed or 0,
            settings=scenario.settings,
            checkpoint=output.progress,
            device=device.value,
            progress=True,
            runner=runner,
            effort=effort,
        )
    )
    output.keeps_progress = "other_method" in result.diagnostics
    result.save(output.folder / "result.nc", overwrite=True)

    from iifit.report.fits import fit_page

    output.finish(
        result.summary() | common.binning_report(scenario, result.best),
        lambda: fit_page(result),
        scenario.title,
        repr(result),
    )


def compare(
    config: Config,
    out: Out = None,
    seed: MockSeed = None,
    sampler: Annotated[
        str | None,
        typer.Option(help="dynesty or importance; for a field, as for fit.  [default: dynesty]"),
    ] = None,
    network: NetworkFolder = None,
    effort: Effort = None,
    scheduler: Scheduler = None,
    workers: FieldWorkers = None,
    sensitivity: Annotated[
        bool, typer.Option(help="Repeat with other mass and position priors.")
    ] = True,
    device: Device = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Microlensing against macro-only, and a field against one star, by Bayes factor."""
    chosen = chosen_sampler(sampler, network)
    scenario = common.load(config, chosen)
    output = Output(
        out, "compare", overwrite, "checkpoint.npz", ("result.nc", "macro_only.nc", "one_star.nc")
    )
    data = common.data_to_fit(scenario, seed, output.progress)

    from iifit.analysis.comparing import run_comparison
    from iifit.analysis.fitting import settle_fit
    from iifit.analysis.rivals import Fitter

    data, priors = settle_fit(data, scenario.priors, sampler=chosen)
    runner = chosen_runner(priors, network, scheduler, workers)
    fits = Fitter(
        data, seed or 0, scenario.settings, output.progress, device.value, True, runner, effort
    )

    def announce(first: "Comparison") -> None:
        first.micro.save(output.folder / "result.nc", overwrite=True)
        if first.macro is not None:
            first.macro.save(output.folder / "macro_only.nc", overwrite=True)
        print(f"Against macro-only: {first.verdict}", flush=True)

    found = output.resume(lambda: run_comparison(priors, chosen, sensitivity, fits, announce))
    output.keeps_progress = "other_method" in found.micro.diagnostics
    if found.one_star is not None:
        found.one_star.save(output.folder / "one_star.nc", overwrite=True)

    from iifit.report.fits import comparison_page

    summary = found.summary() | common.binning_report(scenario, found.micro.best)
    output.finish(summary, lambda: comparison_page(found), scenario.title, found.verdict)


def reweight(
    result: Annotated[Path, typer.Argument(help="The result.nc of a fit.")],
    priors: Annotated[
        Path | None, typer.Option(help="A TOML file whose [priors] replace the fit's.")
    ] = None,
    precise: Annotated[bool, typer.Option("--precise", help="Move to the precise model.")] = False,
    out: Out = None,
    overwrite: Overwrite = False,
) -> None:
    """Move a result to other priors or to the precise model."""
    from iifit.analysis import reweighting
    from iifit.config.schema import read_toml, validate
    from iifit.report.fits import fit_page
    from iifit.results.result import Result

    changes = validate(read_toml(priors)).priors if priors else {}
    if not changes and not precise:
        raise InputError("give --precise, or --priors with a file that has a [priors] table")
    original = Result.load(result)
    output = Output(out, "reweight", overwrite, files=("result.nc",))
    moved = reweighting.reweight(original, changes, precise=precise)
    moved.save(output.folder / "result.nc", overwrite=True)
    output.finish(moved.summary(), lambda: fit_page(moved), "")


def train(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    effort: Effort = None,
    simulations: Annotated[
        int | None, typer.Option(help="Fields to train on, in place of an effort.")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(help="Of the optimiser, in place of the effort's.")
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    device: Annotated[
        DeviceName,
        typer.Option(help="Where the simulations and the optimiser run; auto takes the quicker."),
    ] = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Train a network that fits any field of this plan in a moment. Run it again to resume."""
    scenario = load(config)
    output = Output(out, "train", overwrite, "training", ("network.npz",))

    from iifit.inference.neural import training
    from iifit.plots.page import Page, Section
    from iifit.report.alarms import problem_alarms
    from iifit.store.runner import Runner

    runner = Runner(scheduler=scheduler, workers=workers, progress=True)
    network = output.resume(
        lambda: training.train(
            scenario,
            output.folder,
            effort=effort,
            simulations=simulations,
            steps=steps,
            seed=seed,
            runner=runner,
            device=device.value,
        )
    )
    record = network.record
    verdict = f"Next: iifit fit {config} --sampler neural --network {output.folder}"
    text = (
        f"On {record['held_out']} simulations that it did not train on. Widths and scores of "
        "positive quantities are in ln. The gain is the share by which a score fell over the last "
        "doubling of the work."
    )
    alarms = problem_alarms(record["problems"])
    page = Page(
        "training",
        verdict,
        [Section("The network's own test", text, tables=[network._shown()[1]])],
        alarms,
        record["notes"],
        dataset=scenario.design,
    )
    output.finish(
        {"converged": not alarms, **record, **scenario.design.provenance()},
        lambda: page,
        scenario.title,
        repr(network),
    )
