"""Particle marginal Metropolis-Hastings, which finds its own start, proposal and number of particles."""

from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np

from patchsim_bayes.inference.checkpoint import Arrays, Checkpoint, restore, state_of
from patchsim_bayes.inference.deadline import cut_short, out_of_time
from patchsim_bayes.inference.diagnostics import check_convergence
from patchsim_bayes.inference.particle.likelihood import LikelihoodEstimator
from patchsim_bayes.inference.particle.noisy_start import with_noisy_start
from patchsim_bayes.inference.particle.proposals import Proposal, log_independent
from patchsim_bayes.inference.particle.tuning import HOPELESS, MOST_WORK, QUICK_WORK, estimated_draws, tune_filter
from patchsim_bayes.inference.sampling.draws import Draws, Setup
from patchsim_bayes.inputs.options.inference import Inference, can_block
from patchsim_bayes.messages import progress_bar
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats

_ROUNDS = 4  # of warm-up, after each of which the proposal is fitted anew
_WARMUP = 400
_POOR_SD, _POOR_PARTICLES = 1.7, 1000  # a filter that is so noisy, or needs so many, may be far from the posterior
_VISIT = ("points", "seeds", "accepted")
_BATCH = 50  # iterations between looks at the progress bar and at Ctrl-C
_MOST_THINNING, _BUDGET = 64, 3e10  # the second in particle-steps times strata, which is about half an hour


@dataclass
class _Chain:
    point: Floats
    generator: np.random.Generator
    log_density: float = -np.inf
    seed: int = 0  # of the filter that gave that density

    def advance(self, estimator: LikelihoodEstimator, proposal: Proposal, count: int) -> list[tuple[Floats, int, bool]]:
        z, visited = proposal.geometry.whitened(self.point), []
        independent, moves = proposal.draws(count, len(z), self.generator)
        seeds, levels = self.generator.integers(2**62, size=count), np.log(self.generator.uniform(size=count))
        for index in range(count):
            proposed = moves[index] if independent[index] else z + moves[index]
            point = proposal.geometry.points(proposed)
            log_density = sum(estimator.one(point, int(seeds[index])))
            correction = log_independent(z) - log_independent(proposed) if independent[index] else 0.0
            if accepted := bool(log_density > -np.inf and levels[index] < log_density - self.log_density + correction):
                z, self.point, self.log_density, self.seed = proposed, point, log_density, int(seeds[index])
            visited.append((self.point, self.seed, accepted))
        return visited

    def take_up(self, saved: Arrays, index: int) -> None:
        self.point, self.seed = saved["points"][index, -1], int(saved["seeds"][index, -1])
        self.log_density = float(saved["log_densities"][index])
        restore(self.generator, saved["generators"][index])


def sample(setup: Setup, options: Inference, generator: np.random.Generator) -> Draws:
    """`setup` is that of the model without its noise, which gives the start and the first proposal."""
    coordinates = setup.exact_coordinates
    system = coordinates.system
    # Early rounds only have to find the posterior, and far from it an exact filter would need many more particles.
    rough = replace(options, filter="block" if can_block(system) else None)
    estimator = _estimator(coordinates, setup.geometry.origin, rough, generator, QUICK_WORK)
    if (quick := estimator.filtering) and (quick.sd > _POOR_SD or quick.particles > _POOR_PARTICLES):
        setup = with_noisy_start(given := setup, quick.by_patch, generator)
        if setup is not given:
            estimator = _estimator(coordinates, setup.geometry.origin, rough, generator, QUICK_WORK)
    geometry, size, count = setup.geometry, system.layout.size, options.chains
    starts = [*setup.other_modes, *geometry.points(0.5 * generator.normal(size=(count, size)))][:count]
    chains = [_Chain(start, own) for start, own in zip(starts, generator.spawn(options.chains), strict=True)]
    proposal, centre = Proposal(geometry, independent_share=0.2), geometry.origin
    length = max((options.warmup or _WARMUP) // 2, 25 * size)
    for round_ in range(_ROUNDS):
        if round_ == _ROUNDS - 1:
            estimator = _estimator(coordinates, centre, options, generator, MOST_WORK)
        for chain in chains:  # an estimate from other particles, or a lucky one, must not hold the chain
            chain.log_density = -np.inf
            chain.advance(estimator, replace(proposal, independent_share=0, scale=0), 1)
        points, _, accepted = _run(chains, estimator, proposal, length, "warming up")
        cloud = points[:, points.shape[1] // 4 :].reshape(-1, size)
        centre = np.median(cloud, axis=0)
        moved = accepted.sum() > 10 * size
        independent_share = 0.3 if round_ < _ROUNDS - 1 else 0.7
        proposal = Proposal.fitted(cloud, independent_share) if moved else replace(proposal, scale=proposal.scale / 3)

    work = estimator.filtering.work(system) if estimator.filtering else 0
    parts, thinning = [_run(chains, estimator, proposal, options.kept_draws, "sampling")], 1
    while True:
        points, seeds, accepted = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
        is_whole, thinning = points.shape[1] == thinning * options.kept_draws, -(-points.shape[1] // options.kept_draws)
        points, seeds = points[:, thinning - 1 :: thinning], seeds[:, thinning - 1 :: thinning]
        convergence, diagnostics, problems = check_convergence(coordinates, points)
        if out_of_time() and (problems or not is_whole):
            problems.insert(0, cut_short(f"with {points[..., 0].size:,} draws"))
            break
        iterations = thinning * options.kept_draws
        collapsed = estimator.filtering is not None and estimator.filtering.sd > HOPELESS
        hopeless = collapsed or count * options.kept_draws < 500 or (thinning >= 8 and diagnostics["max_r_hat"] > 1.5)
        if not problems or hopeless or thinning == _MOST_THINNING or 2 * iterations * options.chains * work > _BUDGET:
            break
        more = thinning if thinning < 4 else min(thinning // 2, _MOST_THINNING - thinning)
        parts.append(_run(chains, estimator, proposal, more * options.kept_draws, "sampling longer"))
        thinning += more
    diagnostics |= {"acceptance": float(accepted.mean()), "thinning": thinning}
    return estimated_draws(estimator, points, seeds, diagnostics, problems, convergence)


def _estimator(
    coordinates: Coordinates, centre: Floats, options: Inference, generator: np.random.Generator, most_work: float
) -> LikelihoodEstimator:
    is_random = coordinates.system.model.stochastic
    return LikelihoodEstimator(
        coordinates, tune_filter(coordinates, centre, options, generator, most_work) if is_random else None
    )


def _run(
    chains: list[_Chain], estimator: LikelihoodEstimator, proposal: Proposal, count: int, label: str
) -> tuple[Floats, ...]:
    """The points, the filters' seeds and the acceptances, each by chain and iteration."""
    starts = [part for chain in chains for part in (chain.point, chain.generator)]
    checkpoint, visited = Checkpoint("pmmh", count, estimator.filtering, proposal.geometry.origin, *starts), []
    if saved := checkpoint.load():
        visited, estimator.tally = [[saved[key] for key in _VISIT]], saved["tally"]
        for index, chain in enumerate(chains):
            chain.take_up(saved, index)
    with progress_bar(label, count * len(chains)) as bar:
        bar.update((done := saved["seeds"].shape[1] if saved else 0) * len(chains))
        for first in range(done, count, _BATCH):
            batch = min(_BATCH, count - first)
            found = estimator.each(methodcaller("advance", estimator, proposal, batch), chains)
            visited.append([np.array([[visit[part] for visit in own] for own in found]) for part in range(len(_VISIT))])
            bar.update(batch * len(chains))
            if (is_late := out_of_time()) or checkpoint.due or first + batch == count:
                visited = [[np.concatenate(each, axis=1) for each in zip(*visited, strict=True)]]
                heights, states = [each.log_density for each in chains], [state_of(each.generator) for each in chains]
                visits = dict(zip(_VISIT, visited[0], strict=True))
                checkpoint.save(**visits, log_densities=heights, generators=states, tally=estimator.tally)
            if is_late:
                break
    return tuple(visited[0])
