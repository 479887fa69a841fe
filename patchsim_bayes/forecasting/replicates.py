"""A stochastic model at given parameter values: its replicates, and its likelihood by a particle filter."""

import numpy as np

from patchsim_bayes.engines.compiled.blocks import Blocks
from patchsim_bayes.engines.compiled.stochastic import ParticleFilter
from patchsim_bayes.errors import InputError
from patchsim_bayes.inference.filtering import can_block, check_filter
from patchsim_bayes.inputs.options import Inference
from patchsim_bayes.messages import logger
from patchsim_bayes.model.expression import Floats, Integers
from patchsim_bayes.model.limits import cores
from patchsim_bayes.model.system import System

_PARTICLES = 10_000
_COLLAPSED = 10  # effective particles
_INVALID = "a rate is negative or not finite, or an event is negative"


def replicate(system: System, vectors: Floats, marks: Integers, count: int, generator: np.random.Generator) -> Floats:
    """(draw, replicate, mark, row, stratum), whose rows are the variables and then running totals of flows."""
    kept, place = np.unique(marks, return_inverse=True)
    simulator = ParticleFilter(Blocks(system, None), count, kept_marks=kept, threads=cores())
    runs = np.array([simulator.replicates(vector, int(generator.integers(2**62))) for vector in vectors])
    faulty = ~np.isfinite(runs).all(axis=(3, 4)) | (runs[:, :, :, : len(system.model.compartments)] < 0).any(
        axis=(3, 4)
    )
    if faulty.any():
        cause = f"by t = {system.marks[kept[faulty.any(axis=(0, 1)).argmax()]]:g}, {_INVALID}."
        raise InputError("Transitions", cause, "Guard such a rate with max(0, ...).")
    return runs[:, :, place]


def filtered_log_likelihood(system: System, options: Inference, generator: np.random.Generator) -> float:
    check_filter(system, options)
    particles, by_patch = options.particles or _PARTICLES, options.filter == "block" and can_block(system)
    run = ParticleFilter(Blocks(system, None), particles, by_patch, threads=cores())
    estimate = run(np.zeros(0), int(generator.integers(2**62)))
    if estimate.invalid:
        raise InputError("Transitions", f"in some runs, {_INVALID}.", "Guard such a rate with max(0, ...).")
    worst = int(estimate.effective.argmin())
    when, remedy = (
        system.marks[run.stage_ends[worst]],
        "Use more particles" + ", or `filter: block`" * (can_block(system) and not by_patch),
    )
    if estimate.log_likelihood == -np.inf:
        logger.warning(f"the filter collapses: no particle can explain the data at t = {when:g}. {remedy}.")
    elif estimate.effective[worst] < min(_COLLAPSED, particles / 4):
        left = f"{estimate.effective[worst]:.1f} effective particles of {particles}"
        logger.warning(f"the filter collapses at t = {when:g}, to {left}, so the estimate is likely too low. {remedy}.")
    if by_patch:
        logger.warning("this is the block filter's estimate, which is approximate.")
    return estimate.log_likelihood
