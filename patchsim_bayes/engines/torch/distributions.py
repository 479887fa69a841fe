"""Pyro distributions: truncated priors, likelihoods that allow a mean of 0, and the draws of the binomial solver."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from patchsim_bayes.engines.torch.tensors import Tensors
from patchsim_bayes.model.distributions.priors import quantile
from patchsim_bayes.model.distributions.terms import Likelihood
from patchsim_bayes.model.expressions.coupling import Scatter, is_scatter
from patchsim_bayes.model.expressions.evaluation import as_arguments
from patchsim_bayes.model.expressions.graph import Expr
from patchsim_bayes.model.spec.streams import Stream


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
        if self.upper is None:
            return constraints.greater_than(self.lower)
        return constraints.interval(self.lower, self.upper)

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
        if self.family.proportion:
            return constraints.unit_interval
        if self.family.counts:
            return constraints.nonnegative_integer
        return constraints.positive if self.family.positive else constraints.real

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Observed":
        return Observed(self.family, *(parameter.expand(batch_shape) for parameter in self.parameters))

    def log_prob(self, value: Tensor) -> Tensor:
        return self._evaluated(self.family.log_density, value)

    def log_within(self, lowest: Any, highest: Any) -> Tensor:
        return self._evaluated(self.family.log_within, lowest, highest)

    def of_rows(self, rows: Any) -> "Observed":
        return Observed(self.family, *(parameter[..., np.flatnonzero(rows)] for parameter in self.parameters))

    def _evaluated(self, formula: Any, *values: Any) -> Tensor:
        tensors = Tensors(self.parameters[0].device)
        given = as_arguments([*map(tensors.array, values), *self.parameters])
        (density,) = tensors.evaluate([formula(*given)], given)
        return torch.where(density.isnan(), -torch.inf, density)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        draws = self._draws(_generator(), *(_numpy(parameter.expand(shape)) for parameter in self.parameters))
        return self.parameters[0].new_tensor(draws)

    def _draws(self, generator: np.random.Generator, *parameters: Any) -> Any:
        return self.family.sample(generator, *parameters)


class Split(Observed):
    """A multinomial stream's rows. A split's log probability stands under its first row."""

    def __init__(self, stream: Stream, *parameters: Tensor) -> None:
        super().__init__(stream.likelihood, *parameters)
        self._stream = stream

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Split":
        return Split(self._stream, *(parameter.expand(batch_shape) for parameter in self.parameters))

    def of_rows(self, rows: Any) -> "Split":
        return self  # none is an interval

    def log_prob(self, value: Any) -> Tensor:
        tensors = Tensors(self.parameters[0].device)
        value, *parameters = torch.broadcast_tensors(tensors.array(value), *self.parameters)
        density = torch.zeros_like(value)
        for terms in self._stream.terms:
            outputs = [leaf.payload for leaf in terms.outputs]
            read = [parameters[output][..., terms.rows[member]] for output, member in outputs]
            counts = [value[..., rows] for rows in terms.rows]
            (split,) = tensors.evaluate([terms.formula], dict(zip(terms.leaves, [*read, *counts], strict=True)))
            density = density.index_add(-1, tensors.indices(terms.rows[0]), split)
        return torch.where(density.isnan(), -torch.inf, density)

    def _draws(self, generator: np.random.Generator, *parameters: Any) -> Any:
        return self.family.sample_rows(generator, self._stream, *parameters)


class Hypergeometric(dist.TorchDistribution):
    """How many of those drawn without replacement are good."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.nonnegative_integer

    def __init__(self, good: Tensor, bad: Tensor, drawn: Tensor) -> None:
        self.good, self.bad, self.drawn = good, bad, drawn
        super().__init__(good.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        def log_choose(n: Tensor, k: Tensor) -> Tensor:
            return (n + 1).lgamma() - (k + 1).lgamma() - (n - k + 1).lgamma()

        ways = log_choose(self.good, value) + log_choose(self.bad, self.drawn - value)
        return ways - log_choose(self.good + self.bad, self.drawn)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        good, bad, drawn = (_numpy(count).astype(np.int64) for count in (self.good, self.bad, self.drawn))
        shape = self._extended_shape(torch.Size(sample_shape))
        return self.good.new_tensor(_generator().hypergeometric(good, bad, drawn, shape))


def _generator() -> np.random.Generator:
    """One that torch's seed decides."""
    return np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))


def _numpy(tensor: Tensor) -> Any:
    return tensor.detach().cpu().numpy()


_DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "binomial": lambda count, hazard: dist.Binomial(count, -torch.expm1(-hazard)),
    "poisson": dist.Poisson,
    "gamma": lambda variance: dist.Gamma(*[1 / variance.clamp(min=1e-24)] * 2),
    "hypergeometric": Hypergeometric,
    "uniform": lambda one: dist.Uniform(0 * one, one),
}


class Sites:
    """For one run. A site is named for what it draws and how often it has, such as `leaving S.3`."""

    def __init__(self, tensors: Tensors, shape: tuple[int, ...]) -> None:
        self._tensors, self._shape = tensors, shape
        self._drawn = Counter[str]()

    def __call__(self, draw: Expr) -> Callable[..., Tensor]:
        if is_scatter(draw):
            return partial(self._scattered, draw.payload)
        return partial(self.draw, draw.op, draw.payload)

    def _scattered(self, scatter: Scatter, people: Tensor, weights: Tensor | None = None) -> Tensor:
        hazards = scatter.hazards(scatter.weights if weights is None else _numpy(weights).reshape(-1))
        left, arrived = people.expand(self._shape), people.new_zeros(self._shape)
        for edges in scatter.by_rank:
            columns, rows = self._tensors.indices(scatter.columns[edges]), self._tensors.indices(scatter.rows[edges])
            hazard = self._tensors.array(hazards[edges])
            taken = self.draw("binomial", "destinations", left[..., columns], hazard, size=len(edges))
            left = left.index_add(-1, columns, -taken)
            arrived = arrived.index_add(-1, rows, taken)
        return arrived

    def draw(self, op: str, label: str, *args: Tensor, size: int = 0) -> Tensor:
        """One in each stratum, or else `size` of them."""
        shape = (*self._shape[:-1], size or self._shape[-1])
        args = tuple(arg.expand(shape) for arg in args or [self._tensors.array(1.0)])
        # An invalid rate must come out as NaN, and so as a rejection, rather than stop the whole batch.
        valid = torch.stack(args).ge(0).all(0)
        safe = [torch.where(valid, arg, 0) for arg in args]
        if len(shape) > 1:  # the strata are one event, and a batch keeps its last axis free for the model's plates
            safe = [arg.unsqueeze(-2) for arg in safe]
        site = f"{label}.{self._drawn[label]}"
        self._drawn[label] += 1
        value = pyro.sample(site, _DISTRIBUTIONS[op](*safe).to_event(1)).reshape(shape)
        return torch.where(valid | (args[0] == 0), value, torch.nan)
