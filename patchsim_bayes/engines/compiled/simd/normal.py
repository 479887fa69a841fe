"""The normal distribution function on SIMD vectors."""

import math

import numpy as np
from scipy.special import erfcx

from patchsim_bayes.engines.compiled.simd import special
from patchsim_bayes.engines.compiled.simd.elementary import exp, interpolated, log, log1p
from patchsim_bayes.engines.compiled.simd.vectors import Vector, native, outlined, singly, where


@outlined
def log_ndtr(x: Vector) -> Vector:
    if not x.wide:
        return singly(special.log_ndtr, x)
    share = 2 / (2 + native("fabs", x) * math.sqrt(0.5))
    rest = interpolated(lambda y: np.log(erfcx(4 / (y + 1) - 2) / (y + 1)), 27, 2 * share - 1) - 0.5 * x * x
    thin = where(rest < -700, 0, share * exp(where(rest < -700, 0, rest)))  # subnormal numbers are slow
    return where(x < 0, log(share) + rest, log1p(-thin))
