"""How a parameter's name is built from its stem, its star, its band and its image."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.measurements import Photometry, Visibilities
from iifit.targets.quasar import IMAGE_LABEL

_NAME = re.compile(rf"(.+?)(?:_([2-9]|[1-9]\d+))?(?:_(\d+)nm)?(?:_({IMAGE_LABEL}))?")


class Name(NamedTuple):
    """A name in parts, as in "mass_2_B" and "zero_point_480nm_B".

    Attributes:
        lens: the number of its star.
        band: its wavelength to the nearest nm, or 0 if it holds at every wavelength.
    """

    stem: str
    lens: int = 1
    image: str = ""
    band: int = 0

    def __str__(self) -> str:
        return "_".join([self.stem, *self.qualifiers])

    @property
    def qualifiers(self) -> list[str]:
        parts = []
        if self.lens > 1:
            parts.append(str(self.lens))
        if self.band:
            parts.append(f"{self.band}nm")
        if self.image:
            parts.append(self.image)
        return parts

    def sibling(self, stem: str) -> str:
        return str(self._replace(stem=stem))

    def rows_in(self, table: Visibilities | Photometry) -> NDArray:
        """Which rows are of its image and its band."""
        rows = np.ones(len(table), bool)
        if self.image:
            rows &= table.image == self.image
        if self.band:
            rows &= bands_of(table) == self.band
        return rows


@cache
def parse_name(name: str) -> Name:
    match = _NAME.fullmatch(name)
    if match is None:
        return Name(name)
    stem, lens, band, image = match.groups()
    return Name(stem, int(lens or 1), image or "", int(band or 0))


def bands_of(table: Visibilities | Photometry) -> NDArray:
    return np.rint(table.wavelength).astype(int)
