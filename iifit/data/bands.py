"""The wavelengths of photometric bands, by their usual names."""

import re

# Effective wavelengths in nm, each to a few nm, which is finer than the bands are wide. Case
# matters: r is Sloan's, and R is Cousins's.
JOHNSON_COUSINS = {
    "U": 366,
    "B": 438,
    "V": 545,
    "R": 641,
    "I": 798,
    "J": 1220,
    "H": 1630,
    "K": 2190,
}
SLOAN = {"u": 355, "g": 477, "r": 623, "i": 763, "z": 913, "y": 962, "Y": 1000}
SURVEYS = {
    "zg": 475,
    "zr": 637,
    "zi": 783,  # ZTF
    "G": 622,
    "BP": 511,
    "RP": 777,  # Gaia
    "c": 533,
    "o": 679,  # ATLAS
    "Ks": 2150,
}
BANDS = JOHNSON_COUSINS | SLOAN | SURVEYS
ZTF_FILTER_IDS = {"1": "zg", "2": "zr", "3": "zi"}
_SYSTEMS = r"(?i:sdss|sloan|ps1?|des|decam|lsst|johnson|bessell?|cousins|gaia|2mass|atlas)"


def wavelength_of(band: str) -> float | None:
    """In nm, for names such as "V", "Rc", "g'", "SDSS_r", "ZTF_g" and "F814W"; else None."""
    if hubble := re.fullmatch(r"F(\d{3})(W|M|N|LP)", band, re.IGNORECASE):
        digits = float(hubble[1])
        return digits if digits > 200 else 10 * digits  # infrared filters count in tens of nm
    if ztf := re.fullmatch(r"ztf[\W_]*([gri])", band, re.IGNORECASE):
        band = f"z{ztf[1].lower()}"
    bare = re.sub(rf"^{_SYSTEMS}[\W_]*|[\W_]+({_SYSTEMS}|band)$|['′]$", "", band)
    bare = re.sub(r"^([RI])_?[cC]$|^([ugriz])p$", r"\1\2", bare)
    return float(BANDS[bare]) if bare in BANDS else None
