"""The rays of `rays.deposit`, in torch, for an accelerator. Every tensor is real."""

import numpy as np
import torch
from numpy.typing import NDArray

from iifit.render.maps.rays import SOFTENING, Rays
from iifit.render.maps.tiles import TERMS, Layout, Lens, Tiles
from iifit.render.torch.devices import working_type


class Depositor:
    """Holds a map's counts on a device, and adds the rays of one block of tiles at a time."""

    def __init__(
        self, lens: Lens, layout: Layout, rays: Rays, pixels: int, device: torch.device
    ) -> None:
        self.lens = lens
        self.layout = layout
        self.pixels = pixels
        self.device = device
        self.dtype = working_type(True, device)
        self.x = self._tensor(rays.x)
        self.y = self._tensor(rays.y)
        powers = (rays.x + 1j * rays.y.astype(float)) ** np.arange(TERMS)[:, None]
        self.powers = self._tensor(np.vstack([powers.real, powers.imag]))
        self._counts = torch.zeros((pixels + 2) ** 2, dtype=self.dtype, device=device)

    @property
    def counts(self) -> NDArray:
        return self._counts.reshape(self.pixels + 2, -1).float().cpu().numpy()

    def add(self, tiles: Tiles) -> None:
        x, y = self._trace(tiles)
        across = (x.flatten() + 1) * (self.pixels / 2) + 0.5
        up = (y.flatten() + 1) * (self.pixels / 2) + 0.5
        landed = (torch.minimum(across, up) >= 0) & (torch.maximum(across, up) < self.pixels + 1)
        column = across.floor().clamp(0, self.pixels)
        row = up.floor().clamp(0, self.pixels)
        first = row.long() * (self.pixels + 2) + column.long()
        right = across - column
        top = up - row
        for row_step, row_share in enumerate((1 - top, top)):
            for column_step, column_share in enumerate((1 - right, right)):
                index = first + (row_step * (self.pixels + 2) + column_step)
                self._counts.index_add_(0, index, torch.where(landed, row_share * column_share, 0))

    def _trace(self, tiles: Tiles) -> tuple[torch.Tensor, torch.Tensor]:
        """β (tiles, rays), in half-widths of the map. The series is one matrix product."""
        lens = self.lens
        layout = self.layout
        scale = layout.tile / layout.map
        terms = tiles.series * layout.tile ** np.arange(TERMS) / layout.map
        smooth = lens.trace * tiles.centres + lens.shear * tiles.centres.conj()
        terms[:, 0] -= smooth.conj() / layout.map
        terms[:, 1] -= lens.shear.conjugate() * scale
        x = self._tensor(np.hstack([-terms.real, terms.imag])) @ self.powers
        y = self._tensor(np.hstack([terms.imag, terms.real])) @ self.powers
        x += lens.trace * scale * self.x
        y += lens.trace * scale * self.y

        near = np.diff(tiles.starts)
        for slot in range(near.max(initial=0)):
            rows = np.flatnonzero(near > slot)
            stars = tiles.near[tiles.starts[rows] + slot]
            place = (lens.places[stars] - tiles.centres[rows])[:, None] / layout.tile
            weight = self._tensor(lens.weights[stars, None] / (layout.tile * layout.map))
            dx = self.x - self._tensor(place.real)
            dy = self.y - self._tensor(place.imag)
            pull = weight / (dx * dx + dy * dy + SOFTENING)
            index = torch.from_numpy(rows).to(self.device)
            x.index_add_(0, index, pull * dx, alpha=-1)
            y.index_add_(0, index, pull * dy, alpha=-1)
        return x, y

    def _tensor(self, array: NDArray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.dtype).to(self.device)
