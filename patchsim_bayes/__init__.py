"""Bayesian calibration and forecasting for metapopulation epidemic models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from patchsim_bayes.version import VERSION

if TYPE_CHECKING:
    from patchsim_bayes.errors import InputError
    from patchsim_bayes.outputs.tables.validation.validate import validate_hub_file
    from patchsim_bayes.results.backtest import Backtest
    from patchsim_bayes.results.ensemble import Ensemble
    from patchsim_bayes.results.forecast import Forecast, Projection
    from patchsim_bayes.results.maximum import Maximum, Profile
    from patchsim_bayes.results.prior_predictive import PriorPredictive
    from patchsim_bayes.results.result import Result, open_result
    from patchsim_bayes.results.sbc import SBC, Calibration
    from patchsim_bayes.results.scores import Scores
    from patchsim_bayes.results.sensitivity import Sensitivity
    from patchsim_bayes.results.trajectory import Trajectory
    from patchsim_bayes.study import Study, load
    from patchsim_bayes.workflows.ensembles.assembly import ensemble
    from patchsim_bayes.workflows.evaluation.comparison import compare
    from patchsim_bayes.workflows.evaluation.scoring import score

__version__ = VERSION
__all__ = [
    "SBC",
    "Backtest",
    "Calibration",
    "Ensemble",
    "Forecast",
    "InputError",
    "Maximum",
    "PriorPredictive",
    "Profile",
    "Projection",
    "Result",
    "Scores",
    "Sensitivity",
    "Study",
    "Trajectory",
    "compare",
    "ensemble",
    "load",
    "open_result",
    "score",
    "validate_hub_file",
]

# Imported on first use, so that `--help` is instant.
_HOMES = {
    "errors": "InputError",
    "outputs.tables.validation.validate": "validate_hub_file",
    "results.backtest": "Backtest",
    "results.ensemble": "Ensemble",
    "results.forecast": "Forecast Projection",
    "results.maximum": "Maximum Profile",
    "results.prior_predictive": "PriorPredictive",
    "results.result": "Result open_result",
    "results.sbc": "SBC Calibration",
    "results.scores": "Scores",
    "results.sensitivity": "Sensitivity",
    "results.trajectory": "Trajectory",
    "study": "Study load",
    "workflows.evaluation.comparison": "compare",
    "workflows.ensembles.assembly": "ensemble",
    "workflows.evaluation.scoring": "score",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
