"""Draws from a normal approximation in whitened coordinates, corrected by Pareto-smoothed importance sampling."""

import numpy as np

from patchsim_bayes.engines.interface import Status
from patchsim_bayes.inference.deadline import cut_short, out_of_time
from patchsim_bayes.inference.diagnostics import MAX_PARETO_K
from patchsim_bayes.inference.importance import smoothed_weights
from patchsim_bayes.inference.sampling.draws import Draws, Setup
from patchsim_bayes.inference.sampling.resampling import log_student, resampled, with_student_tails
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


def corrected(setup: Setup, mean: Floats, root: Floats, count: int, generator: np.random.Generator) -> Draws:
    """`root` is a matrix, or its diagonal. Where the weights cannot be trusted, the approximation's own draws are
    returned, and flagged."""
    posterior, rejections, problems = setup.posterior, Rejections(), []

    def proposed(number: int, df: float, weighed: bool = True) -> tuple[Floats, Floats]:
        """Points, and their log weights."""
        z = with_student_tails(generator.normal(size=(number, posterior.size)), df, generator)
        rest = generator.normal(size=(number, posterior.rest))
        points, log_jacobians, _ = setup.transport.outward(
            np.hstack([mean + (z @ root.T if root.ndim > 1 else z * root), rest])
        )
        if not weighed:
            return points, np.zeros(number)
        log_densities, statuses = posterior.log_densities(points)
        rejections.counts.update(Status(status).name.lower() for status in statuses[statuses != Status.SOLVED])
        rejections.points.extend(points[statuses != Status.SOLVED])
        return points, log_densities + log_jacobians - log_student(z, df) + 0.5 * (rest**2).sum(axis=1)

    # Proposals have Student's tails, since weights are reliable only where the posterior's tails are the lighter.
    df = _LEAST_DF + posterior.size
    points, log_ratios = proposed(_FIRST_PROPOSALS, df)
    weights, k = smoothed_weights(log_ratios)
    if k < _HOPELESS_K and out_of_time():
        problems.append(cut_short(f"with only {_FIRST_PROPOSALS:,} proposals to check and correct the approximation"))
    elif k < _HOPELESS_K:
        more = proposed(max(2 * count, _LEAST_PROPOSALS) - _FIRST_PROPOSALS, df)
        points, log_ratios = np.vstack([points, more[0]]), np.append(log_ratios, more[1])
        weights, k = smoothed_weights(log_ratios)
    if k <= MAX_PARETO_K:
        chosen = generator.permutation(resampled(weights, count, generator))
    else:
        points, log_ratios = proposed(count, _NORMAL_DF, weighed=bool(rejections.counts))  # only to drop the impossible
        chosen = np.resize(np.flatnonzero(np.isfinite(log_ratios)), count)
        cause = f"The approximation does not match the posterior (Pareto k {k:.2f}, above {MAX_PARETO_K})"
        problems.append(
            Problem("pareto_k", f"{cause}, so its credible intervals may be too narrow or shifted. {USE_NUTS}")
        )
    if len(setup.other_modes):
        problems.append(
            Problem("modes", f"The posterior has several modes, and the approximation covers one. {USE_NUTS}")
        )
    diagnostics = {"pareto_k": k, "importance_ess": float(1 / (weights**2).sum()) if weights.any() else 0.0}
    return Draws(posterior.coordinates, points[None, chosen], diagnostics, problems, [rejections], approximate=True)
