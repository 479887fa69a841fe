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
        system, tensors = self._system, self._tensors
        given = self._parameters()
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
        for measurement in system.measurements:
            distribution, stream = observed(system, measurement, run), measurement.stream
            with (
                pyro.plate(f"{stream.name}.row", int(stream.exact.sum()), dim=-1, device=tensors.device)
                if stream.exact.any()
                else nullcontext()
            ):
                pyro.sample(
                    stream.name, distribution.of_rows(stream.exact), obs=tensors.array(stream.values[stream.exact])
                )
            if not stream.exact.all():
                within = intervals_log_probability(distribution, measurement)
                pyro.factor(f"{stream.name} intervals", within.unsqueeze(-1) if within.dim() else within)
            means[stream.name] = distribution.parameters[0]
        return means

    def _parameters(self) -> dict[Expr, Tensor]:
        system, layout, tensors = self._system, self._system.named_layout, self._tensors
        plates: dict[str, Any] = {}

        def plate(text: str) -> Any:
            label = ".".join(layout.axes(text))
            if label and label not in plates:
                plates[label] = pyro.plate(label, len(layout.firsts(text)), dim=-1, device=tensors.device)
            return plates.get(label, nullcontext())

        given: dict[Expr, Tensor] = {}
        for text, prior in system.priors.items():
            with plate(text):
                value = tensors.array(pyro.sample(site_of(system, text), self._prior(text, prior, given)))
            if layout.axes(text):
                value = value.expand(*value.shape[:-1], len(layout.firsts(text)))
                value = value[..., layout.positions(text) - layout.slices[text].start]
            given[layout.leaf(text)] = value
        if correlation := system.model.correlation:
            scores = [self._scores(text, given) for text in correlation.names]
            batch = torch.broadcast_shapes(*(each.shape[:-1] for each in scores))
            term = correlation.log_density(torch.cat([each.expand(*batch, -1) for each in scores], -1), tensors.array)
            pyro.factor("prior correlation", term.unsqueeze(-1) if term.dim() else term)
        structured = {text: system.reported[text] for text in system.layout.per if site_of(system, text) != text}
        for text, derived in (structured | dict(system.derived)).items():
            with plate(text):
                pyro.deterministic(text, self._in_units(derived, given, text), event_dim=0)
        return given

    def _scores(self, text: str, given: dict[Expr, Tensor]) -> Tensor:
        """Of a name's own values, under a prior that is normal on the unconstrained scale."""
        prior, layout = self._system.priors[text], self._system.layout
        (scores,) = self._tensors.evaluate([prior.standard_score(layout.leaf(text))], given)
        scores = torch.atleast_1d(scores)
        return scores[..., layout.firsts(text) % scores.shape[-1]]

    def _in_units(self, expression: Expr, given: dict[Expr, Tensor], text: str) -> Tensor:
        (value,), layout = self._tensors.evaluate([expression], given), self._system.named_layout
        if not expression.varies & Varies.STRATUM and expression.op != "levels":
            return value
        units = value[..., layout.firsts(text) % value.shape[-1]]
        return units if layout.axes(text) or units.dim() > 1 else units[0]

    def _prior(self, text: str, prior: Prior, given: dict[Expr, Tensor]) -> Any:
        args = [self._in_units(arg, given, text) for arg in prior.args]
        if prior.lower is None and prior.upper is None:
            return getattr(dist, prior.family)(*args, validate_args=False)
        lower, upper = (None if bound is None else self._in_units(bound, given, text) for bound in prior.bounds)
        if prior.transformed:
            return dist.TransformedDistribution(dist.Normal(*args), _onto(lower, upper), validate_args=False)
        return Truncated(prior.family, args, lower, upper, self._in_units(prior.log_mass, given, text))


def _onto(lower: Tensor | None, upper: Tensor | None) -> Any:
    """From the whole line, as `Prior.constrained` does it."""
    if lower is None:
        return torch.distributions.biject_to(dist.constraints.less_than(upper))
    support = dist.constraints.greater_than(lower) if upper is None else dist.constraints.interval(lower, upper)
    return torch.distributions.biject_to(support)


def site_of(system: System, text: str) -> str:
    return f"{text} {system.priors[text].structure.draws_noun}".strip()


def intervals_log_probability(distribution: Observed, measurement: Measurement) -> Tensor:
    stream, rows = measurement.stream, ~measurement.stream.exact
    return distribution.of_rows(rows).log_within(stream.values[rows], stream.highest[rows]).sum(-1)


def observed(system: System, measurement: Measurement, run: Run) -> Observed:
    """The distribution of a stream's observed values."""
    stream = measurement.stream
    parameters = [each[..., stream.report, stream.unit] for each in measure(system, measurement, run)]
    trials = [] if stream.trials is None else [run.states.new_tensor(stream.trials)]
    if isinstance(stream.likelihood, Multinomial):
        return Split(stream, *parameters, *trials)
    return Observed(stream.likelihood, *parameters, *trials)
