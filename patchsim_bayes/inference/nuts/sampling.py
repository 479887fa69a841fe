"""NUTS with no tuning from the user: run, diagnose, and try harder if need be."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from patchsim_bayes.inference.deadline import cut_short
from patchsim_bayes.inference.diagnostics import MAX_DIVERGENT, MIN_ESS, check_convergence, separate_modes, shortfall
from patchsim_bayes.inference.nuts.chains import Warmup
from patchsim_bayes.inference.nuts.integrator import Integrator
from patchsim_bayes.inference.nuts.runs import Run
from patchsim_bayes.inference.sampling.draws import Draws, Setup
from patchsim_bayes.inference.sampling.target import Target
from patchsim_bayes.inference.transport.adaptation import improved_map
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import logger
from patchsim_bayes.model.expressions.graph import Floats

_ATTEMPTS, _ATTEMPTS_WITH_INTEGRATOR = 4, 2  # after those the posterior is known to be far from normal under the map
_WARMUP = {"nutpie": 100, "pyro": 400}  # nutpie learns from the gradients too, and so sooner
_STEP_WARMUP = 64  # where only a step size is learnt, from all the chains together
_MOST_THINNING = 8
_NEARLY = 2.5  # times its limit, under which a check needs only longer chains
_FIRST_CHECK = 250  # draws of each chain
_COSTLY = 30_000  # strata times compartments times steps, from which a gradient takes about half a millisecond
_MAP_DRAWS = 400


@dataclass(frozen=True)
class Effort:
    attempt: int = 1
    acceptance: float = 0.87
    thinning: int = 1  # so that a longer run still returns the draws that were asked for


def sample(setup: Setup, options: Inference, generator: np.random.Generator) -> Draws:
    """Cheap draws are all taken, for their precision. Costly ones stop when the checks pass, unless `draws` is set."""
    stops_early, most = options.draws is None and _is_costly(setup, options), options.kept_draws
    run = Run(setup, _starts(setup, options.chains, generator), options.sampler, generator)
    # Short trajectories of long steps give the most for each gradient, and long ones the most for each draw.
    effort = setup.effort or (Effort(acceptance=0.83 if stops_early else 0.91) if run.takes_integrator else Effort())
    warmup = Warmup((options.warmup or _WARMUP[options.sampler]) * min(effort.attempt, 3), effort.acceptance)
    if run.takes_integrator and effort.attempt <= _ATTEMPTS_WITH_INTEGRATOR:
        run.tune(Integrator.first(run.size, stops_early), Warmup(options.warmup or _STEP_WARMUP, effort.acceptance))
    can_pass = options.chains * most >= 1.25 * MIN_ESS  # with fewer, no effort could reach the ESS
    length, done = _FIRST_CHECK if stops_early else most * effort.thinning, 0
    while True:
        in_time, done = run.extend(length - done, warmup), length
        if not run.chains:
            return _unsampled(setup, generator)
        draws = _judged(setup, run, options, in_time)
        if not (draws.problems and in_time and can_pass) or length >= _MOST_THINNING * most:
            break
        if not _is_only_short(draws, length / most) and (length >= most or effort.attempt < _ATTEMPTS):
            break
        growth = np.clip(0.9 * shortfall(draws.diagnostics), 1.2, 2) if stops_early else 2
        length = round(growth * length)
        logger.info(f"Not converged yet ({_brief(draws)}). Each chain goes on to {length:,} draws.")
    effort = replace(effort, thinning=-(-length // most))
    draws = replace(draws, diagnostics=draws.diagnostics | {"effort": asdict(effort)})
    # Two optima may be on one bent ridge, which a second map follows. After that, no effort would join them.
    if len(setup.other_modes) and effort.attempt > 1 and (modes := separate_modes(draws.coordinates, draws.points)):
        return replace(draws, problems=[modes, *draws.problems])
    if not draws.problems or not can_pass or effort.attempt == _ATTEMPTS:
        return draws
    return replace(draws, retry=lambda new: _escalated(new, draws, effort, new.posterior is setup.posterior, generator))


def _is_costly(setup: Setup, options: Inference) -> bool:
    system, steps = setup.posterior.system, setup.posterior.steps.sum()
    is_in_python = setup.posterior.kind == "torch" or options.sampler == "pyro"
    return is_in_python or system.size * len(system.initial) * steps >= _COSTLY


def _is_only_short(draws: Draws, share: float) -> bool:
    """Whether longer chains should pass. They have this share of their draws, and a shortfall falls as they grow."""
    share = min(share, 1)
    diverges = draws.diagnostics["divergent_share"] * share**0.5 > MAX_DIVERGENT
    return not diverges and shortfall(draws.diagnostics) * share < _NEARLY


def _brief(draws: Draws) -> str:
    text = "R-hat {max_r_hat:.3f}, bulk ESS {min_ess_bulk:.0f}, tail ESS {min_ess_tail:.0f}, {divergences} divergences"
    return text.format(**draws.diagnostics)


def _escalated(
    setup: Setup, draws: Draws, effort: Effort, same_grid: bool, generator: np.random.Generator
) -> tuple[Setup, str]:
    """Where the solver's grid was too coarse, that is taken to be why paths diverged."""
    if same_grid and draws.diagnostics["divergent_share"] > MAX_DIVERGENT / 2:
        effort = replace(effort, acceptance=round(1 - (1 - effort.acceptance) / 2.5, 3))
    if any(each.kind in ("r_hat", "ess") for each in draws.problems):
        effort = replace(effort, thinning=min(2 * effort.thinning, _MOST_THINNING))
    points = draws.points.reshape(-1, draws.points.shape[-1])
    learnt, effort = (
        improved_map(setup.posterior, setup.transport, points, generator),
        replace(effort, attempt=effort.attempt + 1),
    )
    notice = (
        f"Not converged yet ({_brief(draws)}). Sampling again, with the shape learnt from those draws "
        f"and a target acceptance of {effort.acceptance}."
    )
    # A chain that has strayed to another mode must not be forgotten, so the next chains start where these ended.
    return replace(setup, learnt=learnt, last_draws=draws.points[:, -1], effort=effort), notice


def _judged(setup: Setup, run: Run, options: Inference, in_time: bool) -> Draws:
    """Thinned to the draws that were asked for."""
    posterior, chains = setup.posterior, run.chains
    reached = min(len(chain.z) for chain in chains)
    count = min(reached, options.kept_draws)
    edges = np.arange(count + 1) * reached // count
    points = setup.transport.points(np.array([chain.z[edges[1:] - 1] for chain in chains]))
    stats = {key: np.array([chain.stats[key][:reached] for chain in chains]) for key in chains[0].stats}
    convergence, diagnostics, problems = check_convergence(posterior.coordinates, points, stats["diverging"])
    diagnostics["gradients"] = run.gradients
    if not in_time and (asked := options.chains * options.kept_draws) > points[..., 0].size:
        problems.insert(0, cut_short(f"with {points[..., 0].size:,} of its {asked:,} draws"))
    thinned = {key: each[:, edges[1:] - 1] for key, each in stats.items()}
    thinned["diverging"] = np.logical_or.reduceat(stats["diverging"], edges[:-1], axis=1)
    return Draws(
        posterior.coordinates, points, diagnostics, problems, [each.rejections for each in chains], thinned, convergence
    )


def _unsampled(setup: Setup, generator: np.random.Generator) -> Draws:
    """The best that there is when time runs out in the warm-up: the map's own draws."""
    posterior = setup.posterior
    points = setup.transport.points(generator.normal(size=(_MAP_DRAWS, posterior.size + posterior.rest)))
    possible = np.isfinite(posterior.log_densities(points)[0])
    problem = cut_short("before NUTS had drawn anything, so these draws are of an unchecked approximation")
    return Draws(posterior.coordinates, points[None, possible | ~possible.any()], {}, [problem], approximate=True)


def _starts(setup: Setup, count: int, generator: np.random.Generator) -> list[Floats]:
    """Draws of the approximation, drawn in until they are plausible. Each other mode gets a chain, for R-hat to see."""
    target = Target(setup.posterior, setup.transport)
    starts, floor = [], target(np.zeros(target.size))[0] - 2 * target.size - 20
    for _ in range(count):
        z = generator.normal(size=target.size)
        while not target(z)[0] > floor and np.abs(z).max() > 1e-9:
            z = z / 2
        starts.append(z)
    given = setup.other_modes if setup.last_draws is None else setup.last_draws
    given = np.pad(setup.transport.whitened(given), ((0, 0), (0, target.size - given.shape[1])))
    return [*(z for z in given if target(z)[0] > -np.inf), *starts][:count]
