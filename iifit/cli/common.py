"""The options, and the output folder, that commands share."""

import json
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from iifit.errors import ForeignWork, InputError, warn_input

if TYPE_CHECKING:
    from iifit.analysis.scenario import Scenario
    from iifit.data.dataset import Dataset
    from iifit.plots.page import Page

SUMMARY_FORMAT = 2
NOT_CONVERGED = 3
PATIENCE = 2.0  # seconds, before a step that is usually brief shows its progress
Outcome = TypeVar("Outcome")


class DeviceName(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"
    mps = "mps"


Config = Annotated[Path, typer.Argument(help="A TOML file, or a name from `iifit mocks`.")]
Out = Annotated[Path | None, typer.Option(help="Folder for the results.  [default: iifit-COMMAND]")]
Seed = Annotated[int, typer.Option(min=0, help="Seed of everything that is drawn.")]
MockSeed = Annotated[
    int | None,
    typer.Option(min=0, help="Seed of everything that is drawn.  [default: from the problem]"),
]
Device = Annotated[
    DeviceName,
    typer.Option(
        help="Where a network is trained; auto takes the quicker. All else stays on the CPU."
    ),
]
Effort = Annotated[
    float | None,
    typer.Option(help="The work of a network, from 0.1 to 1000.  [default: 1, or 100 on a GPU]"),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace a finished result, or another run's progress.")
]
Masses = Annotated[
    list[float] | None,
    typer.Option(help="In solar masses; repeat for more.  [default: 0.1 0.2 0.4 0.8]"),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler.  [default: this machine]")
]
Workers = Annotated[
    int | None, typer.Option(min=0, help="Local workers; 0 uses none.  [default: one per core]")
]
HELD = ExitStack()  # the lock on a command's folder, until `main` ends
PAPER_MASSES = [0.1, 0.2, 0.4, 0.8]


def load(config: Path, sampler: object = None) -> "Scenario":
    """A network brings the defaults that it was trained under."""
    from iifit.compat.light import config_version_of
    from iifit.config.loading import read_scenario
    from iifit.targets.quasar import images_of

    scenario = read_scenario(config, config_version_of(getattr(sampler, "record", None)))
    warned = {note for system in images_of(scenario.system).values() for note in system.notes}
    for note in (note for note in scenario.design.notes if note not in warned):
        print(f"iifit: note: {note}", file=sys.stderr)
    return scenario


def data_to_fit(scenario: "Scenario", seed: int | None, checkpoint: Path) -> "Dataset":
    """The files' data, or else a mock, which the priors must be able to recover."""
    from iifit.compat.unfinished import is_released

    if seed is None and is_released(checkpoint):
        seed = 0
    if not scenario.observed:
        if not scenario.truth and not scenario.priors.fields:
            raise InputError(
                "the configuration has neither files in [data] nor a [truth] to make a mock of"
            )
        scenario.priors.check_truth(scenario.truth)
    with rendering("simulating", scenario):
        return scenario.data(seed)


@contextmanager
def rendering(title: str, scenario: "Scenario", passes: int = 1) -> Iterator[None]:
    """A progress bar over a scenario's images, which shows only if they take a while."""
    from tqdm import tqdm

    from iifit.progress import watching

    design = scenario.design
    images = passes * len(design.times) * len(design.wavelengths) * max(len(design.images), 1)
    bar = tqdm(desc=title, total=images, unit=" images", delay=PATIENCE, leave=False)
    with bar, watching(lambda count: bar.update(min(count, images - bar.n))):
        yield


def warn_of_idle_tables(scenario: "Scenario") -> None:
    """Maps and surveys take one star and no nuisances."""
    from iifit.model.parameters import is_lensing

    priors = scenario.priors
    idle = [
        f"priors.{key}"
        for key in priors.by_key
        if key != "theta_src"
        and not is_lensing(key)
        and key not in priors.defaulted
        and key not in ("position", "xi", "nu")
    ]
    if priors.fields:
        idle.append("[field]")
    if scenario.uv_cell:
        idle.append("data.uv_cell")
    if idle:
        warn_input(
            f"{', '.join(idle)} has no effect on maps and surveys; `iifit forecast` counts it"
        )


def binning_report(scenario: "Scenario", values: Mapping[str, float]) -> dict[str, float]:
    """The measured cost of data.uv_cell, for the summary."""
    from iifit.model.parameters import is_lensing
    from iifit.observing.mock import binning_error

    if scenario.uv_cell is None:
        return {}
    if scenario.priors.fields:  # measured on the macro-image, as the stars have no names
        values = {name: value for name, value in values.items() if not is_lensing(name)}
    chi2 = binning_error(scenario.design, scenario.uv_cell, values, scenario.system)
    level = "warning" if chi2 > 0.1 else "note"
    print(
        f"iifit: {level}: binning in uv shifts no parameter by more than {chi2**0.5:.2g} sigma",
        file=sys.stderr,
    )
    return {"binning_chi2": chi2}


class Output:
    """A folder for one run, checked before the work starts.

    Args:
        progress: the file or folder in it from which an unfinished run resumes.
        files: what the run writes, besides the summary and the report.

    Attributes:
        keeps_progress: whether a checkpoint outlives even a run that has converged.
    """

    def __init__(
        self,
        folder: Path | None,
        command: str,
        overwrite: bool,
        progress: str = "",
        files: tuple[str, ...] = (),
    ) -> None:
        from iifit.files import writable_folder
        from iifit.plots.style import off_screen
        from iifit.store.locks import exclusive

        self.folder = writable_folder(folder or f"iifit-{command}")
        self.overwrite = overwrite
        self.command = command
        self.keeps_progress = False
        self.progress = self.folder / (progress or ".none")
        HELD.enter_context(exclusive(self.folder / ".lock", self.folder))
        HELD.enter_context(off_screen())
        taken = [
            name
            for name in (*files, "summary.json", "report.html")
            if (self.folder / name).exists()
        ]
        if taken and not overwrite and not self._unfinished():
            raise InputError(
                f"{self.folder / taken[0]} exists; choose another --out, or pass --overwrite"
            )

    def _unfinished(self) -> bool:
        """A checkpoint outlives only a run that did not converge; a check's tasks always stay."""
        if not self.progress.is_dir():
            return self.progress.exists()
        try:
            summary = json.loads((self.folder / "summary.json").read_text("utf-8"))
        except (OSError, ValueError):
            return True
        return not summary.get("converged", True) or bool(summary.get("failed"))

    def resume(self, work: Callable[[], Outcome]) -> Outcome:
        """Do the work from any saved progress; with --overwrite, another run's is cleared away."""
        from iifit.store.checkpoint import Interrupted

        try:
            return work()
        except Interrupted as stop:
            print(f"iifit: {stop}", file=sys.stderr)
            raise typer.Exit(128 + stop.signal_number) from None
        except ForeignWork:
            if not self.overwrite:
                raise
            shutil.rmtree(self.progress) if self.progress.is_dir() else self.progress.unlink()
            return self.resume(work)

    def finish(
        self, summary: Mapping[str, Any], page: Callable[[], "Page"], title: str, answer: str = ""
    ) -> None:
        """Write the summary and print the `answer`, and then draw the report, which is slow."""
        from iifit import __version__
        from iifit.files import write_json
        from iifit.report.html import write_page
        from iifit.store.checkpoint import rivals_folder

        head = {
            "format_version": SUMMARY_FORMAT,
            "iifit": __version__,
            "command": self.command,
            "title": title,
        }
        write_json(self.folder / "summary.json", head | dict(summary))
        if answer:
            print(answer, flush=True)
        drawn = page()
        write_page(drawn, self.folder / "report.html", title)
        if self.progress.is_file() and summary.get("converged", True) and not self.keeps_progress:
            self.progress.unlink()
            shutil.rmtree(rivals_folder(self.progress), ignore_errors=True)
        for alarm in drawn.alarms:
            print(f"iifit: {alarm}", file=sys.stderr, flush=True)
        if drawn.verdict not in " ".join(answer.split()):
            print(drawn.verdict)
        print(f"Report: {self.folder / 'report.html'}")
        if not summary.get("converged", True):
            raise typer.Exit(NOT_CONVERGED)
