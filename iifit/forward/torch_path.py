"""The forward model in torch, for accelerators: brightness on fixed nodes, and their transform.

A cell is small beside a fringe, so its own transform is a low polynomial in u and v. The sum over
cells is then one matrix product, with one phase for each cell rather than for each node.
"""

import numpy as np
import torch
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from iifit.forward.devices import is_plain
from iifit.forward.kernel.sampling import band_of
from iifit.forward.rules import Rule
from iifit.forward.torch_cells import Cells, CellSearch, Lensing, apply, constant
from iifit.physics import radial
from iifit.physics.disk import planck, planck_exponent
from iifit.physics.lens import FIELD_COLUMNS, FIRST_FIELD, FIRST_LENS, Frame, make_scene

# For each image, where shapes must be fixed.
FAST_CELLS = 2048
PRECISE_CELLS = 4096
FAST_ROUNDS = 4
PRECISE_ROUNDS = 12
# Elements in the largest temporary tensor.
DEVICE_SET = 1 << 27
HOST_SET = 1 << 20
HOST_SPARENESS = 8  # on the CPU an image uses about this many times fewer cells than its slots
GRADIENT_CELLS = 3  # times more than the values need
RECOMPUTED_FROM = 4  # images, above which the backward pass needs too much memory


def _interpolation(frequency: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Chebyshev frequencies (count,), and weights (2 count, points) of their cosines and sines."""
    top = np.abs(frequency).max(initial=1e-6)
    knots = chebyshev.chebpts1(2 * count)
    basis = chebyshev.chebvander(frequency / top, 2 * count - 1)
    lagrange = (basis @ np.linalg.inv(chebyshev.chebvander(knots, 2 * count - 1))).T
    above = lagrange[count:]
    below = lagrange[:count][::-1]
    return top * knots[count:], np.concatenate([above + below, 1j * (above - below)])


class TorchPath:
    """Renders rows of `physics.lens.COLUMNS` at shear-frame uv points, on the device of `like`."""

    def __init__(
        self,
        frame: Frame,
        uv: NDArray,
        table: NDArray,
        rule: Rule,
        max_cells: int | None,
        like: Tensor,
    ) -> None:
        self.frame = frame
        self.rule = rule
        self.table = constant(like, table)
        self.max_cells = max_cells or (FAST_CELLS if rule.single else PRECISE_CELLS)
        band = band_of(uv)
        rounds = FAST_ROUNDS if rule.single else PRECISE_ROUNDS
        self.search = CellSearch(rule, constant(like, band), float(band.prod()), self.table, rounds)
        nodes, weights = np.polynomial.legendre.leggauss(rule.order)
        self.nodes = constant(
            like, np.stack(np.meshgrid(nodes, nodes, indexing="ij"), -1).reshape(-1, 2)
        )
        self.weights = constant(like, np.outer(weights, weights).ravel())
        (in_x, basis_x), (in_y, basis_y) = (_interpolation(axis, rule.order) for axis in uv.T)
        self.phases = constant(like, np.stack([np.outer(in_x, nodes), np.outer(in_y, nodes)]))
        basis = (basis_x[:, None] * basis_y).reshape(4 * rule.order**2, -1)
        self.uv = constant(like, uv.T).reshape(2, -1)
        self.basis = constant(like, np.stack([basis.real, basis.imag])).reshape(2, *basis.shape)

    def __call__(
        self, rows: Tensor, gradient: bool = False, fixed: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """vis2 (batch, points), ln flux (batch,) and shear-frame centroid (batch, 2).

        A row that needs more than `max_cells` cells is NaN; a `gradient` takes three times as
        many. On the CPU there are as many as needed, unless shapes are to be `fixed` there too.
        """
        on_host = is_plain(rows) and not fixed
        slots = self.max_cells * (GRADIENT_CELLS if gradient else 1)
        stars = rows.shape[1] // 3
        working_set = HOST_SET if rows.device.type == "cpu" else DEVICE_SET
        per_image = slots * self.rule.order**2 * 2 * stars
        room = HOST_SPARENESS * working_set if on_host else working_set
        chunks = rows.split(max(1, room // per_image))
        # Recomputing in the backward pass bounds its memory; torch.func cannot do that.
        recompute = (
            rows.requires_grad
            and len(rows) > RECOMPUTED_FROM
            and not torch._C._are_functorch_transforms_active()
        )
        parts = []
        for chunk in chunks:
            lens = self._unpack(chunk)
            searched = Lensing(*(part.detach() for part in lens)) if gradient else lens
            cells = self.search(searched, gradient, slots, on_host)
            if not on_host:
                parts.append(_run(recompute, self._image, lens, cells, working_set, recompute))
                continue
            for index, count in enumerate(cells.used.sum(1).tolist()):
                own = Cells(*(part[index : index + 1, : max(count, 1)] for part in cells))
                one = Lensing(*(part[index : index + 1] for part in lens))
                parts.append(_run(recompute, self._image, one, own, working_set, recompute))
        vis2, log_flux, centroid = (torch.cat(part) for part in zip(*parts, strict=True))
        return vis2, log_flux, centroid

    def _unpack(self, rows: Tensor) -> Lensing:
        no_field = (0.0,) * len(FIELD_COLUMNS)  # a field's edge is only in the kernel
        scene = make_scene(rows[:, :FIRST_FIELD].split(1, -1) + no_field, self.frame)
        frame = self.frame
        lenses = rows[:, None, FIRST_LENS:]
        if not lenses.shape[-1]:
            lenses = rows.new_zeros(len(rows), 1, 3)
        mass, x, y = lenses.unflatten(-1, (-1, 3)).unbind(-1)
        if len(self.table):
            offset = (-self.table[radial.LOG_PEAK]).expand_as(scene.core)
        else:
            offset = planck_exponent(0.0, scene.core, scene.slope)
        return Lensing(
            (scene.axx + scene.ayy) / 2,
            torch.complex((scene.axx - scene.ayy) / 2, scene.axy),
            (scene.sxx + scene.syy) / 2,
            torch.complex((scene.sxx - scene.syy) / 2, scene.sxy),
            scene.core,
            scene.slope,
            offset.detach(),
            mass * frame.einstein2,
            torch.complex(x, y) * complex(frame.cos, -frame.sin),
        )

    def _image(
        self, lens: Lensing, cells: Cells, working_set: int, recompute: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        centre = torch.view_as_real(cells.centre)
        places = torch.addcmul(centre[:, :, None], cells.half[:, :, None], self.nodes).flatten(1, 2)
        z = torch.view_as_complex(places)
        offset = z[..., None] - lens.stars
        pull = lens.einstein2 / (offset.real.square() + offset.imag.square() + 1e-16)
        beta = apply(lens.trace, lens.shear, z) - (pull * offset).sum(-1)
        source = apply(lens.scale, lens.tilt, beta)
        radius = (source.real.square() + source.imag.square() + 1e-30).sqrt()
        if len(self.table):
            bright = radial.look_up(self.table, radius)[0]
        else:
            bright = planck(planck_exponent(radius, lens.core, lens.slope), lens.offset)
        light = bright * ((cells.half.prod(-1) * cells.used)[..., None] * self.weights).flatten(1)
        flux = light.sum(1, keepdim=True) / cells.whole * cells.whole  # NaN where cells are missing
        light = light / flux
        order = self.rule.order
        centroid = (light[:, None] @ places)[:, 0]

        phases = cells.half[..., None, None] * self.phases
        in_x, in_y = torch.cat([phases.cos(), phases.sin()], -2).unbind(2)
        local = (in_x @ light.unflatten(1, (-1, order, order)) @ in_y.mT).flatten(2).mT
        slots = centre.shape[1]
        points = max(self.uv.shape[1], 1)
        width = max(1, min(points, working_set // slots))
        images = max(1, working_set // (slots * width))
        columns = list(zip(self.uv.split(width, -1), self.basis.split(width, -1), strict=True))
        vis2 = []
        for part in zip(local.split(images), centre.split(images), strict=True):
            vis2.append(torch.cat([_run(recompute, _power, *part, *some) for some in columns], -1))
        return torch.cat(vis2), (flux.log() - lens.offset)[:, 0], centroid


def _run(recompute: bool, function, *arguments):  # type: ignore[no-untyped-def]
    if not recompute:
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def _power(local: Tensor, centre: Tensor, uv: Tensor, basis: Tensor) -> Tensor:
    """|V|² from each cell's transform (batch, terms, cells) and its centre (batch, cells, 2)."""
    phase = torch.addcmul(centre[..., :1] * uv[0], centre[..., 1:], uv[1])
    cos = local @ phase.cos()
    sin = local @ phase.sin()
    real, imag = basis
    first = torch.addcmul(cos * real, sin, imag, value=-1).sum(1)
    return first.square() + torch.addcmul(cos * imag, sin, real).sum(1).square()
