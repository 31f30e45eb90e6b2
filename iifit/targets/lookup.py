"""From a catalogue's entry, and the user's changes to it, to the arguments of a `System`."""

import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from iifit.errors import InputError, suggest
from iifit.physics.macro import MacroImage, shear_components
from iifit.physics.magnitudes import band_flux
from iifit.physics.source import THIN_DISK_SLOPE, thermal_size
from iifit.targets.catalogue import BAND_KEYS, MAGNITUDE_KEYS, SYSTEM_KEYS, Entry, find_entry

Values = Mapping[str, Any]


class Band(NamedTuple):
    wavelength: float  # nm
    zero_point: float | None  # Jy


# Johnson V and Cousins I stand for F555W and F814W, with Vega's flux from Bessell et al. (1998).
BANDS = {"v_mag": Band(545.0, 3636.0), "i_mag": Band(798.0, 2416.0)}
# A change displaces the other ways of giving the same thing.
DISPLACES = {
    "gamma": ("gamma1", "gamma2"),
    "gamma_angle": ("gamma1", "gamma2"),
    "magnitude": ("flux", "theta_src", *BAND_KEYS),
    "stellar_fraction": ("kappa_star",),
    "flux": ("v_mag", *MAGNITUDE_KEYS),
}


def look_up_image(
    name: str, image: str, catalogue: str | Path | None, changes: Values
) -> dict[str, Any]:
    entry = find_entry(name, catalogue)
    image = image.strip().upper()
    size = None
    if "magnitude" not in changes:
        size = _shared_size([entry.values(label) for label in entry.images])
    return _completed(entry.name, image, _changed(entry.values(image), changes), size)


def look_up_images(
    name: str | None, labels: Sequence[str] | None, catalogue: str | Path | None, changes: Values
) -> list[dict[str, Any]]:
    """With no name, the changes describe every image in full."""
    own = {key: value for key, value in changes.items() if key[:1].isupper()}
    shared = {key: value for key, value in changes.items() if key not in own}
    if name:
        entry = find_entry(name, catalogue)
    else:
        entry = Entry("", (), {}, {label: {} for label in own}, {})
    labels = [label.strip().upper() for label in labels or entry.images]
    for label in own:
        if label not in labels:
            raise InputError(
                f"values are given for image {label}, which is not among {', '.join(labels)}"
            )

    images = {
        label: _changed(_changed(entry.values(label), shared), own.get(label, {}))
        for label in labels
    }
    known = [entry.values(label) for label in entry.images]
    stated = next((values["theta_src"] for values in known if "theta_src" in values), None)
    size = stated or _shared_size(known) or _shared_size(list(images.values()))
    return [_completed(entry.name, label, values, size) for label, values in images.items()]


def _changed(values: Values, changes: Values) -> dict[str, Any]:
    for key in changes:
        if key not in SYSTEM_KEYS:
            raise InputError(f"a system has no '{key}'; {suggest(key, SYSTEM_KEYS)}")
    displaced = {old for key in changes for old in DISPLACES.get(key, ())}
    found = {key: value for key, value in values.items() if key not in displaced} | dict(changes)
    one_component = {"gamma1", "gamma2"} & changes.keys() and "gamma" not in changes
    if one_component and {"gamma", "gamma_angle"} <= found.keys():
        gamma1, gamma2 = shear_components(found.pop("gamma"), found.pop("gamma_angle"))
        found = {"gamma1": gamma1, "gamma2": gamma2} | found
    return found


def _shared_size(images: Sequence[Values]) -> float | None:
    """The median of the images' sizes, each from its reddest magnitude, which varies least."""
    sizes = []
    for values in images:
        key = next((key for key in ("magnitude", "i_mag", "v_mag") if key in values), None)
        if key is None or "kappa" not in values:
            continue
        own = Band(values.get("magnitude_wavelength", 0), values.get("magnitude_zero_point"))
        flux, wavelength = band_flux(values[key], *BANDS.get(key, own))
        gamma1 = values.get("gamma1", values.get("gamma", 0))
        macro = MacroImage(values["kappa"], gamma1, values.get("gamma2", 0))
        slope = values.get("slope", THIN_DISK_SLOPE)
        sizes.append(thermal_size(flux * abs(macro.determinant), wavelength, slope))
    return statistics.median(sizes) if sizes else None


def _completed(name: str, image: str, values: Values, size: float | None) -> dict[str, Any]:
    """Values that take nothing from B1422+231. With no `core`, the disk is bare."""
    own: dict[str, Any] = {"core": 0.0, "ra": None, "dec": None}
    if size is not None:
        own["theta_src"] = size
    own |= values
    if own.get("profile", "disk") != "disk":
        own["core"] = 0.0
    for key, band in BANDS.items():
        magnitude = own.pop(key, None)
        if magnitude is not None and not {"flux", "magnitude"} & own.keys():
            own |= dict(zip(MAGNITUDE_KEYS, (magnitude, *band), strict=True))

    needed = ["kappa", "z_lens", "z_source"]
    if "gamma" not in own:
        needed += ["gamma1", "gamma2"]
    if "magnitude" not in own:
        needed += ["flux", "theta_src"]
    if missing := [key for key in needed if key not in own]:
        remedy = "give it" if len(missing) == 1 else "give them"
        if "flux" in missing:
            remedy += ", or magnitude with magnitude_wavelength"
        raise InputError(f"{name} {image} has no known {', '.join(missing)}; {remedy}")
    return own | {"name": name, "image": image}
