"""The system as a plain Pyro model."""

from contextlib import nullcontext
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from patchsim_bayes.engines.interface import Tolerance
from patchsim_bayes.engines.torch.distributions import Observed, Truncated
from patchsim_bayes.engines.torch.simulator import Run, read_out, simulate
from patchsim_bayes.engines.torch.tensors import Tensors
from patchsim_bayes.model.expression import Expr, Integers, Varies
from patchsim_bayes.model.priors import Prior
from patchsim_bayes.model.system import Readout, System


class PyroModel:
    """Takes no arguments, and returns each stream's means, in the order of its observed values.

    Fitted and derived parameters and streams are sites under their own names. Every plate is at dim -1: `patch`,
    `group` or `patch.group` for parameters, and `<stream>.row` for observations. The site `valid solution` is a factor
    that rejects a failed solve. A relaxed binomial model's standard normals are the site `process noise`.
    """

    def __init__(self, system: System, steps: Integers | Tolerance, device: Any = None) -> None:
        self._system, self._steps = system, steps
        self._tensors = Tensors(torch.get_default_device() if device is None else torch.device(device))

    def __call__(self) -> dict[str, Tensor]:
        system, strata, tensors = self._system, self._system.model.strata, self._tensors
        plates: dict[str, Any] = {}

        def plate(per: Varies) -> Any:
            label = ".".join(strata.axes(per))
            if label and label not in plates:
                plates[label] = pyro.plate(label, len(strata.first_of(per)), dim=-1, device=tensors.device)
            return plates.get(label, nullcontext())

        given: dict[Expr, Tensor] = {}
        for text, prior in system.priors.items():
            with plate(prior.per):
                value = tensors.array(pyro.sample(text, self._prior(prior, given)))
            if prior.per:
                value = value.expand(*value.shape[:-1], len(strata.first_of(prior.per)))[..., strata.unit_of(prior.per)]
            given[system.layout.leaf(text)] = value
        for text, derived in system.derived.items():
            per = system.per(derived)
            with plate(per):
                pyro.deterministic(text, self._in_units(derived, given, per), event_dim=0)

        noise = None
        if system.step.noise:
            noise = pyro.sample(
                "process noise", dist.Normal(tensors.array(0.0), 1.0).expand(system.noise_shape).to_event(3)
            )
            noise = noise.squeeze(-4) if noise.dim() > 3 else noise
        run = simulate(system, given, self._steps, noise)
        rejection = tensors.array(0.0).masked_fill(run.status != 0, -torch.inf)
        pyro.factor("valid solution", rejection.unsqueeze(-1) if rejection.dim() else rejection)
        means = {}
        for readout in system.readouts:
            distribution, text = observed(system, readout, run), readout.stream.name
            with pyro.plate(f"{text}.row", len(readout.stream.values), dim=-1, device=tensors.device):
                pyro.sample(text, distribution, obs=tensors.array(readout.stream.values))
            means[text] = distribution.parameters[0]
        return means

    def _in_units(self, expression: Expr, given: dict[Expr, Tensor], per: Varies) -> Tensor:
        (value,) = self._tensors.evaluate([expression], given)
        if not expression.varies & Varies.STRATUM:
            return value
        units = value[..., self._system.model.strata.first_of(per)]
        return units if per or units.dim() > 1 else units[0]

    def _prior(self, prior: Prior, given: dict[Expr, Tensor]) -> Any:
        args = [self._in_units(arg, given, prior.per) for arg in prior.args]
        if not prior.truncated:
            return getattr(dist, prior.family)(*args, validate_args=False)
        lower, upper = (None if bound is None else self._in_units(bound, given, prior.per) for bound in prior.bounds)
        return Truncated(prior.family, args, lower, upper, self._in_units(prior.log_mass, given, prior.per))


def observed(system: System, readout: Readout, run: Run) -> Observed:
    """The distribution of a stream's observed values."""
    stream = readout.stream
    parameters = [each[..., stream.report, stream.unit] for each in read_out(system, readout, run)]
    trials = [] if stream.trials is None else [run.states.new_tensor(stream.trials)]
    return Observed(stream.likelihood, *parameters, *trials)
