"""Which method suits a stochastic model, and whether its relaxation can be believed."""

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.inference.draws import Setup
from patchsim_bayes.inference.estimators import choose_filtering
from patchsim_bayes.inputs.options import Inference
from patchsim_bayes.model.checks import check_differentiable
from patchsim_bayes.model.coordinates import Coordinates
from patchsim_bayes.model.infection import find_infection
from patchsim_bayes.model.system import System

FEW_INFECTED = 20  # at a patch's peak, below which the relaxation is in doubt
_QUICK_WORK, _FEW_PARAMETERS = 1e5, 10


def few_counts(setup: Setup) -> str | None:
    """Why the counts are too small for the relaxation, if they are."""
    posterior = setup.posterior
    system = posterior.system
    states = posterior.engine.solve(posterior.expanded(setup.geometry.origin[None]), posterior.steps, keep=True).states
    assert states is not None
    model, counts = system.model, states[0, :, : len(system.model.compartments)]
    infected = [index for index, text in enumerate(model.compartments) if text in find_infection(system).infected]
    by_patch = (
        counts[:, infected or slice(None)].sum(axis=1).reshape(len(counts), len(model.strata.patches), -1).sum(axis=2)
    )
    peak = np.median(by_patch.max(axis=0)[by_patch.max(axis=0) > 0]) if by_patch.any() else 0
    return None if peak >= FEW_INFECTED else f"a typical patch has only about {peak:.0f} infected at its peak"


def choose_method(system: System, setup: Setup, options: Inference, generator: np.random.Generator) -> tuple[str, str]:
    """The method and the reason. `setup` is that of the model without its noise."""
    if system.model.solver == "gillespie":
        return "pmmh", "Gillespie's events have no gradient, and a particle filter fits them exactly"
    try:
        check_differentiable(system)
    except InputError:
        if options.engine == "torch":
            raise
        return "pmmh", "a step() of a fitted name has no gradient"
    if options.engine == "torch":
        return "nuts", "the torch engine fits binomial steps through their smooth relaxation"
    if options.particles or options.filter:
        return "pmmh", "the config sets up a particle filter"
    if reason := few_counts(setup):
        return "pmmh", f"{reason}, too few for the smooth relaxation that NUTS needs"
    if system.layout.size <= _FEW_PARAMETERS:
        coordinates = Coordinates(system, setup.posterior.coordinates.centring)
        if choose_filtering(coordinates, setup.geometry.origin, options, generator, _QUICK_WORK).sd <= 1.3:
            return "pmmh", "the model is small enough for a particle filter to fit it exactly"
    return "nuts", "the counts are large enough for the smooth relaxation, and a particle filter would be slow"
