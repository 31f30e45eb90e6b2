"""A blind fit: its sampler, its checkpoint and its warnings."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

from tqdm import tqdm

from iifit.analysis.curve_checks import curve_cautions
from iifit.cautions import Caution
from iifit.compat.outdated import FORMAT_OF_0_3, FORMAT_OF_0_4
from iifit.compat.unfinished import changed_defaults, changes_since
from iifit.data.dataset import Dataset, as_dataset
from iifit.errors import InputError, blaming, warn_input
from iifit.given import require_seed
from iifit.inference.automatic import Automatic
from iifit.inference.effort import require_effort
from iifit.inference.engine import Engine, FitContext
from iifit.inference.sampler import Sampler, find_sampler
from iifit.inference.sampling import SamplerEngine
from iifit.inference.search import images_with_stars
from iifit.inference.settings import Settings, warn_of_idle_settings
from iifit.inference.smc.sampler import SMCEngine
from iifit.model.field_model import FieldModel, model_for, selected
from iifit.model.model import Model
from iifit.model.priors import Priors
from iifit.model.selection import Selection
from iifit.model.settling import field_to_fit, settle
from iifit.observing.drawn_field import FieldLike, statistics_of
from iifit.progress import is_shown
from iifit.results.cautions import warn_of
from iifit.results.result import Result
from iifit.store.checkpoint import FORMAT_VERSION, Journal
from iifit.store.runner import Runner
from iifit.targets.quasar import Sky

SamplerLike = str | Sampler | type[Sampler] | Engine
FIELD_SAMPLERS = (SMCEngine.name, "neural")


def choose_sampler(
    given: SamplerLike | None, priors: Priors, settings: Settings, default: str = "emcee"
) -> Sampler | Engine:
    if priors.fields:
        return _field_sampler(given, settings)
    if isinstance(given, Engine) or given in FIELD_SAMPLERS:
        name = getattr(given, "name", given)
        raise InputError(f"the sampler '{name}' fits a field of stars, so it needs a [field]")
    return find_sampler(default if given is None else given, settings)


def settle_fit(
    dataset: Dataset,
    priors: Priors | Mapping[str, Any] | None,
    system: Sky | None = None,
    field: FieldLike | Literal[False] | None = None,
    sampler: SamplerLike | None = None,
) -> tuple[Dataset, Priors]:
    """`settle`, with the field that a fit takes if none is given."""
    dataset = as_dataset(dataset)
    if field is False:
        return settle(dataset, priors, system, field)
    default = field_to_fit(dataset, priors, system) if field is None else None
    if default is None:
        return settle(dataset, priors, system, statistics_of(field))
    default = getattr(sampler, "record", {}).get("field", default)  # a network brings its own
    try:
        settled = settle(dataset, priors, system, default)
        if not (sampler is None or isinstance(sampler, Engine) or sampler in FIELD_SAMPLERS):
            _field_sampler(sampler, Settings())
    except InputError as error:
        whose = "the mock's" if dataset.mock else "a real quasar's"
        raise InputError(
            f"{error}. This fit takes {whose} field of stars; field = false takes lone stars"
        ) from None
    return settled


def _field_sampler(given: object, settings: Settings) -> Engine:
    if isinstance(given, Engine):
        return given
    if given is None and "max_calls" not in settings.changed():
        return settings.build(Automatic)
    if given in (None, SMCEngine.name):
        return settings.build(SMCEngine)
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
    field: FieldLike | Literal[False] | None = None,
    runner: Runner | None = None,
    select: Selection | None = None,
    effort: float | None = None,
) -> Result:
    """Sample the posterior, blind. It warns if it has not converged, or has a grave caution.

    Args:
        dataset: the data, which carry their system.
        priors: a `Priors`, or tables and fixed numbers by name; the rest take their defaults.
        system: one that wins over the dataset's own.
        sampler: "emcee" (the default), "dynesty", "importance", or a `Sampler` of your own. For a
            field, "smc" or a trained `Network`. With neither that nor `max_calls`, a field gets
            the exact posterior if it converges, and else that of a network trained on the spot.
        seed: with the data, it seeds the search and the sampler. Default 0.
        settings: targets and budgets; by default `Settings()`.
        checkpoint: a file to save progress to, and to resume from if it exists.
        device: "cpu" (the default), "cuda" or "mps", for a network that is trained on the spot.
            Samplers stay on the CPU's kernel, and say so.
        progress: show a progress bar. By default it shows in a notebook or a terminal.
        field: marginalise over a `Field` of stars. By default a mock gets the field that it was
            drawn from, if any, and a real quasar's data get its own. False, or a prior on any
            star, takes lone stars instead.
        runner: a `Runner` on whose Dask workers a field's populations and simulations run. By
            default they run on this process's threads.
        select: the `Selection` by which this target was chosen, which the fit then allows for. A
            selected mock carries its own.
        effort: for a field's default fit, the work of its network, as for `train`. More gives a
            sharper answer. One under 1 also shortens the exact fit.

    Returns:
        The draws, with their diagnostics and cautions.

    Example:
        >>> data = iifit.simulate({"mass": 0.4, "x": 0.1, "y": 2.06}, iifit.plan(points=50))
        >>> iifit.fit(data, {"x": 0.1, "y": 2.06}, sampler="importance").converged
        True
    """
    dataset, settled = settle_fit(dataset, priors, system, field, sampler)
    dataset = selected(dataset, settled, select)
    settings = settings or Settings()
    progress = is_shown(progress)
    result = run_fit(
        dataset, settled, sampler, seed, settings, checkpoint, device, progress, runner, effort
    )
    warn_of(result.problems, result.cautions)
    return result


def fit_many(
    datasets: Iterable[Dataset],
    priors: Priors | Mapping[str, Any] | None = None,
    *,
    field: FieldLike | None = None,
    network: Engine | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    progress: bool | None = None,
    effort: float | None = None,
) -> list[Result]:
    """Fit any number of datasets of one design, with one network.

    Args:
        datasets: each with the same sampling, errors and system.
        priors: as for `fit`. With a network and no field, they are by default the network's.
        field: the `Field` to marginalise over.
        network: a trained `Network`. By default the one that is kept for this design, which is
            trained first if there is none.
        seed: the seed of the draws. Default 0.
        settings: for the number of draws, which is twice `ess`.
        progress: show a progress bar. By default it shows in a notebook or a terminal.
        effort: that of the network that is kept or trained, as for `train`. Default 1.

    Returns:
        A result for each, in order. Their problems and cautions raise one warning of each kind.
    """
    from iifit.inference.neural.cache import kept_network, train_and_keep  # these need torch

    require_effort(effort)
    if effort is not None and network is not None:
        warn_input("effort has no effect on a network that is trained already")
    settings = settings or Settings()
    record = getattr(network, "record", None)
    if record is not None and priors is None and field is None:
        priors = record["priors"]
        field = record["field"]
    results = []
    datasets = [datasets] if isinstance(datasets, Dataset) else datasets
    for number, given in enumerate(tqdm(datasets, "fitting", disable=not is_shown(progress)), 1):
        with blaming(f"dataset {number}"):
            dataset, settled = settle_fit(given, priors, field=field)
            if not settled.fields:
                raise InputError("a network fits a field of stars, so give a field")
            if network is None:
                model = FieldModel(dataset, settled, settings.accuracy)
                runner = Runner(workers=0, progress=is_shown(progress))
                network = kept_network(model, effort) or train_and_keep(model, runner, effort)
            results.append(run_fit(dataset, settled, network, seed, settings))
    _warn_once(results)
    return results


def _warn_once(results: Sequence[Result]) -> None:
    by_kind: dict[str, list[Caution]] = {}
    for result in results:
        for caution in result.diagnostics.get("cautions", ()):
            by_kind.setdefault(caution["kind"], []).append(caution)
    cautions = [
        Caution(kind=kind, message=f"in {len(own)} of {len(results)} fits, {own[0]['message']}")
        for kind, own in by_kind.items()
    ]
    warn_of(list(dict.fromkeys(own for result in results for own in result.problems)), cautions)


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
    effort: float | None = None,
) -> Result:
    """`fit`, for settled priors, without its warnings."""
    require_seed(seed)
    require_effort(effort)
    chosen = choose_sampler(sampler, priors, settings)
    if effort is not None and not isinstance(chosen, Automatic):
        warn_input(f"effort has no effect on {chosen.name}; it serves the default fit of a field")
    search_settings = ("starts", "symmetry") if priors.fields else ()
    warn_of_idle_settings(settings, [chosen], also=search_settings)
    if runner is not None and not priors.fields:
        warn_input(f"workers and a scheduler have no effect on {chosen.name}; they serve a [field]")
    if runner is not None and runner.folder is not None:
        warn_input("a runner's folder has no effect on a fit, which resumes from its checkpoint")
    _warn_of_many_modes(dataset, priors)
    model = model_for(dataset, priors, settings.accuracy)
    engine = chosen if isinstance(chosen, Engine) else SamplerEngine(chosen)
    with Journal(checkpoint, settings.checkpoint_seconds) as journal:
        if checkpoint is not None:
            _claim(journal, model, _run_identity(chosen, seed, settings))
        label = f"resuming from {checkpoint}" if journal.resumed else "fitting"
        with tqdm(desc=label, unit=" calls", disable=not progress, mininterval=1) as bar:
            # Fits of other data must not share their Monte Carlo errors, or those would add up.
            stream = zlib.crc32(f"{seed} {model.dataset.digest()}".encode())
            # A network makes its own, and an earlier release's checkpoint goes on with its own.
            if hasattr(engine, "record") or journal.version <= FORMAT_OF_0_4:
                stream = seed
            context = FitContext(stream, settings, device, journal, bar, runner, effort)
            result = engine._run(model, context)
    result = replace(result, seed=seed, diagnostics={"stream": stream, **result.diagnostics})
    if doubts := curve_cautions(result.dataset, result.priors):
        cautions = [*doubts, *result.diagnostics.get("cautions", ())]
        result = replace(result, diagnostics={**result.diagnostics, "cautions": cautions})
    return result


def _claim(journal: Journal, model: Model, run: Mapping[str, Any]) -> None:
    identity = model.identity() | dict(run)
    if journal.stored_identity and journal.version < FORMAT_VERSION:
        reason = changes_since(
            journal.version, journal.stored_identity, model.dataset, model.priors
        )
        if journal.version <= FORMAT_OF_0_3 and "code" in identity:
            reason = "it has no record of your own code"
        if reason := reason or changed_defaults(journal.differences(identity), model.design.mock):
            journal.set_aside(reason)
    journal.claim(identity)


def _warn_of_many_modes(dataset: Dataset, priors: Priors) -> None:
    """A light curve is the same for four reflections of its star, and hardly fixes its track."""
    lensed = images_with_stars(priors)
    if len(lensed) > 1 and dataset.is_campaign and not (priors.fields or len(dataset.visibilities)):
        warn_input(
            f"a star in each of {len(lensed)} light curves makes very many modes, so this fit is "
            f"slow and may not converge; priors such as mass_{lensed[-1]} = 0 leave an image with "
            "no star, and a larger data.bin_days makes each call cheaper"
        )


def _run_identity(sampler: Sampler | Engine, seed: int, settings: Settings) -> dict[str, Any]:
    """What a checkpoint must share with the fit that resumes from it, besides the model."""
    options = {k: v for k, v in vars(sampler).items() if isinstance(v, int | float | str)}
    own = {key: value for key, value in asdict(settings).items() if key != "options"}
    return {"sampler": sampler.name, "seed": seed, "settings": own | options}
