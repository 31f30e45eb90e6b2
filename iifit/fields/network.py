"""A trained network: its file, what it may be used on, and its posterior."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tqdm.auto import tqdm

from iifit.data.dataset import Dataset
from iifit.display import Shown, Table
from iifit.errors import InputError
from iifit.fields.flow import Estimator
from iifit.fields.sampler import FieldSampler
from iifit.fields.summaries import Compression, whitened
from iifit.model.distributions import Fixed
from iifit.model.parameters import parse_name
from iifit.model.priors import Priors
from iifit.physics.quasar import sky_differences, sky_from_config
from iifit.results.result import Result
from iifit.results.review import library_versions
from iifit.sampling.checkpoint import Journal, list_differences
from iifit.sampling.settings import Settings
from iifit.storage import plain, replacing, require_format

FORMAT_VERSION = 1
FILE = "network.npz"
NEIGHBOUR_SIZE = 12  # components of each segment in which data are compared with simulations


def design_columns(dataset: Dataset) -> dict[str, NDArray]:
    """All that is known of sorted data before they are measured."""
    return {
        f"{kind} {name}": values
        for kind in ("visibilities", "photometry")
        for name, values in getattr(dataset, kind).columns().items()
        if name not in ("vis2", "delta_mag")
    }


class Scales:
    """Maps values (n, size) to unbounded ones, so that no draw leaves the prior."""

    def __init__(self, priors: Priors, reported: list[str]) -> None:
        self.priors, self.reported, self.shared = priors, reported, len(priors.names)

    def _mass_scale(self, values: NDArray, image: str) -> NDArray | float:
        named, field = (
            self.priors.named(self.priors.from_normal(values[:, : self.shared])),
            self.priors.fields[image],
        )
        return (
            named.get(f"mean_mass_{image}".rstrip("_"), field.masses.mean()) / field.masses.mean()
        )

    def convert(self, values: NDArray, outward: bool) -> NDArray:
        found = values.astype(float)
        for column, name in enumerate(map(parse_name, self.reported), start=self.shared):
            own = found[:, column]
            if name.stem != "dominant_mass":
                own[:] = np.log(own) if outward else np.exp(own)
                continue
            prior, scale = self.priors.fields[name.image].mass, self._mass_scale(values, name.image)
            if isinstance(prior, Fixed):  # nothing to learn, and a flow needs some spread
                own[:] = (
                    np.random.default_rng(len(own)).standard_normal(len(own))
                    if outward
                    else prior.value * scale
                )
            else:
                own[:] = (
                    prior.to_normal(own / scale).clip(-5, 5)
                    if outward
                    else scale * prior.from_normal(own.clip(-5, 5))
                )
        return found


@dataclass(frozen=True, eq=False, repr=False)
class Network(FieldSampler, Shown):
    """A posterior for all data of one design. `train` makes it; `fit` takes it as `sampler`.

    Args:
        record: its priors, system, names, and scores on simulations that it did not train on.
        arrays: its design, compression and weights.
    """

    name, gives_evidence = "neural", False
    record: Mapping[str, Any]
    arrays: Mapping[str, NDArray]

    def _shown(self) -> tuple[str, Table]:
        rows = [{"quantity": name} | row for name, row in self.record.get("validation", {}).items()]
        return f"Network trained on {self.record['simulations']:,} fields", rows

    def save(self, folder: str | Path) -> None:
        """Write network.npz, which holds numbers and text only.

        Args:
            folder: where to put it.
        """
        with replacing(Path(folder) / FILE) as partial, partial.open("wb") as file:
            np.savez(
                file,
                format_version=FORMAT_VERSION,
                record=json.dumps(plain(self.record)),
                **self.arrays,  # type: ignore[arg-type]
            )

    @staticmethod
    def load(folder: str | Path) -> "Network":
        """Read a network, without pickle.

        Args:
            folder: the one that `train` wrote, or the file in it.

        Returns:
            The network.
        """
        path = Path(folder) / FILE if Path(folder).is_dir() else Path(folder)
        try:
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
            version, record = (
                arrays.pop("format_version").item(),
                json.loads(arrays.pop("record").item()),
            )
        except FileNotFoundError:
            raise InputError(f"{path}: no such network; `iifit train` makes one") from None
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise InputError(f"{path}: not an iifit network, or a damaged one") from None
        require_format(version, FORMAT_VERSION, path)
        return Network(record, arrays)

    def _part(self, prefix: str) -> dict[str, NDArray]:
        return {
            key.removeprefix(prefix): value
            for key, value in self.arrays.items()
            if key.startswith(prefix)
        }

    def _refuse_others(self, dataset: Dataset, priors: Priors) -> None:
        ours, theirs = self._part("design "), design_columns(dataset)

        def same(one: NDArray | None, other: NDArray | None) -> bool:
            if one is None or other is None or one.shape != other.shape:
                return False
            return (
                bool((one == other).all())
                if one.dtype.kind == "U"
                else np.allclose(one, other, rtol=1e-3, atol=1e-4)
            )

        if unlike := [
            key for key in {**ours, **theirs} if not same(ours.get(key), theirs.get(key))
        ]:
            raise InputError(
                "the network was trained for another design, with different "
                f"{', '.join(unlike[:4])}; train one for these data"
            )
        described = plain({"priors": priors.to_config(), "field": priors.field_config()})
        unlike = list_differences({key: self.record[key] for key in described}, described)
        unlike += [
            f"system ({text})"
            for text in sky_differences(priors.system, sky_from_config(self.record["system"]))
        ]
        if unlike:
            raise InputError(
                f"the network was trained with different {', '.join(unlike)}; train one for these"
            )

    def _draw(self, priors: Priors, data: NDArray, count: int, seed: int) -> NDArray:
        """Shared and reported values (n, count, size) for whitened data (n, rows)."""
        compressed, weights = (
            Compression(**self._part("compression "))(data),
            self._part("weights "),
        )
        with torch.random.fork_rng(
            devices=[]
        ):  # building it draws weights, which the user's stream must not feel
            estimator = Estimator(compressed.shape[1] - 1, len(self.arrays["centre"]))
        estimator.load_state_dict({key: torch.from_numpy(value) for key, value in weights.items()})
        generator = torch.Generator().manual_seed(seed)
        drawn = torch.cat(
            [
                estimator.sample(part, count, generator)
                for part in torch.from_numpy(compressed).split(32)
            ]
        ).numpy()
        unbounded = (
            drawn.reshape(len(data) * count, -1) * self.arrays["spread"] + self.arrays["centre"]
        )
        return (
            Scales(priors, self.record["reported"])
            .convert(unbounded, outward=False)
            .reshape(len(data), count, -1)
        )

    def _strangeness(self, data: NDArray) -> NDArray:
        """(n, 2): the power outside the components, and the distance to the nearest simulation."""
        compression = Compression(**self._part("compression "))
        leading, bank = (
            compression(data)[..., :NEIGHBOUR_SIZE].reshape(len(data), -1),
            self.arrays["bank"].astype(np.float32),
        )
        distance2 = (leading**2).sum(1)[:, None] - 2 * leading @ bank.T + (bank**2).sum(1)
        return np.column_stack([compression.left_over(data), distance2.min(1) / bank.shape[1]])

    def fit(
        self,
        dataset: Dataset,
        priors: Priors,
        seed: int,
        settings: Settings,
        device: str,
        journal: Journal,
        bar: tqdm,
    ) -> Result:
        """What `iifit.fit` calls.

        Args:
            dataset: of the network's design.
            priors: those that it was trained under.
            seed: of the draws.
            settings: for the number of draws, which is twice `ess`.
            device: unused, since one pass through the network is quickest on the CPU.
            journal: unused, since there is nothing to resume.
            bar: unused.

        Returns:
            The result. It has no stars, no likelihoods and no evidence.
        """
        dataset, count, shared = dataset.sorted(), 2 * settings.ess, len(priors.names)
        self._refuse_others(dataset, priors)
        data = whitened(dataset, dataset.visibilities.vis2, dataset.photometry.delta_mag)[None]
        values, (low, high) = self._draw(priors, data, count, seed)[0], self.arrays["usual"]
        tests = (
            "scatter outside the patterns that fields make",
            "distance from the nearest simulation",
        )
        strange = [
            f"their {text} is {value:.3g}, against {least:.3g} to {most:.3g}"
            for text, value, least, most in zip(
                tests, self._strangeness(data)[0], low, high, strict=True
            )
            if not least <= value <= most
        ]
        message = (
            f"these data are unlike the network's simulations ({'; '.join(strange)}), so its "
            "posterior cannot be trusted; check the errors and the priors, or use the exact "
            "sampler"
        )
        reported = self.record["reported"]
        return Result(
            dataset=dataset,
            priors=priors,
            sampler=self.name,
            seed=seed,
            draws=priors.from_normal(values[:, :shared])[None],
            log_likelihood=np.full((1, count), np.nan),
            log_weight=np.zeros((1, count)),
            diagnostics={
                "ess": float(count),
                "cautions": [{"kind": "unlike_training", "message": message}] * bool(strange),
                "validation": self.record["validation"],
            },
            problems=tuple(self.record["problems"]),
            settings=asdict(settings),
            versions=library_versions(),
            quantities={name: values[None, :, shared + k] for k, name in enumerate(reported)},
            arrays={f"prior_{name}": self.arrays["prior"][:, k] for k, name in enumerate(reported)},
        )
