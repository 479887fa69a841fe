"""ArviZ's diagnostics, and the thresholds beyond which draws are not to be trusted."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from patchsim_bayes.model.expression import Floats

MIXING = ("ess_bulk", "ess_tail", "r_hat")
MAX_R_HAT, MIN_ESS, MAX_DIVERGENT, MAX_PARETO_K = 1.01, 400, 0.005, 0.7


@cache
def arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # its notice of a coming release is not for our users
        import arviz

    return arviz


def mixing_of(values: Floats) -> Floats:
    """(statistic, parameter) for (chain, draw, parameter). NaN for a parameter that never moves."""
    library = arviz()
    result = np.full((len(MIXING), values.shape[-1]), np.nan)
    for index in np.flatnonzero(np.ptp(values, axis=(0, 1)) > 0):
        chains = values[..., index]
        halves = chains if len(chains) > 1 else chains[:, : chains.shape[1] // 2 * 2].reshape(2, -1)
        with np.errstate(all="ignore"):
            result[:, index] = (
                library.ess(chains, method="bulk"),
                library.ess(chains, method="tail"),
                library.rhat(halves),
            )
    return result


def smoothed_weights(log_ratios: Floats) -> tuple[Floats, float]:
    """Pareto-smoothed importance weights, and the shape k of their tail."""
    finite = np.isfinite(log_ratios)
    weights = np.zeros(len(log_ratios))
    if finite.sum() < 25:
        return weights, np.inf
    with np.errstate(all="ignore"):
        log_weights, k = arviz().psislw(log_ratios[finite] - log_ratios[finite].max())
    weights[finite] = np.exp(log_weights)
    return weights / weights.sum(), float(k)
