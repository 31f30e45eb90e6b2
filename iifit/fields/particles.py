"""Whole fields as the samplers hold them. Every array's first axis runs over the particles."""

from typing import NamedTuple, Self

from numpy.typing import NDArray

# The columns of a star. Its mass and its own motion are standard normals, and its place is in µas.
STAR_SIZE = 5
MASS, X, Y, OWN_X, OWN_Y = range(STAR_SIZE)
NORMAL_COLUMNS = [MASS, OWN_X, OWN_Y]


class PatchStars(NamedTuple):
    """One image's stars at the middle epoch. Vectors and shears are complex numbers.

    The data measure β and the total shear at the light. A particle holds those two, and not the
    source's place and the far shear, so that a far star can change without upsetting the fit.

    Attributes:
        stars: (particles, slots, STAR_SIZE), some of them empty.
        filled: how many of the first slots hold a star, (particles,).
        beta: the source-plane position of the origin, from the source's centre, in µas.
        shear: of all the stars, near and far, at the origin.
        light: the main image's place when the particle was last evaluated, in µas.
    """

    stars: NDArray
    filled: NDArray
    beta: NDArray
    shear: NDArray
    light: NDArray


class FieldParticles(NamedTuple):
    """The fields of all the images, with the parameters that they share.

    Attributes:
        shared: the priors' parameters as standard normals, (particles, parameters).
        bulk: the shared velocity, likewise, (particles, 2).
        patches: by the label of each image that has a field.
        reported: the fields' quantities when the true model last saw them, (particles, n).
    """

    shared: NDArray
    bulk: NDArray
    patches: dict[str, PatchStars]
    reported: NDArray

    @property
    def size(self) -> int:
        return len(self.bulk)

    def with_patch(self, label: str, patch: PatchStars) -> Self:
        return self._replace(patches=self.patches | {label: patch})
