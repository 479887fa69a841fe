"""The system as a plain Pyro model."""

from contextlib import nullcontext
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from patchsim_bayes.engines.interface import Tolerance
from patchsim_bayes.engines.torch.distributions import Observed, Split, Truncated
from patchsim_bayes.engines.torch.simulator import Run, measure, simulate
from patchsim_bayes.engines.torch.tensors import Tensors
from patchsim_bayes.model.distributions.multinomial import Multinomial
from patchsim_bayes.model.distributions.priors import Prior
from patchsim_bayes.model.equations.measurement import Measurement
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Expr, Integers, Varies


class PyroModel:
    """Takes no arguments, and returns each stream's means, in the order of its observed values.

    Fitted and derived parameters and streams are sites under their own names. Every plate is at dim -1: `patch`,
    `group` or `patch.group` for parameters, and `<stream>.row` for observations. The site `valid solution` is a factor
    that rejects a failed solve. A relaxed binomial model's standard normals are the site `process noise`.
    A walk's steps are the site `<name> steps`, and the values known only as intervals the factor `<stream> intervals`.
    A periodic effect's are `<name> coefficients`. Priors from an earlier fit are sampled from their marginals, and the
    factor `prior correlation` makes their density the joint one.
    """

    def __init__(self, system: System, steps: Integers | Tolerance, device: Any = None) -> None:
        self._system, self._steps = system, steps
        self._tensors = Tensors(torch.get_default_device() if device is None else torch.device(device))

    def __call__(self) -> dict[str, Tensor]:
        given = self._parameters()
        run = simulate(self._system, given, self._steps, self._noise())
        _factor("valid solution", self._tensors.array(0.0).masked_fill(run.status != 0, -torch.inf))
        return {measurement.stream.name: self._observe(measurement, run) for measurement in self._system.measurements}

    def _noise(self) -> Tensor | None:
        if not self._system.step.noise:
            return None
        standard = dist.Normal(self._tensors.array(0.0), 1.0)
        noise = pyro.sample("process noise", standard.expand(self._system.noise_shape).to_event(3))
        return noise.squeeze(-4) if noise.dim() > 3 else noise

    def _observe(self, measurement: Measurement, run: Run) -> Tensor:
        """Returns the stream's means."""
        distribution, stream = observed(self._system, measurement, run), measurement.stream
        rows: Any = nullcontext()
        if stream.exact.any():
            rows = pyro.plate(f"{stream.name}.row", int(stream.exact.sum()), dim=-1, device=self._tensors.device)
        with rows:
            values = self._tensors.array(stream.values[stream.exact])
            pyro.sample(stream.name, distribution.of_rows(stream.exact), obs=values)
        if not stream.exact.all():
            _factor(f"{stream.name} intervals", intervals_log_probability(distribution, measurement))
        return distribution.parameters[0]

    def _parameters(self) -> dict[Expr, Tensor]:
        system, layout, tensors = self._system, self._system.named_layout, self._tensors
        plates: dict[str, Any] = {}

        def plate(name: str) -> Any:
            label = ".".join(layout.axes(name))
            if label and label not in plates:
                plates[label] = pyro.plate(label, len(layout.firsts(name)), dim=-1, device=tensors.device)
            return plates.get(label, nullcontext())

        given: dict[Expr, Tensor] = {}
        for name, prior in system.priors.items():
            with plate(name):
                value = tensors.array(pyro.sample(site_of(system, name), self._prior(name, prior, given)))
            if layout.axes(name):
                value = value.expand(*value.shape[:-1], len(layout.firsts(name)))
                value = value[..., layout.positions(name) - layout.slices[name].start]
            given[layout.leaf(name)] = value
        self._correlate(given)
        structured = {name: system.reported[name] for name in system.layout.per if site_of(system, name) != name}
        for name, derived in (structured | dict(system.derived)).items():
            with plate(name):
                pyro.deterministic(name, self._in_units(derived, given, name), event_dim=0)
        return given

    def _correlate(self, given: dict[Expr, Tensor]) -> None:
        if correlation := self._system.model.correlation:
            scores = [self._scores(name, given) for name in correlation.names]
            batch = torch.broadcast_shapes(*(score.shape[:-1] for score in scores))
            joined = torch.cat([score.expand(*batch, -1) for score in scores], -1)
            _factor("prior correlation", correlation.log_density(joined, self._tensors.array))

    def _scores(self, name: str, given: dict[Expr, Tensor]) -> Tensor:
        """Of a name's values, under a prior that is normal on the unconstrained scale."""
        prior, layout = self._system.priors[name], self._system.layout
        (scores,) = self._tensors.evaluate([prior.standard_score(layout.leaf(name))], given)
        scores = torch.atleast_1d(scores)
        return scores[..., layout.firsts(name) % scores.shape[-1]]

    def _in_units(self, expression: Expr, given: dict[Expr, Tensor], name: str) -> Tensor:
        layout = self._system.named_layout
        (value,) = self._tensors.evaluate([expression], given)
        if not expression.varies & Varies.STRATUM and expression.op != "levels":
            return value
        units = value[..., layout.firsts(name) % value.shape[-1]]
        return units if layout.axes(name) or units.dim() > 1 else units[0]

    def _prior(self, name: str, prior: Prior, given: dict[Expr, Tensor]) -> Any:
        args = [self._in_units(arg, given, name) for arg in prior.args]
        if prior.lower is None and prior.upper is None:
            return getattr(dist, prior.family)(*args, validate_args=False)
        lower, upper = (None if bound is None else self._in_units(bound, given, name) for bound in prior.bounds)
        if prior.transformed:
            return dist.TransformedDistribution(dist.Normal(*args), _onto(lower, upper), validate_args=False)
        return Truncated(prior.family, args, lower, upper, self._in_units(prior.log_mass, given, name))


def _factor(name: str, log_factor: Tensor) -> None:
    """A batch keeps its last axis free, for the model's plates."""
    pyro.factor(name, log_factor.unsqueeze(-1) if log_factor.dim() else log_factor)


def _onto(lower: Tensor | None, upper: Tensor | None) -> Any:
    """From the whole line, as `Prior.constrained` does it."""
    if lower is None:
        return torch.distributions.biject_to(dist.constraints.less_than(upper))
    support = dist.constraints.greater_than(lower) if upper is None else dist.constraints.interval(lower, upper)
    return torch.distributions.biject_to(support)


def site_of(system: System, name: str) -> str:
    return f"{name} {system.priors[name].structure.draws_noun}".strip()


def intervals_log_probability(distribution: Observed, measurement: Measurement) -> Tensor:
    stream, rows = measurement.stream, ~measurement.stream.exact
    return distribution.of_rows(rows).log_within(stream.values[rows], stream.highest[rows]).sum(-1)


def observed(system: System, measurement: Measurement, run: Run) -> Observed:
    """The distribution of a stream's observed values."""
    stream = measurement.stream
    parameters = [output[..., stream.report, stream.unit] for output in measure(system, measurement, run)]
    if stream.trials is not None:
        parameters.append(run.states.new_tensor(stream.trials))
    if isinstance(stream.likelihood, Multinomial):
        return Split(stream, *parameters)
    return Observed(stream.likelihood, *parameters)
