"""NUTS with no tuning from the user: run, diagnose, and try harder if need be."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from patchsim_bayes.inference.deadline import cut_short
from patchsim_bayes.inference.diagnostics import MIN_ESS, check_convergence, separate_modes, shortfall
from patchsim_bayes.inference.nuts.chains import Warmup
from patchsim_bayes.inference.nuts.effort import Effort
from patchsim_bayes.inference.nuts.integrator import Integrator
from patchsim_bayes.inference.nuts.runs import Run
from patchsim_bayes.inference.posterior import PosteriorDensity
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inference.sampling.setup import Setup
from patchsim_bayes.inference.sampling.target import Target
from patchsim_bayes.inference.transport.adaptation import improved_map
from patchsim_bayes.inference.transport.maps import TransportMap
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import logger
from patchsim_bayes.model.expressions.graph import Floats

_ATTEMPTS_WITH_INTEGRATOR = 2  # after those the posterior is known to be far from normal under the map
_WARMUP = {"nutpie": 100, "pyro": 400}  # nutpie learns from the gradients too, and so sooner
_STEP_WARMUP = 64  # where only a step size is learnt, from all the chains together
_FIRST_CHECK = 250  # draws of each chain
_COSTLY = 30_000  # the `gradient_cost` from which one takes about half a millisecond
_MAP_DRAWS = 400


@dataclass(frozen=True)
class _Attempt:
    """What a run begins from."""

    transport: TransportMap
    starts: Floats  # (point, coordinate), each of which gets a chain
    effort: Effort | None = None  # the first suits the run


@dataclass(frozen=True)
class _Failure:
    setup: Setup
    effort: Effort
    draws: Draws


class Sampler:
    def __init__(self, options: Inference, generator: np.random.Generator) -> None:
        self._options = options
        self._generator = generator
        self._retry: _Attempt | None = None
        self._failure: _Failure | None = None  # of the last run, if more effort might mend it

    def sample(self, setup: Setup) -> Draws:
        """Cheap draws are all taken, for precision. Costly ones stop when the checks pass, unless `draws` is set."""
        options = self._options
        self._failure = None
        # Each other mode gets a chain, for R-hat to see.
        attempt = self._retry or _Attempt(setup.transport, setup.other_modes)
        setup = replace(setup, learnt=attempt.transport)
        stops_early = options.draws is None and _is_costly(setup.posterior, options)
        starts = _starts(setup, attempt.starts, options.chains, self._generator)
        run = Run(setup, starts, options.sampler, self._generator)
        effort = attempt.effort or Effort.first(run.takes_integrator, stops_early)
        if run.takes_integrator and effort.attempt <= _ATTEMPTS_WITH_INTEGRATOR:
            warmup = Warmup(options.warmup or _STEP_WARMUP, effort.acceptance)
            run.tune(Integrator.first(run.size, stops_early), warmup)
        outcome = _drawn_and_judged(setup, run, options, effort, stops_early)
        if outcome is None:
            return _unsampled(setup, self._generator)
        draws, effort = outcome
        # Two optima may be on one bent ridge, which a second map follows. After that, no effort would join them.
        if len(setup.other_modes) and effort.attempt > 1:
            modes = separate_modes(draws.coordinates, draws.points)
            if modes:
                return replace(draws, problems=[modes, *draws.problems])
        if draws.problems and _can_pass(options) and not effort.is_last:
            self._failure = _Failure(setup, effort, draws)
        return draws

    @property
    def wants_retry(self) -> bool:
        return self._failure is not None

    def prepare_retry(self, posterior: PosteriorDensity) -> str:
        assert self._failure is not None
        setup, draws = self._failure.setup, self._failure.draws
        effort = self._failure.effort.after(draws, same_density=posterior is setup.posterior)
        transport = improved_map(posterior, setup.transport, draws.flat_points, self._generator)
        # A chain that has strayed to another mode must not be forgotten, so the next chains start where these ended.
        self._retry = _Attempt(transport, draws.points[:, -1], effort)
        return (
            f"Not converged yet ({_brief(draws)}). Sampling again, with the shape learnt from those draws "
            f"and a target acceptance of {effort.acceptance}."
        )


def _is_costly(posterior: PosteriorDensity, options: Inference) -> bool:
    return options.sampler == "pyro" or posterior.gradient_cost >= _COSTLY


def _can_pass(options: Inference) -> bool:
    """With fewer draws, no effort could reach the ESS."""
    return options.chains * options.kept_draws >= 1.25 * MIN_ESS


def _brief(draws: Draws) -> str:
    template = (
        "R-hat {max_r_hat:.3f}, bulk ESS {min_ess_bulk:.0f}, tail ESS {min_ess_tail:.0f}, {divergences} divergences"
    )
    return template.format(**draws.diagnostics)


def _drawn_and_judged(
    setup: Setup, run: Run, options: Inference, effort: Effort, stops_early: bool
) -> tuple[Draws, Effort] | None:
    """Lengthens the chains while that should help. With the effort that it took, or None if time gave no draws."""
    asked = options.kept_draws
    warmup = Warmup((options.warmup or _WARMUP[options.sampler]) * min(effort.attempt, 3), effort.acceptance)
    length = _FIRST_CHECK if stops_early else asked * effort.thinning
    done = 0
    while True:
        in_time = run.extend(length - done, warmup)
        done = length
        if not run.chains:
            return None
        draws = _judged(setup, run, options, in_time)
        may_go_on = draws.problems and in_time and _can_pass(options)
        if not (may_go_on and effort.should_lengthen(draws, length, asked)):
            break
        growth = np.clip(0.9 * shortfall(draws.diagnostics), 1.2, 2) if stops_early else 2
        length = round(growth * length)
        logger.info(f"Not converged yet ({_brief(draws)}). Each chain goes on to {length:,} draws.")
    effort = replace(effort, thinning=math.ceil(length / asked))
    return replace(draws, diagnostics=draws.diagnostics | {"effort": asdict(effort)}), effort


def _judged(setup: Setup, run: Run, options: Inference, in_time: bool) -> Draws:
    """Thinned to the draws that were asked for."""
    coordinates, chains = setup.posterior.coordinates, run.chains
    reached = min(len(chain.z) for chain in chains)
    count = min(reached, options.kept_draws)
    edges = np.arange(count + 1) * reached // count
    kept = edges[1:] - 1  # the last draw of each stretch
    points = setup.transport.points(np.array([chain.z[kept] for chain in chains]))
    stats = {key: np.array([chain.stats[key][:reached] for chain in chains]) for key in chains[0].stats}
    convergence, diagnostics, problems = check_convergence(coordinates, points, stats["diverging"])
    diagnostics["gradients"] = run.gradients
    drawn, asked = len(chains) * count, options.chains * options.kept_draws
    if not in_time and drawn < asked:
        problems.insert(0, cut_short(f"with {drawn:,} of its {asked:,} draws"))
    thinned = {key: values[:, kept] for key, values in stats.items()}
    thinned["diverging"] = np.logical_or.reduceat(stats["diverging"], edges[:-1], axis=1)
    rejections = [chain.rejections for chain in chains]
    return Draws(coordinates, points, diagnostics, problems, rejections, stats=thinned, convergence=convergence)


def _unsampled(setup: Setup, generator: np.random.Generator) -> Draws:
    """The best that there is when time runs out in the warm-up: the map's own draws."""
    posterior = setup.posterior
    points = setup.transport.points(generator.normal(size=(_MAP_DRAWS, posterior.size + posterior.rest)))
    possible = np.isfinite(posterior.log_densities(points)[0])
    if possible.any():
        points = points[possible]
    problem = cut_short("before NUTS had drawn anything, so these draws are of an unchecked approximation")
    return Draws(posterior.coordinates, points[None], {}, [problem], approximate=True)


def _starts(setup: Setup, given: Floats, count: int, generator: np.random.Generator) -> list[Floats]:
    """In z: the given points that are possible, and then draws of the map, drawn in until they are plausible."""
    target = Target(setup.posterior, setup.transport)
    floor = target(np.zeros(target.size))[0] - 2 * target.size - 20
    drawn = []
    for _ in range(count):
        z = generator.normal(size=target.size)
        while not target(z)[0] > floor and np.abs(z).max() > 1e-9:
            z = z / 2
        drawn.append(z)
    whitened = np.pad(setup.transport.whitened(given), ((0, 0), (0, target.size - given.shape[1])))
    possible = [z for z in whitened if target(z)[0] > -np.inf]
    return [*possible, *drawn][:count]
