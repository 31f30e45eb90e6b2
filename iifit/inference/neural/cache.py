"""Networks that a fit has trained for itself, kept for the next fit of the same design."""

import hashlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import filelock
import numpy as np
import platformdirs

from iifit import __version__
from iifit.data.dataset import Dataset
from iifit.errors import InputError, warn_input
from iifit.files import writable_folder
from iifit.inference.neural.flow import zuko_series
from iifit.inference.neural.network import FILE, Network, training_setup
from iifit.inference.neural.training import PROGRESS, Trainer
from iifit.model.priors import Priors
from iifit.progress import pulse
from iifit.store.runner import Runner

DIGITS = 12  # of each digest in a folder's name
POLL = 0.5  # seconds between tries at another run's lock


def cache_folder() -> Path:
    """IIFIT_CACHE if it is set, else the user's cache."""
    return Path(os.environ.get("IIFIT_CACHE") or platformdirs.user_cache_dir("iifit")) / "networks"


def kept_network(dataset: Dataset, priors: Priors) -> Network | None:
    """Files round their uv points, so every design with these priors is tried."""
    for path in sorted(cache_folder().glob(f"{_setup_key(dataset, priors)}-*/{FILE}")):
        try:
            network = Network.load(path)
        except InputError as error:
            warn_input(f"{error}; it is passed over")
            continue
        if network._suits(dataset, priors):
            return network
    return None


def train_and_keep(trainer: Trainer, scale: float, runner: Runner) -> Network:
    """It never sees the measurements, and its seed is fixed, so a kept one answers alike.

    Args:
        scale: see `Trainer.default_effort`.
    """
    design = _without_measurements(trainer.design)
    priors = trainer.priors
    trainer = replace(trainer, design=design, may_widen=True)
    name = f"{_setup_key(design, priors)}-{design.digest()[:DIGITS]}"
    with _folder_for(name) as folder, _turn_at(folder):
        if network := kept_network(design, priors):  # from a run that this one waited for
            return network
        network = trainer.train(folder, trainer.default_effort(scale), seed=0, runner=runner)
        shutil.rmtree(folder / PROGRESS)  # its simulations take twenty times the network's space
        return network


def _setup_key(dataset: Dataset, priors: Priors) -> str:
    """With the versions, since a later release may correct the model."""
    setup = training_setup(priors, dataset) | {"iifit": __version__, "zuko": zuko_series()}
    return hashlib.sha256(json.dumps(setup, sort_keys=True).encode()).hexdigest()[:DIGITS]


def _without_measurements(dataset: Dataset) -> Dataset:
    """Measurements break ties in the rows' order, so rising numbers stand in for them."""
    dataset = dataset.sorted()
    vis = dataset.visibilities
    phot = dataset.photometry
    return replace(
        dataset,
        visibilities=replace(vis, vis2=np.linspace(0, 1, len(vis))),
        photometry=replace(phot, delta_mag=np.linspace(0, 1, len(phot))),
        truth={},
        stars={},
        mock=True,
    )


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
