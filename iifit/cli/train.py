from typing import Annotated

import typer

from iifit.cli.common import (
    Config,
    DeviceName,
    Out,
    Output,
    Overwrite,
    Scheduler,
    Seed,
    Workers,
    load,
)


def train(
    config: Config,
    out: Out = None,
    seed: Seed = 0,
    simulations: Annotated[
        int | None, typer.Option(help="Fields to train on.  [default: up to 300000]")
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(
            help="Of the optimiser; changing it keeps the simulations.  [default: up to 11000]"
        ),
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    device: Annotated[
        DeviceName,
        typer.Option(help="Where the simulations and the optimiser run; auto is the CPU."),
    ] = DeviceName.auto,
    overwrite: Overwrite = False,
) -> None:
    """Train a network that fits any field of this design in a moment. Run it again to resume."""
    scenario = load(config)
    output = Output(out, "train", overwrite, "training", ("network.npz",))

    from iifit.fields.neural import training
    from iifit.plots.page import Page, Section
    from iifit.report.alarms import problem_alarms
    from iifit.tasks.runner import Runner

    runner = Runner(scheduler=scheduler, workers=workers, progress=True)
    network = output.resume(
        lambda: training.train(
            scenario,
            output.folder,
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
        "positive quantities are in ln."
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
