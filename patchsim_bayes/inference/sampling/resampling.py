"""Heavy-tailed proposals, and the resampling and thinning of draws."""

import numpy as np

from patchsim_bayes.model.expressions.graph import Floats, Integers


def with_student_tails(normal: Floats, df: float, generator: np.random.Generator) -> Floats:
    """Standard normal draws, (draw, coordinate), as draws of a multivariate Student's t."""
    return normal / np.sqrt(generator.chisquare(df, size=(len(normal), 1)) / df)


def log_student(z: Floats, df: float) -> Floats:
    """The log density of those, up to a constant."""
    return -0.5 * (df + z.shape[-1]) * np.log1p((z * z).sum(axis=-1) / df)


def resampled(weights: Floats, count: int, generator: np.random.Generator) -> Integers:
    """Systematically, and so in order. The weights sum to 1."""
    levels = (np.arange(count) + generator.uniform()) / count
    positions = np.searchsorted(np.cumsum(weights), levels, side="right")
    return np.minimum(positions, np.flatnonzero(weights)[-1])  # rounding may leave the sum under the last level


def evenly(total: int, count: int) -> Integers:
    """The positions of that many draws or all, taken evenly from every chain."""
    return np.linspace(0, total - 1, min(count, total)).round().astype(np.intp)
