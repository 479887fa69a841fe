"""The torch engine's face."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from pyro import poutine

from patchsim_bayes.engines.interface import Density, Solutions, Status, Tolerance
from patchsim_bayes.engines.torch.pyro_model import PyroModel, intervals_log_probability, observed, site_of
from patchsim_bayes.engines.torch.simulator import Run, measure, simulate
from patchsim_bayes.engines.torch.tensors import Tensors
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Expr, Floats, Integers


class TorchEngine:
    threads = False  # Pyro keeps its handlers on one stack for the whole process

    def __init__(self, system: System, coordinates: Coordinates | None = None) -> None:
        self.system, self._coordinates = system, coordinates
        self._tensors = Tensors.like([])

    def _inputs(self, points: torch.Tensor, also: Mapping[str, Expr]) -> tuple[dict[Expr, torch.Tensor], torch.Tensor]:
        """The inputs' values, and the whole of the log prior or of the log Jacobian."""
        if self._coordinates is None:
            return self.system.layout.given(points), points.new_zeros(points.shape[:-1])
        roots, layout = self._coordinates.values, self.system.layout
        values = self._tensors.evaluate([*roots.values(), *also.values()], layout.given(points, "coordinate"))
        terms = zip(also, values[len(roots) :], strict=True)
        sums = [term.expand(*points.shape[:-1], layout.rows(name) * self.system.size).sum(-1) for name, term in terms]
        return dict(zip(roots, values, strict=False)), torch.stack(sums).sum(0)

    def _noise(self, points: torch.Tensor) -> torch.Tensor | None:
        system, batch = self.system, points.shape[:-1]
        if not system.step.noise:
            return None
        given = points[..., system.layout.size :]
        shape = (*batch, *system.noise_shape)
        return given.reshape(shape) if given.shape[-1] else points.new_zeros(shape)

    def _prepared(self, points: Floats) -> tuple[dict[Expr, torch.Tensor], torch.Tensor | None, torch.Tensor]:
        """The inputs' values, any noise, and the log prior."""
        coordinates, tensor = self._coordinates, self._tensors.array(points)
        inputs, log_prior = self._inputs(tensor, coordinates.log_prior if coordinates else {})
        if coordinates and coordinates.correlation:
            scores = points[:, self.system.layout.places(coordinates.correlation.names)]
            log_prior = log_prior + self._tensors.array(coordinates.correlation.log_density(scores))
        noise = self._noise(tensor)
        if noise is not None:
            log_prior = log_prior - 0.5 * (noise * noise + np.log(2 * np.pi)).sum((-3, -2, -1))
        return inputs, noise, log_prior

    def _log_likelihood(self, run: Run) -> torch.Tensor:
        total = run.states.new_zeros(run.status.shape)
        for measurement in self.system.measurements:
            distribution, stream = observed(self.system, measurement, run), measurement.stream
            total += distribution.of_rows(stream.exact).log_prob(stream.values[stream.exact]).sum(-1)
            if not stream.exact.all():
                total += intervals_log_probability(distribution, measurement)
        return total

    @torch.no_grad()
    def solve(self, points: Floats, steps: Integers | Tolerance, keep: bool = False) -> Solutions:
        system, count = self.system, len(points)
        inputs, noise, log_prior = self._prepared(points)
        run = simulate(system, inputs, steps, noise, (count,))
        log_likelihood = self._log_likelihood(run)
        status = torch.where(log_prior.isfinite(), run.status, int(Status.IMPOSSIBLE_START))
        failed = (status != 0).cpu().numpy()
        status = torch.where((status == 0) & ~log_likelihood.isfinite(), int(Status.IMPOSSIBLE_DATA), status)

        def masked(values: torch.Tensor, fill: float, rank: int = 0) -> Floats:
            return np.where(failed.reshape(-1, *[1] * rank), fill, values.cpu().numpy())

        states, flows, outputs = None, None, []
        if keep:
            unreached = np.arange(len(system.stops)) > run.reached.cpu().numpy().reshape(-1, 1)
            states = np.where(unreached[..., None, None], np.nan, run.states.cpu().numpy())
            flows = run.flows.cpu().numpy()
            for measurement in system.measurements:
                outputs.append(masked(torch.stack(measure(system, measurement, run), -2), np.nan, 3))
        return Solutions(
            status=status.cpu().numpy(),
            log_prior=masked(log_prior, -np.inf),
            log_likelihood=masked(log_likelihood, -np.inf),
            shortfalls=run.shortfalls.cpu().numpy(),
            steps=np.tile(run.steps, (count, 1)),
            flows=flows,
            states=states,
            outputs=tuple(outputs),
        )

    def evaluator(self, tolerance: Tolerance) -> Callable[[Floats], tuple[float, float]]:
        def evaluate(point: Floats) -> tuple[float, float]:
            solution = self.solve(point[None], tolerance)
            if solution.status[0]:
                return -np.inf, -np.inf
            return solution.log_prior.item(), solution.log_likelihood.item()

        return evaluate

    def density(self, steps: Integers) -> Density:
        """Traces the Pyro model itself, so that a fit on this engine is a fit of that model."""
        assert self._coordinates is not None
        model = PyroModel(self.system, steps, self._tensors.device)
        log_jacobian = self._coordinates.log_jacobian

        def density(point: Floats) -> tuple[float, Floats, Status]:
            with torch.enable_grad(), poutine.block():
                tensor = self._tensors.array(np.array(point)).requires_grad_()
                inputs, log_density = self._inputs(tensor, log_jacobian)
                conditioned = poutine.condition(model, self._site_values(inputs, self._noise(tensor)))
                log_density = log_density + poutine.trace(conditioned).get_trace().log_prob_sum()
                if log_density.isfinite():
                    (gradient,) = torch.autograd.grad(log_density, tensor)
                    if gradient.isfinite().all():
                        return log_density.item(), gradient.cpu().numpy(), Status.SOLVED
            status = self.solve(point[None], steps).status[0]
            return -np.inf, np.zeros(len(point)), Status(status or Status.NO_GRADIENT)

        return density

    def _site_values(self, inputs: Mapping[Expr, torch.Tensor], noise: torch.Tensor | None) -> dict[str, torch.Tensor]:
        """An input has a value in every stratum, and its site only the distinct ones."""
        layout, sites = self.system.layout, {}
        for leaf, value in inputs.items():
            name = leaf.payload
            sites[site_of(self.system, name)] = value[layout.firsts(name) if layout.axes(name) else 0]
        if noise is not None:
            sites["process noise"] = noise
        return sites
