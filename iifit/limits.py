"""Sizes beyond which iifit refuses at once, all far above real use."""

from iifit.errors import InputError

LIMITS = {
    "rows": 20_000_000,
    "epochs": 20_000,
    "lenses": 100,  # with parameters of their own
    "stars": 100_000,  # in one image
    "stars that a fit keeps": 10_000,  # in one image
    "stars in a map": 5_000_000,
    "pixels a side": 8_192,
    "images": 30,
    "particles": 100_000,
    "runs": 1_000,
    "megabytes of particles": 8_000,
    "grid points per side": 1_000,
    "stations": 500,
    "tasks": 1_000_000,
}


def require_within_limit(what: str, count: int, where: str = "") -> None:
    if count > LIMITS[what]:
        prefix = f"{where}: " if where else ""
        raise InputError(f"{prefix}{count:,} {what} exceed the limit of {LIMITS[what]:,}")
