"""NUTS with no tuning from the user: run, diagnose, and try harder if need be."""

from dataclasses import asdict, dataclass, replace
from importlib import import_module

import numpy as np

from patchsim_bayes.inference.deadline import cut_short
from patchsim_bayes.inference.diagnostics import MAX_DIVERGENT, MIN_ESS, check_convergence, shortfall
from patchsim_bayes.inference.nuts.chains import Chain, ChainJob
from patchsim_bayes.inference.sampling.draws import Draws, Setup
from patchsim_bayes.inference.sampling.target import Target
from patchsim_bayes.inference.transport.adaptation import improved_map
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import logger, progress_bar
from patchsim_bayes.model.expressions.graph import Floats

_ATTEMPTS = 4
_WARMUP = {"nutpie": 100, "pyro": 400}  # nutpie learns from the gradients too, and so sooner
_ACCEPTANCES = (0.87, 0.95, 0.99)
_MOST_THINNING = 8
_NEARLY = 2.5  # times its limit, under which a check needs only longer chains
_FEWEST_DRAWS = 10  # of a chain that ran out of time
_MAP_DRAWS = 400


@dataclass(frozen=True)
class Effort:
    attempt: int = 1
    acceptance: float = _ACCEPTANCES[0]
    thinning: int = 1  # so that a longer run still returns the draws that were asked for


def sample(setup: Setup, options: Inference, generator: np.random.Generator) -> Draws:
    effort = setup.effort or Effort()
    chains = _run(setup, _starts(setup, options.chains, generator), effort, options, generator)
    if not chains:
        return _unsampled(setup, generator)
    draws = _judged(setup, chains, options)
    too_few = options.chains * options.draws < 1.25 * MIN_ESS  # no effort could reach the ESS
    while _is_only_short(draws) and not too_few and effort.thinning < _MOST_THINNING:
        logger.info(f"Nearly converged ({_brief(draws)}). The chains go on for as long again.")
        more = _run(setup, [each.z[-1] for each in chains], effort, options, generator)
        if len(more) < len(chains):
            break
        chains, effort = [*map(Chain.then, chains, more)], replace(effort, thinning=2 * effort.thinning)
        draws = _judged(setup, chains, options)
    draws = replace(draws, diagnostics=draws.diagnostics | {"effort": asdict(effort)})
    if not draws.problems or too_few or effort.attempt == _ATTEMPTS:
        return draws
    return replace(draws, retry=lambda setup: _escalated(setup, draws, effort, generator))


def _is_only_short(draws: Draws) -> bool:
    kinds = {each.kind for each in draws.problems}
    return bool(kinds) and kinds <= {"r_hat", "ess"} and shortfall(draws.diagnostics) < _NEARLY


def _brief(draws: Draws) -> str:
    text = "R-hat {max_r_hat:.3f}, bulk ESS {min_ess_bulk:.0f}, tail ESS {min_ess_tail:.0f}, {divergences} divergences"
    return text.format(**draws.diagnostics)


def _escalated(setup: Setup, draws: Draws, effort: Effort, generator: np.random.Generator) -> tuple[Setup, str]:
    if draws.diagnostics["divergent_share"] > MAX_DIVERGENT / 2:
        effort = replace(effort, acceptance=next((each for each in _ACCEPTANCES if each > effort.acceptance), 0.995))
    if any(each.kind in ("r_hat", "ess") for each in draws.problems):
        effort = replace(effort, thinning=min(2 * effort.thinning, _MOST_THINNING))
    points = draws.points.reshape(-1, draws.points.shape[-1])
    learnt, effort = (
        improved_map(setup.posterior, setup.transport, points, generator),
        replace(effort, attempt=effort.attempt + 1),
    )
    notice = (
        f"Not converged yet ({_brief(draws)}). Sampling again, with the shape learnt from those draws, "
        f"target acceptance {effort.acceptance} and {effort.thinning} transition(s) a draw."
    )
    # A chain that has strayed to another mode must not be forgotten, so the next chains start where these ended.
    return replace(setup, learnt=learnt, other_modes=draws.points[:, -1], effort=effort), notice


def _run(
    setup: Setup, starts: list[Floats], effort: Effort, options: Inference, generator: np.random.Generator
) -> list[Chain]:
    posterior, transport = setup.posterior, setup.transport
    warmup = (options.warmup or _WARMUP[options.sampler]) * min(effort.attempt, 3)
    length = options.draws * effort.thinning
    request = (warmup, length, effort.acceptance)
    jobs = [ChainJob(Target(posterior, transport), start, int(generator.integers(2**62)), *request) for start in starts]
    with progress_bar("sampling", options.chains * (warmup + length)) as bar:
        bar.update(sum(length - job.draws if job.draws else length + warmup for job in jobs))
        sampler = import_module(f"{__package__}.{options.sampler}_sampler")
        sampler.run_chains([job for job in jobs if job.draws], bar)
    return [job.chain for job in jobs if job.chain and len(job.chain.z) >= min(_FEWEST_DRAWS, length)]


def _judged(setup: Setup, chains: list[Chain], options: Inference) -> Draws:
    """Thinned to the draws that were asked for."""
    posterior, transport = setup.posterior, setup.transport
    reached = min(len(chain.z) for chain in chains)
    thinning = -(-reached // options.draws)
    reached -= reached % thinning
    points = transport.points(np.array([chain.z[thinning - 1 : reached : thinning] for chain in chains]))
    stats = {key: np.array([chain.stats[key][:reached] for chain in chains]) for key in chains[0].stats}
    convergence, diagnostics, problems = check_convergence(posterior.coordinates, points, stats["diverging"])
    diagnostics["gradients"] = sum(chain.gradients for chain in chains)
    if points.shape[:2] != (options.chains, options.draws):
        problems.insert(0, cut_short(f"with {points[..., 0].size:,} of its {options.chains * options.draws:,} draws"))
    thinned = {key: each[:, thinning - 1 :: thinning] for key, each in stats.items()}
    thinned["diverging"] = stats["diverging"].reshape(*points.shape[:2], -1).sum(axis=-1) > 0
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
    padding = ((0, 0), (0, target.size - setup.other_modes.shape[1]))
    other_modes = [z for z in np.pad(setup.transport.whitened(setup.other_modes), padding) if target(z)[0] > -np.inf]
    return [*other_modes, *starts][:count]
