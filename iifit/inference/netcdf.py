"""Results as netCDF in arviz's layout."""

import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from iifit.data.dataset import NO_PHOTOMETRY, NO_VISIBILITIES, Dataset, Photometry, Visibilities
from iifit.errors import InputError
from iifit.inference.priors import Priors
from iifit.inference.result import Result, named
from iifit.physics.parameters import UNITS, lens_count, split_name
from iifit.physics.system import System
from iifit.storage import replacing, require_format

FORMAT_VERSION = 1
_SCALARS = ("sampler", "seed", "ln_evidence", "ln_evidence_err")
_TABLES = ("diagnostics", "checks", "settings", "versions")
_MEASURED = ("vis2", "delta_mag")


def to_groups(result: Result) -> dict[str, xarray.Dataset]:
    """`posterior` has equal weights and both twins; `weighted_draws` is what the sampler gave."""
    priors, dataset, shape = result.priors, result.dataset, result.log_weight.shape
    if np.ptp(result.log_weight) == 0:
        chosen = np.arange(result.log_weight.size).reshape(shape)
    else:
        chosen = result.pick(max(100, round(result.diagnostics["ess"])))[None]

    def group(columns: dict[str, NDArray], index: NDArray) -> xarray.Dataset:
        variables = {
            name: (
                ("chain", "draw"),
                values.ravel()[index],
                {"units": UNITS.get(split_name(name)[0], "")},
            )
            for name, values in columns.items()
        }
        return xarray.Dataset(
            variables, {"chain": range(len(index)), "draw": range(index.shape[1])}
        )

    full = named(priors, result.points)
    statistics = {"ln_likelihood": result.log_likelihood}
    raw = (
        {name: full[name] for name in priors.names} | statistics | {"ln_weight": result.log_weight}
    )
    statistics["lp"] = result.log_likelihood.ravel() + priors.log_density(result.points)
    groups = {
        "posterior": group(full, chosen),
        "posterior_folded": group(result.folded, chosen),
        "sample_stats": group(statistics, chosen),
        "weighted_draws": group(raw, np.arange(result.log_weight.size).reshape(shape)),
        "observed_data": xarray.Dataset(),
        "constant_data": xarray.Dataset(),
    }
    for kind, table in (("visibility", dataset.visibilities), ("photometry", dataset.photometry)):
        for name, values in table.columns().items() if len(table) else ():
            home = "observed_data" if name in _MEASURED else "constant_data"
            groups[home][name if name in _MEASURED else f"{kind}_{name}"] = (kind, values)
    record = {
        name: getattr(result, name) for name in (*_SCALARS, *_TABLES, "problems", "modes")
    } | {
        "system": asdict(priors.system),
        "priors": priors.to_config(),
        "campaign": priors.campaign,
        "lensed": lens_count([*priors.names, *priors.fixed]) > 0,
        "truth": dict(dataset.truth),
        "reference_epoch": dataset.reference_epoch,
        "notes": dataset.notes,
    }
    groups["posterior"].attrs = {
        "inference_library": result.sampler,
        "iifit_format_version": FORMAT_VERSION,
        "iifit": json.dumps(record, default=lambda value: value.tolist()),
    }
    return groups


def write_result(result: Result, path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; pass overwrite=True to replace it")
    # Built in memory, because HDF5 cannot be trusted to survive a full disk.
    content = io.BytesIO()
    xarray.DataTree.from_dict(to_groups(result)).to_netcdf(content, engine="h5netcdf")
    with replacing(path) as partial:
        partial.write_bytes(content.getvalue())


def read_result(path: Path) -> Result:
    try:
        with xarray.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as opened:
            tree: Any = opened.load()
        attributes = tree["posterior"].attrs
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path}: not an iifit result, or a damaged one") from None
    require_format(attributes.get("iifit_format_version"), FORMAT_VERSION, path)
    record = json.loads(attributes["iifit"])
    stored = {
        k: v.values for name in ("observed_data", "constant_data") for k, v in tree[name].items()
    }

    def columns(kind: str, empty: Visibilities | Photometry) -> dict[str, NDArray]:
        return {
            name: stored.get(name if name in _MEASURED else f"{kind}_{name}", nothing)
            for name, nothing in empty.columns().items()
        }

    dataset = Dataset(
        Visibilities(**columns("visibility", NO_VISIBILITIES)),
        Photometry(**columns("photometry", NO_PHOTOMETRY)),
        truth=record["truth"],
        reference_epoch=record["reference_epoch"],
        notes=tuple(record["notes"]),
    )
    system, raw = System(**record["system"]), tree["weighted_draws"]
    priors = Priors(
        record["priors"], system=system, campaign=record["campaign"], lensed=record["lensed"]
    )
    return Result(
        dataset=dataset,
        priors=priors,
        draws=np.stack([raw[name].values for name in priors.names], axis=-1),
        log_likelihood=raw["ln_likelihood"].values,
        log_weight=raw["ln_weight"].values,
        problems=tuple(record["problems"]),
        modes=tuple(record["modes"]),
        **{name: record[name] for name in (*_SCALARS, *_TABLES)},
    )
