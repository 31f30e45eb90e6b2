"""From a configuration file to a Scenario."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from iifit.config.catalogue import locate
from iifit.config.schema import Config, read_toml, validate
from iifit.data.dataset import Dataset
from iifit.data.reader import read_dataset
from iifit.errors import InputError, suggest
from iifit.model.priors import Priors
from iifit.analysis.scenario import Scenario
from iifit.sampling.settings import Settings
from iifit.observing.array import Array, Station
from iifit.observing.instrument import Instrument, size_from_magnitude
from iifit.observing.planning import MAG_ERR_WITHOUT_VARIABILITY, cadence, plan
from iifit.model.parameters import (
    CAMPAIGN_LENS,
    EPOCH_LENS,
    NOISE_DEFAULTS,
    SYSTEM_PARAMETERS,
    complete_truth,
    for_lens,
    split_name,
)
from iifit.physics.system import System
from iifit.physics.trajectory import DEFAULT_SPEED, track

TRACK_KEYS = ("impact", "direction", "speed")


@contextmanager
def _blaming(place: object) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def load_scenario(path: str | Path) -> Scenario:
    """Read and check a TOML file, or a ready scenario by name. Paths in it are relative to it."""
    path = locate(path)
    content = read_toml(path)
    with _blaming(path):
        config = validate(content)
        with _blaming("[system]"):
            system = _system(config)
        with _blaming("[instrument]"):
            instrument = Instrument(**_given(config, "instrument"))
        with _blaming("[sampler]"):
            settings = Settings(**_given(config, "sampler"))
        with _blaming("[truth]"):
            truth = _resolve_tracks(config.truth, system)
        observed = bool(config.data.visibilities or config.data.photometry)
        if observed:
            _refuse_plan(config)
    design = _read_data(config, path.parent, system) if observed else None
    with _blaming(path):
        design = (design or _plan(config, system, instrument, truth)).only(config.data.use)
        priors = Priors(config.priors, system=system, campaign=design.is_campaign)
        with _blaming("[truth]"):
            truth = complete_truth(truth, system, design.is_campaign) if truth else {}
        priors.check_truth(truth, only=list(config.priors))
    return Scenario(
        design,
        priors,
        truth,
        settings,
        observed=observed,
        noise=config.observing.noise,
        magnified=instrument if config.observing.magnified else None,
        uv_cell=config.data.uv_cell,
        title=config.title,
    )


def _given(config: Config, table: str) -> dict:
    return getattr(config, table).given()


def _system(config: Config) -> System:
    given = _given(config, "system")
    photometric = {
        key.removeprefix("magnitude_"): given.pop(key)
        for key in list(given)
        if key.startswith("magnitude")
    }
    system = System(**given)
    if not photometric:
        return system
    if "theta_src" in given or not {"magnitude", "wavelength"} <= set(photometric):
        raise InputError("give either theta_src, or magnitude with magnitude_wavelength")
    return replace(system, theta_src=size_from_magnitude(system, **photometric))


def _resolve_tracks(truth: Mapping[str, float], system: System) -> dict[str, float]:
    """Replace each lens's impact, direction and speed by its ξ and ν."""
    values = dict(truth)
    known = [*TRACK_KEYS, *CAMPAIGN_LENS, *EPOCH_LENS, *SYSTEM_PARAMETERS, *NOISE_DEFAULTS]
    for key in truth:
        if split_name(key)[0] not in known:
            raise InputError(f"unknown parameter '{key}'; {suggest(key, known)}")
    macro = replace(
        system, **{k: v for k, v in truth.items() if k in ("kappa", "gamma1", "gamma2")}
    )
    for lens in {split_name(key)[1] for key in truth if split_name(key)[0] in TRACK_KEYS}:
        impact, direction, speed = (values.pop(for_lens(key, lens), None) for key in TRACK_KEYS)
        names = [for_lens(stem, lens) for stem in CAMPAIGN_LENS[1:]]
        if impact is None or direction is None or set(names) & set(values):
            raise InputError("give a track either as impact, direction and speed, or as xi and nu")
        xi, nu = track(macro, impact, direction, DEFAULT_SPEED if speed is None else speed)
        values |= dict(zip(names, [*xi.tolist(), *nu.tolist()], strict=True))
    return values


def _refuse_plan(config: Config) -> None:
    unused = [f"observing.{key}" for key in config.observing.given("noise", "magnified")]
    unused += ["[array]"] * ("array" in config.model_fields_set)
    unused += ["[instrument]"] * bool(
        _given(config, "instrument") and not config.observing.magnified
    )
    if unused:
        raise InputError(
            f"{unused[0]} has no effect, because the files in [data] set the sampling and errors"
        )


def _read_data(config: Config, folder: Path, system: System) -> Dataset:
    options = config.data.given("use", "uv_cell")
    for kind in options.keys() & {"visibilities", "photometry"}:
        options[kind] = folder / Path(options[kind]).expanduser()
    return read_dataset(**options, system=system)


def _plan(
    config: Config, system: System, instrument: Instrument, truth: Mapping[str, float]
) -> Dataset:
    if unused := config.data.given("use", "uv_cell"):
        raise InputError(f"data.{next(iter(unused))} has no effect without a file; see [observing]")
    options = config.observing.given("noise", "magnified")
    spacing = {key: options.pop(key) for key in ("epochs", "span") if key in options}
    if spacing and "times" in options:
        raise InputError("[observing]: give either times, or epochs and span")
    moving = any(name.startswith(("xi", "nu")) for name in [*truth, *config.priors])
    options.setdefault("times", cadence(**spacing) if spacing or moving else 0.0)
    if truth.get("variability") or "variability" in config.priors:
        options.setdefault("mag_err", MAG_ERR_WITHOUT_VARIABILITY)
    if "array" in config.model_fields_set:
        with _blaming("[array]"):
            given = _given(config, "array")
            if "points" in options:
                raise InputError("the stations set the uv points, so remove observing.points")
            if "stations" in given:
                given["stations"] = tuple(
                    Station(**station.given()) for station in given["stations"]
                )
            options["array"] = Array(**given)
    with _blaming("[observing]"):
        return plan(system, instrument=instrument, **options)
