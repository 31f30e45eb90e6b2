"""Tests of the Fisher forecast and of the samplers, on any scenario."""

from iifit.checks.calibration import calibration
from iifit.checks.cramer_rao import cramer_rao
from iifit.checks.detection import detection
from iifit.checks.mirror import mirror
from iifit.checks.outcome import Check, register
from iifit.checks.quartic import quartic
from iifit.plots.page import Section
from iifit.store.runner import Outcomes, Runner

__all__ = [
    "Check",
    "Outcomes",
    "Runner",
    "Section",
    "calibration",
    "cramer_rao",
    "detection",
    "mirror",
    "quartic",
    "register",
]
