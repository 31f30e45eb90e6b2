"""The wavelengths of photometric bands, by their usual names."""

import re

# In nm. A letter with no system is Johnson's and Cousins's as a capital, and else Sloan's. These
# systems keep their customary central wavelengths, which are near their pivots, because the
# names of stored zero points are made from them.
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
ZTF = {"g": 475, "r": 637, "i": 783}
ATLAS = {"c": 533, "o": 679}
GAIA = {"G": 622, "BP": 511, "RP": 777}
BANDS = JOHNSON_COUSINS | SLOAN | ATLAS | GAIA | {"Ks": 2150} | {f"z{k}": ZTF[k] for k in ZTF}
ZTF_FILTER_IDS = {"1": "zg", "2": "zr", "3": "zi"}


def _table(text: str) -> dict[str, int]:
    return {name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", text)}


# Pivot wavelengths, from each team's response curves as sedpy 0.4.1 and speclite 1.0 hold them.
_SURVEYS = {
    "sdss|sloan": {name: SLOAN[name] for name in "ugriz"},
    "johnson|cousins|bessell?": JOHNSON_COUSINS,
    "ztf": ZTF,
    "atlas": ATLAS,
    "gaia(?:e?dr3)?": GAIA | {"GBP": GAIA["BP"], "GRP": GAIA["RP"]},
    "ps1?|panstarrs1?": _table("g=485 r=620 i=753 z=867 y=963 w=629"),
    "des|decam": _table("u=386 g=482 r=642 i=781 z=916 y=987"),
    "lsst|rubin": _table("u=372 g=479 r=621 i=755 z=867 y=975"),
    "hsc": _table("g=479 r=621 i=769 z=890 y=977"),
    "2mass": _table("J=1236 H=1646 Ks=2160 K=2160"),
    "euclid": _table("VIS=725 Y=1080 J=1364 H=1768"),
    "stromgren": _table("u=345 v=411 b=467 y=548"),
}
# The same for space telescopes, whose filters need no system. Those that sedpy lacks are from the
# tables of the WFC3 Instrument Handbook.
_TELESCOPES = {
    "(?:hst)?acs(?:wfc)?|hst": _table(
        "F435W=433 F475W=475 F555W=536 F606W=592 F625W=631 F775W=769 F814W=806 F850LP=904"
    ),
    "(?:hst)?wfc3(?:uvis|ir)?|hst": _table(
        "F225W=237 F275W=271 F336W=335 F350LP=587 F390W=392 F410M=411 F438W=433 F475W=477 "
        "F547M=545 F555W=531 F606W=589 F625W=624 F775W=765 F814W=803 F850LP=918 F098M=986 "
        "F105W=1055 F110W=1153 F125W=1249 F140W=1392 F160W=1537 F218W=223 F200LP=497 F600LP=747 "
        "F390M=390 F467M=468 F621M=622 F689M=688 F763M=761 F845M=844 F127M=1274 F139M=1384 "
        "F153M=1532 F487N=487 F502N=501 F631N=630 F656N=656 F658N=658 F673N=677 F953N=953"
    ),
    "(?:jwst)?nircam|jwst": _table(
        "F070W=705 F090W=902 F115W=1154 F140M=1405 F150W=1501 F162M=1627 F182M=1845 F200W=1988 "
        "F210M=2096 F250M=2503 F277W=2776 F300M=2996 F335M=3362 F356W=3565 F360M=3623 F410M=4083 "
        "F430M=4281 F444W=4402 F460M=4630 F480M=4817"
    ),
    "(?:jwst)?miri|jwst": _table(
        "F560W=5635 F770W=7639 F1000W=9953 F1130W=11309 F1280W=12810 F1500W=15064 F1800W=17984 "
        "F2100W=20795 F2550W=25364"
    ),
    "wise": _table("W1=3368 W2=4618 W3=12072 W4=22194"),
}
SAME_BAND = 0.02  # two systems' filters of one name are alike if they agree to this share


def wavelength_of(band: str) -> float | None:
    """In nm, for names such as "V", "Rc", "g'", "SDSS_r" and "F814W".

    It is None for an unknown name, and for one that different filters share.
    """
    found = meanings_of(band)
    if not found or max(found) > (1 + SAME_BAND) * min(found):
        return None
    return float(found[0])


def meanings_of(band: str) -> list[int]:
    """The wavelength (nm) of each filter that a name may stand for."""
    bare = re.sub(r"[\W_]+band$|['′]$", "", band.strip())
    plain = re.sub(r"^([RI])_?[cC]$|^([ugriz])p$", r"\1\2", bare)
    if plain in BANDS:
        return [BANDS[plain]]

    # Once the system is known, neither case nor punctuation matters.
    word = re.sub(r"[\W_]", "", plain).lower()
    found = []
    for system, filters in (_SURVEYS | _TELESCOPES).items():
        for name, wavelength in filters.items():
            spellings = f"(?:{system}){name}[pc]?|{name}(?:{system})"
            if system in _TELESCOPES:
                spellings += f"|{name}"
            if name.lower() in word and re.fullmatch(spellings, word, re.IGNORECASE):
                found.append(wavelength)
    return found
