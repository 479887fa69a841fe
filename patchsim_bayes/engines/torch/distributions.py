"""Pyro distributions: truncated priors, likelihoods that allow a mean of 0, and the draws of the binomial solver."""

from collections import Counter
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from patchsim_bayes.engines.torch.tensors import Tensors
from patchsim_bayes.model.distributions.likelihoods import Likelihood
from patchsim_bayes.model.distributions.priors import quantile
from patchsim_bayes.model.expressions.evaluation import as_arguments
from patchsim_bayes.model.expressions.graph import Expr


class Truncated(dist.TorchDistribution):
    """A stock distribution between bounds, either of which may be absent."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, family: str, args: list[Tensor], lower: Tensor | None, upper: Tensor | None, log_mass: Tensor):
        self.family, self.args, self.lower, self.upper, self.log_mass = family, args, lower, upper, log_mass
        parts = [*args, *(bound for bound in (lower, upper) if bound is not None)]
        super().__init__(torch.broadcast_shapes(*(part.shape for part in parts)), validate_args=False)

    @property
    def support(self) -> Any:
        if self.lower is None:
            return constraints.less_than(self.upper)
        return (
            constraints.greater_than(self.lower) if self.upper is None else constraints.interval(self.lower, self.upper)
        )

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Truncated":
        args = [arg.expand(batch_shape) for arg in self.args]
        return Truncated(self.family, args, self.lower, self.upper, self.log_mass)

    def log_prob(self, value: Tensor) -> Tensor:
        whole = getattr(dist, self.family)(*self.args, validate_args=False)
        return torch.where(self.support.check(value), whole.log_prob(value) - self.log_mass, -torch.inf)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        level = torch.rand(self._extended_shape(torch.Size(sample_shape)), dtype=torch.float64, device="cpu")
        lower = -np.inf if self.lower is None else _numpy(self.lower)
        upper = np.inf if self.upper is None else _numpy(self.upper)
        return self.args[0].new_tensor(quantile(self.family, [*map(_numpy, self.args)], lower, upper, level.numpy()))


class Observed(dist.TorchDistribution):
    """One of the table's likelihoods, by its mean."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, family: Likelihood, *parameters: Tensor) -> None:
        self.family, self.parameters = family, torch.broadcast_tensors(*parameters)
        super().__init__(self.parameters[0].shape, validate_args=False)

    @property
    def support(self) -> Any:
        continuous = constraints.positive if self.family.positive else constraints.real
        return constraints.nonnegative_integer if self.family.counts else continuous

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Observed":
        return Observed(self.family, *(each.expand(batch_shape) for each in self.parameters))

    def log_prob(self, value: Tensor) -> Tensor:
        return self._evaluated(self.family.log_density, value)

    def log_within(self, lowest: Any, highest: Any) -> Tensor:
        return self._evaluated(self.family.log_within, lowest, highest)

    def of_rows(self, rows: Any) -> "Observed":
        return Observed(self.family, *(each[..., np.flatnonzero(rows)] for each in self.parameters))

    def _evaluated(self, formula: Any, *values: Any) -> Tensor:
        tensors = Tensors(self.parameters[0].device)
        given = as_arguments([*map(tensors.array, values), *self.parameters])
        (density,) = tensors.evaluate([formula(*given)], given)
        return torch.where(density.isnan(), -torch.inf, density)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        generator = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))  # so that torch's seed decides
        draws = self.family.sample(generator, *(_numpy(each.expand(shape)) for each in self.parameters))
        return self.parameters[0].new_tensor(draws)


def _numpy(tensor: Tensor) -> Any:
    return tensor.detach().cpu().numpy()


_DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "binomial": lambda count, hazard: dist.Binomial(count, -torch.expm1(-hazard)),
    "poisson": dist.Poisson,
    "uniform": lambda one: dist.Uniform(0 * one, one),
}


class Sites:
    """For one run. A site is named for what it draws and how often it has, such as `leaving S.3`."""

    def __init__(self, tensors: Tensors, shape: tuple[int, ...]) -> None:
        self._tensors, self._shape, self._drawn = tensors, shape, Counter[str]()

    def __call__(self, draw: Expr) -> Callable[..., Tensor]:
        def sample(*args: Tensor) -> Tensor:
            args = tuple(arg.expand(self._shape) for arg in args or [self._tensors.array(1.0)])
            # An invalid rate must come out as NaN, and so as a rejection, rather than stop the whole batch.
            valid = torch.stack(args).ge(0).all(0)
            # The strata are one event. A batch keeps its last axis free, for the model's plates.
            safe = [torch.where(valid, arg, 0) for arg in args]
            safe = [arg.unsqueeze(-2) for arg in safe] if len(self._shape) > 1 else safe
            site = f"{draw.payload}.{self._drawn[draw.payload]}"
            self._drawn[draw.payload] += 1
            value = pyro.sample(site, _DISTRIBUTIONS[draw.op](*safe).to_event(1)).reshape(self._shape)
            return torch.where(valid | (args[0] == 0), value, torch.nan)

        return sample
