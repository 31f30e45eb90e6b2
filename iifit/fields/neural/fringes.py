"""A matched filter for second images, whose findings the network reads beside the data.

A faint image makes a fringe whose every detail depends on its place, which a small network learns
slowly. The filter turns the fringe into that place, the image's motion and its flux.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from iifit.fields.model import FieldModel
from iifit.fields.neural.compression import SEGMENT_SIZE, SPREAD_SAMPLE, Compression
from iifit.fields.patch import Patch

TEMPLATES = 3072  # for each image
RANK = 192  # of the templates, as they are stored and applied
CANDIDATES = 100_000  # lone stars, from which those that make a visible image are drawn
FRINGE_SIGNAL = 1.0  # an image's share of the flux over the error of the mean vis2, to count half
AT_ONCE = 256  # templates
DESCRIPTORS = 10  # of a template; see `_describe`
FINDINGS = 2 * DESCRIPTORS + 3  # for each image


class _Tracks(NamedTuple):
    """Of second images about the main one, as complex numbers: in µas, and in µas/yr."""

    place: NDArray
    motion: NDArray


class FringeFilter(nn.Module):
    """From compressed data (batch, segments + 1, n) to what it finds, (batch, images × FINDINGS).

    Attributes:
        projection: onto the span of each image's templates, (images, data, RANK).
        templates: each gives a signal-to-noise ratio, (images, RANK, TEMPLATES).
        descriptors: of each template, (images, TEMPLATES, DESCRIPTORS).
    """

    projection: Tensor
    templates: Tensor
    descriptors: Tensor

    def __init__(self, images: int, segments: int) -> None:
        super().__init__()
        self.register_buffer("projection", torch.zeros(images, segments * SEGMENT_SIZE, RANK))
        self.register_buffer("templates", torch.zeros(images, RANK, TEMPLATES))
        self.register_buffer("descriptors", torch.zeros(images, TEMPLATES, DESCRIPTORS))

    @torch.no_grad()
    def forward(self, data: Tensor) -> Tensor:
        signal = (data[:, :-1].flatten(1) @ self.projection @ self.templates).clamp_(min=0)
        peak = signal.amax(-1, keepdim=True)
        # Each template's likelihood at its best flux, over that of the best template.
        likelihood = signal.square_().sub_(peak**2).mul_(0.5).clamp_(min=-30).exp_()
        total = likelihood.sum(-1, keepdim=True)
        moments = likelihood @ torch.cat([self.descriptors, self.descriptors**2], -1) / total
        mean, square = moments.chunk(2, -1)
        spread = (square - mean**2).clamp(min=0).sqrt()
        ln_odds = peak**2 / 2 + torch.log(total / TEMPLATES)
        found = torch.cat([mean, spread, peak.log1p(), ln_odds.asinh() / 2, total.log() / 2], -1)
        return found.transpose(0, 1).flatten(1)

    def learn(
        self, model: FieldModel, compression: Compression, data: NDArray, rng: np.random.Generator
    ) -> None:
        """From noise-free compressed simulations, whose usual patterns the filter discounts."""
        sample = data[:SPREAD_SAMPLE, :-1].astype(np.float32).reshape(-1, self.projection.shape[1])
        variance, axes = np.linalg.eigh(sample.T @ sample / len(sample))
        whitening = axes / np.sqrt(1 + variance.clip(min=0))
        for index, patch in enumerate(with_visibilities(model)):
            tracks = _draw_tracks(model, patch, rng)
            white = _fringes(model, patch, compression, tracks) @ whitening
            norm = np.linalg.norm(white, axis=1).clip(min=1e-9)
            white /= norm[:, None]
            span = np.linalg.eigh(white.T @ white)[1][:, ::-1][:, :RANK]
            span = np.pad(span, ((0, 0), (0, RANK - span.shape[1])))
            self.projection[index] = torch.from_numpy(whitening @ span)
            self.templates[index] = torch.from_numpy((white @ span).T)
            self.descriptors[index] = torch.from_numpy(_describe(patch, tracks, norm))


def with_visibilities(model: FieldModel) -> list[Patch]:
    return [patch for patch in model.patches.values() if len(patch.view.vis_exposure)]


def _draw_tracks(model: FieldModel, patch: Patch, rng: np.random.Generator) -> _Tracks:
    """Roughly from the prior, by how well each could be seen."""
    macro = patch.macro
    weight = patch.einstein2 * rng.choice(patch.field.masses, CANDIDATES)
    area, turn = rng.random((2, CANDIDATES))
    star = patch.radius * np.sqrt(area) * np.exp(2j * math.pi * turn)
    beta = macro.trace * star + macro.shear * star.conj()
    closeness = weight / (np.abs(beta) ** 2 + weight)
    flux = closeness**2 * abs(macro.trace**2 - abs(macro.shear) ** 2)
    errors = model.likelihood.dataset.visibilities.vis2_err[patch.view.vis]
    signal2 = flux**2 * (errors**-2.0).sum()
    chance = signal2 / (signal2 + FRINGE_SIGNAL**2)
    chosen = rng.choice(CANDIDATES, TEMPLATES, p=chance / chance.sum())

    drift = patch.surroundings({}, rng.standard_normal((TEMPLATES, 2))).drift
    own = patch.own_motion * rng.standard_normal((TEMPLATES, 2)) @ [1, 1j]
    return _Tracks((star + closeness * beta)[chosen], drift + own)


def _fringes(model: FieldModel, patch: Patch, compression: Compression, tracks: _Tracks) -> NDArray:
    """Of each track's image against the mean main one, compressed, (TEMPLATES, data)."""
    vis = model.likelihood.dataset.visibilities
    rows = np.arange(len(vis))[patch.view.vis]
    errors = vis.vis2_err[rows]
    envelope = (np.sqrt((compression.mean[rows] * errors).clip(min=0)) / errors).astype(np.float32)
    time = vis.time[rows] - patch.middle_time
    by_track = np.vstack([vis.uv[rows].T, vis.uv[rows].T * time]).astype(np.float32)
    parts = []
    for part in np.split(np.column_stack(tracks).view(float), TEMPLATES // AT_ONCE):
        pattern = np.tile(compression.mean, (AT_ONCE, 1))
        pattern[:, rows] += envelope * np.cos(part.astype(np.float32) @ by_track)
        parts.append(compression(pattern)[:, :-1].reshape(AT_ONCE, -1))
    return np.concatenate(parts)


def _describe(patch: Patch, tracks: _Tracks, norm: NDArray) -> NDArray:
    """Standardised numbers that are the same for a track's twin, (TEMPLATES, DESCRIPTORS)."""
    system = patch.view.system
    turn = np.exp(-1j * system.shear_angle)
    place = tracks.place * turn / system.einstein_radius()
    motion = tracks.motion * turn
    beta = patch.macro.trace * tracks.place + patch.macro.shear * tracks.place.conj()
    direction = place / np.abs(place)
    relative = motion * direction.conj()
    columns = np.column_stack(
        [
            np.log(np.abs(place)),
            np.log(np.abs(beta)),
            (direction**2).real,
            (direction**2).imag,
            np.abs(place.imag),
            relative.real,
            relative.imag,
            np.abs(motion.real),
            np.abs(motion.imag),
            np.log(norm),
        ]
    )
    return (columns - columns.mean(0)) / columns.std(0).clip(min=1e-9)
