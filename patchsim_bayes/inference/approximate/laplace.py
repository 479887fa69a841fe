"""Draws from a normal approximation in whitened coordinates, corrected by Pareto-smoothed importance sampling."""

import numpy as np

from patchsim_bayes.engines.interface import Status
from patchsim_bayes.inference.deadline import cut_short, out_of_time
from patchsim_bayes.inference.diagnostics import MAX_PARETO_K
from patchsim_bayes.inference.importance import smoothed_weights
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inference.sampling.resampling import log_student, resampled, with_student_tails
from patchsim_bayes.inference.sampling.setup import Setup
from patchsim_bayes.inference.sampling.target import Rejections
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.problems import Problem

USE_NUTS = "Use `method: nuts`."
_FIRST_PROPOSALS, _LEAST_PROPOSALS = 1000, 4000
_HOPELESS_K = 1.5  # from the first proposals, beyond which more would not help
_LEAST_DF, _NORMAL_DF = 2, 1e12


def sample(setup: Setup, options: Inference, generator: np.random.Generator) -> Draws:
    """The Laplace approximation, bent and skewed by the transport map."""
    size = setup.posterior.size
    return corrected(setup, np.zeros(size), np.ones(size), options.chains * options.kept_draws, generator)


class _Proposals:
    """From a Student's t in z. `root` is a matrix, or its diagonal."""

    def __init__(self, setup: Setup, mean: Floats, root: Floats, generator: np.random.Generator) -> None:
        self._setup, self._mean, self._root, self._generator = setup, mean, root, generator
        self.rejections = Rejections()

    def draw(self, count: int, df: float, weighed: bool = True) -> tuple[Floats, Floats]:
        """Points, and their log weights."""
        posterior, generator = self._setup.posterior, self._generator
        z = with_student_tails(generator.normal(size=(count, posterior.size)), df, generator)
        rest = generator.normal(size=(count, posterior.rest))
        offsets = z @ self._root.T if self._root.ndim > 1 else z * self._root
        points, log_jacobians, _ = self._setup.transport.outward(np.hstack([self._mean + offsets, rest]))
        if not weighed:
            return points, np.zeros(count)
        log_densities, statuses = posterior.log_densities(points)
        rejected = statuses != Status.SOLVED
        self.rejections.counts.update(Status(status).name.lower() for status in statuses[rejected])
        self.rejections.points.extend(points[rejected])
        return points, log_densities + log_jacobians - log_student(z, df) + 0.5 * (rest**2).sum(axis=1)


def corrected(setup: Setup, mean: Floats, root: Floats, count: int, generator: np.random.Generator) -> Draws:
    """Where the weights cannot be trusted, the approximation's own draws are returned, and flagged."""
    proposals = _Proposals(setup, mean, root, generator)
    problems = []
    # Proposals have Student's tails, since weights are reliable only where the posterior's tails are the lighter.
    df = _LEAST_DF + setup.posterior.size
    points, log_ratios = proposals.draw(_FIRST_PROPOSALS, df)
    weights, k = smoothed_weights(log_ratios)
    if k < _HOPELESS_K and out_of_time():
        problems.append(cut_short(f"with only {_FIRST_PROPOSALS:,} proposals to check and correct the approximation"))
    elif k < _HOPELESS_K:
        more_points, more_log_ratios = proposals.draw(max(2 * count, _LEAST_PROPOSALS) - _FIRST_PROPOSALS, df)
        points = np.vstack([points, more_points])
        weights, k = smoothed_weights(np.append(log_ratios, more_log_ratios))
    if k <= MAX_PARETO_K:
        chosen = generator.permutation(resampled(weights, count, generator))
    else:
        # These are weighed only to drop the impossible.
        points, log_ratios = proposals.draw(count, _NORMAL_DF, weighed=bool(proposals.rejections.counts))
        chosen = np.resize(np.flatnonzero(np.isfinite(log_ratios)), count)
        cause = f"The approximation does not match the posterior (Pareto k {k:.2f}, above {MAX_PARETO_K})"
        effect = "so its credible intervals may be too narrow or shifted"
        problems.append(Problem("pareto_k", f"{cause}, {effect}. {USE_NUTS}"))
    if len(setup.other_modes):
        cause = "The posterior has several modes, and the approximation covers one."
        problems.append(Problem("modes", f"{cause} {USE_NUTS}"))
    diagnostics = {"pareto_k": k, "importance_ess": float(1 / (weights**2).sum()) if weights.any() else 0.0}
    coordinates = setup.posterior.coordinates
    return Draws(coordinates, points[None, chosen], diagnostics, problems, [proposals.rejections], approximate=True)
