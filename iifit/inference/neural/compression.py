"""The compression of data that a network reads."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.data.groups import group_index

MAX_SEGMENTS = 12
SEGMENT_SIZE = 96  # principal components; later ones lie far below the noise
# Of the randomised singular value decomposition (Halko, Martinsson and Tropp 2011).
OVERSAMPLING = 20
POWER_ITERATIONS = 3
SPREAD_SAMPLE = 20_000  # simulations, which give a spread to 1%


def _components(data: NDArray, size: int, rng: np.random.Generator) -> NDArray:
    """The leading principal components (columns, size) of centred data, padded with zeros."""
    basis = rng.standard_normal((data.shape[1], min(size + OVERSAMPLING, data.shape[1]))).astype(
        np.float32
    )
    for _ in range(POWER_ITERATIONS):
        basis = np.linalg.qr(data.T @ (data @ basis))[0]
    leading = basis @ np.linalg.svd(data @ basis, full_matrices=False)[2].T[:, :size]
    return np.pad(leading, ((0, 0), (0, size - leading.shape[1])))


@dataclass(frozen=True)
class Compression:
    """Orthonormal projections, whose every output has standard normal noise.

    The visibilities are cut into segments in time. Segments with the same uv points share their
    components, which lets one encoder learn what a fringe looks like from all of them.

    The components' signs differ between processors, so a basis is stored, and never learnt again.

    Attributes:
        mean: the mean of the whitened data, (rows,).
        edges: the edges of the segments among the rows, and then the end of the other kinds of
            data.
        basis: (rows, SEGMENT_SIZE): each row's part in its segment's components.
    """

    mean: NDArray
    edges: NDArray
    basis: NDArray

    @staticmethod
    def learn(
        dataset: Dataset, data: NDArray, seed: Sequence[int], unread: Sequence[int] = ()
    ) -> "Compression":
        """`unread` are the places among the magnitudes of any that are to be left out."""
        vis = dataset.visibilities
        exposure = group_index(vis.image, vis.time)
        exposures = exposure.max(initial=0) + 1
        segment = exposure * min(MAX_SEGMENTS, exposures) // exposures
        starts = np.unique(segment, return_index=True)[1]
        edges = np.concatenate([starts, [len(vis), data.shape[1]]])
        learnt = Compression(
            data.mean(0), edges, np.zeros((data.shape[1], SEGMENT_SIZE), np.float32)
        )

        *vis_segments, magnitudes = learnt.segments
        read = np.delete(np.arange(magnitudes.start, magnitudes.stop), np.array(unread, int))
        groups: dict[bytes, list[Any]] = {b"magnitudes": [read]}
        for part in vis_segments:
            sampling = np.round([vis.u[part], vis.v[part], vis.vis2_err[part]], 4)
            groups.setdefault(sampling.tobytes(), []).append(part)
        for alike in groups.values():
            if learnt.mean[alike[0]].size:
                pooled = np.vstack([data[:, part] - learnt.mean[part] for part in alike])
                components = _components(pooled, SEGMENT_SIZE, np.random.default_rng(seed))
                for part in alike:
                    learnt.basis[part] = components
        return learnt

    @property
    def segments(self) -> list[slice]:
        """The rows of each segment. The last holds the magnitudes and any further kinds of data."""
        return [slice(*pair) for pair in itertools.pairwise(self.edges)]

    @property
    def active(self) -> NDArray:
        """(segments + 1, SEGMENT_SIZE): which components exist."""
        return np.array([self.basis[part].any(0) for part in self.segments])

    def __call__(self, data: NDArray) -> NDArray:
        """(n, segments + 1, SEGMENT_SIZE) from whitened data (n, rows)."""
        centred = (data - self.mean).astype(np.float32)
        return np.stack([centred[:, part] @ self.basis[part] for part in self.segments], 1)

    @staticmethod
    def spread_of(compressed: NDArray) -> NDArray:
        """The spread (segments + 1, n) of each component with its noise, alike in all segments."""
        spread = np.sqrt(compressed[:SPREAD_SAMPLE].astype(np.float32).var(0) + 1)
        spread[:-1] = spread[:-1].mean(0)
        return spread

    def left_over(self, data: NDArray) -> NDArray:
        """The mean square (n,) of what the components do not describe; 1 for pure noise."""
        spare = data.shape[1] - self.active.sum()
        if not spare:
            return np.ones(len(data))
        return (((data - self.mean) ** 2).sum(1) - (self(data) ** 2).sum((1, 2))) / spare
