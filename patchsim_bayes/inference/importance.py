"""Pareto-smoothed importance sampling by ArviZ, whose versions 0 and 1 offer it in different ways."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special

from patchsim_bayes.model.expressions.graph import Floats


def quiet_arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # its notice of a coming release is not for our users
        import arviz
    return arviz


def smoothed_log_weights(log_ratios: Floats, efficiency: float = 1.0) -> tuple[Floats, Floats]:
    """Along the last axis, and normalised; with the shape k of their tail. `efficiency` is the ESS for each draw."""
    arviz = quiet_arviz()
    log_ratios = log_ratios - log_ratios.max(axis=-1, keepdims=True)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # k says it all
        if hasattr(arviz, "psislw"):
            smoothed, k = arviz.psislw(log_ratios, efficiency)
        else:
            smoothed, k = _by_arviz_stats(log_ratios, efficiency)
    return smoothed - special.logsumexp(smoothed, axis=-1, keepdims=True), np.asarray(k, dtype=float)


def _by_arviz_stats(log_ratios: Floats, efficiency: float) -> tuple[Floats, Floats]:
    """It negates what it is given, as LOO needs. That is not documented, so the sign is tried first."""
    from arviz_stats.base import array_stats

    trial = array_stats.psislw(np.linspace(-1, 0, 100))[0]
    sign = 1 if trial[-1] > trial[0] else -1
    smoothed = log_ratios.copy()
    k = np.full(log_ratios.shape[:-1], np.inf)
    for index in np.ndindex(k.shape):
        with suppress(ValueError):  # a tail whose values are all alike, to which ArviZ 0 gives an infinite k
            smoothed[index], k[index] = array_stats.psislw(sign * log_ratios[index], r_eff=efficiency)
    return smoothed, k


def smoothed_weights(log_ratios: Floats) -> tuple[Floats, float]:
    """For ratios of which some may be 0."""
    finite = np.isfinite(log_ratios)
    weights = np.zeros(len(log_ratios))
    if finite.sum() < 25:
        return weights, np.inf
    log_weights, k = smoothed_log_weights(log_ratios[finite])
    weights[finite] = np.exp(log_weights)
    return weights / weights.sum(), float(k)
