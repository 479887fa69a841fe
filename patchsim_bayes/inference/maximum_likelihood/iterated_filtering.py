"""IF2 (Ionides and others, 2015), and its block form (Ning and Ionides, 2023), with perturbations that tune themselves.

It departs from those papers in four ways.

- There is no cooling schedule. The perturbations take their covariance from how the swarm has lately spread and
  wandered, as the proposals of adaptive Metropolis do. So they shrink along the directions that the data pin down.
- On a long series resampling leaves few lineages, and the swarm's mean drifts by chance. Only a share of each move of
  that mean is kept, as in stochastic approximation.
- The estimate is the mean over the later iterations, which has less noise than the last position.
- In the block form each patch has its own copy of a shared parameter. The copies are brought together many times in an
  iteration, each weighted by its precision, which adds up the patches' scores. A shared initial value is
  perturbed off centre, by the method of multipliers, so that the copies which survive the filter agree. Otherwise a
  patch's own parameters would be fitted to its own copy.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from patchsim_bayes.engines.factory import make_swarms
from patchsim_bayes.inference.deadline import out_of_time
from patchsim_bayes.inference.maximum_likelihood.space import Space
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.expressions.graph import Floats, Integers, Varies
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.parallel import cores


class _Phase(NamedTuple):
    kept: float  # share of each move of the swarm's mean
    relaxation: float  # how many times an iteration that mean should forget where it was
    adaptation: float  # of the perturbations, in one iteration
    pull: float  # away from a bound, in variances of those perturbations


_SEARCHING = _Phase(kept=0.5, relaxation=1.5, adaptation=0.25, pull=0.3)
_SETTLING = _Phase(kept=0.3, relaxation=0.55, adaptation=0.1, pull=0.04)
_OF_SPREAD = 0.7  # an iteration's perturbations, as a share of the swarm's own covariance
_FORGETTING = 0.2  # of the place around which the wandering is measured, in one iteration
_WIDEST = 1.0  # variance of all of an iteration's perturbations
_FAR = 5.0  # from the priors' centre, beyond which a log scale is taken to be flat
_MOST_LOOKS = 32  # at the swarm, in one iteration
_LOOKED_AT = 500  # particles, for its spread


@dataclass(frozen=True)
class Tuning:
    covariance: Floats  # (block, parameter, parameter), of all the perturbations of one iteration
    initial: Floats  # (block, initial value), the variance of the one perturbation at the start


@dataclass(frozen=True)
class Search:
    point: Floats
    tuning: Tuning
    sd: Floats  # a rough standard error of each coordinate
    trace: list[float]  # the log-likelihood of each iteration, with its perturbations


def can_split(system: System) -> bool:
    """Whether every parameter can have a copy in each patch, which one in the network's weights cannot."""
    return not nodes_of("input", *nodes_of("edges", *system.advance, *system.step.propensities, *system.initial))


def _agreed(means: Floats, covariance: Floats, shared: np.ndarray) -> Floats:
    """The least change, by these covariances, that makes the blocks' shared means equal."""
    if len(means) == 1 or not shared.any():
        return np.zeros(means.shape)
    precision = np.linalg.inv(covariance[:, shared][:, :, shared])
    common = np.linalg.solve(precision.sum(axis=0), np.einsum("bij,bj->i", precision, means[:, shared]))
    return np.einsum("bij,bjk,bk->bi", covariance[:, :, shared], precision, common - means[:, shared])


def _diagonal(matrices: Floats) -> Floats:
    return matrices.diagonal(axis1=1, axis2=2)


def _mean_square(offsets: Floats) -> Floats:
    """(block, parameter, parameter), from (sample, block, parameter)."""
    by_block = offsets.transpose(1, 2, 0)
    return by_block @ by_block.swapaxes(1, 2) / len(offsets)


def _clipped(matrices: Floats, least: float, most: float) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * values.clip(least, most)[:, None] @ vectors.swapaxes(1, 2)


def _read_after_the_start(system: System) -> set[str]:
    step = system.step
    roots = [*system.advance, *step.propensities, *step.settle]
    for jump in step.jumps:
        roots += jump.outputs
    for measurement in system.measurements:
        roots += measurement.outputs
        roots += [tiling.value for tiling in (measurement.shares, measurement.scale) if tiling]
    return {leaf.payload for leaf in nodes_of("input", *roots)}


class IteratedFilter:
    """An array of parameters is (block, parameter). Initial values come after those that move at every report."""

    def __init__(self, space: Space, by_patch: bool) -> None:
        system, model = space.system, space.system.model
        if by_patch:
            priors = {name: replace(prior, per=prior.per | Varies.PATCH) for name, prior in model.priors.items()}
            space = Space(build_system(replace(model, priors=priors)))
        layout = space.system.layout
        blocks = len(model.strata.patches) if by_patch else 1
        later = _read_after_the_start(system)
        names = sorted(layout.per, key=lambda name: name not in later)
        sources = {name: system.layout.positions(name)[layout.firsts(name)].reshape(blocks, -1) for name in names}
        self.space = space
        self.swarms = make_swarms(space.system, space.coordinates)
        self.copies: Integers = np.hstack([np.r_[layout.slices[name]].reshape(blocks, -1) for name in names])
        self.sources: Integers = np.hstack([*sources.values()])  # what they are copies of, in the given space
        self.moving = sum(sources[name].shape[1] for name in names if name in later)

    def run(
        self,
        start: Floats,
        tuning: Tuning | None,
        particles: int,
        iterations: int,
        generator: np.random.Generator,
        held: int | None = None,
    ) -> Search:
        """Without a tuning it begins with the widest perturbations. The coordinate `held` keeps its start."""
        run = _Run(self, start[self.sources], tuning, particles, self.sources != held)
        is_near = tuning and held is None  # to hold a coordinate at a new value moves the others' maximum too
        searching = 0 if is_near else 0.4 * iterations
        means, trace = [], []
        for iteration in range(iterations):
            mean, log_likelihood = run.iterate(_SEARCHING if iteration < searching else _SETTLING, generator)
            means.append(mean)
            trace.append(log_likelihood)
            if out_of_time():
                break
        dropped = len(means) // (4 if is_near else 2)
        point = start.copy()
        point[self.sources] = np.mean(means[dropped:], axis=0)
        if held is not None:
            point[held] = start[held]
        precision = np.zeros(len(start))
        np.add.at(precision, self.sources, 1 / run.variances())
        return Search(point, Tuning(run.covariance, run.initial), precision**-0.5, trace)


class _Run:
    def __init__(
        self, search: IteratedFilter, start: Floats, tuning: Tuning | None, particles: int, free: np.ndarray
    ) -> None:
        blocks, count = start.shape
        self._space, self._copies = search.space, search.copies
        self._moving = moving = search.moving
        self._free = free
        self._shared = (search.sources[0] == search.sources[-1]) & free[0]
        owners = np.zeros(search.space.size, dtype=np.intp)
        owners[self._copies] = np.arange(blocks)[:, None]
        self._swarm = search.swarms(particles, owners, threads=cores())
        self._stages = stages = len(self._swarm.stage_ends)
        looks = np.clip(stages // 8, 3, _MOST_LOOKS)
        self._looks = np.unique(np.linspace(0, stages, looks + 1).round().astype(int))
        self._points = np.zeros((particles, len(owners)))
        self._points[:, self._copies] = start
        widest = np.tile(np.eye(moving) * _WIDEST / 4, (blocks, 1, 1))
        self.covariance = tuning.covariance.reshape(widest.shape) if tuning else widest
        self.initial = tuning.initial if tuning else np.full((blocks, count - moving), _WIDEST / 4)
        self._multipliers = np.zeros(self.initial.shape)
        self._usual = start[:, :moving]  # the place around which the wandering is measured
        self._spread = 0.05 * self.covariance
        self._wandering = 0 * self.covariance

    def _steps(self) -> sparse.csr_array:
        """A factor of the covariance before each report, given whatever is held."""
        free, walking = self._free[:, : self._moving], self._copies[:, : self._moving]
        precision = np.where(free[:, :, None] & free[:, None], np.linalg.inv(self.covariance), np.eye(self._moving))
        factor = np.linalg.cholesky(np.linalg.inv(precision) / self._stages) * free[:, :, None]
        block, row, column = np.nonzero(factor)
        places = walking[block, row], walking[block, column]
        return sparse.csr_array((factor[block, row, column], places), shape=(self._space.size,) * 2)

    def iterate(self, phase: _Phase, generator: np.random.Generator) -> tuple[Floats, float]:
        """Returns the swarm's mean through one filter, and the log-likelihood."""
        moving = self._moving
        initial = self._copies[:, moving:]
        before = self._points[:, initial].mean(axis=0)
        sds = np.sqrt(self.initial) * self._free[:, moving:]
        noise = generator.normal(size=(len(self._points), *initial.shape))
        self._points[:, initial] += sds * noise + self.initial * self._multipliers
        means, log_likelihood = self._filter(phase, int(generator.integers(2**62)))
        # An initial value that no report depends on would travel as far as it is perturbed. The aim is half of that.
        survivors = self._points[:, initial]
        move = survivors.mean(axis=0) - before
        ratio = np.minimum(2 * (move**2 + survivors.var(axis=0)) / self.initial, 4)
        agreed = _agreed(move, self.initial[:, :, None] * np.eye(initial.shape[1]), self._shared[moving:])
        kept = 2 * phase.kept * (move + agreed)
        self._multipliers += agreed / self.initial
        self._points[:, initial] += kept - move
        self.initial = (self.initial * (1 + phase.adaptation * (ratio - 1))).clip(1e-12, _WIDEST)
        self._keep_inside(phase)
        return np.hstack([means, before + kept]), log_likelihood

    def _filter(self, phase: _Phase, seed: int) -> tuple[Floats, float]:
        walking, shared = self._copies[:, : self._moving], self._shared[: self._moving]
        self._swarm.start(self._points, self._steps(), seed)
        means = [self._points[:, walking].mean(axis=0)]
        spread = np.zeros(self.covariance.shape)
        log_likelihood = 0.0
        for stages in self._looks[1:].tolist():
            points, increment = self._swarm.advance(stages)
            log_likelihood += increment
            mean = points.mean(axis=0)[walking]
            move = mean - means[-1]
            means.append(means[-1] + phase.kept * (move + _agreed(move, self._spread, shared)))
            shift = np.zeros(points.shape[1])
            shift[walking] = means[-1] - mean
            self._swarm.shift(shift)
            spread = spread + _mean_square(points[:: max(len(points) // _LOOKED_AT, 1), walking] - mean)
        self._points = points + shift
        return self._adapt(phase, np.array(means[1:]), spread / (len(means) - 1)), log_likelihood

    def _adapt(self, phase: _Phase, means: Floats, spread: Floats) -> Floats:
        """Tunes the perturbations to the swarm's means at each look and to its spread. Returns the mean of those."""
        mean = np.mean(means, axis=0)
        # A shared parameter wanders less than each of its copies would.
        shared = self._shared[: self._moving]
        wandering = _mean_square((means - self._usual) * np.where(shared, np.sqrt(len(mean)), 1))
        aim = 2 * phase.relaxation / phase.kept**2 * wandering + _OF_SPREAD * spread
        self.covariance = _clipped(self.covariance + phase.adaptation * (aim - self.covariance), 1e-12, _WIDEST)
        self._usual = self._usual + _FORGETTING * (mean - self._usual)
        self._spread = _clipped(self._spread + _FORGETTING * (spread - self._spread), 1e-14, np.inf)
        self._wandering += _FORGETTING * (2 * wandering / phase.kept - self._wandering)
        return mean

    def _keep_inside(self, phase: _Phase) -> None:
        """Near a bound a log or logit scale is flat without end, and a swarm that drifts would get lost there."""
        space, copies = self._space, self._copies
        points = self._points[:, copies]
        bounds = space.coordinates.bounds[copies]
        away = points.mean(axis=0) - space.centre[copies]
        widths = np.hstack([_diagonal(self.covariance), self.initial])
        far_on_log_scale = np.where((bounds == 1) & (np.abs(away) > _FAR), np.sign(away), 0)
        outwards = np.where(bounds == 2, np.tanh(away / 2), far_on_log_scale)
        pull = phase.pull * np.where(self._shared, widths.mean(axis=0) / len(copies), widths) * outwards
        inside = np.clip(points - pull, space.lowest[copies], space.highest[copies])
        self._points[:, copies] = np.where(self._free, inside, points)

    def variances(self) -> Floats:
        """Roughly, of the estimates, by treating the swarm as a Kalman filter in its steady state."""
        spread = _diagonal(self._spread)
        return np.hstack([spread / _diagonal(self.covariance) * (spread + _diagonal(self._wandering)), self.initial])
