"""Fewer draws than a fit has."""

import numpy as np

from patchsim_bayes.model.expression import Integers


def evenly(total: int, count: int) -> Integers:
    """The positions of that many draws or all, taken evenly from every chain."""
    return np.linspace(0, total - 1, min(count, total)).round().astype(np.intp)
