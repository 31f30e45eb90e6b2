"""Taking over a training that iifit 0.2 began.

That release did not store its basis, whose signs depend on the processor. They are found again by
repeating some of its simulations, and rotating a new basis until the two compress them alike.
"""

import base64
import json
from pathlib import Path

import numpy as np

from iifit.compat.outdated import has_saddle_field
from iifit.errors import warn_input
from iifit.files import UNREADABLE, writable_folder
from iifit.inference.neural.compression import Compression
from iifit.inference.neural.simulation import BATCH, Simulations, simulate_fields
from iifit.model.field_prior import FieldModel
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

    shelf = writable_folder(work / "superseded-0.2")
    for path in [*paths, *work.glob("optimiser.npz")]:
        path.replace(shelf / path.name)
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
