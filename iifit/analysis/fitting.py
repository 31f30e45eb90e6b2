"""A blind fit: its sampler, its checkpoint and its warnings."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tqdm import tqdm

from iifit.compat.outdated import has_saddle_field, saddle_caution
from iifit.compat.priors import modelled_system, with_former_defaults
from iifit.data.dataset import Dataset
from iifit.errors import InputError, warn_input
from iifit.inference.automatic import Automatic
from iifit.inference.field_sampler import FieldSampler
from iifit.inference.sampler import Sampler, find_sampler
from iifit.inference.sampling import sample
from iifit.inference.search import images_with_stars
from iifit.inference.settings import Settings, warn_of_idle_settings
from iifit.inference.smc.sampler import Tempered
from iifit.model.field import Field, Fields
from iifit.model.likelihood import Likelihood
from iifit.model.priors import Priors
from iifit.model.settling import settle
from iifit.progress import is_shown
from iifit.render.choosing import warn_of_idle_device
from iifit.results.cautions import warn_of
from iifit.results.result import Result
from iifit.store.checkpoint import FORMAT_VERSION, Journal, stored_fit
from iifit.store.runner import Runner
from iifit.targets.quasar import Sky

SamplerLike = str | Sampler | type[Sampler] | FieldSampler
FIELD_SAMPLERS = (Tempered.name, "neural")


def choose_sampler(
    given: SamplerLike | None, priors: Priors, settings: Settings, default: str = "emcee"
) -> Sampler | FieldSampler:
    if priors.fields:
        return _field_sampler(given, settings)
    if isinstance(given, FieldSampler) or given in FIELD_SAMPLERS:
        name = getattr(given, "name", given)
        raise InputError(f"the sampler '{name}' fits a field of stars, so it needs a [field]")
    return find_sampler(default if given is None else given, settings)


def _field_sampler(given: object, settings: Settings) -> FieldSampler:
    if isinstance(given, FieldSampler):
        return given
    if given is None and "max_calls" not in settings.changed():
        return settings.build(Automatic)
    if given in (None, Tempered.name):
        return settings.build(Tempered)
    if given == "neural":
        raise InputError(
            "the sampler 'neural' needs a trained network: give --network, or in Python "
            "sampler=iifit.Network.load(folder)"
        )
    raise InputError(
        f"the sampler '{getattr(given, 'name', given)}' cannot fit a [field]; choose from "
        f"{', '.join(FIELD_SAMPLERS)}"
    )


def fit(
    dataset: Dataset,
    priors: Priors | Mapping[str, Any] | None = None,
    *,
    system: Sky | None = None,
    sampler: SamplerLike | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool | None = None,
    field: Field | Fields | None = None,
    runner: Runner | None = None,
) -> Result:
    """Sample the posterior, blind. It warns if it has not converged, or has a grave caution.

    Args:
        dataset: the data, which carry their system.
        priors: a `Priors`, or tables and fixed numbers by name; the rest take their defaults.
        system: one that wins over the dataset's own.
        sampler: "emcee" (the default), "dynesty", "importance", or a `Sampler` of your own. For a
            field, "smc" or a trained `Network`. With neither that nor `max_calls`, a field gets
            the exact posterior if it converges, and else that of a network trained on the spot.
        seed: of the search and the sampler. Default 0.
        settings: targets and budgets; by default `Settings()`.
        checkpoint: a file to save progress to, and to resume from if it exists.
        device: "cpu" (the default), "cuda" or "mps", for a network that is trained on the spot.
            Samplers stay on the CPU's kernel, and say so.
        progress: show a progress bar. By default it shows in a notebook or a terminal.
        field: marginalise over a `Field` of stars, in place of one star.
        runner: a `Runner` on whose Dask workers a field's populations and simulations run. By
            default they run on this process's threads.

    Returns:
        The draws, with their diagnostics and cautions.

    Example:
        >>> data = iifit.simulate({"mass": 0.4, "x": 0.1, "y": 2.06}, iifit.plan(points=50))
        >>> iifit.fit(data, {"x": 0.1, "y": 2.06}, sampler="importance").converged
        True
    """
    dataset, settled = settle(dataset, priors, system, field)
    settings = settings or Settings()
    result = run_fit(
        dataset, settled, sampler, seed, settings, checkpoint, device, is_shown(progress), runner
    )
    warn_of(result.problems, result.cautions)
    return result


def run_fit(
    dataset: Dataset,
    priors: Priors,
    sampler: SamplerLike | None,
    seed: int,
    settings: Settings,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = False,
    runner: Runner | None = None,
) -> Result:
    """`fit`, for settled priors, without its warnings."""
    if seed < 0:
        raise InputError(f"the seed must not be negative, not {seed}")
    chosen = choose_sampler(sampler, priors, settings)
    search_settings = ("starts", "symmetry") if priors.fields else ()
    warn_of_idle_settings(settings, [chosen], also=search_settings)
    if runner is not None and not priors.fields:
        warn_input(f"workers and a scheduler have no effect on {chosen.name}; they serve a [field]")
    if runner is not None and runner.folder is not None:
        warn_input("a runner's folder has no effect on a fit, which resumes from its checkpoint")
    _warn_of_many_modes(dataset, priors)
    if checkpoint is not None:
        priors = _for_earlier_checkpoint(Path(checkpoint), priors)
    identity = _identity(dataset, priors, chosen, seed, settings)
    with Journal(checkpoint, identity, settings.checkpoint_seconds, dataset.mock) as journal:
        label = f"resuming from {checkpoint}" if journal.resumed else "fitting"
        with tqdm(desc=label, unit=" calls", disable=not progress, mininterval=1) as bar:
            if isinstance(chosen, FieldSampler):
                return chosen.fit(dataset, priors, seed, settings, device, journal, bar, runner)
            warn_of_idle_device(device, chosen.name)
            likelihood = Likelihood._settled(dataset, priors, settings.accuracy)
            (result,) = sample(likelihood, [chosen], seed, settings, journal=journal, bar=bar)
    return result


def _warn_of_many_modes(dataset: Dataset, priors: Priors) -> None:
    """A light curve is the same for four reflections of its star, and hardly fixes its track."""
    lensed = images_with_stars(priors)
    if len(lensed) > 1 and dataset.is_campaign and not (priors.fields or len(dataset.visibilities)):
        warn_input(
            f"a star in each of {len(lensed)} light curves makes very many modes, so this fit is "
            f"slow and may not converge; priors such as mass_{lensed[-1]} = 0 leave an image with "
            "no star, and a larger data.bin_days makes each call cheaper"
        )


def _for_earlier_checkpoint(path: Path, priors: Priors) -> Priors:
    """The priors that an earlier release's fit goes on with. One that was wrong is set aside."""
    stored = stored_fit(path)
    if not 0 < stored.version < FORMAT_VERSION:
        return priors
    if has_saddle_field(priors) and stored.identity.get("field"):
        aside = path.replace(path.with_name(f"{path.stem}-0.2{path.suffix}"))
        caution = saddle_caution("checkpoint", f"it is kept as {aside}, and the fit starts again")
        warn_input(caution["message"])
        return priors
    identity = stored.identity
    return with_former_defaults(priors, identity.get("system", {}) | identity.get("priors", {}))


def _identity(
    dataset: Dataset, priors: Priors, sampler: Sampler | FieldSampler, seed: int, settings: Settings
) -> dict[str, Any]:
    """What a checkpoint must share with the fit that resumes from it."""
    options = {k: v for k, v in vars(sampler).items() if isinstance(v, int | float | str)}
    own = asdict(settings) | options
    return {
        "data": dataset.digest(),
        "priors": priors.to_config(),
        "field": priors.field_config(),
        "system": modelled_system(priors.system, dataset.wavelengths),
        "sampler": sampler.name,
        "seed": seed,
        "settings": {key: value for key, value in own.items() if key != "options"},
    }
