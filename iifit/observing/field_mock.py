"""Drawing a field of stars, and tracing every one of them."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.errors import warn_input
from iifit.forward.renderer import TooLarge
from iifit.forward.rules import RULES, Rule
from iifit.model.distributions import Distribution, Fixed
from iifit.model.field import Field, Fields, draw_stars, field_quantities
from iifit.model.parameters import BULK, FIELD_QUANTITIES, Name, values_of_image
from iifit.model.predictor import Predictor, View, join
from iifit.physics.lens import FIRST_LENS, GAMMA1, GAMMA2, KAPPA
from iifit.physics.macro import MacroImage, lens_matrix
from iifit.physics.quasar import Sky
from iifit.physics.system import System

TRACED_RADIUS = 60.0  # solar Einstein radii; 154 µas for B1422+231
LOST_FLUX = 0.01  # beyond the margin that sets the radius of a dense field
STAR_COLUMNS = ("mass", "x", "y", "nu_x", "nu_y")
# A field's mock is good to 1e-5, and costs a tenth of what the precise rule would.
FIELD_RULE = RULES["precise"].tightened(30)


def field_names(fields: Fields) -> list[str]:
    """What a truth may hold besides the usual parameters."""
    stems = ("kappa_star", "mean_mass", *FIELD_QUANTITIES)
    own = [str(Name(stem, 1, image)) for image in fields for stem in stems]
    return [*own, *BULK, "bulk_speed"] if fields else []


def _value(prior: Distribution, rng: np.random.Generator) -> float:
    return float(
        prior.value if isinstance(prior, Fixed) else prior.from_normal(rng.standard_normal(1))[0]
    )


def traced_radius(field: Field, system: System, kappa_star: float, scale: float) -> float:
    """In µas: far enough that the stars left out change nothing that matters."""
    effective = scale * (field.masses**2).mean() / field.masses.mean()
    margin = math.sqrt(kappa_star * effective / LOST_FLUX) * system.macro.stretch
    return system.einstein_radius() * max(
        TRACED_RADIUS * math.sqrt(max(effective, 1)),
        1.5 * margin,
        math.sqrt(30 * scale * field.masses.mean() / kappa_star),
    )


def with_stars(rows: NDArray, stars: NDArray, time: NDArray) -> NDArray:
    """Rows (exposures, columns) with further stars (n, 5) at each exposure's time."""
    places = stars[:, :3] + np.pad(stars[:, 3:], ((0, 0), (1, 0))) * time[:, None, None]
    return np.hstack([rows, places.reshape(len(time), -1)])


def trace_field(
    design: Dataset,
    sky: Sky,
    fields: Fields,
    truth: Mapping[str, float],
    rng: np.random.Generator,
    rule: Rule = FIELD_RULE,
) -> tuple[Dataset, NDArray, NDArray, dict[str, float], dict[str, NDArray]]:
    """The sorted design, its vis2 and delta_mag (1, rows), the whole truth, and the stars."""
    values = {k: v for k, v in truth.items() if not k.startswith(FIELD_QUANTITIES)}
    drawn = rng.normal(0, next(iter(fields.values())).bulk_dispersion, 2).tolist()
    values |= {name: values.get(name, value) for name, value in zip(BULK, drawn, strict=True)}
    predictor, vis2, delta_mag, tables = Predictor(sky, design, rule), [], [], []
    for index, view in enumerate(predictor.views):
        rows = view.rows({name: np.array([value]) for name, value in values.items()})[0]
        if (field := fields.get(view.label)) is not None:
            values |= {
                k: values.get(k, _value(d, rng)) for k, d in field.priors(view.label).items()
            }
            rows, stars = _populate(view, field, rows, values_of_image(values, view.label), rng)
            tables.append(
                dict(zip(STAR_COLUMNS, stars.T, strict=True))
                | ({"image": np.full(len(stars), view.label)} if view.label else {})
            )
        try:
            image = view.renderer(rows[None])
        except TooLarge:
            warn_input(
                "this field is too intricate for the precise model, so its mock uses the fast one, "
                "which is good to 2e-3 in vis2"
            )
            image = Predictor(sky, design, RULES["fast"]).views[index].renderer(rows[None])
        vis2.append(image.vis2)
        delta_mag.append(image.delta_mag[:, view.mag_exposure])
        if field is not None:
            epochs, places = view.epochs, rows[None, :, FIRST_LENS:].reshape(1, len(rows), -1, 3)
            found = field_quantities(
                places[:, epochs],
                image.centroid[:, epochs],
                view.time[epochs],
                view.system.frame.einstein2,
            )
            values |= {
                str(Name(stem, 1, view.label)): float(value[0]) for stem, value in found.items()
            }
    values["bulk_speed"] = math.hypot(values["bulk_x"], values["bulk_y"])
    stars_by_column = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
    return predictor.dataset, join(vis2), join(delta_mag), values, stars_by_column


def _populate(
    view: View, field: Field, rows: NDArray, values: Mapping[str, float], rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """An image's rows with a drawn field, and all its stars (n, 5), any planted ones first."""
    system, kappa_star = view.system, values["kappa_star"]
    scale = values.get("mean_mass", field.masses.mean()) / field.masses.mean()
    planted, smooth = rows[:, FIRST_LENS:].reshape(len(rows), -1, 3), rows[:, :FIRST_LENS].copy()
    smooth[:, KAPPA] -= kappa_star
    macro = MacroImage(*smooth[0, [KAPPA, GAMMA1, GAMMA2]])
    bulk = np.array([values[name] for name in BULK]) / system.speed_per_motion
    drift = np.linalg.solve(lens_matrix(macro.kappa, macro.gamma1, macro.gamma2), bulk)
    radius = (
        traced_radius(field, system, kappa_star, scale) + np.hypot(*drift) * np.abs(view.time).max()
    )
    stars = draw_stars(field, system, kappa_star, scale, radius, rng)
    stars[:, 3:] += drift
    if planted[0, :, 0].any():
        line = np.linalg.lstsq(np.vander(view.time, 2), planted.reshape(len(rows), -1))[0].reshape(
            2, -1, 3
        )
        if not np.ptp(view.time):
            line = np.stack([0 * planted[0], planted[0]])
        centre = view.renderer(with_stars(smooth, stars, 0 * view.time)[None]).centroid[0, 0]
        own = np.column_stack([planted[0, :, 0], line[1, :, 1:] + centre, line[0, :, 1:]])
        stars = np.vstack([own[own[:, 0] > 0], stars])
    return with_stars(smooth, stars, view.time), stars
