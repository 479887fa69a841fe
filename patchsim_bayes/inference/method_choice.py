"""Which method suits a stochastic model, and whether its relaxation can be believed."""

import numpy as np

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inference.particle.tuning import QUICK_WORK, tune_filter
from patchsim_bayes.inference.sampling.setup import ModelSetup
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import logger
from patchsim_bayes.model.equations.checks import check_differentiable
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.reproduction.infection import find_infection

FEW_INFECTED = 20  # at a patch's peak, below which the relaxation is in doubt
_FEW_PARAMETERS = 10


def few_counts(setup: ModelSetup, share: float = 0) -> str | None:
    """Why the counts are too small for the relaxation, if they are in more than this share of the patches reached."""
    peaks = _peak_infected(setup)
    small = np.flatnonzero((peaks > 0) & (peaks < FEW_INFECTED))
    if len(small) <= share * (peaks > 0).sum():
        return None
    reason = f"fewer than {FEW_INFECTED} are infected at the peak"
    patches = setup.posterior.system.model.strata.patches
    if len(patches) > 1:
        reason += f" in {listed((quoted(patches[patch]) for patch in small), 5)}"
    return reason


def _peak_infected(setup: ModelSetup) -> Floats:
    """In each patch, at the mode. Where no compartment is known to be infected, they all count."""
    posterior = setup.posterior
    model = posterior.system.model
    states = posterior.engine.solve(posterior.expanded(setup.geometry.origin[None]), posterior.steps, keep=True).states
    assert states is not None
    counts = states[0, :, : len(model.compartments)]  # (time, compartment, stratum)
    infected = find_infection(posterior.system).infected
    rows = [row for row, compartment in enumerate(model.compartments) if compartment in infected]
    by_stratum = counts[:, rows or slice(None)].sum(axis=1)
    by_patch = by_stratum.reshape(len(counts), len(model.strata.patches), -1).sum(axis=2)
    return by_patch.max(axis=0)


def choose_method(system: System, setup: ModelSetup, options: Inference, generator: np.random.Generator) -> str:
    """`setup` is that of the model without its noise."""
    if not system.model.stochastic:
        return "nuts"
    method, reason = _with_reason(system, setup, options, generator)
    logger.info(f"The method is {method}, because {reason}.")
    return method


def _with_reason(
    system: System, setup: ModelSetup, options: Inference, generator: np.random.Generator
) -> tuple[str, str]:
    if system.model.solver.event_driven:
        return "pmmh", "Gillespie's events have no gradient, and a particle filter fits them exactly"
    try:
        check_differentiable(system)
    except InputError:
        if options.engine == "torch":
            raise
        return "pmmh", "the model has a step() with no gradient"
    if options.engine == "torch":
        return "nuts", "the torch engine fits binomial steps through their smooth relaxation"
    if options.particles or options.filter:
        return "pmmh", "the config sets up a particle filter"
    if reason := few_counts(setup, share=0.2):
        return "pmmh", f"{reason}, too few for the smooth relaxation that NUTS needs"
    if system.layout.size <= _FEW_PARAMETERS:
        filtering = tune_filter(setup.exact_coordinates, setup.geometry.origin, options, generator, QUICK_WORK)
        if filtering.sd <= 1.3:
            return "pmmh", "the model is small enough for a particle filter to fit it exactly"
    return "nuts", "the counts are large enough for the smooth relaxation, and a particle filter would be slow"
