"""ABC-SMC, in the importance-sampling form of Beaumont and others (2009), for models whose particle filter collapses.

Each generation proposes from a mixture around the last, simulates every report with its observation noise, and keeps
the closest runs. So the tolerance is whatever those reach. It falls as later generations keep a smaller share, and
stops falling when the posterior stops changing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from patchsim_bayes.inference.approximate.distances import FEWEST_VALID, Distance, no_valid_runs
from patchsim_bayes.inference.approximate.simulator import BatchReplay, Simulator
from patchsim_bayes.inference.checkpoint import Checkpoint, restore, state_of
from patchsim_bayes.inference.diagnostics import MIN_ESS
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inference.sampling.resampling import resampled
from patchsim_bayes.inference.sampling.setup import Setup
from patchsim_bayes.inputs.options.inference import Inference, summaries_of
from patchsim_bayes.messages import progress_bar
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.parallel import parallel_map
from patchsim_bayes.problems import Problem

_KEPT, _FINALLY_KEPT = 1000, 2000
_FIRST_SHARE, _FALL = 0.1, 3.0  # of the runs that are kept, and the factor by which that falls
_MOST_GENERATIONS = 30
_MOST_RUNS, _MOST_WORK = 1.5e6, 2e9  # in one generation; work is runs times floats
_CENTRES = 200  # of the mixture's kernels
_FROM_PRIOR = 0.05  # the share of the proposals
_TRAINING = 20_000  # runs that a distance is learnt from
_STEADY, _SETTLED, _UNSETTLED = 0.25, 0.1, 0.3  # changes of a mean, in sds, or of the log of an sd


class _Runs(NamedTuple):
    distances: Floats
    points: Floats
    origins: Integers

    def joined(self, later: "_Runs") -> "_Runs":
        distances = np.concatenate([self.distances, later.distances])
        return _Runs(distances, np.vstack([self.points, later.points]), np.vstack([self.origins, later.origins]))

    def closest(self, count: int) -> "_Runs":
        """In order, and without those that are not valid."""
        order = np.argsort(self.distances, kind="stable")[:count]
        kept = order[np.isfinite(self.distances[order])]
        return _Runs(self.distances[kept], self.points[kept], self.origins[kept])


@dataclass(frozen=True)
class _Population:
    points: Floats
    weights: Floats
    origins: Integers  # (point, 2): the seed of each run's batch, and its place there
    tolerance: float

    @property
    def ess(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def moments(self) -> tuple[Floats, Floats]:
        mean = self.weights @ self.points
        return mean, (self.points - mean).T * self.weights @ (self.points - mean)

    def change_from(self, earlier: "_Population") -> float:
        """The largest in any coordinate, beyond what sampling explains."""
        mean, covariance = self.moments()
        old_mean, old_covariance = earlier.moments()
        variance = np.diag(covariance)
        noise = np.sqrt(1 / self.ess + 1 / earlier.ess)
        changes = np.abs([(mean - old_mean) / np.sqrt(variance), 0.5 * np.log(variance / np.diag(old_covariance))])
        return float(max(changes.max() - noise * np.sqrt(2 * np.log(1 + len(mean))), 0))


class _Mixture:
    """Of normal kernels, and a little of the priors, which keeps the weights bounded."""

    def __init__(self, simulator: Simulator, population: _Population, generator: np.random.Generator) -> None:
        mean, covariance = population.moments()
        covariance += np.diag(np.diag(covariance)) * len(mean) / population.ess + 1e-12 * np.eye(len(mean))
        self._simulator = simulator
        self._factor = np.linalg.cholesky(min(1.0, 2 / np.sqrt(len(mean))) * covariance)
        self._centres = population.points[resampled(population.weights, _CENTRES, generator)]

    def mixed_with(self, from_prior: Floats, generator: np.random.Generator) -> Floats:
        count = len(from_prior)
        centres = generator.choice(self._centres, count)
        from_kernels = centres + generator.normal(size=from_prior.shape) @ self._factor.T
        return np.where(generator.uniform(size=(count, 1)) < _FROM_PRIOR, from_prior, from_kernels)

    def log_weights(self, points: Floats) -> Floats:
        z, centres = (solve_triangular(self._factor, rows.T, lower=True).T for rows in (points, self._centres))
        squares = (z**2).sum(axis=1)[:, None] - 2 * z @ centres.T + (centres**2).sum(axis=1)
        scale = np.log(_CENTRES) + np.log(np.sqrt(2 * np.pi) * np.diag(self._factor)).sum()
        kernels = logsumexp(-0.5 * squares, axis=1) - scale
        prior = self._simulator.log_prior(points)
        return prior - np.logaddexp(np.log1p(-_FROM_PRIOR) + kernels, np.log(_FROM_PRIOR) + prior)


class _Generations:
    def __init__(self, coordinates: Coordinates, options: Inference, generator: np.random.Generator) -> None:
        self._simulator = Simulator(coordinates)
        self._coordinates, self._generator = coordinates, generator
        self._summaries = summaries_of(coordinates.system.model, options.summaries)
        self._rows = sum(len(stream.values) for stream in coordinates.system.model.streams)
        self.most_runs = max(min(_MOST_RUNS, _MOST_WORK / self._simulator.work), _FINALLY_KEPT / _FIRST_SHARE)

    def after(self, earlier: _Population | None, runs: float, kept: int) -> _Population:
        checkpoint = Checkpoint("abc", self._generator, runs, kept)
        if saved := checkpoint.load():
            restore(self._generator, saved["generator"])
            return _Population(saved["points"], saved["weights"], saved["origins"], float(saved["tolerance"]))
        mixture = _Mixture(self._simulator, earlier, self._generator) if earlier else None
        closest = self._closest(mixture, self._learnt_distance(mixture), runs, kept)
        log_weights = mixture.log_weights(closest.points) if mixture else np.zeros(len(closest.points))
        weights = np.nan_to_num(np.exp(log_weights - np.nanmax(log_weights)))
        population = _Population(closest.points, weights / weights.sum(), closest.origins, float(closest.distances[-1]))
        checkpoint.save(**vars(population), generator=state_of(self._generator))
        return population

    def _batch(self, mixture: _Mixture | None, seed: int) -> tuple[Floats, Floats]:
        """Points, and their reports."""
        generator = np.random.default_rng([seed, 1])
        points = self._coordinates.from_values(self._coordinates.system.prior_draws(self._simulator.batch, generator))
        if mixture:
            points = mixture.mixed_with(points, generator)
        return points, self._simulator.reports(points, seed)

    def _seeds(self, runs: float) -> list[int]:
        return self._generator.integers(2**62, size=int(np.ceil(runs / self._simulator.batch))).tolist()

    def _learnt_distance(self, mixture: _Mixture | None) -> Distance:
        """From runs of its own, so that it does not favour those that it then judges."""
        trials = parallel_map(lambda seed: self._batch(mixture, seed), self._seeds(min(_TRAINING, 2e7 / self._rows)))
        points, reports = map(np.concatenate, zip(*trials, strict=True))
        return Distance(self._coordinates.system.model, self._summaries, points, reports)

    def _closest(self, mixture: _Mixture | None, distance: Distance, runs: float, kept: int) -> _Runs:
        def judged(seed: int) -> _Runs:
            points, reports = self._batch(mixture, seed)
            origins = np.column_stack([np.full(len(points), seed), np.arange(len(points))])
            return _Runs(distance(reports), points, origins)

        seeds = self._seeds(runs)
        best: _Runs | None = None
        with progress_bar("simulating", len(seeds)) as bar:
            for batch in parallel_map(judged, seeds):
                candidates = batch if best is None else best.joined(batch)
                best = candidates.closest(kept)
                bar.update()
        if best is None or len(best.points) < FEWEST_VALID:
            raise no_valid_runs()
        return best


def sample(setup: Setup, options: Inference, generator: np.random.Generator) -> Draws:
    coordinates = setup.exact_coordinates
    generations = _Generations(coordinates, options, generator)
    history, runs = _until_settled(generations)
    runs = min(2 * _FALL**2 * runs, generations.most_runs)
    last = generations.after(history[-1], runs, _FINALLY_KEPT)
    change = last.change_from(history[-1])
    history.append(last)
    diagnostics = {
        "tolerance": last.tolerance,
        "generations": len(history),
        "acceptance": len(last.points) / runs,
        "importance_ess": last.ess,
        "last_change": change,
        "tolerances": [population.tolerance for population in history],
    }
    chosen = generator.permutation(resampled(last.weights, options.chains * options.kept_draws, generator))
    points = last.points[chosen].reshape(options.chains, options.kept_draws, -1)
    replay = BatchReplay(last.origins[chosen])
    return Draws(coordinates, points, diagnostics, _problems(last, change), approximate=True, replay=replay)


def _until_settled(generations: _Generations) -> tuple[list[_Population], float]:
    """Keeps a smaller share whenever the posterior is steady. With the runs that a generation has come to take."""
    runs = _KEPT / _FIRST_SHARE
    history = [generations.after(None, runs, _KEPT)]
    has_fallen = False
    while len(history) < _MOST_GENERATIONS:
        history.append(generations.after(history[-1], runs, _KEPT))
        change = history[-1].change_from(history[-2])
        is_steady = change < _STEADY
        is_settled = has_fallen and change < _SETTLED
        can_fall = 2 * _FALL * runs <= generations.most_runs
        if is_settled or (is_steady and not can_fall):
            break
        has_fallen = is_steady
        if has_fallen:
            runs *= _FALL
    return history, runs


def _problems(last: _Population, change: float) -> list[Problem]:
    problems = []
    if last.ess < MIN_ESS:
        cause = f"The weights leave {last.ess:.0f} effective draws, and {MIN_ESS} are needed."
        problems.append(Problem("ess", f"{cause} Fit fewer parameters, or use priors that agree with the data."))
    if change > _UNSETTLED:
        cause = (
            f"The posterior still changed by {change:.2f} sd with the last fall of the tolerance, so it is too wide."
        )
        problems.append(Problem("tolerance", f"{cause} Give a few Inference.summaries, or use another method."))
    return problems
