"""Forecasts, posteriors and Bayes factors for intensity interferometry of microlensed quasars."""

from typing import TYPE_CHECKING

from iifit._exports import lazy

__version__ = "0.1.0"

__getattr__, __all__ = lazy(
    __name__,
    {
        "": "checks forecast",
        "errors": "ConvergenceWarning InputError",
        "physics.system": "System",
        "physics.trajectory": "track",
        "forward.model": "ForwardModel",
        "data.binning": "bin_uv",
        "data.dataset": "Dataset Photometry Visibilities",
        "data.oifits_writer": "write_oifits",
        "data.reader": "read_dataset",
        "data.writer": "write_dataset",
        "observing.array": "Array Station",
        "observing.coverage": "uniform_uv",
        "observing.instrument": "Instrument size_from_magnitude",
        "observing.mock": "simulate",
        "observing.planning": "cadence plan",
        "forecast.errors": "forecast_errors",
        "forecast.fisher": "fisher_matrix",
        "analysis.comparing": "compare",
        "analysis.fitting": "fit",
        "model.priors": "Priors",
        "results.result": "Result",
        "analysis.reweighting": "reweight",
        "analysis.scenario": "Scenario",
        "sampling.settings": "Settings",
        "report.pages": "write_report",
        "config.loading": "load_scenario",
    },
)

if TYPE_CHECKING:  # the same names, for editors and type checkers
    from iifit import checks as checks
    from iifit import forecast as forecast
    from iifit.config.loading import load_scenario as load_scenario
    from iifit.data.binning import bin_uv as bin_uv
    from iifit.data.dataset import Dataset as Dataset
    from iifit.data.dataset import Photometry as Photometry
    from iifit.data.dataset import Visibilities as Visibilities
    from iifit.data.oifits_writer import write_oifits as write_oifits
    from iifit.data.reader import read_dataset as read_dataset
    from iifit.data.writer import write_dataset as write_dataset
    from iifit.errors import ConvergenceWarning as ConvergenceWarning
    from iifit.errors import InputError as InputError
    from iifit.forecast.errors import forecast_errors as forecast_errors
    from iifit.forecast.fisher import fisher_matrix as fisher_matrix
    from iifit.forward.model import ForwardModel as ForwardModel
    from iifit.analysis.comparing import compare as compare
    from iifit.analysis.fitting import fit as fit
    from iifit.model.priors import Priors as Priors
    from iifit.results.result import Result as Result
    from iifit.analysis.reweighting import reweight as reweight
    from iifit.analysis.scenario import Scenario as Scenario
    from iifit.sampling.settings import Settings as Settings
    from iifit.observing.array import Array as Array
    from iifit.observing.array import Station as Station
    from iifit.observing.coverage import uniform_uv as uniform_uv
    from iifit.observing.instrument import Instrument as Instrument
    from iifit.observing.instrument import size_from_magnitude as size_from_magnitude
    from iifit.observing.mock import simulate as simulate
    from iifit.observing.planning import cadence as cadence
    from iifit.observing.planning import plan as plan
    from iifit.physics.system import System as System
    from iifit.physics.trajectory import track as track
    from iifit.report.pages import write_report as write_report
