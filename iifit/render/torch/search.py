"""Splitting the image plane into cells, in a fixed number of rounds and in one shared pool."""

from typing import NamedTuple

import torch
from torch import Tensor

from iifit.physics.faint_images import Extent
from iifit.physics.lens import Scene, length
from iifit.render.kernel.cells import ROOT_SPLIT
from iifit.render.rules import BRANCH_ERROR, DROP, FRINGE, Rule, margin
from iifit.render.torch.bounds import Cells, bound, light_in
from iifit.render.torch.images import SourceScales, Stars, admitted
from iifit.render.torch.series import Deflectors, expand

MOST_PARTS = 4  # along a side, in one round
EARLY_SHARES = (1 / 9, 1 / 3)  # of the pool, after the first two rounds
DIM = 0.4  # the bounds add up to over twice the flux, and close in on it from above
UNRESOLVED = 300.0  # a cell left with so many times its allowed error spoils its image
MANY_DROPPED = 10.0  # steps of several parts leave more cells to drop than halving does


class SearchSpec(NamedTuple):
    """What a search is asked for.

    Attributes:
        allowed: the error in one cell's flux, and `flux` that of the macro-image, each (images,).
        band, widest: the highest frequency and the greatest half-width on each axis, each (2, 1).
        series_round: the round whose cells each get a series for the distant stars, if any.
    """

    rule: Rule
    allowed: Tensor
    flux: Tensor
    band: Tensor
    widest: Tensor
    table: Tensor
    rounds: int
    slots: int
    has_edge: bool
    series_round: int | None


class Covering(NamedTuple):
    """The cells, the stars as they see them, and which images (images,) they fail to cover."""

    cells: Cells
    deflectors: Deflectors
    is_lost: Tensor


def find_cells(
    scene: Scene, source: SourceScales, stars: Stars, spec: SearchSpec, valid: Tensor
) -> Covering:
    """For the images that are `valid`, (images,)."""
    cells = _roots(scene, source, stars, valid)
    deflectors = Deflectors(stars)
    blank = torch.zeros_like(spec.flux)
    is_lost = ~valid
    for number in range(spec.rounds):
        load, needed = _judge(scene, source, deflectors, spec, cells)
        keep = cells.used & (load > DROP / MANY_DROPPED)
        longest = needed.amax(0)
        is_faulty = cells.used & (load + longest).isnan()
        if number == spec.rounds - 1:
            is_faulty = is_faulty | ((load > UNRESOLVED) & (longest > 2 * MOST_PARTS))
        if number == spec.series_round:
            deflectors, is_crowded = expand(stars, cells.image, cells.centre, cells.half)
            cells = cells._replace(group=torch.arange(len(keep), device=keep.device))
            is_faulty = is_faulty | (keep & is_crowded)
        is_lost = is_lost | (blank.index_add(0, cells.image, is_faulty.to(blank.dtype)) > 0)

        parts = (needed * ((MOST_PARTS - 1e-3) / longest.clamp(min=MOST_PARTS))).floor() + 1
        parts = parts.nan_to_num(1.0)
        children = parts.prod(0) * (keep & ~is_lost[cells.image])
        slots = min(_slots_after(number, spec), MOST_PARTS**2 * len(keep))
        is_lost = is_lost | ~admitted(blank.index_add(0, cells.image, children), slots)
        ends = (children * ~is_lost[cells.image]).long().cumsum(0)
        cells = _split(cells, parts, ends, slots)
    return Covering(cells, deflectors, is_lost)


def _slots_after(number: int, spec: SearchSpec) -> int:
    """The first rounds sum every star but have few cells yet, and so take a smaller pool."""
    if spec.series_round is None or number >= len(EARLY_SHARES):
        return spec.slots
    return int(spec.slots * EARLY_SHARES[number])


def for_cells(scene: Scene, image: Tensor, has_edge: bool) -> Scene:
    """Each cell's own. Without an edge, the columns of a field are left as they are, and unused."""
    count = len(scene) if has_edge else Scene._fields.index("edge_x")
    return Scene(*torch.stack(scene[:count]).index_select(1, image), *scene[count:])


def _roots(scene: Scene, source: SourceScales, stars: Stars, valid: Tensor) -> Cells:
    """As the kernel's `root_cells`."""
    quiet = stars.einstein2 * (stars.disc2 > 0)
    loud = stars.einstein2 - quiet
    edge = source.extent.edge + torch.minimum(quiet.sqrt().sum(0), 2 * quiet.sum(0).sqrt())
    outer = scene.outer_kappa
    edge = edge + outer * scene.edge_radius
    edge = edge + length(
        scene.source_x - outer * scene.edge_x, scene.source_y - outer * scene.edge_y
    )
    xx = scene.axx - outer
    yy = scene.ayy - outer
    stretch = length(torch.stack([yy, xx]), scene.axy) / (xx * yy - scene.axy**2).abs()
    farthest = (torch.stack([stars.x, stars.y]).abs() * (loud > 0)).amax(1)
    half = (farthest + margin(stretch, edge, loud.sum(0))) / ROOT_SPLIT

    slot = torch.arange(ROOT_SPLIT**2 * half.shape[1], device=half.device)
    image = slot // ROOT_SPLIT**2
    place = torch.stack([slot // ROOT_SPLIT, slot]) % ROOT_SPLIT
    half = half.index_select(1, image)
    return Cells(half * (2 * place + 1 - ROOT_SPLIT), half, image, valid[image], image)


def _judge(
    scene: Scene, source: SourceScales, stars: Deflectors, spec: SearchSpec, cells: Cells
) -> tuple[Tensor, Tensor]:
    """Each cell's most light over its allowed error, and the parts (2, slots) that it needs."""
    rule = spec.rule
    scene = for_cells(scene, cells.image, spec.has_edge)
    offset, most, least = torch.stack(
        [source.offset, source.most_stretch, source.least_stretch]
    ).index_select(1, cells.image)
    source = SourceScales(offset, source.flux, most, least, Extent(None, None))
    bounds = bound(scene, source, stars, cells, spec.has_edge)
    peak, steepness, cusp = light_in(bounds, scene, source, spec.table)
    light = cells.half.prod(0) * peak * cells.used

    at_most = 4 * torch.zeros_like(spec.flux).index_add(0, cells.image, light)
    allowed = spec.allowed * (DIM * at_most / spec.flux).clamp(1e-6, 1)
    load = light * (4 / allowed).index_select(0, cells.image)
    if rule.leverage:
        plus, cross = bounds.shear
        load = load * (1 + rule.leverage * torch.hypot(plus, 2 * cross).clamp(max=rule.max_shear))

    # Split n ways, a cell's error falls as n^-(2 order + 1), or as n^-3 at the source's centre.
    # Logarithms are far quicker than powers.
    ln_load = (load + 1e-30).log()
    rate = torch.hypot(bounds.spans * steepness, cells.half * (FRINGE * spec.band)) / rule.reach
    smooth = torch.lerp(rate.log(), ln_load, 1 / (2 * rule.order + 1))
    away = bounds.nearest / bounds.spans
    ln_closeness = (away + torch.hypot(away, torch.ones_like(spec.band))).log()
    at_centre = (ln_load + (BRANCH_ERROR * cusp + 1e-30).log()) / 3
    singular = torch.add(at_centre, ln_closeness, alpha=-2 * rule.order / 3)
    needed = torch.minimum(torch.maximum(smooth, singular), ln_load / 2).exp()
    return load, torch.maximum(needed, cells.half / spec.widest)


def _split(cells: Cells, parts: Tensor, ends: Tensor, slots: int) -> Cells:
    """Each kept cell's children fill the slots up to its entry in `ends`."""
    slot = torch.arange(slots, device=ends.device)
    # Counting the ends that have passed gives each slot's parent, with no search.
    ones = torch.ones_like(ends, dtype=torch.int32)  # an older MPS cannot add int64
    passed = ones.new_zeros(slots + 1).index_add(0, ends, ones)
    parent = passed[:-1].cumsum(0).clamp(max=len(ends) - 1)
    child = (ends.index_select(0, parent) - slot).to(parts.dtype) - 0.5
    used = child > 0
    centre, half, parts = torch.stack([cells.centre, cells.half, parts]).index_select(2, parent)
    place = torch.stack([child, child / parts[0]]).floor().remainder(parts)
    half = half / parts
    centre = torch.addcmul(centre, half, torch.add(1 - parts, place, alpha=2))
    return Cells(centre, half, cells.image[parent], used, cells.group[parent])
