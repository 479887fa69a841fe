"""Bayesian calibration and forecasting for metapopulation epidemic models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from patchsim_bayes.version import VERSION

if TYPE_CHECKING:
    from patchsim_bayes.errors import InputError
    from patchsim_bayes.outputs.calibration import Calibration
    from patchsim_bayes.outputs.prior_predictive import PriorPredictive
    from patchsim_bayes.outputs.projection import Projection
    from patchsim_bayes.outputs.scorecard import Scores
    from patchsim_bayes.outputs.trajectory import Trajectory
    from patchsim_bayes.result import Result, open_result
    from patchsim_bayes.study import Study, load
    from patchsim_bayes.workflows.backtest import Backtest
    from patchsim_bayes.workflows.comparison import compare
    from patchsim_bayes.workflows.scoring import score

__version__ = VERSION
__all__ = [
    "Backtest",
    "Calibration",
    "InputError",
    "PriorPredictive",
    "Projection",
    "Result",
    "Scores",
    "Study",
    "Trajectory",
    "compare",
    "load",
    "open_result",
    "score",
]

# Imported on first use, so that `--help` is instant.
_HOMES = {
    "InputError": "errors",
    "Trajectory": "outputs.trajectory",
    "Result": "result",
    "open_result": "result",
    "Projection": "outputs.projection",
    "Scores": "outputs.scorecard",
    "Backtest": "workflows.backtest",
    "score": "workflows.scoring",
    "compare": "workflows.comparison",
    "Calibration": "outputs.calibration",
    "PriorPredictive": "outputs.prior_predictive",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'study')}"), name)


def __dir__() -> list[str]:
    return __all__
