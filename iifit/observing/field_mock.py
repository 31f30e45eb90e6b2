"""Drawing a field of stars, and tracing every one of them."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.errors import warn_input
from iifit.model.field import Field, Fields, bulk_dispersion_of, draw_stars, field_quantities
from iifit.model.names import Name
from iifit.model.parameters import BULK, FIELD_QUANTITIES, MACRO, values_of_image
from iifit.model.realisation import Realisation, far_light, is_minimum
from iifit.model.rendering import Predictor, View, join
from iifit.physics.lens import FIRST_LENS
from iifit.physics.macro import MacroImage, lens_matrix
from iifit.render.renderer import Rendered, TooLarge
from iifit.render.rules import RULES, Rule
from iifit.targets.quasar import Sky, images_of
from iifit.targets.system import System

TRACED_RADIUS = 60.0  # solar Einstein radii; 154 µas for B1422+231
LEAST_STARS = 30  # expected of even a sparse field
LOST_FLUX = 0.01  # beyond the margin that sets the radius of a dense field
SPARE_MARGIN = 1.5  # for the light's wandering about its mean place
SOURCE_REACH = 3.0  # half-light radii, over which the stars must cover the source
STAR_COLUMNS = ("mass", "x", "y", "nu_x", "nu_y")
# A field's mock is good to 1e-5, and costs a tenth of what the precise rule would.
FIELD_RULE = RULES["precise"].tightened(30)
# Above this κ* that rule must resolve every star, so the fast one is used, good to 2e-3.
DENSE_FROM = 0.15
MANY_STARS = 20_000  # and above so many stars, with which it takes minutes


class DrawnFields(NamedTuple):
    """The fields of a mock.

    Attributes:
        truth: with the values that were drawn.
        stars: the table that a `Dataset` holds.
    """

    truth: dict[str, float]
    stars: dict[str, NDArray]


class Traced(NamedTuple):
    """A noise-free mock before its calibration.

    Attributes:
        design: sorted.
        vis2, delta_mag: (1, rows).
        truth: with the values that were drawn, and the fields' quantities.
        stars: the table that a `Dataset` holds.
    """

    design: Dataset
    vis2: NDArray
    delta_mag: NDArray
    truth: dict[str, float]
    stars: dict[str, NDArray]


class _Motion(NamedTuple):
    """What the bulk velocity does to one image, each (2,) in µas/yr."""

    stars: NDArray  # their shared drift in the mock's frame
    source: NDArray  # its drift in that frame
    light: NDArray  # the mean drift of the light among the stars


def field_names(fields: Fields) -> list[str]:
    """What a truth may hold besides the usual parameters."""
    if not fields:
        return []
    stems = ("kappa_star", "mean_mass", *FIELD_QUANTITIES)
    own = [str(Name(stem, image=image)) for image in fields for stem in stems]
    return [*own, *BULK, "bulk_speed"]


def draw_fields(
    views: Iterable[View], fields: Fields, truth: Mapping[str, float], rng: np.random.Generator
) -> DrawnFields:
    """The stars of each image, and whatever the truth leaves open of their statistics."""
    values = {name: v for name, v in truth.items() if not name.startswith(FIELD_QUANTITIES)}
    dispersion = bulk_dispersion_of(fields)
    for name, velocity in zip(BULK, rng.normal(0, dispersion, 2).tolist(), strict=True):
        values.setdefault(name, velocity)

    tables = []
    for view in views:
        if view.label not in fields:
            continue
        field = fields[view.label]
        for name, prior in field.priors(view.label).items():
            values.setdefault(name, prior.draw(rng))
        stars = _draw_image_stars(view, field, values, rng)
        table = dict(zip(STAR_COLUMNS, stars.T, strict=True))
        if view.label:
            table["image"] = np.full(len(stars), view.label)
        tables.append(table)
    values["bulk_speed"] = math.hypot(values["bulk_x"], values["bulk_y"])
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return DrawnFields(values, columns)


def true_fields(
    sky: Sky, truth: Mapping[str, float], stars: Mapping[str, NDArray]
) -> dict[str, Realisation]:
    """A mock's fields by image, each a batch of one, from its truth and its table of stars."""
    if not stars:
        return {}
    rows = np.column_stack([stars[name] for name in STAR_COLUMNS])
    labels = stars.get("image", np.full(len(rows), ""))
    return {
        label: _realise(system, values_of_image(truth, label), rows[labels == label])
        for label, system in images_of(sky).items()
        if label in labels
    }


def trace_field(
    design: Dataset,
    sky: Sky,
    fields: Fields,
    truth: Mapping[str, float],
    rng: np.random.Generator,
    rule: Rule = FIELD_RULE,
) -> Traced:
    """Draw the fields, and render every exposure through them."""
    predictor = Predictor(sky, design, rule)
    drawn = draw_fields(predictor.views, fields, truth, rng)
    realised = true_fields(sky, drawn.truth, drawn.stars)
    values = _as_batch(drawn.truth)
    whole_truth = dict(drawn.truth)
    vis2 = []
    delta_mag = []
    for index, view in enumerate(predictor.views):
        if view.label in realised:
            rows = view.with_field(values, realised[view.label])
        else:
            rows = view.rows(values)
        kappa_star = drawn.truth.get(str(Name("kappa_star", image=view.label)), 0.0)
        is_dense = kappa_star > DENSE_FROM or rows.shape[-1] > 3 * MANY_STARS
        image = None if is_dense else _precisely(view, rows)
        if image is None:
            image = Predictor(sky, design, RULES["fast"]).views[index].renderer(rows)
        vis2.append(image.vis2)
        delta_mag.append(image.delta_mag[:, view.mag_exposure])
        if view.label in realised:
            whole_truth |= true_quantities(view, rows, image)
    return Traced(predictor.dataset, join(vis2), join(delta_mag), whole_truth, drawn.stars)


def _precisely(view: View, rows: NDArray) -> Rendered | None:
    try:
        return view.renderer(rows)
    except TooLarge:
        warn_input(
            "this field is too intricate for the precise model, so its mock uses the fast one, "
            "which is good to 2e-3 in vis2"
        )
        return None


def true_quantities(view: View, rows: NDArray, image: Rendered) -> dict[str, float]:
    """What is reported of one image's field, from its rows (1, exposures, columns)."""
    found = field_quantities(view, rows, image.centroid)
    return {name: float(value[0]) for name, value in found.items()}


def _as_batch(values: Mapping[str, float]) -> dict[str, NDArray]:
    return {name: np.array([value]) for name, value in values.items()}


def _macro(system: System, own: Mapping[str, float]) -> NDArray:
    return np.array([own.get(name, getattr(system, name)) for name in MACRO])


def _motion(system: System, own: Mapping[str, float]) -> _Motion:
    """A mock is in the frame in which fields are reported; see `model.realisation`."""
    macro = _macro(system, own)
    bulk = np.array([own[name] for name in BULK]) / system.speed_per_motion
    jacobian = lens_matrix(*macro)
    light = -np.linalg.solve(jacobian, bulk)
    if not is_minimum(macro):
        return _Motion(np.zeros(2), -bulk, light)
    drift = np.linalg.solve(jacobian + own["kappa_star"] * np.eye(2), bulk)
    return _Motion(drift, np.zeros(2), light)


def _realise(system: System, own: Mapping[str, float], stars: NDArray) -> Realisation:
    """From one image's values, and its stars (n, 5)."""
    motion = _motion(system, own)
    kappa_star = own["kappa_star"]
    # With this radius the stars hold just the mass that the sheet lacks.
    weights = system.frame.einstein2 * stars[:, 0]
    radius = math.sqrt(weights.sum() / kappa_star)
    far_variance = np.array([(weights**2).sum() / (2 * radius**4)])
    return Realisation(
        stars=stars[None],
        sheet=np.array([[-kappa_star, 0, 0]]),
        source=np.array([[0, 0, *motion.source]]),
        edge=np.array([[radius, 0, 0, *motion.stars]]),
        far_light=far_light(_macro(system, own)[None], far_variance),
    )


def _traced_radius(view: View, field: Field, own: Mapping[str, float], scale: float) -> float:
    """In µas: far enough that the stars left out change nothing that matters."""
    system = view.system
    kappa_star = own["kappa_star"]
    stretch = MacroImage(*_macro(system, own)).stretch
    effective_mass = scale * field.effective_mass
    margin = math.sqrt(kappa_star * effective_mass / LOST_FLUX) * stretch
    at_rest = system.einstein_radius() * max(
        TRACED_RADIUS * math.sqrt(max(effective_mass, 1)),
        SPARE_MARGIN * margin,
        math.sqrt(LEAST_STARS * scale * field.masses.mean() / kappa_star),
    )

    motion = _motion(system, own)
    duration = np.abs(view.time).max()
    source = system.varied(theta_src=own["theta_src"]).source
    extent = SOURCE_REACH * stretch * source.half_light_radius(view.wavelength.max())
    covering = system.einstein_radius() * margin + extent + np.hypot(*motion.light) * duration
    return max(at_rest + np.hypot(*motion.stars) * duration, covering)


def _draw_image_stars(
    view: View, field: Field, truth: Mapping[str, float], rng: np.random.Generator
) -> NDArray:
    """All of one image's stars (n, 5), any planted ones first."""
    system = view.system
    own = values_of_image(truth, view.label)
    scale = own.get("mean_mass", field.masses.mean()) / field.masses.mean()
    radius = _traced_radius(view, field, own, scale)
    stars = draw_stars(field, system, own["kappa_star"], scale, radius, rng)
    motion = _motion(system, own)
    stars[:, 3:] += motion.stars

    rows = view.rows(_as_batch(truth))
    planted = _planted_stars(rows[0], view.time)
    if not len(planted):
        return stars
    at_time_0 = _realise(system, own, stars).rows(rows, np.zeros_like(view.time))
    planted[:, 1:3] += view.renderer(at_time_0).centroid[0, 0]
    if motion.source.any():  # a planted star's motion counts from the light's
        planted[:, 3:] += motion.light
    return np.vstack([planted, stars])


def _planted_stars(rows: NDArray, time: NDArray) -> NDArray:
    """The stars (n, 5) that the truth names, from their places in rows (exposures, columns)."""
    places = rows[:, FIRST_LENS:].reshape(len(rows), (rows.shape[1] - FIRST_LENS) // 3, 3)
    mass = places[0, :, 0]
    rate = np.zeros((len(mass), 2))
    if np.ptp(time):
        rate = (places[-1, :, 1:] - places[0, :, 1:]) / (time[-1] - time[0])
    start = places[0, :, 1:] - rate * time[0]
    return np.column_stack([mass, start, rate])[mass > 0]
