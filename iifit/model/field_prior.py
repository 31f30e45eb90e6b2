"""From particles to data: the prior of whole fields, and their likelihood."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.model.field import bulk_dispersion_of, field_quantities
from iifit.model.interpolation import Interpolation, knot_weights
from iifit.model.likelihood import Evaluation, Likelihood
from iifit.model.names import Name
from iifit.model.patch import FieldParticles, Patch, Surroundings
from iifit.model.realisation import Realisation
from iifit.model.rendering import Values, View, join
from iifit.render.renderer import Rendered

# The cost of a field's data is counted in stars times exposures.
STANDARD_COST = 175.5  # of nine epochs of 250 points, before B1422+231 A at κ* = 0.04
SLOTS_PER_STAR = 2.5
LEAST_STARS = 15  # an image costs as much as so many, however few it has
POINTS_PER_STAR = 100  # uv points that cost as much as one
CROWDED = 0.45  # κ* times the magnification; beyond it, a star's cost grows as the square of that


class Observed(NamedTuple):
    """Particles with their `light` and `reported` brought up to date, and their data."""

    particles: FieldParticles
    evaluation: Evaluation


class FieldModel:
    """What both samplers of a field share.

    Attributes:
        patches: by the label of each image that has a field.
        reported: the names of the columns of a particle's `reported`.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.priors = likelihood.priors
        fields = self.priors.fields
        self.patches = {
            view.label: Patch(view, fields[view.label])
            for view in likelihood.predictor.views
            if view.label in fields
        }
        self.bulk_dispersion = bulk_dispersion_of(fields)
        self.reported = []
        if likelihood.dataset.is_campaign and self.bulk_dispersion > 0:
            self.reported.append("bulk_speed")
        for label, patch in self.patches.items():
            stems = ["dominant_mass", "dominant_distance"]
            if len(patch.view.epochs) >= 3:
                stems.append("centroid_acceleration")
            self.reported += [str(Name(stem, image=label)) for stem in stems]

    @property
    def cost(self) -> float:
        """Of one particle's data. It is counted and not timed, so that budgets are repeatable."""
        cost = len(self.likelihood.dataset.visibilities) / POINTS_PER_STAR
        for patch in self.patches.values():
            stars = max(patch.slots / SLOTS_PER_STAR, LEAST_STARS)
            crowding = patch.kappa_star * patch.view.system.magnification / CROWDED
            cost += len(patch.view.time) * stars * max(crowding**2, 1.0)
        return cost

    def why_no_network(self) -> str:
        """Empty if one can be trained."""
        if {"vis2_err_scale", "delta_mag_err_scale", "extra_scatter"} & self.priors.by_key.keys():
            return "a network needs fixed errors, and takes no error scale or extra_scatter"
        if not len(self.likelihood.dataset.visibilities):
            return "a network needs visibilities, or light curves of several epochs"
        return ""

    def values(self, particles: FieldParticles) -> Values:
        """The shared parameters by name, in their own units."""
        return self.priors.named(self.priors.from_normal(particles.shared))

    def surroundings(self, patch: Patch, particles: FieldParticles) -> Surroundings:
        return patch.surroundings(self.values(particles), particles.bulk)

    def draw(self, count: int, rng: np.random.Generator) -> FieldParticles:
        """From the prior. Their `reported` is NaN until they are observed."""
        shared = rng.standard_normal((count, len(self.priors.names)))
        bulk = rng.standard_normal((count, 2))
        values = self.priors.named(self.priors.from_normal(shared))
        patches = {label: patch.draw(values, bulk, rng) for label, patch in self.patches.items()}
        return FieldParticles(shared, bulk, patches, np.full((count, len(self.reported)), np.nan))

    def realise(self, particles: FieldParticles) -> dict[str, Realisation]:
        return {
            label: patch.realise(particles.patches[label], self.surroundings(patch, particles))
            for label, patch in self.patches.items()
        }

    def log_prior(self, particles: FieldParticles) -> NDArray:
        """Of particles that have been observed, so that their light is known."""
        log_prior = -0.5 * ((particles.shared**2).sum(1) + (particles.bulk**2).sum(1))
        for label, patch in self.patches.items():
            own = particles.patches[label]
            log_prior = log_prior + patch.log_prior(own, self.surroundings(patch, particles))
            log_prior = log_prior + patch.log_gauge(own.light)
        return log_prior

    def observe(
        self, particles: FieldParticles, surrogate: Interpolation | None = None
    ) -> Observed:
        """Render the particles. A surrogate leaves their `reported` as it is."""
        values = self.values(particles)
        realised = self.realise(particles)
        quantities = {"bulk_speed": self.bulk_dispersion * np.linalg.norm(particles.bulk, axis=1)}
        vis2 = []
        delta_mag = []
        for view in (surrogate or self.likelihood.predictor).views:
            field = realised.get(view.label)
            rows = view.rows(values) if field is None else view.with_field(values, field)
            image = view.renderer(rows, strict=False)
            vis2.append(image.vis2)
            delta_mag.append(image.delta_mag[:, view.mag_exposure])
            if field is None:
                continue
            patch = self.patches[view.label]
            if surrogate:
                light = _interpolated_light(view, patch, image)
            else:
                light = patch.main_image(values, field)
                quantities |= field_quantities(view, rows, np.nan_to_num(image.centroid))
            own = particles.patches[view.label]._replace(light=light)
            particles = particles.with_patch(view.label, own)

        if surrogate:
            model = surrogate.blend(vis2, delta_mag)
        else:
            model = join(vis2), join(delta_mag)
            reported = np.column_stack([quantities[name] for name in self.reported])
            particles = particles._replace(reported=reported)
        return Observed(particles, self.likelihood._score(*model, values))


def _interpolated_light(view: View, patch: Patch, image: Rendered) -> NDArray:
    """`Patch.main_image`, from a surrogate's view, whose renderer is focused."""
    weights = knot_weights(view.time[view.epochs], np.array([patch.middle_time]))[0]
    return weights @ image.centroid[:, view.epochs] @ [1, 1j]
