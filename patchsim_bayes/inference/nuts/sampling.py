"""NUTS with no tuning from the user: run, diagnose, and try harder if need be."""

from dataclasses import asdict, dataclass, replace
from importlib import import_module

import numpy as np

from patchsim_bayes.inference.diagnostics import MAX_DIVERGENT, MIN_ESS, check_convergence
from patchsim_bayes.inference.nuts.chains import ChainJob
from patchsim_bayes.inference.preconditioning.curvature import DENSE_UP_TO
from patchsim_bayes.inference.preconditioning.geometry import learnt
from patchsim_bayes.inference.sampling.draws import Draws, Setup
from patchsim_bayes.inference.sampling.target import Target
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import progress_bar
from patchsim_bayes.model.expressions.graph import Floats

_ATTEMPTS = 4
_WARMUP = {"nutpie": 150, "pyro": 400}  # nutpie learns from the gradients too, and so sooner
_ACCEPTANCES = (0.82, 0.95, 0.99)
_MOST_THINNING = 8


@dataclass(frozen=True)
class Effort:
    attempt: int = 1
    acceptance: float = _ACCEPTANCES[0]
    thinning: int = 1  # so that a longer run still returns the draws that were asked for


def sample(setup: Setup, options: Inference, generator: np.random.Generator) -> Draws:
    effort = setup.effort or Effort()
    draws = _run(setup, effort, options, generator)
    draws = replace(draws, diagnostics=draws.diagnostics | {"effort": asdict(effort)})
    too_few = options.chains * options.draws < 1.25 * MIN_ESS  # no effort could reach the ESS
    if not draws.problems or too_few or effort.attempt == _ATTEMPTS:
        return draws
    retry = _escalated(setup, draws, effort)
    notice = (
        f"Not converged yet ({_brief(draws)}). Sampling again, with the shape learnt from those draws, "
        f"target acceptance {retry.effort.acceptance} and {retry.effort.thinning} transition(s) a draw."
    )
    return replace(draws, retry=(retry, notice))


def _brief(draws: Draws) -> str:
    text = "R-hat {max_r_hat:.3f}, bulk ESS {min_ess_bulk:.0f}, tail ESS {min_ess_tail:.0f}, {divergences} divergences"
    return text.format(**draws.diagnostics)


def _escalated(setup: Setup, draws: Draws, effort: Effort) -> Setup:
    diagnostics = draws.diagnostics
    if diagnostics["divergent_share"] > MAX_DIVERGENT / 2:
        effort = replace(effort, acceptance=next((each for each in _ACCEPTANCES if each > effort.acceptance), 0.995))
    if any(each.kind in ("r_hat", "ess") for each in draws.problems):
        effort = replace(effort, thinning=min(2 * effort.thinning, _MOST_THINNING))
    points = draws.points[..., : setup.posterior.size].reshape(-1, setup.posterior.size)
    afresh = effort.attempt == 2 and not setup.posterior.rest and setup.posterior.size <= DENSE_UP_TO
    geometry = learnt(points, None if afresh else setup.geometry)
    effort = replace(effort, attempt=effort.attempt + 1)
    # A chain that has strayed to another mode must not be forgotten, so the next chains start where these ended.
    return replace(setup, geometry=geometry, other_modes=draws.points[:, -1], effort=effort)


def _run(setup: Setup, effort: Effort, options: Inference, generator: np.random.Generator) -> Draws:
    posterior, geometry = setup.posterior, setup.geometry
    starts = _starts(setup, options.chains, generator)
    warmup = (options.warmup or _WARMUP[options.sampler]) * min(effort.attempt, 3)
    length = options.draws * effort.thinning
    request = (warmup, length, effort.acceptance)
    jobs = [ChainJob(Target(posterior, geometry), start, int(generator.integers(2**62)), *request) for start in starts]
    with progress_bar("sampling", options.chains * (warmup + length)) as bar:
        bar.update(sum(length - job.draws if job.draws else length + warmup for job in jobs))
        sampler = import_module(f"{__package__}.{options.sampler}_sampler")
        sampler.run_chains([job for job in jobs if job.draws], bar)
    chains = [job.chain for job in jobs]
    kept = slice(effort.thinning - 1, None, effort.thinning)
    points = geometry.points(np.array([chain.z[kept] for chain in chains]))
    stats = {key: np.array([chain.stats[key] for chain in chains]) for key in chains[0].stats}
    convergence, diagnostics, problems = check_convergence(posterior.coordinates, points, stats["diverging"])
    diagnostics["gradients"] = sum(chain.gradients for chain in chains)
    thinned = {key: each[:, kept] for key, each in stats.items()}
    thinned["diverging"] = stats["diverging"].reshape(options.chains, options.draws, -1).sum(axis=-1) > 0
    return Draws(
        posterior.coordinates, points, diagnostics, problems, [each.rejections for each in chains], thinned, convergence
    )


def _starts(setup: Setup, count: int, generator: np.random.Generator) -> list[Floats]:
    """Draws of the approximation, drawn in until they are plausible. Each other mode gets a chain, for R-hat to see."""
    target = Target(setup.posterior, setup.geometry)
    starts, floor = [], target(np.zeros(target.size))[0] - 2 * target.size - 20
    for _ in range(count):
        z = generator.normal(size=target.size)
        while not target(z)[0] > floor and np.abs(z).max() > 1e-9:
            z = z / 2
        starts.append(z)
    padding = ((0, 0), (0, target.size - setup.other_modes.shape[1]))
    other_modes = [z for z in np.pad(setup.geometry.whitened(setup.other_modes), padding) if target(z)[0] > -np.inf]
    return [*other_modes, *starts][:count]
