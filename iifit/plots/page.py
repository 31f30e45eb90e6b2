"""The parts of a report."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from iifit.data.dataset import Dataset
from iifit.display import Table


@dataclass(frozen=True)
class Section:
    """One part of a report.

    Args:
        heading: the section's title.
        text: a sentence or two. Default none.
        figure: a matplotlib figure. Default none.
        tables: each a list of rows, and each row a mapping from heading to value. Default none.
    """

    heading: str
    text: str = ""
    figure: Figure | None = None
    tables: Sequence[Table] = ()


@dataclass(frozen=True)
class Page:
    """`dataset` is the one whose system, instrument and sizes the page records."""

    kind: str
    verdict: str
    sections: Sequence[Section]
    alarms: Sequence[str] = ()
    notes: Sequence[str] = ()
    dataset: Dataset | None = None
