"""The targets that hubs derive from a path: its category of change, and its peak."""

import numpy as np

from patchsim_bayes.model.expressions.graph import Floats

CATEGORIES = ("large_decrease", "decrease", "stable", "increase", "large_increase")


def rate_change_pmf(change: Floats, people: Floats, stable: Floats, large: Floats, min_count: float) -> Floats:
    """(category, report, unit), from changes in the count as (draw, report, unit) and thresholds for each report."""
    size = np.abs(change)

    def reaches(rates: Floats) -> np.ndarray:
        return size >= np.outer(rates, people) / 1e5 * (1 - 1e-12)  # a change that equals a threshold reaches it

    steps = np.sign(change) * (reaches(stable) & (size >= min_count)) * (1 + reaches(large))
    return np.array([(steps == step).mean(axis=0) for step in range(-2, 3)])


def peak_week_pmf(values: Floats) -> Floats:
    """(report, unit), from (draw, report, unit). Reports that tie for a path's peak share it equally."""
    is_peak = values == values.max(axis=1, keepdims=True)
    return (is_peak / is_peak.sum(axis=1, keepdims=True)).mean(axis=0)
