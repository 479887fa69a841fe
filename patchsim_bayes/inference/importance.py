"""Draws from a normal approximation in whitened coordinates, corrected by Pareto-smoothed importance sampling."""

import numpy as np

from patchsim_bayes.engines.interface import Status
from patchsim_bayes.inference.diagnostics import MAX_PARETO_K, smoothed_weights
from patchsim_bayes.inference.draws import Draws, Setup
from patchsim_bayes.inference.target import Rejections
from patchsim_bayes.model.expression import Floats

_LEAST_PROPOSALS = 4000
_LEAST_DF = 2


def corrected(setup: Setup, mean: Floats, root: Floats, count: int, generator: np.random.Generator) -> Draws:
    """Where the weights cannot be trusted, the approximation's own draws are returned, and flagged."""
    posterior = setup.posterior
    noise = generator.normal(size=(max(2 * count, _LEAST_PROPOSALS), posterior.size))
    # Proposals have Student's tails, since weights are reliable only where the posterior's tails are the lighter.
    df = _LEAST_DF + posterior.size
    heavy = noise / np.sqrt(generator.chisquare(df, size=(len(noise), 1)) / df)
    rest = generator.normal(size=(len(noise), posterior.rest))
    points = setup.geometry.points(np.hstack([mean + heavy @ root.T, rest]))
    log_densities, statuses = posterior.log_densities(points)
    log_proposal = -0.5 * (df + posterior.size) * np.log1p((heavy**2).sum(axis=1) / df) - 0.5 * (rest**2).sum(axis=1)
    weights, k = smoothed_weights(log_densities - log_proposal)
    solved = statuses == Status.SOLVED
    rejections = Rejections()
    rejections.counts.update(Status(status).name.lower() for status in statuses[~solved])
    rejections.points.extend(points[~solved])
    problems = []
    if k <= MAX_PARETO_K:
        levels = (np.arange(count) + generator.uniform()) / count  # systematic resampling
        chosen = generator.permutation(np.searchsorted(np.cumsum(weights)[:-1], levels, side="right"))
    else:
        points = setup.geometry.points(np.hstack([mean + noise @ root.T, rest]))
        chosen = np.resize(np.flatnonzero(posterior.log_densities(points)[1] == Status.SOLVED), count)
        problems.append(
            f"The approximation does not match the posterior (Pareto k {k:.2f}, above {MAX_PARETO_K}), "
            "so its intervals may be too narrow or shifted. Use `method: nuts`."
        )
    if len(setup.rivals):
        problems.append("The posterior has more than one peak, and the approximation covers one. Use `method: nuts`.")
    diagnostics = {"pareto_k": k, "importance_ess": float(1 / (weights**2).sum()) if weights.any() else 0.0}
    return Draws(posterior.coordinates, points[None, chosen], diagnostics, problems, [rejections], approximate=True)
