"""The random operations of the binomial solver, as Pyro sample sites."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from patchsim_bayes.engines.torch.tensors import Tensors
from patchsim_bayes.model.expression import Expr

_DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "leaving": lambda count, hazard: dist.Binomial(count, -torch.expm1(-hazard)),
    "arriving": dist.Poisson,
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
            safe = [
                torch.where(valid, arg, 0).unsqueeze(-2) if len(self._shape) > 1 else torch.where(valid, arg, 0)
                for arg in args
            ]
            site = f"{draw.payload}.{self._drawn[draw.payload]}"
            self._drawn[draw.payload] += 1
            value = pyro.sample(site, _DISTRIBUTIONS[draw.op](*safe).to_event(1)).reshape(self._shape)
            return torch.where(valid | (args[0] == 0), value, torch.nan)

        return sample
