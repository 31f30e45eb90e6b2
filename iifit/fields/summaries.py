"""Simulating fields for a network, and the compression of data that it reads."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from iifit.data.binning import group_index
from iifit.data.dataset import Dataset
from iifit.fields.space import FieldSpace
from iifit.model.nuisances import calibrate
from iifit.model.variability import draw_walk, emission_times, walk_of

MAX_SEGMENTS, SEGMENT_SIZE = 12, 96


def whitened(dataset: Dataset, vis2: NDArray, delta_mag: NDArray) -> NDArray:
    """Both kinds of row, end to end, in units of their errors."""
    return np.concatenate(
        [vis2 / dataset.visibilities.vis2_err, delta_mag / dataset.photometry.delta_mag_err], -1
    )


def simulate_fields(
    space: FieldSpace, count: int, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Whitened data (n, rows) with no measurement noise, and their shared and reported values.

    The rare field that cannot be rendered, or has no star, is left out.
    """
    priors, dataset = space.priors, space.likelihood.dataset
    members = space.draw(count, rng)
    evaluation, _, found, _ = space.observe(members)
    linear = {
        name: rng.normal(prior.mean, prior.sigma, count) for name, prior in priors.linear.items()
    }
    vis2, delta_mag, *_ = calibrate(*evaluation.model[:2], linear, dataset)
    for row, sigma, timescale in zip(
        delta_mag, *walk_of(space.values(members), count), strict=True
    ):
        if sigma:
            row += draw_walk(
                emission_times(dataset.photometry, priors.system), sigma, timescale, rng
            )
    data = whitened(dataset, vis2, delta_mag).astype(np.float32)
    values = np.column_stack([members["shared"], *(found[name] for name in space.reported)])
    kept = np.isfinite(data).all(1) & (values[:, len(priors.names) :] > 0).all(1)
    return data[kept], values[kept]


def _components(data: NDArray, size: int, rng: np.random.Generator) -> NDArray:
    """The leading principal components (columns, size) of centred data, padded with zeros."""
    basis = rng.standard_normal((data.shape[1], min(size + 20, data.shape[1]))).astype(np.float32)
    for _ in range(3):
        basis = np.linalg.qr(data.T @ (data @ basis))[0]
    leading = basis @ np.linalg.svd(data @ basis, full_matrices=False)[2].T[:, :size]
    return np.pad(leading, ((0, 0), (0, size - leading.shape[1])))


@dataclass(frozen=True)
class Compression:
    """Orthonormal projections, whose every output has standard normal noise.

    The visibilities are cut into segments in time. Segments with the same uv points share their
    components, which lets one encoder learn what a fringe looks like from all of them.

    Attributes:
        mean: of the whitened data, (rows,).
        edges: of the segments among the rows, and then the end of the magnitudes.
        basis: (rows, SEGMENT_SIZE): each row's part in its segment's components.
    """

    mean: NDArray
    edges: NDArray
    basis: NDArray

    @staticmethod
    def learn(dataset: Dataset, data: NDArray, rng: np.random.Generator) -> "Compression":
        vis = dataset.visibilities
        exposure = group_index(np.unique(vis.image, return_inverse=True)[1], vis.time)
        segment = (
            exposure
            * min(MAX_SEGMENTS, exposure.max(initial=0) + 1)
            // (exposure.max(initial=0) + 1)
        )
        edges = np.concatenate(
            [np.unique(segment, return_index=True)[1], [len(vis), data.shape[1]]]
        )
        parts, mean = [slice(*pair) for pair in itertools.pairwise(edges)], data.mean(0)
        kinds = [
            np.round([vis.u[p], vis.v[p], vis.vis2_err[p]], 4).tobytes() for p in parts[:-1]
        ] + [b"magnitudes"]
        basis = np.zeros((data.shape[1], SEGMENT_SIZE), np.float32)
        for kind in set(kinds):
            alike = [part for part, own in zip(parts, kinds, strict=True) if own == kind]
            if alike[0].stop > alike[0].start:
                pooled = np.vstack([data[:, part] - mean[part] for part in alike])
                found = _components(
                    pooled,
                    SEGMENT_SIZE,
                    np.random.default_rng(rng.bit_generator.seed_seq),  # type: ignore[arg-type]
                )
                for part in alike:
                    basis[part] = found
        return Compression(mean, edges, basis)

    @property
    def active(self) -> NDArray:
        """(segments + 1, SEGMENT_SIZE): which components exist."""
        return np.array([self.basis[a:b].any(0) for a, b in itertools.pairwise(self.edges)])

    def __call__(self, data: NDArray) -> NDArray:
        """(n, segments + 1, SEGMENT_SIZE) from whitened data (n, rows); magnitudes come last."""
        centred = (data - self.mean).astype(np.float32)
        return np.stack(
            [centred[:, a:b] @ self.basis[a:b] for a, b in itertools.pairwise(self.edges)], 1
        )

    def left_over(self, data: NDArray) -> NDArray:
        """The mean square (n,) of what the components do not describe; 1 for pure noise."""
        spare = data.shape[1] - self.active.sum()
        return (
            (((data - self.mean) ** 2).sum(1) - (self(data) ** 2).sum((1, 2))) / spare
            if spare
            else np.ones(len(data))
        )
