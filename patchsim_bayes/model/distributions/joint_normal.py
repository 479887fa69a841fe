"""The priors that `History` learns: one multivariate normal over the unconstrained scales of several names."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from patchsim_bayes.model.distributions.families import FAMILIES, Bounds
from patchsim_bayes.model.distributions.priors import Prior
from patchsim_bayes.model.expressions.evaluation import as_arguments, value_of
from patchsim_bayes.model.expressions.graph import Expr, Floats

_SCALES = ("", " on the log scale", " on the logit scale")  # by the number of bounds


@dataclass(frozen=True)
class JointNormal(Prior):
    """One name's part of it. The family describes the unconstrained value, and the bounds only its transform."""

    transformed = True

    @property
    def family_bounds(self) -> Bounds:
        return None, None

    @property
    def truncated(self) -> bool:
        return False

    def standard_score(self, value: Expr) -> Expr:
        location, scale = self.args
        return (self.unconstrained(value) - location) / scale

    def log_density(self, x: Expr) -> Expr:
        u = self.unconstrained(x)
        _, log_slope = self.constrained(u)
        return FAMILIES[self.family].log_density(u, *self.args) - log_slope

    def quantiles(self, levels: Floats, given: Mapping[Expr, Any]) -> Floats:
        unconstrained = as_arguments([super().quantiles(levels, given)])
        value, _ = self.constrained(*unconstrained)
        return value_of(value, {**given, **unconstrained})

    @property
    def distribution(self) -> str:
        scale = _SCALES[sum(bound is not None for bound in self.bounds)]
        numbers = [f"{arg.payload:.3g}" for arg in self.args if not np.ndim(arg.payload)]
        family = f"Normal({', '.join(numbers)})" if numbers else "Normal"
        return f"{family}{scale}, from History"
