"""Batches of configurations through the CPU kernel, in numpy."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iifit.errors import InputError, require_within_limit
from iifit.given import in_unit
from iifit.physics.lens import (
    COLUMNS,
    FIELD_COLUMNS,
    FIRST_FIELD,
    FIRST_LENS,
    SLOPE,
    SYSTEM_COLUMNS,
    Frame,
    is_valid,
)
from iifit.physics.profiles import Profile
from iifit.physics.source import Source
from iifit.progress import current_watcher
from iifit.render.building import build_kernels
from iifit.render.kernel.entry import Setup, render
from iifit.render.kernel.image import NARROWED_FROM
from iifit.render.kernel.sampling import band_of, lay_out, window
from iifit.render.kernel.stars import DIPOLE_X, DIPOLE_Y, FLUX, IMAGE_X, IMAGE_Y
from iifit.render.rules import LEAST_MASS, Rule, cell_nodes
from iifit.render.smooth import SHALLOW_SLOPE, is_shallow, smooth_image
from iifit.render.threads import core_count, thread_map
from iifit.targets.system import System

MAG_PER_LN = -2.5 / math.log(10)
TOO_LARGE = (
    "the image needs more cells than iifit allows: either it is thousands of fringes wide (check "
    "the units of uv and theta_src), or it is a perfect and extremely thin Einstein ring"
)
TOO_SHALLOW = (
    f"a disk whose slope is under {SHALLOW_SLOPE} spreads its light too widely to be drawn with a "
    "star; raise the slope, or the lower limit of its prior"
)
TOO_DENSE = (
    "this field of {:,} stars makes more images than iifit can resolve at this accuracy; take a "
    "lower kappa_star, or study it with iifit.magnification_map and its light curves"
)
SHAPE_COLUMNS = [COLUMNS.index(name) for name in ("theta_src", "slope", "wavelength")]
FLUX_STEP = 1e-5  # relative, of the differences that give the slopes of a disk with no star
LEAST_VALUE = 0.01  # of a column, for those steps
FEW_STARS = 100
MAX_TASK_IMAGES = 128
MAX_TASK_WORK = 50_000  # images times columns times outputs; about a second in a dense field


render._cache.fill = build_kernels


class TooLarge(InputError):
    """An image cannot be rendered."""


# A bare disk's gradient is too singular at its centre to integrate, so slopes take a core of at
# least this share of the size, by whether the rule is single. They change by about that share.
LEAST_CORE = {True: 1e-2, False: 1e-3}


class Rendered(NamedTuple):
    """Observables. Their derivatives have a further axis after the first, for the columns."""

    vis2: NDArray  # (batch, points of all exposures)
    delta_mag: NDArray  # (batch, exposures)
    centroid: NDArray  # (batch, exposures, 2), µas


def base_row(system: System, wavelength: float) -> list[float]:
    """The system's own values for the columns that come before the lenses."""
    own = [wavelength if name == "wavelength" else getattr(system, name) for name in SYSTEM_COLUMNS]
    return own + [0.0] * len(FIELD_COLUMNS)


def rows_of(system: System, wavelength: float, params: NDArray) -> NDArray:
    """Parameters (n, 1 + 3N), theta_src and then the lenses, as rows (n, columns)."""
    rows = np.empty((len(params), FIRST_LENS - 1 + params.shape[1]))
    rows[:, :FIRST_LENS] = base_row(system, wavelength)
    rows[:, param_columns(params.shape[1])] = params
    return rows


def param_columns(width: int) -> list[int]:
    """Where in a row each of 1 + 3N parameters lies."""
    return [COLUMNS.index("theta_src"), *range(FIRST_LENS, FIRST_LENS + width - 1)]


class Renderer:
    """Renders rows of `physics.lens.COLUMNS` for exposures given as (wavelength, sky-frame uv)."""

    def __init__(self, system: System, exposures: Sequence[tuple[float, NDArray]], rule: Rule):
        self.system = system
        self.rule = rule
        self.axes = system.shear_axes
        self.uv = [uv @ self.axes.T for _, uv in exposures]
        self.samplings = lay_out(self.uv, rule)
        self.points = sum(len(uv) for uv in self.uv)
        colours, table_of = np.unique([colour for colour, _ in exposures], return_inverse=True)
        self._colours = colours.tolist()
        self.reference = np.array([system.log_reference_flux(c) for c in colours.tolist()])[
            table_of
        ]
        self.setup = Setup(
            system.frame,
            cell_nodes(rule.order).astype(rule.dtype),
            window(rule.taps, rule.oversampling, rule.degree),
            self.samplings,
            np.array([system.source.table(colour) for colour in colours.tolist()], rule.dtype),
            table_of,
        )

    def __call__(self, rows: NDArray, strict: bool = True) -> Rendered:
        """Rows are (batch, exposures, columns). Unless `strict`, an image too large gives NaN."""
        return self._untied(self.draw(rows, strict), rows)

    def draw(self, rows: NDArray, strict: bool = True) -> Rendered:
        """The images, with every magnitude relative to the flux at the reference size."""
        return self._run(rows, (), self.rule, math.inf, strict, self.setup)[0]

    def _untied(self, image: Rendered, rows: NDArray) -> Rendered:
        """Unless the flux gives the size, a magnitude is relative to the source that is tried."""
        if self.system.size_from_flux:
            return image
        return image._replace(delta_mag=image.delta_mag - _size_magnitude(self.system.source, rows))

    def for_exposures(self, exposures: Sequence[tuple[float, NDArray]]) -> "Renderer":
        """One with the same system and rule, on the same device."""
        return Renderer(self.system, exposures, self.rule)

    def with_profile(self, profile: Profile) -> "Renderer":
        """One for the same exposures, with other options of the system's profile."""
        other = copy.copy(self)
        vars(other).pop("_launcher", None)  # a card or a server has its own copy of the tables
        source = replace(self.system.source, profile=profile)
        tables = [source.table(colour) for colour in self._colours]
        other.setup = self.setup._replace(tables=np.array(tables, self.rule.dtype))
        if not self.system.size_from_flux:
            gains = [source.log_flux(c) - self.system.source.log_flux(c) for c in self._colours]
            other.reference = self.reference + np.array(gains)[self.setup.table_of]
        return other

    def focus(self, radius: float) -> None:
        """From now on, give the centroid of the main image: the light within about `radius`."""
        self.setup = self.setup._replace(focus=radius)

    @property
    def is_softened(self) -> bool:
        """Whether slopes need a wider core than the disk's own."""
        return self.for_slopes(self.rule)[0] != self.setup.frame

    def for_slopes(self, rule: Rule) -> tuple[Frame, Rule]:
        """The frame and the rule by which slopes are taken."""
        frame = self.setup.frame
        least = LEAST_CORE[rule.single] * self.system.theta_src
        if not frame.thermal or frame.core >= least:
            return frame, rule
        return frame._replace(core=least), rule.tightened(0.1) if rule.single else rule

    def cells(self, rows: NDArray, band: NDArray, core: float, gradient: bool) -> list[NDArray]:
        """The cells (n, 5) of each row of one exposure; a single one of NaN if it cannot be drawn.

        A cell is its centre and half-widths, and then a flux, which only a point image has.

        Args:
            band: the largest |u| and |v| in the shear frame, in rad/µas.
            core: in µas, in place of the system's.
            gradient: whether they must serve one, for which every star gets cells.
        """
        blind = self.samplings._replace(
            layout=0 * self.samplings.layout, bands=band_of(band[None])[None]
        )
        setup = self.setup._replace(frame=self.setup.frame._replace(core=core), samplings=blind)
        rule = self.rule.for_gradients() if gradient else self.rule
        if rows.shape[1] > FIRST_LENS + 3 * FEW_STARS:
            rule = rule._replace(leverage=0.0)
        rows = rows[:, None].copy()
        if gradient:
            masses = rows[..., FIRST_LENS::3]
            masses[masses == 0] = LEAST_MASS
        vis2: NDArray = np.empty((len(rows), 1, 0), rule.dtype)
        sums = np.full((len(rows), 1, 1, 3), np.nan)
        faintest = 0.0 if gradient else math.inf
        no_columns = np.empty(0, np.int64)

        def find(row: int) -> NDArray:
            end = row + int(is_valid(rows[row, 0]))
            cells, points = render(rows, row, end, no_columns, rule, faintest, setup, vis2, sums)
            if np.isnan(sums[row]).any():
                return np.full((1, 5), np.nan)
            as_cells = points[:, [IMAGE_X, IMAGE_Y, DIPOLE_X, DIPOLE_Y, FLUX]]  # dipoles are 0
            return np.concatenate([np.pad(cells, ((0, 0), (0, 1))), as_cells])

        return thread_map(find, range(len(rows)))

    def linearise(
        self,
        rows: NDArray,
        columns: Sequence[int],
        rule: Rule | None = None,
        strict: bool = True,
        bright_stars: int | None = None,
    ) -> tuple[Rendered, Rendered]:
        """The observables, and their derivatives with respect to some columns of the rows.

        A `rule` may differ from the renderer's own in its tolerances only. If `bright_stars` is
        given, the slopes of all later stars leave out those stars' own faint images.
        """
        rule = rule or self.rule
        crowded = rows.shape[-1] > FIRST_LENS + 3 * FEW_STARS
        # A point image's slopes are good to a few percent, too little for a Fisher matrix.
        exact = not rule.single and not crowded
        if crowded and bright_stars is None:  # resolving every star would never end
            rule = rule._replace(leverage=0.0)
        frame, finer = self.for_slopes(rule)
        setup = self.setup._replace(frame=frame)
        if bright_stars is not None:
            setup = setup._replace(bright_stars=bright_stars)
        image, slopes = self._run(rows, columns, finer, 1e-4 if exact else math.inf, strict, setup)
        if self.is_softened:
            image = self._run(rows, (), rule, math.inf, strict, self.setup)[0]
        if not self.system.size_from_flux:
            source = replace(self.system.source, core=frame.core)
            for column in set(columns) & set(SHAPE_COLUMNS[:2]):
                step = FLUX_STEP * rows * (np.arange(rows.shape[-1]) == column)
                change = _size_magnitude(source, rows + step) - _size_magnitude(source, rows - step)
                slopes.delta_mag[:, list(columns).index(column)] -= change / (2 * step[..., column])
        # Where the twins meet, the data have no slope in position; rounding must not give them one.
        mass, x, y = (rows[..., FIRST_LENS + k :: 3] for k in range(3))
        if (centred := ~(mass * np.hypot(x, y)).any((1, 2))).any():
            places = [column >= FIRST_LENS and (column - FIRST_LENS) % 3 > 0 for column in columns]
            slopes.vis2[np.ix_(centred, places)] = slopes.delta_mag[np.ix_(centred, places)] = 0
        return self._untied(image, rows), slopes

    def _run(
        self,
        rows: NDArray,
        columns: Sequence[int],
        rule: Rule,
        faintest: float,
        strict: bool,
        setup: Setup,
    ) -> tuple[Rendered, Rendered]:
        rows = np.ascontiguousarray(rows, float)
        if setup.frame.thermal and max(columns, default=0) < FIRST_FIELD and is_shallow(rows):
            return self._without_cells(rows, columns, setup.frame.core)
        wanted = np.array(columns, np.int64)
        vis2: NDArray = np.empty((len(rows), 1 + len(wanted), self.points), rule.dtype)
        sums = np.full((len(rows), 1 + len(wanted), rows.shape[1], 3), np.nan)
        images = rows.shape[0] * rows.shape[1]
        # Waking a thread costs about as much as two fast images of one star.
        cheap = rule.single and not len(wanted) and rows.shape[2] < 100
        # A task cannot be interrupted, so it holds fewer images the more each one costs.
        most = min(MAX_TASK_IMAGES, MAX_TASK_WORK // (rows.shape[2] * (1 + len(wanted))))
        step = max(8 if cheap else 1, min(most, -(-images // (2 * core_count()))))

        watcher = current_watcher()

        def run(start: int) -> None:
            end = min(start + step, images)
            render(rows, start, end, wanted, rule, faintest, setup, vis2, sums)
            watcher(end - start)

        if not render.signatures:  # in this thread, which a signal can stop while it compiles
            run(images)
        thread_map(run, range(0, images, step))
        if (lost := np.isnan(sums[:, 0, :, 0]).any(1)).any():
            if strict and setup.frame.thermal and (rows[lost, :, SLOPE] < SHALLOW_SLOPE).any():
                raise TooLarge(TOO_SHALLOW)
            if strict:
                stars = (rows.shape[2] - FIRST_LENS) // 3
                raise TooLarge(TOO_DENSE.format(stars) if stars > NARROWED_FROM else TOO_LARGE)
            vis2[lost] = sums[lost] = np.nan
        sums[:, 0, :, 0] -= self.reference
        parts = vis2, MAG_PER_LN * sums[..., 0], sums[..., 1:] @ self.axes
        return Rendered(*(part[:, 0] for part in parts)), Rendered(*(part[:, 1:] for part in parts))

    def _without_cells(
        self, rows: NDArray, columns: Sequence[int], core: float
    ) -> tuple[Rendered, Rendered]:
        """`_run`, for a disk with no star. Its slopes are differences."""
        steps = FLUX_STEP * np.maximum(np.abs(rows[:, :1, columns]), LEAST_VALUE)[:, 0].T
        moved = np.tile(rows, (1 + 2 * len(columns), 1, 1, 1))
        for place, column in enumerate(columns):
            moved[1 + place, ..., column] += steps[place, :, None]
            moved[1 + len(columns) + place, ..., column] -= steps[place, :, None]
        flat = moved.reshape(-1, *rows.shape[1:])
        images = [smooth_image(flat[:, k], uv @ self.axes, core) for k, uv in enumerate(self.uv)]
        vis2 = np.hstack([image[0] for image in images])
        delta_mag = MAG_PER_LN * (np.column_stack([image[1] for image in images]) - self.reference)
        values = []
        slopes = []
        for part in (vis2, delta_mag):
            centre, above, below = np.split(
                part.reshape(*moved.shape[:2], -1), [1, 1 + len(columns)]
            )
            values.append(centre[0])
            slopes.append(((above - below) / (2 * steps[..., None])).swapaxes(0, 1))
        image = Rendered(values[0], values[1], np.zeros((*values[1].shape, 2)))
        return image, Rendered(slopes[0], slopes[1], np.zeros((*slopes[1].shape, 2)))


def _size_magnitude(source: Source, rows: NDArray) -> NDArray:
    """The magnitude (batch, exposures) of each row's unlensed source, over the reference one."""
    shapes = rows[..., SHAPE_COLUMNS]
    # Exposures at one wavelength share their value.
    _, first, index = np.unique(shapes[:1, :, 2], return_index=True, return_inverse=True)
    size, slope, wavelength = np.split(shapes[:, first], 3, axis=-1)
    with np.errstate(all="ignore"):  # an invalid row is NaN already
        return MAG_PER_LN * source.log_gain(size, slope, wavelength)[:, index.ravel(), 0]


def checked_uv(uv: ArrayLike) -> NDArray:
    points = np.array(in_unit(uv, "rad/uas", "uv"), dtype=float)
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"uv must have shape (points, 2), not {points.shape}")
    if not np.isfinite(points).all():
        raise InputError("uv holds a value that is not finite")
    return points


def check_width(shape: tuple[int, ...]) -> None:
    if not shape or shape[-1] % 3 != 1:
        raise InputError(
            "params must have shape (..., 1 + 3N): theta_src, then mass, x, y for each lens; "
            f"got {tuple(shape)}"
        )
    require_within_limit("stars", shape[-1] // 3)


def check_values(params: NDArray) -> None:
    """For rows (..., 1 + 3N)."""
    if not np.isfinite(params).all():
        raise InputError("params holds a value that is not finite")
    if (params[..., 0] <= 0).any():
        raise InputError("theta_src must be positive")
    if (params[..., 1::3] < 0).any():
        raise InputError("mass must not be negative")
