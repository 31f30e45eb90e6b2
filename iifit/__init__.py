"""Forecasts, posteriors and Bayes factors for intensity interferometry of microlensed quasars."""

from typing import TYPE_CHECKING

from iifit._exports import lazy

__version__ = "0.5.0"

__getattr__, __all__ = lazy(
    __name__,
    {
        "": "checks forecast plots",
        "errors": "CautionWarning ConvergenceWarning InputError InputWarning",
        "targets.system": "System track",
        "render.torch.model": "ForwardModel",
        "data.binning": "bin_photometry bin_uv",
        "data.dataset": "Dataset Photometry Visibilities",
        "data.astrometry": "Astrometry",
        "observing.oifits_writer": "write_oifits",
        "data.reader": "read_dataset",
        "data.writer": "write_dataset",
        "observing.array": "Array Station",
        "observing.planning": "cadence plan",
        "observing.ideal_array": "uniform_uv",
        "observing.conditions": "Conditions",
        "observing.instrument": "Instrument size_from_magnitude",
        "observing.mock": "draw_field simulate",
        "observing.drawn_field": "DrawnField",
        "data.measurements": "Light Observable",
        "forecast.errors": "Forecast forecast_errors",
        "forecast.fisher": "fisher_matrix",
        "analysis.comparing": "compare",
        "analysis.fitting": "fit fit_many",
        "analysis.combining": "combine",
        "results.combination": "Combination",
        "model.priors": "Priors",
        "results.result": "Result",
        "analysis.reweighting": "reweight",
        "analysis.scenario": "Scenario",
        "inference.settings": "Settings",
        "report.pages": "write_report",
        "targets.quasar": "Quasar",
        "physics.profiles": "Profile",
        "model.field": "Field",
        "model.selection": "Selection",
        "model.likelihood": "Likelihood",
        "model.nuisances": "Prediction nuisance",
        "inference.sampler": "Sampler",
        "results.diagnostics": "Draws",
        "inference.target": "Target",
        "results.comparison": "Comparison",
        "analysis.design.design": "Design",
        "analysis.design.answers": "Performance Placement Solution Sweep",
        "analysis.microlensing": "difference_curves",
        "analysis.magnification": "MagnificationMap magnification_map",
        "inference.neural.network": "Network",
        "inference.neural.training": "train",
        "config.loading": "load_scenario",
    },
)

if TYPE_CHECKING:  # the same names, for editors and type checkers
    from iifit import checks as checks
    from iifit import forecast as forecast
    from iifit import plots as plots
    from iifit.analysis.combining import combine as combine
    from iifit.analysis.comparing import compare as compare
    from iifit.analysis.design.answers import Performance as Performance
    from iifit.analysis.design.answers import Placement as Placement
    from iifit.analysis.design.answers import Solution as Solution
    from iifit.analysis.design.answers import Sweep as Sweep
    from iifit.analysis.design.design import Design as Design
    from iifit.analysis.fitting import fit as fit
    from iifit.analysis.fitting import fit_many as fit_many
    from iifit.analysis.magnification import MagnificationMap as MagnificationMap
    from iifit.analysis.magnification import magnification_map as magnification_map
    from iifit.analysis.microlensing import difference_curves as difference_curves
    from iifit.analysis.reweighting import reweight as reweight
    from iifit.analysis.scenario import Scenario as Scenario
    from iifit.config.loading import load_scenario as load_scenario
    from iifit.data.astrometry import Astrometry as Astrometry
    from iifit.data.binning import bin_photometry as bin_photometry
    from iifit.data.binning import bin_uv as bin_uv
    from iifit.data.dataset import Dataset as Dataset
    from iifit.data.measurements import Light as Light
    from iifit.data.measurements import Observable as Observable
    from iifit.data.measurements import Photometry as Photometry
    from iifit.data.measurements import Visibilities as Visibilities
    from iifit.data.reader import read_dataset as read_dataset
    from iifit.data.writer import write_dataset as write_dataset
    from iifit.errors import CautionWarning as CautionWarning
    from iifit.errors import ConvergenceWarning as ConvergenceWarning
    from iifit.errors import InputError as InputError
    from iifit.errors import InputWarning as InputWarning
    from iifit.forecast.errors import Forecast as Forecast
    from iifit.forecast.errors import forecast_errors as forecast_errors
    from iifit.forecast.fisher import fisher_matrix as fisher_matrix
    from iifit.inference.neural.network import Network as Network
    from iifit.inference.neural.training import train as train
    from iifit.inference.sampler import Sampler as Sampler
    from iifit.inference.settings import Settings as Settings
    from iifit.inference.target import Target as Target
    from iifit.model.field import Field as Field
    from iifit.model.likelihood import Likelihood as Likelihood
    from iifit.model.nuisances import Prediction as Prediction
    from iifit.model.nuisances import nuisance as nuisance
    from iifit.model.priors import Priors as Priors
    from iifit.model.selection import Selection as Selection
    from iifit.observing.array import Array as Array
    from iifit.observing.array import Station as Station
    from iifit.observing.conditions import Conditions as Conditions
    from iifit.observing.drawn_field import DrawnField as DrawnField
    from iifit.observing.ideal_array import uniform_uv as uniform_uv
    from iifit.observing.instrument import Instrument as Instrument
    from iifit.observing.instrument import size_from_magnitude as size_from_magnitude
    from iifit.observing.mock import draw_field as draw_field
    from iifit.observing.mock import simulate as simulate
    from iifit.observing.oifits_writer import write_oifits as write_oifits
    from iifit.observing.planning import cadence as cadence
    from iifit.observing.planning import plan as plan
    from iifit.physics.profiles import Profile as Profile
    from iifit.render.torch.model import ForwardModel as ForwardModel
    from iifit.report.pages import write_report as write_report
    from iifit.results.combination import Combination as Combination
    from iifit.results.comparison import Comparison as Comparison
    from iifit.results.diagnostics import Draws as Draws
    from iifit.results.result import Result as Result
    from iifit.targets.quasar import Quasar as Quasar
    from iifit.targets.system import System as System
    from iifit.targets.system import track as track
