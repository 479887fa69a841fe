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


_SEARCHING, _SETTLING = _Phase(0.5, 1.5, 0.25, 0.3), _Phase(0.3, 0.55, 0.1, 0.04)
_OF_SPREAD = 0.7  # an iteration's perturbations, as a share of the swarm's own covariance
_FORGETTING = 0.2  # of the place around which the wandering is measured, in one iteration
_WIDEST = 1.0  # variance of all of an iteration's perturbations
_FAR = 5.0  # from the priors' centre, beyond which a log scale is taken to be flat
_MOST_LOOKS, _LOOKED_AT = 32, 500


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


def _clipped(matrices: Floats, least: float, most: float) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * values.clip(least, most)[:, None] @ vectors.swapaxes(1, 2)


def _read_after_the_start(system: System) -> set[str]:
    step, outputs = system.step, [each for own in system.measurements for each in own.outputs]
    roots = [*system.advance, *step.propensities, *step.settle, *(each for own in step.jumps for each in own.outputs)]
    tilings = [each.value for own in system.measurements for each in (own.shares, own.scale) if each]
    return {leaf.payload for leaf in nodes_of("input", *roots, *outputs, *tilings)}


class IteratedFilter:
    """An array of parameters is (block, parameter). Initial values come after those that move at every report."""

    def __init__(self, space: Space, by_patch: bool) -> None:
        system, model = space.system, space.system.model
        if by_patch:
            priors = {text: replace(prior, per=prior.per | Varies.PATCH) for text, prior in model.priors.items()}
            space = Space(build_system(replace(model, priors=priors)))
        layout, blocks = space.system.layout, len(model.strata.patches) if by_patch else 1
        later = _read_after_the_start(system)
        names = sorted(layout.per, key=lambda text: text not in later)
        sources = {text: system.layout.positions(text)[layout.firsts(text)].reshape(blocks, -1) for text in names}
        self.space, self.swarms = space, make_swarms(space.system, space.coordinates)
        self.copies: Integers = np.hstack([np.r_[layout.slices[text]].reshape(blocks, -1) for text in names])
        self.sources: Integers = np.hstack([*sources.values()])  # what they are copies of, in the given space
        self.moving = sum(sources[text].shape[1] for text in names if text in later)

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
        passes = []
        for iteration in range(iterations):
            passes.append(run.iterate(_SEARCHING if iteration < searching else _SETTLING, generator))
            if out_of_time():
                break
        point, precision = start.copy(), np.zeros(len(start))
        point[self.sources] = np.mean([means for means, _ in passes[len(passes) // (4 if is_near else 2) :]], axis=0)
        np.add.at(precision, self.sources, 1 / run.variances())
        point = np.where(np.arange(len(start)) == held, start, point)
        return Search(point, Tuning(run.covariance, run.initial), precision**-0.5, [each for _, each in passes])


class _Run:
    def __init__(
        self, search: IteratedFilter, start: Floats, tuning: Tuning | None, particles: int, free: np.ndarray
    ) -> None:
        (blocks, count), moving = start.shape, search.moving
        self._space, self._copies, self._free, self._moving = search.space, search.copies, free, moving
        self._shared = (search.sources[0] == search.sources[-1]) & free[0]
        owners = np.zeros(search.space.size, dtype=np.intp)
        owners[self._copies] = np.arange(blocks)[:, None]
        self._swarm = search.swarms(particles, owners, threads=cores())
        self._stages = stages = len(self._swarm.stage_ends)
        self._looks = np.unique(np.linspace(0, stages, np.clip(stages // 8, 3, _MOST_LOOKS) + 1).round().astype(int))
        self._points = np.zeros((particles, len(owners)))
        self._points[:, self._copies] = start
        widest = np.tile(np.eye(moving) * _WIDEST / 4, (blocks, 1, 1))
        self.covariance = tuning.covariance.reshape(widest.shape) if tuning else widest
        self.initial = tuning.initial if tuning else np.full((blocks, count - moving), _WIDEST / 4)
        self._multipliers = np.zeros(self.initial.shape)
        self._usual, self._spread, self._wandering = start[:, :moving], 0.05 * self.covariance, 0 * self.covariance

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
        moving, initial = self._moving, self._copies[:, self._moving :]
        before, sds = self._points[:, initial].mean(axis=0), np.sqrt(self.initial) * self._free[:, moving:]
        noise = generator.normal(size=(len(self._points), *initial.shape))
        self._points[:, initial] += sds * noise + self.initial * self._multipliers
        means, log_likelihood = self._filter(phase, int(generator.integers(2**62)))
        # An initial value that no report depends on would travel as far as it is perturbed. The aim is half of that.
        own = self._points[:, initial]
        move = own.mean(axis=0) - before
        ratio = np.minimum(2 * (move**2 + own.var(axis=0)) / self.initial, 4)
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
        means, spread, total = [self._points[:, walking].mean(axis=0)], np.zeros(self.covariance.shape), 0.0
        for stages in self._looks[1:].tolist():
            points, increment = self._swarm.advance(stages)
            mean, shift = points.mean(axis=0)[walking], np.zeros(points.shape[1])
            means.append(means[-1] + phase.kept * (mean - means[-1] + _agreed(mean - means[-1], self._spread, shared)))
            shift[walking] = means[-1] - mean
            self._swarm.shift(shift)
            some = (points[:: max(len(points) // _LOOKED_AT, 1), walking] - mean).transpose(1, 2, 0)
            spread, total = spread + some @ some.swapaxes(1, 2) / some.shape[-1], total + increment
        self._points, mean = points + shift, np.mean(means[1:], axis=0)
        # A shared parameter wanders less than each of its copies would.
        away = ((np.array(means[1:]) - self._usual) * np.where(shared, np.sqrt(len(mean)), 1)).transpose(1, 2, 0)
        spread, wandering = spread / away.shape[-1], away @ away.swapaxes(1, 2) / away.shape[-1]
        aim = 2 * phase.relaxation / phase.kept**2 * wandering + _OF_SPREAD * spread
        self.covariance = _clipped(self.covariance + phase.adaptation * (aim - self.covariance), 1e-12, _WIDEST)
        self._usual = self._usual + _FORGETTING * (mean - self._usual)
        self._spread = _clipped(self._spread + _FORGETTING * (spread - self._spread), 1e-14, np.inf)
        self._wandering += _FORGETTING * (2 * wandering / phase.kept - self._wandering)
        return mean, total

    def _keep_inside(self, phase: _Phase) -> None:
        """Near a bound a log or logit scale is flat without end, and a swarm that drifts would get lost there."""
        space, copies, own = self._space, self._copies, self._points[:, self._copies]
        bounds = space.coordinates.bounds[copies]
        away, widths = own.mean(axis=0) - space.centre[copies], np.hstack([_diagonal(self.covariance), self.initial])
        outwards = np.where(
            bounds == 2, np.tanh(away / 2), np.where((bounds == 1) & (np.abs(away) > _FAR), np.sign(away), 0)
        )
        pull = phase.pull * np.where(self._shared, widths.mean(axis=0) / len(copies), widths) * outwards
        inside = np.clip(own - pull, space.lowest[copies], space.highest[copies])
        self._points[:, copies] = np.where(self._free, inside, own)

    def variances(self) -> Floats:
        """Roughly, of the estimates, by treating the swarm as a Kalman filter in its steady state."""
        spread = _diagonal(self._spread)
        return np.hstack([spread / _diagonal(self.covariance) * (spread + _diagonal(self._wandering)), self.initial])
