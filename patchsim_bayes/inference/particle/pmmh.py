"""Particle marginal Metropolis-Hastings, which finds its own start, proposal and number of particles."""

import math
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from patchsim_bayes.inference.checkpoint import Arrays, Checkpoint, restore, state_of
from patchsim_bayes.inference.deadline import cut_short, has_deadline, nothing_in_time, out_of_time
from patchsim_bayes.inference.diagnostics import check_convergence
from patchsim_bayes.inference.particle.likelihood import LikelihoodEstimator
from patchsim_bayes.inference.particle.noisy_start import with_noisy_start
from patchsim_bayes.inference.particle.proposals import Proposal, log_independent
from patchsim_bayes.inference.particle.tuning import HOPELESS, MOST_WORK, QUICK_WORK, estimated_draws, tune_filter
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inference.sampling.setup import Setup
from patchsim_bayes.inputs.options.inference import Inference, can_block
from patchsim_bayes.messages import progress_bar
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.parallel import cores

_ROUNDS = 4  # of warm-up, after each of which the proposal is fitted anew
_WARMUP = 400
_POOR_SD, _POOR_PARTICLES = 1.7, 1000  # a filter that is so noisy, or needs so many, may be far from the posterior
_BATCH = 50  # iterations between looks at the progress bar and at Ctrl-C
_MOST_THINNING = 64
_BUDGET = 3e10  # in particle-steps times strata, which is about half an hour


class _Visits(NamedTuple):
    """Each by chain and iteration."""

    points: Floats
    seeds: Integers  # of the filters that the points were accepted with
    accepted: np.ndarray

    @property
    def length(self) -> int:
        return self.seeds.shape[1]


def _joined(parts: list[_Visits]) -> _Visits:
    return _Visits(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))


@dataclass
class _Chain:
    point: Floats
    generator: np.random.Generator
    log_density: float = -np.inf
    seed: int = 0  # of the filter that gave that density

    def advance(self, estimator: LikelihoodEstimator, proposal: Proposal, count: int) -> list[tuple[Floats, int, bool]]:
        """The point, its seed and whether it is new, after each iteration."""
        z = proposal.geometry.whitened(self.point)
        independent, moves = proposal.draws(count, len(z), self.generator)
        seeds = self.generator.integers(2**62, size=count)
        levels = np.log(self.generator.uniform(size=count))
        visited = []
        for index in range(count):
            proposed = moves[index] if independent[index] else z + moves[index]
            point = proposal.geometry.points(proposed)
            log_density = sum(estimator.one(point, int(seeds[index])))
            correction = log_independent(z) - log_independent(proposed) if independent[index] else 0.0
            accepted = bool(log_density > -np.inf and levels[index] < log_density - self.log_density + correction)
            if accepted:
                z, self.point = proposed, point
                self.log_density = log_density
                self.seed = int(seeds[index])
            visited.append((self.point, self.seed, accepted))
            if out_of_time():
                break
        return visited

    def take_up(self, saved: Arrays, index: int) -> None:
        self.point = saved["points"][index, -1]
        self.seed = int(saved["seeds"][index, -1])
        self.log_density = float(saved["log_densities"][index])
        restore(self.generator, saved["generators"][index])


@dataclass(frozen=True)
class _Round:
    """Of the warm-up."""

    estimator: LikelihoodEstimator
    visits: _Visits
    possible: np.ndarray  # by chain and iteration, whether the chain has found a point that explains the data


def sample(setup: Setup, options: Inference, generator: np.random.Generator) -> Draws:
    """`setup` is that of the model without its noise, which gives the start and the first proposal."""
    setup, estimator = _start(setup, options, generator)
    size, count = estimator.coordinates.layout.size, options.chains
    starts = [*setup.other_modes, *setup.geometry.points(0.5 * generator.normal(size=(count, size)))][:count]
    chains = [_Chain(start, child) for start, child in zip(starts, generator.spawn(count), strict=True)]
    last, proposal = _warm_up(chains, estimator, setup, options, generator)
    if out_of_time():
        return _warmup_draws(last)
    with progress_bar("sampling", options.kept_draws * count) as bar:
        visits = _run(chains, last.estimator, proposal, options.kept_draws, bar)
    if visits.length < min(_BATCH, options.kept_draws):
        return _warmup_draws(last)
    return _until_converged(chains, last.estimator, proposal, visits, options)


def _start(setup: Setup, options: Inference, generator: np.random.Generator) -> tuple[Setup, LikelihoodEstimator]:
    coordinates = setup.exact_coordinates
    # Early rounds only have to find the posterior, and far from it an exact filter would need many more particles.
    rough = replace(options, filter="block" if can_block(coordinates.system) else None)
    estimator = _estimator(coordinates, setup.geometry.origin, rough, generator, QUICK_WORK)
    quick = estimator.filtering
    if quick is None or (quick.sd <= _POOR_SD and quick.particles <= _POOR_PARTICLES):
        return setup, estimator
    better = with_noisy_start(setup, quick.by_patch, generator)
    if better is setup:
        return setup, estimator
    return better, _estimator(coordinates, better.geometry.origin, rough, generator, QUICK_WORK)


def _warm_up(
    chains: list[_Chain],
    estimator: LikelihoodEstimator,
    setup: Setup,
    options: Inference,
    generator: np.random.Generator,
) -> tuple[_Round, Proposal]:
    """The last round, and the proposal that it gives. One that the deadline ends at once is passed over."""
    proposal = Proposal(setup.geometry, independent_share=0.2)
    centre = setup.geometry.origin
    size = len(centre)
    rounds: list[_Round] = []
    length = max((options.warmup or _WARMUP) // 2, 25 * size)
    with progress_bar("warming up", _ROUNDS * length * len(chains)) as bar:
        for number in range(1, _ROUNDS + 1):
            if number == _ROUNDS:
                estimator = _estimator(estimator.coordinates, centre, options, generator, MOST_WORK)
            rounds.append(_round(chains, estimator, proposal, length, bar))
            if out_of_time():
                break
            cloud = rounds[-1].visits.points[:, length // 4 :].reshape(-1, size)
            centre = np.median(cloud, axis=0)
            if rounds[-1].visits.accepted.sum() > 10 * size:
                proposal = Proposal.fitted(cloud, independent_share=0.3 if number < _ROUNDS else 0.7)
            else:
                proposal = replace(proposal, scale=proposal.scale / 3)
    if len(rounds) > 1 and rounds[-1].visits.length < min(_BATCH, length):
        rounds.pop()
    return rounds[-1], proposal


def _round(chains: list[_Chain], estimator: LikelihoodEstimator, proposal: Proposal, length: int, bar: Any) -> _Round:
    for chain in chains:  # an estimate from other particles, or a lucky one, must not hold the chain
        chain.log_density = -np.inf
    in_place = replace(proposal, independent_share=0, scale=0)
    estimator.map(methodcaller("advance", estimator, in_place, 1), chains)
    possible_at_first = np.array([[chain.log_density > -np.inf] for chain in chains])
    visits = _run(chains, estimator, proposal, length, bar)
    return _Round(estimator, visits, possible_at_first | np.logical_or.accumulate(visits.accepted, axis=1))


def _warmup_draws(last: _Round) -> Draws:
    """The best that there is when time runs out before the sampling."""
    if not last.possible.any():
        raise nothing_in_time()
    points, seeds = last.visits.points[last.possible], last.visits.seeds[last.possible]
    problem = cut_short(f"during its warm-up, so these {len(points):,} draws may be far from the posterior")
    diagnostics = {"acceptance": float(last.visits.accepted.mean())}
    return replace(estimated_draws(last.estimator, points[None], seeds[None], diagnostics, [problem]), approximate=True)


def _until_converged(
    chains: list[_Chain], estimator: LikelihoodEstimator, proposal: Proposal, visits: _Visits, options: Inference
) -> Draws:
    """Runs the chains on while that is likely to help, and thins them to the draws that were asked for."""
    filtering, kept = estimator.filtering, options.kept_draws
    thinning = 1
    work = filtering.work(estimator.coordinates.system) if filtering else 0
    while True:
        is_whole = visits.length == thinning * kept
        thinning = math.ceil(visits.length / kept)
        points, seeds = visits.points[:, thinning - 1 :: thinning], visits.seeds[:, thinning - 1 :: thinning]
        convergence, diagnostics, problems = check_convergence(estimator.coordinates, points)
        if out_of_time() and (problems or not is_whole):
            problems.insert(0, cut_short(f"with {seeds.size:,} draws"))
            break
        has_collapsed = filtering is not None and filtering.sd > HOPELESS
        too_few_draws = len(chains) * kept < 500
        far_apart = thinning >= 8 and diagnostics["max_r_hat"] > 1.5
        too_long = thinning == _MOST_THINNING or 2 * visits.seeds.size * work > _BUDGET
        if not problems or has_collapsed or too_few_draws or far_apart or too_long:
            break
        more = thinning if thinning < 4 else min(thinning // 2, _MOST_THINNING - thinning)
        with progress_bar("sampling longer", more * kept * len(chains)) as bar:
            visits = _joined([visits, _run(chains, estimator, proposal, more * kept, bar)])
        thinning += more
    diagnostics |= {"acceptance": float(visits.accepted.mean()), "thinning": thinning}
    return estimated_draws(estimator, points, seeds, diagnostics, problems, convergence)


def _estimator(
    coordinates: Coordinates, centre: Floats, options: Inference, generator: np.random.Generator, most_work: float
) -> LikelihoodEstimator:
    is_random = coordinates.system.model.stochastic
    filtering = tune_filter(coordinates, centre, options, generator, most_work) if is_random else None
    # Against a deadline the chains share the cores, so that they are about as long as each other when it comes.
    return LikelihoodEstimator(coordinates, filtering, max(options.chains, cores()) if has_deadline() else cores())


def _run(chains: list[_Chain], estimator: LikelihoodEstimator, proposal: Proposal, count: int, bar: Any) -> _Visits:
    """Of `count` iterations, or as many as the deadline allows and at least one."""
    starts = [part for chain in chains for part in (chain.point, chain.generator)]
    checkpoint = Checkpoint("pmmh", count, estimator.filtering, proposal.geometry.origin, *starts)
    parts = []
    done = 0
    if saved := checkpoint.load():
        parts.append(_Visits(*(saved[key] for key in _Visits._fields)))
        estimator.tally = saved["tally"]
        for index, chain in enumerate(chains):
            chain.take_up(saved, index)
        done = parts[0].length
        bar.update(done * len(chains))
    for first in range(done, count, _BATCH):
        batch = min(_BATCH, count - first)
        parts.append(_batch(chains, estimator, proposal, batch))
        bar.update(parts[-1].seeds.size)
        # A batch draws all its random numbers at its start, so a fit cannot be taken up from the middle of one.
        if parts[-1].length == batch and (checkpoint.due or first + batch == count):
            parts = [_joined(parts)]
            log_densities = [chain.log_density for chain in chains]
            states = [state_of(chain.generator) for chain in chains]
            checkpoint.save(**parts[0]._asdict(), log_densities=log_densities, generators=states, tally=estimator.tally)
        if out_of_time():
            break
    return _joined(parts)


def _batch(chains: list[_Chain], estimator: LikelihoodEstimator, proposal: Proposal, count: int) -> _Visits:
    """Chains that the deadline stops are cut to the length of the shortest."""
    by_chain = estimator.map(methodcaller("advance", estimator, proposal, count), chains)
    length = min(map(len, by_chain))
    columns = [zip(*visited[:length], strict=True) for visited in by_chain]
    return _Visits(*map(np.array, zip(*columns, strict=True)))
