"""The tables [system], [images] and [field] of a configuration."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from iifit.config.schema import Config
from iifit.data.tables import read_bytes
from iifit.data.text import decode
from iifit.errors import InputError, blaming
from iifit.model.field import Field, Fields
from iifit.physics.catalogue import find_entry, look_up_quasar
from iifit.physics.quasar import Quasar, Sky
from iifit.physics.system import System


def build_sky(config: Config, folder: Path, seen: Sequence[str] = ()) -> Sky:
    """`seen` are the images in the data, which a named quasar takes unless it lists its own."""
    with blaming("[system]"):
        given = _with_profile(config.system.given(), folder)
        own = {
            label.upper(): _with_profile(table.given("field"), folder)
            for label, table in config.images.items()
        }
        name, labels = given.pop("name", None), given.pop("image", None) or list(own) or list(seen)
        catalogue = folder / given.pop("catalogue") if "catalogue" in given else None
        labels = [labels] if isinstance(labels, str) else labels
        if name is None and catalogue is not None:
            raise InputError("catalogue has no effect without a name")
        if own or (len(labels) > 1 and name):
            described = all(
                "kappa" in own.get(label, ()) and "z_lens" in given | own[label] for label in labels
            )
            if (
                name and described and catalogue is None
            ):  # it needs no catalogue, and may be in none
                quasar = look_up_quasar(None, labels, None, given | own)
                return Quasar([system.varied(name=name) for system in quasar.images])
            return look_up_quasar(name, labels, catalogue, given | own)
        if len(labels) > 1:
            raise InputError(
                f"the images {', '.join(labels)} need a name from `iifit systems`, or an "
                f"[images.{labels[0]}] table each"
            )
        complete = {"kappa", "z_lens", "z_source", "theta_src", "flux"} <= given.keys() and {
            "gamma",
            "gamma1",
        } & given.keys()
        if name is None or (complete and catalogue is None and not _is_known(name)):
            return System(
                **({"ra": None, "dec": None} if name else {}) | given,  # type: ignore[arg-type]
                name=name or "",
                image="".join(labels[:1]),
            )
        return System.named(name, *labels[:1], catalogue=catalogue, **given)


def _is_known(name: str) -> bool:
    try:
        find_entry(name)
    except InputError:
        return False
    return True


def _with_profile(given: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Read a profile's table from its file: two columns, radius and brightness."""
    profile = given.get("profile")
    if not isinstance(profile, dict) or "file" not in profile:
        return given
    path = folder / str(profile["file"])
    lines = [
        line.replace(",", " ").replace(";", " ").split()
        for line in decode(read_bytes(path)).splitlines()
    ]
    rows = [cells for cells in lines if cells and not cells[0].startswith("#")]
    try:
        radius, values = np.array(rows[1:] if rows and rows[0][0][0].isalpha() else rows, float).T
    except ValueError:
        raise InputError(
            f"{path}: a profile's table needs two columns of numbers, radius and brightness"
        ) from None
    table = {"kind": "table", "radius": radius.tolist(), "values": values.tolist()}
    return given | {
        "profile": table | {key: value for key, value in profile.items() if key != "file"}
    }


def build_fields(config: Config, sky: Sky) -> Field | Fields | None:
    """[field] serves every image. An image's own `field` changes it, and `false` removes it."""
    shared = None if config.field is None else config.field.given()
    with blaming("[field]"):
        if not isinstance(sky, Quasar):
            return None if shared is None else Field(**shared)
        own = {label.upper(): table.field for label, table in config.images.items()}
        return {
            label: Field(**(shared or {}) | (table.given() if table not in (None, True) else {}))
            for label in sky.labels
            if (table := own.get(label)) or (table is None and shared is not None)
        }
