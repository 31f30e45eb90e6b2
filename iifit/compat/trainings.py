"""Taking over a training that an earlier release began.

iifit 0.2 did not store its basis, whose signs depend on the processor. They are found again by
repeating some of its simulations, and rotating a new basis until the two compress them alike.
"""

import base64
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from iifit.compat.outdated import has_saddle_field
from iifit.compat.priors import as_released, require_same_order
from iifit.errors import ForeignWork, warn_input
from iifit.files import UNREADABLE, read_arrays, writable_folder
from iifit.inference.neural.compression import Compression
from iifit.inference.neural.simulation import BATCH, Simulations, simulate_fields
from iifit.model.field_model import FieldModel
from iifit.store.identity import require_same
from iifit.store.runner import task_seed

SAME_DATA = 0.2  # the rms difference of repeated simulations, in units of the noise


def former_simulations(work: Path, compression: Compression) -> dict[int, Simulations]:
    """Those that lie in a training's folder, by the number of their first field."""
    found = {}
    for path in work.glob("fields-*.json"):
        try:
            record = json.loads(path.read_text("utf-8"))
            if "outcome" not in record:
                continue
            data = np.frombuffer(base64.b64decode(record["outcome"]["data"]), "<f2")
            values = np.frombuffer(base64.b64decode(record["outcome"]["values"]), "<f8")
            data = data.reshape(-1, *compression.active.shape)
            lost = np.array([record["identity"]["argument"] - len(data)])
        except UNREADABLE:  # it is simulated again
            continue
        start = int(path.stem.removeprefix("fields-"))
        found[start] = Simulations(data, values.reshape(len(data), -1), 0 * lost, unrendered=lost)
    return found


def adopt_former_training(
    work: Path, model: FieldModel, learnt: Compression, seed: int
) -> Compression:
    """The basis of any former simulations. If they cannot be repeated, they are set aside."""
    paths = list(work.glob("fields-*.json"))
    if not paths:
        return learnt
    former = former_simulations(work, learnt)
    if former and not has_saddle_field(model.priors):
        start = min(former)
        asked = len(former[start].data) + int(former[start].unrendered[0])
        rng = np.random.default_rng(task_seed(seed, f"fields-{start}"))
        aligned = _aligned(learnt, simulate_fields(model, min(BATCH, asked), rng), former[start])
        if aligned is not None:
            return aligned

    shelf = _set_aside([*paths, *work.glob("optimiser.npz")], work / "superseded-0.2")
    warn_input(
        f"the simulations that iifit 0.2 left in {work} are not those that it makes now, as on a "
        f"saddle or with another design, so the training starts again; they are kept in {shelf}"
    )
    return learnt


def _aligned(learnt: Compression, repeated: Simulations, former: Simulations) -> Compression | None:
    """By orthogonal Procrustes in each segment; None if no rotation makes them agree."""
    ours = learnt(repeated.data)
    theirs = former.data[: len(ours)].astype(np.float32)
    if ours.shape != theirs.shape:
        return None
    basis = learnt.basis.copy()
    for index, rows in enumerate(learnt.segments):
        count = learnt.active[index].sum()
        left, _, right = np.linalg.svd(ours[:, index, :count].T @ theirs[:, index, :count])
        basis[rows, :count] = basis[rows, :count] @ left @ right
    aligned = Compression(learnt.mean, learnt.edges, basis)
    differences = (aligned(repeated.data) - theirs)[:, learnt.active]
    return aligned if np.sqrt(np.median((differences**2).mean(1))) < SAME_DATA else None


def vet_former_training(work: Path, model: FieldModel, identity: Mapping[str, Any]) -> None:
    """Refuse what iifit 0.3 left of another training. It kept no record of a folder's problem."""
    tasks = sorted(work.glob("simulations/*.json"))
    is_curves = any(path.name.startswith("curves") for path in tasks)
    try:
        if (work / "basis.npz").exists():
            stored = json.loads(read_arrays(work / "basis.npz")["identity"].item())
            require_same(as_released(stored), as_released(identity), work, "training")
            require_same_order(stored["system"], model.priors.system, work)
        for path in tasks if is_curves else ():
            stored = json.loads(path.read_text("utf-8"))["identity"]
            design = {"design": stored.get("dataset"), "seed": stored["seed"]}
            require_same(design, {key: identity[key] for key in design}, work, "training")
    except ForeignWork:
        raise
    except UNREADABLE as error:
        raise ForeignWork(
            f"{work} cannot be read ({error}); start again with --overwrite"
        ) from None

    has_other_masses = bool(model.priors.shared) and not is_curves
    has_narrow_patches = model.has_free_mass_function and not is_curves
    if tasks and (has_other_masses or has_narrow_patches or "code" in identity):
        kept = [work / "simulations", *work.glob("*.npz")]
        shelf = _set_aside(kept, work / "superseded-0.3")
        warn_input(
            f"the simulations that iifit 0.3 left in {work} have a mean mass for each image, too "
            "narrow a patch for a free one, or no record of a nuisance's function, so the training "
            f"starts again; they are in {shelf}"
        )


def _set_aside(paths: Iterable[Path], shelf: Path) -> Path:
    writable_folder(shelf)
    for path in paths:
        path.replace(shelf / path.name)
    return shelf
