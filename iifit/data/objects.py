"""Making sure that a table's rows are of one object, and labelling its images."""

import re
import string
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from iifit.data.groups import group_index
from iifit.data.raw_table import RawTable
from iifit.data.text import EMPTY
from iifit.errors import InputError, suggest
from iifit.targets.quasar import IMAGE_LABEL

_OBJECT = r"(star|obj|object|target|quasar|qso)_?(name|id)?|source|oid"
_LIKE_OBJECT = (
    r".*(obj|star|source|src|target|quasar|qso|lens).*|oid|id|name|hd|hip|image|component"
)
# Headings that say how a row was observed or reduced, and so name no object.
_CONDITION = (
    r".*(tel|inst|observ|site|facil|cam|ccd|chip|detector|night|run|season|session|block|setup"
    r"|config|mode|exp|qual|seeing|sky|moon|airm|weather|survey|note|comment|remark|group|polar"
    r"|program|proj|pipeline|reduc|method|frame|file|date|time|filt|band|ref|station|pair).*|obs"
)
ROWS_OF_AN_OBJECT = 2  # on average; a column with fewer for each label names frames
LONG_NUMBER = 100_000  # a whole number so large is an identifier
OTHER_LEVEL = 3.0  # the scatter of a curve over that within its labels, which sets objects apart


def select_target(table: RawTable, target: str | None) -> None:
    """Keep one target's rows. Any column that holds the name asked for is that of the targets."""
    wanted = None if target is None else str(target).strip().lower()
    for heading, cells in list(table.unknown.items()):
        if wanted and "target" not in table.values and wanted in np.char.lower(cells.astype(str)):
            table.add("target", table.unknown.pop(heading), heading=heading)
    if "target" not in table.values:
        return
    names = np.unique(table.values["target"]).tolist()
    if wanted is None:
        if len(names) > 1:
            raise InputError(f"{table.source}: set data.target to one of: {', '.join(names)}")
        return
    rows = np.char.lower(table.values["target"]) == wanted
    if not rows.any():
        raise InputError(f"{table.source}: no target '{target}'; {suggest(str(target), names)}")
    if not rows.all():
        table.note(f"left out {(~rows).sum()} rows of other targets")
    table.keep(rows)


def label_images(table: RawTable) -> None:
    """Letters for the images, where the user has named a column of other labels as theirs."""
    if "image" not in table.values:
        return
    cells = table.values["image"]
    names = np.unique(cells[~table.empty["image"]]).tolist()
    if all(re.fullmatch(IMAGE_LABEL, name.upper()) for name in names):
        return
    if len(names) > len(string.ascii_uppercase):
        raise InputError(f"{table.source}: '{table.headings['image']}' names {len(names)} images")
    names.sort(key=lambda name: (len(name), name))
    letters = dict(zip(names, string.ascii_uppercase, strict=False))
    table.values["image"] = np.array([letters.get(cell, "") for cell in cells.tolist()])
    table.renamed_images = letters
    table.note(f"its images are labelled {', '.join(f'{v} = {k}' for k, v in letters.items())}")


def refuse_several_objects(table: RawTable, headings: Collection[str]) -> None:
    """Ask about any of these unknown columns that splits a curve into what may be two objects."""
    names = [name for name in ("image", "wavelength") if name in table.values]
    if "vis2" in table.values or "correlation" in table.values:
        names = names[:1] if "image" in names else []
    curve = group_index(np.zeros(len(table.row_numbers)), *(table.values[name] for name in names))
    for heading in headings:
        cells = table.unknown[heading].astype(str)
        filled = ~np.isin(np.char.lower(cells), [*EMPTY, "nan"])
        if filled.any() and _names_objects(table, heading, filled, curve[filled]):
            labels = np.unique(cells[filled]).tolist()
            raise InputError(
                f"{table.source}: '{heading}' splits the rows into {len(labels)} groups "
                f"({', '.join(labels[:5])}), which may be different objects; choose one with "
                f'target = "{labels[0]}", name them as images with columns = {{ image = '
                f'"{heading}" }}, or pass the column over with ignore = ["{heading}"], under '
                "[data] or in read_dataset"
            )


def _names_objects(table: RawTable, heading: str, filled: NDArray, curve: NDArray) -> bool:
    """`curve` numbers the image and band of each of the filled rows."""
    group = group_index(curve, table.unknown[heading][filled])
    if group.max() + 1 == len(np.unique(curve)):
        return False
    bare = re.sub(r"\s*[\[(].*", "", heading.strip().lower())
    is_like_object = bool(re.fullmatch(_LIKE_OBJECT, bare)) and "start" not in bare
    if not is_like_object and re.fullmatch(_CONDITION, bare):
        return False
    if re.fullmatch(_OBJECT, bare):
        return True
    if len(group) < ROWS_OF_AN_OBJECT * (group.max() + 1):
        return False
    try:
        numbers = table.unknown[heading][filled].astype(float)
    except ValueError:
        return True
    if (numbers != np.round(numbers)).any():
        return False
    if is_like_object or bare.endswith("id") or np.abs(numbers).min() >= LONG_NUMBER:
        return True
    return _is_in_blocks(numbers) or _sets_levels(table, filled, curve, group)


def _is_in_blocks(numbers: NDArray) -> bool:
    """Whether all the rows of each label lie together, as in files joined end to end."""
    return np.count_nonzero(np.diff(numbers)) + 1 == len(np.unique(numbers))


def _sets_levels(table: RawTable, filled: NDArray, curve: NDArray, group: NDArray) -> bool:
    """Whether the labels explain nearly all of the changes of brightness within each curve."""
    name = next((own for own in ("delta_mag", "mag", "flux") if own in table.values), None)
    if name is None:
        return False
    values = table.values[name][filled]

    def scatter_within(index: NDArray) -> float:
        index = np.unique(index, return_inverse=True)[1]
        return float(np.std(values - (np.bincount(index, values) / np.bincount(index))[index]))

    return scatter_within(curve) > OTHER_LEVEL * scatter_within(group)
