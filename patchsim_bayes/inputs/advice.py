"""Warnings about models that are valid, but surely not what was meant."""

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.patches import Patches
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.coordinates import central_values
from patchsim_bayes.model.expression import ZERO, nodes_of, substitute
from patchsim_bayes.model.system import System


def advise(system: System, patches: Patches, notices: Notices) -> None:
    model = system.model
    vector = central_values(system)
    if model.compartments[0] in model.initial:
        _advise_on_total(system, vector, patches, notices)
    for text in model.overrides.keys() & model.priors.keys():
        notices.warn(f"{quoted(text)} is fitted, but keeps its PatchParameters value in the patches that have one.")
    if model.network is not None:
        _advise_on_network(system, patches, notices)


def _advise_on_total(system: System, vector: np.ndarray, patches: Patches, notices: Notices) -> None:
    people = system.initial_counts(vector).sum(axis=0)
    if len(differing := np.flatnonzero(np.abs(people - patches.population) > 1e-6 * patches.population)):
        first, text = differing[0], system.model.compartments[0]
        notices.warn(
            f"{system.model.places[f'Initial.{text}']}: the counts of patch {quoted(patches.strata.label(first))} "
            f"add up to {people[first]:.10g}, but its population is {patches.population[first]:.10g}. "
            f"N is their sum; leave out {text} to let it take the rest."
        )


def _advise_on_network(system: System, patches: Patches, notices: Notices) -> None:
    network = system.model.network
    assert network is not None
    coupled = [flow for flow in system.moving.values() if nodes_of("couple", flow)]
    if not coupled:
        notices.warn("no transition uses the network, so the patches are separate. Use foi(I) in the infection rate.")
        return
    if any(substitute(flow, dict.fromkeys(nodes_of("couple", flow), ZERO)) is not ZERO for flow in coupled):
        return  # the rate has a local term of its own
    looped = network.rows[(network.rows == network.columns) & (network.weights > 0)]
    if len(without := np.setdiff1d(np.flatnonzero(patches.population > 0), looped)):
        notices.warn(
            f"the network has no self-loop for {listed((quoted(patches.strata.label(each)) for each in without), 5)}, "
            "so nobody there is infected by their own patch. Add rows whose source and target are the same."
        )
