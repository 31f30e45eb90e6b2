"""From the light at the cells' nodes to visibilities; see docs/methods.md#the-torch-path.

The cells are gathered in tiles a few fringes wide. Across a tile, a fringe is a short Chebyshev
series, so the tile's transform follows from its light's moments by one fixed matrix product.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from iifit.render.torch.bounds import Cells
from iifit.render.torch.images import admitted

# In radians of the finest fringe.
OVERHANG = 2.5  # by which a cell's nodes may reach beyond its tile
LATTICE = 1 << 20  # tiles along an axis that have keys of their own


class Series(NamedTuple):
    """So many terms, for so many radians on either side of a tile's centre."""

    terms: int
    reach: float


# The first term left out is 2 J_n(reach): 2e-4 at the very longest baseline, and 1e-11.
FAST_SERIES = Series(terms=20, reach=11.0)
PRECISE_SERIES = Series(terms=24, reach=6.5)


class CellTiles(NamedTuple):
    """The tiles' centres (2, tiles) in µas and images (tiles,), and each cell's tile (slots,).

    A cell that is not drawn has the index after the last, so that it can spoil no other image.
    """

    centre: Tensor
    image: Tensor
    of_cell: Tensor


def gather_tiles(
    cells: Cells, band: Tensor, series: Series, count: int, images: int
) -> tuple[CellTiles, Tensor]:
    """At most `count` tiles, and which images (images,) found no room in them."""
    spacing = 2 * (series.reach - OVERHANG) / band
    place = (cells.centre / spacing).round()
    is_placed = cells.used & (place.abs() < LATTICE // 2).all(0)
    column, row = torch.where(is_placed, place, 0).long()
    key = (cells.image * LATTICE + column) * LATTICE + row
    ordered, order = torch.where(is_placed, key, images * LATTICE**2).sort()
    image = cells.image[order]
    opens_tile = (ordered.diff(prepend=ordered[:1] - 1) != 0) & is_placed[order]
    demand = opens_tile.float() + (count + 1) * (cells.used & ~is_placed)[order]
    has_room = admitted(demand.new_zeros(images).index_add(0, image, demand), count)
    rank = (opens_tile & has_room[image]).cumsum(0) - 1
    number = torch.zeros_like(rank).scatter(0, order, rank)
    of_cell = torch.where(is_placed & has_room[cells.image], number, count)

    # Any of its cells tells where a tile is.
    slot = torch.arange(len(key), device=key.device)
    member = key.new_zeros(count + 1).scatter(0, of_cell, slot)[:-1]
    tiles = CellTiles(place.index_select(1, member) * spacing, cells.image[member], of_cell)
    return tiles, ~has_room


def moments(light: Tensor, nodes: Tensor, tiles: CellTiles, band: Tensor, series: Series) -> Tensor:
    """Σ light T_j(x) T_k(y) in each tile, (tiles, terms, terms).

    Args:
        light: (order, order, slots).
        nodes: the nodes' x and y, (2, order, slots).
    """
    count = len(tiles.image)
    offset = nodes - tiles.centre.index_select(1, tiles.of_cell.clamp(max=count - 1))[:, None]
    angle = (offset * (band[..., None] / series.reach)).clamp(-1, 1).acos()
    degree = torch.arange(series.terms, device=light.device, dtype=light.dtype)
    in_x, in_y = (angle.mT.contiguous()[..., None] * degree).cos()
    own = in_x.mT.bmm(light.permute(2, 0, 1).contiguous().bmm(in_y))
    blank = own.new_zeros(count + 1, series.terms, series.terms)
    return blank.index_add(0, tiles.of_cell, own)[:-1]


def transform(
    sums: Tensor, tiles: CellTiles, uv: Tensor, band: Tensor, series: Series, images: int
) -> Tensor:
    """The real and imaginary parts (2, images, points), from the moments and uv (2, points)."""
    even, odd = _fringe_series(uv * (series.reach / band), series.terms)
    # A term is real if its two degrees are both even or both odd.
    real_terms = torch.cat([sums[:, ::2, ::2], sums[:, 1::2, 1::2]], 1).flatten(1)
    imag_terms = torch.cat([sums[:, ::2, 1::2], sums[:, 1::2, ::2]], 1).flatten(1)
    real_basis = torch.cat([even[0, :, None] * even[1], -odd[0, :, None] * odd[1]])
    imag_basis = torch.cat([even[0, :, None] * odd[1], odd[0, :, None] * even[1]])
    real = real_terms @ real_basis.flatten(0, 1)
    imag = imag_terms @ imag_basis.flatten(0, 1)

    phase = tiles.centre.T @ uv
    cos = phase.cos()
    sin = phase.sin()
    blank = real.new_zeros(images, uv.shape[1])
    parts = torch.addcmul(real * cos, imag, sin, value=-1), torch.addcmul(real * sin, imag, cos)
    return torch.stack([blank.index_add(0, tiles.image, part) for part in parts])


def _fringe_series(phase: Tensor, terms: int) -> tuple[Tensor, Tensor]:
    """Chebyshev coefficients (2, terms / 2, points) of cos and of sin(phase t), on |t| < 1."""
    degree = torch.arange(terms, device=phase.device, dtype=phase.dtype)
    angle = math.pi * (degree + 0.5) / terms
    weights = (degree[:, None] * angle).cos() * (1 + degree[:, None].sign()) / terms
    at_knots = angle.cos()[:, None] * phase[:, None]
    return weights[::2] @ at_knots.cos(), weights[1::2] @ at_knots.sin()
