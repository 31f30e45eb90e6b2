"""Networks that a fit has trained for itself, kept for the next fit of the same design."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import filelock

from iifit import __version__
from iifit.digests import digest_of
from iifit.errors import InputError, warn_input
from iifit.files import user_cache, writable_folder
from iifit.inference.neural.design import training_identity, training_setup
from iifit.inference.neural.flow import zuko_series
from iifit.inference.neural.network import FILE, Network
from iifit.inference.neural.training import PROGRESS, size_of, train_network
from iifit.model.field_model import FieldModel
from iifit.progress import pulse
from iifit.store.runner import Runner

POLL = 0.5  # seconds between tries at another run's lock


def cache_folder() -> Path:
    return user_cache() / "networks"


def kept_network(
    model: FieldModel, effort: float | None = None, simulations: int | None = None
) -> Network | None:
    """The one for an effort, or else for a number of simulations, if there is one.

    Files round their uv points, so every design with these priors is tried.
    """
    for path in sorted(cache_folder().glob(f"{_setup_key(model, effort, simulations)}-*/{FILE}")):
        try:
            network = Network.load(path)
        except InputError as error:
            warn_input(f"{error}; it is passed over")
            continue
        if not network._unsupported(model):
            return network
    return None


def train_and_keep(
    model: FieldModel,
    runner: Runner,
    effort: float | None = None,
    simulations: int | None = None,
    time_share: float = 1.0,
) -> Network:
    """It never sees the measurements, and its seed is fixed, so a kept one answers alike.

    The last three arguments are those of `size_of`.
    """
    design = replace(model.dataset._unmeasured(), truth={}, stars={}, mock=True)
    model = FieldModel(design, model.priors, model.accuracy, model.device)
    name = f"{_setup_key(model, effort, simulations)}-{digest_of(training_identity(model, seed=0))}"
    with _folder_for(name) as folder, _turn_at(folder):
        if network := kept_network(model, effort, simulations):  # from a run that it waited for
            return network
        size = size_of(model, effort, simulations, time_share)
        network = train_network(model, folder, size, seed=0, runner=runner, may_widen=True)
        shutil.rmtree(folder / PROGRESS)  # its simulations take twenty times the network's space
        return network


def _setup_key(model: FieldModel, effort: float | None, simulations: int | None) -> str:
    """With the versions, since a later release may correct the model."""
    setup = training_setup(model)
    setup["columns"] = sorted(setup["columns"])  # a network serves its images in any order
    setup.pop("effect", None)  # which a network compares itself, allowing for rounding
    setup |= {"effort": size_of(model, effort, simulations).effort, "simulations": simulations}
    return digest_of(setup | {"iifit": __version__, "zuko": zuko_series()})


@contextmanager
def _folder_for(name: str) -> Iterator[Path]:
    try:
        folder = writable_folder(cache_folder() / name)
    except InputError as error:
        warn_input(f"{error}, so the network is not kept; set IIFIT_CACHE to another folder")
        with tempfile.TemporaryDirectory() as scratch:
            yield Path(scratch)
    else:
        yield folder


@contextmanager
def _turn_at(folder: Path) -> Iterator[None]:
    """Wait for any other fit that is training the same network."""
    lock = filelock.FileLock(folder / ".turn")
    is_announced = False
    while not lock.is_locked:
        try:
            lock.acquire(timeout=POLL)
        except filelock.Timeout:
            if not is_announced:
                print(f"iifit: waiting for another run's training in {folder}", file=sys.stderr)
            is_announced = True
            pulse()
    try:
        yield
    finally:
        lock.release()
