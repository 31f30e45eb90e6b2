"""A system's extended light in one exposure, for the tools that render without a `Model`."""

from iifit.physics.extended import LN_PER_MAG, diluted_magnitude, disk_share
from iifit.render.renderer import Rendered
from iifit.targets.system import System


class Diluter:
    """Turns the disk's images at one wavelength (nm) into those of all the light."""

    def __init__(self, system: System, wavelength: float) -> None:
        self.channel = system.extended_share(wavelength)
        self.band = system.extended_share(wavelength, photometric=True)

    def image(self, disk: Rendered) -> Rendered:
        """For arrays or tensors, whose delta_mag is (..., 1)."""
        if not (self.channel or self.band):
            return disk
        return disk._replace(
            vis2=disk.vis2 * disk_share(disk.delta_mag, self.channel) ** 2,
            delta_mag=diluted_magnitude(disk.delta_mag, self.band),
        )

    def slopes(self, disk: Rendered, slopes: Rendered) -> Rendered:
        """From images (batch, ...) of the disk, and their slopes (batch, k, ...)."""
        if not (self.channel or self.band):
            return slopes
        delta_mag = disk.delta_mag[:, None]
        share = disk_share(delta_mag, self.channel)
        d_ln_share = (1 - share) * LN_PER_MAG * slopes.delta_mag
        return slopes._replace(
            vis2=share**2 * (slopes.vis2 + 2 * disk.vis2[:, None] * d_ln_share),
            delta_mag=disk_share(delta_mag, self.band) * slopes.delta_mag,
        )
