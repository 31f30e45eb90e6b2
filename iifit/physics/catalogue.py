"""Quasars by name, from iifit's catalogue and the user's own."""

import os
import re
import statistics
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from iifit.errors import InputError, blaming, suggest
from iifit.physics.macro import MacroImage, shear_components
from iifit.physics.quasar import Quasar
from iifit.physics.source import thermal_size
from iifit.physics.system import System, band_flux
from iifit.storage import require_format

FORMAT_VERSION = 1
# Johnson V and Cousins I stand for F555W and F814W: nm, and Vega's flux in Jy (Bessell et al.
# 1998).
BANDS = {"v_mag": (545.0, 3636.0), "i_mag": (798.0, 2416.0)}
_MAGNITUDE = ("magnitude", "magnitude_wavelength", "magnitude_zero_point")
KEYS = (
    *(f.name for f in fields(System) if f.name not in ("name", "image")),
    "gamma",
    "gamma_angle",
    *_MAGNITUDE,
)
_PREFIXES = r"^(sdss|jvas|qso|1rxs|rxs?|he|pg|[bjq])+"


@dataclass(frozen=True)
class Entry:
    """One quasar: the values that its images share, each one's own, and where they came from."""

    name: str
    aliases: Sequence[str]
    shared: Mapping[str, Any]
    images: Mapping[str, Mapping[str, Any]]
    sources: Mapping[str, str]  # by key

    def values(self, image: str) -> dict[str, Any]:
        if image not in self.images:
            raise InputError(f"{self.name} has no image '{image}'; it has {', '.join(self.images)}")
        return {**self.shared, **self.images[image]}


def _read(path: Path) -> dict[str, Entry]:
    try:
        content = tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: not a readable TOML catalogue ({error})") from None
    require_format(content.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    entries = {}
    for name, table in content.items():
        images = table.pop("images", None) if isinstance(table, dict) else None
        if not (
            isinstance(images, dict)
            and images
            and all(isinstance(own, dict) for own in images.values())
        ):
            raise InputError(
                f"{path}: {name} needs a table of images, as in images.A = {{ kappa = ... }}"
            )
        sources = {
            key: text for keys, text in table.pop("sources", {}).items() for key in keys.split()
        }
        entries[name] = Entry(
            name,
            table.pop("aliases", []),
            table,
            {k.upper(): v for k, v in images.items()},
            sources,
        )
        for key in {*table, *(key for own in images.values() for key in own)} - {*KEYS, *BANDS}:
            raise InputError(
                f"{path}: {name} has an unknown key '{key}'; {suggest(key, [*KEYS, *BANDS])}"
            )
    return entries


def load_catalogue(own: str | Path | None = None) -> dict[str, Entry]:
    """iifit's entries, then those of the file that IIFIT_CATALOGUE names, then those of `own`."""
    paths = [Path(__file__).with_name("quasars.toml"), os.environ.get("IIFIT_CATALOGUE"), own]
    return {name: entry for path in paths if path for name, entry in _read(Path(path)).items()}


def _bare(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def find_entry(name: str, own: str | Path | None = None) -> Entry:
    """By a name or an alias, whatever its spaces and signs, with or without its survey's prefix."""
    entries, wanted = load_catalogue(own), _bare(name)
    spellings = {
        entry.name: [_bare(text) for text in (entry.name, *entry.aliases)]
        for entry in entries.values()
    }
    digits = re.sub(_PREFIXES, "", wanted)
    exact = [key for key, texts in spellings.items() if wanted in texts]
    partial = [
        key
        for key, texts in spellings.items()
        if re.fullmatch(r"\d{4}(\d{2,})?", digits)
        and any(re.sub(_PREFIXES, "", text).startswith(digits) for text in texts)
    ]
    if not exact and len(partial) != 1:
        raise InputError(f"unknown quasar '{name}'; {suggest(name, partial or entries)}")
    return entries[(exact or partial)[-1]]


def _overridden(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A change also displaces the other ways of giving the same thing."""
    rivals = (
        ({"gamma", "gamma_angle"}, {"gamma1", "gamma2"}),
        ({"magnitude"}, {"flux", "theta_src", *BANDS}),
        ({"flux"}, {"v_mag", *_MAGNITUDE}),
    )
    for key in changes.keys() - set(KEYS):
        raise InputError(f"a system has no '{key}'; {suggest(key, KEYS)}")
    displaced = {old for new, olds in rivals if new & changes.keys() for old in olds}
    found = {key: value for key, value in values.items() if key not in displaced} | dict(changes)
    if "gamma" in found and {"gamma1", "gamma2"} & changes.keys() and "gamma" not in changes:
        found = (
            dict(
                zip(
                    ("gamma1", "gamma2"),
                    shear_components(found.pop("gamma"), found.pop("gamma_angle")),
                    strict=True,
                )
            )
            | found
        )
    return found


def _shared_size(images: Sequence[Mapping[str, Any]]) -> float | None:
    """The median of the images' sizes, each from its reddest magnitude, which varies least."""
    sizes = []
    for values in images:
        band = next((key for key in ("magnitude", "i_mag", "v_mag") if key in values), None)
        if band is None or "kappa" not in values:
            continue
        filtered = BANDS.get(band) or (
            values.get("magnitude_wavelength", 0),
            values.get("magnitude_zero_point"),
        )
        flux, wavelength = band_flux(values[band], *filtered)
        shear = (values.get("gamma1", values.get("gamma", 0)), values.get("gamma2", 0))
        unlensed = flux * abs(MacroImage(values["kappa"], *shear).determinant)
        sizes.append(thermal_size(unlensed, wavelength, values.get("slope", System.slope)))
    return statistics.median(sizes) if sizes else None


def build_system(name: str, image: str, values: Mapping[str, Any], size: float | None) -> System:
    """A System that takes nothing from B1422+231. With no `core`, the disk is bare."""
    own = (
        {"core": 0.0, "ra": None, "dec": None}
        | ({} if size is None else {"theta_src": size})
        | dict(values)
    )
    if own.get("profile", "disk") != "disk":
        own["core"] = 0.0
    for band in BANDS:
        if (magnitude := own.pop(band, None)) is not None and not {
            "flux",
            "magnitude",
        } & own.keys():
            own |= dict(zip(_MAGNITUDE, (magnitude, *BANDS[band]), strict=True))
    needed = ("kappa", "z_lens", "z_source", *(() if "gamma" in own else ("gamma1", "gamma2")))
    missing = [
        key
        for key in (*needed, *(() if "magnitude" in own else ("flux", "theta_src")))
        if key not in own
    ]
    if missing:
        instead = ", or magnitude with magnitude_wavelength" * ("flux" in missing)
        raise InputError(
            f"{name} {image} has no known {', '.join(missing)}; give "
            f"{'it' if len(missing) == 1 else 'them'}{instead}"
        )
    with blaming(f"{name} {image}"):
        return System(name=name, image=image, **own)  # type: ignore[arg-type]


def look_up(
    name: str, image: str, catalogue: str | Path | None, changes: Mapping[str, Any]
) -> System:
    entry, image = find_entry(name, catalogue), image.strip().upper()
    size = None if "magnitude" in changes else _shared_size([entry.values(k) for k in entry.images])
    return build_system(entry.name, image, _overridden(entry.values(image), changes), size)


def look_up_quasar(
    name: str | None,
    labels: Sequence[str] | None,
    catalogue: str | Path | None,
    changes: Mapping[str, Any],
) -> Quasar:
    """With no name, the changes describe every image in full."""
    own = {key: value for key, value in changes.items() if key[:1].isupper()}
    shared = {key: value for key, value in changes.items() if key not in own}
    entry = find_entry(name, catalogue) if name else Entry("", (), {}, dict.fromkeys(own, {}), {})  # noqa: RUF024
    labels = [label.strip().upper() for label in labels or entry.images]
    for label in own.keys() - set(labels):
        raise InputError(
            f"values are given for image {label}, which is not among {', '.join(labels)}"
        )
    images = {k: _overridden(_overridden(entry.values(k), shared), own.get(k, {})) for k in labels}
    known = [entry.values(k) for k in entry.images]
    size = (
        next((v["theta_src"] for v in known if "theta_src" in v), None)
        or _shared_size(known)
        or _shared_size(list(images.values()))
    )
    return Quasar([build_system(entry.name, k, values, size) for k, values in images.items()])
