"""Notes and warnings about a model's infections: which they are, their R0, and what starts them."""

import numpy as np

from patchsim_bayes.errors import listed
from patchsim_bayes.inputs.structure.advice.nominal_rates import hazards_at_start, highest_over_time
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats, state
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.reproduction.infection import Infection, find_infection
from patchsim_bayes.model.reproduction.r0 import DENSE_UP_TO, basic_reproduction_number
from patchsim_bayes.model.spec.events import Event
from patchsim_bayes.model.spec.solvers import LONG_STEP
from patchsim_bayes.model.spec.transitions import Transition

_LOWEST_R0 = 0.005
_HIGHEST_R0 = 100


def advise_on_infection(system: System, vector: Floats, end: float | None, notices: Notices) -> None:
    model = system.model
    infection = find_infection(system)
    _on_missing_infectious(system, infection, notices)
    for transition in infection.dead_ends:
        if transition.infection is None and infection.onward:
            label, _ = model.short_forms.get(transition.place, (transition.label, ""))
            notices.note(
                f"{label} counts as an infection, although it leads to no transmission. If it is not one, as "
                'vaccination is not, write it as {rate: "...", infection: false}.'
            )
    are_separate = model.network is None and all(transition.local for transition in system.moving)
    if are_separate or len(infection.infected) * system.size <= DENSE_UP_TO:  # or else R0 takes long
        r0 = basic_reproduction_number(system, vector, infection)
        _on_r0(system, infection, r0, notices)
        if model.solver.event_driven and r0 < np.inf:
            _on_held_coupling(system, vector, infection, r0, notices)
    if infection.infected and not _is_seeded(system, vector, infection, end):
        notices.warn(f"nobody starts in {listed(infection.infected)}, and no event seeds them. Add Initial or Events.")


def _on_missing_infectious(system: System, infection: Infection, notices: Notices) -> None:
    for transition, flow in system.moving.items():
        looks_like_one = transition.source == "S" and transition.target in ("E", "I") and transition.infection is None
        is_spillover = transition in infection.transitions  # beside an infection that the infectious drive
        if not looks_like_one or is_spillover:
            continue
        if set(nodes_of("state", flow)) <= {state(system.model.compartments.index("S"))}:
            notices.warn(f"{transition.place}: people are infected even when nobody is infectious. Multiply by I / N.")


def _on_r0(system: System, infection: Infection, r0: float, notices: Notices) -> None:
    if np.isnan(r0):
        return
    place = infection.transitions[0].place
    if _HIGHEST_R0 < r0 < np.inf:
        hint = "Without a network, beta * I is mass action; for a rate per contact, write beta * I / N."
        uses_foi = any(nodes_of("foi", transition.rate) for transition in infection.transitions)
        if system.model.network is not None and uses_foi:
            hint = (
                "If the network's weights are numbers of people, add `normalize: true` to it, or `Coupling: commuting`."
            )
        notices.warn(f"{place}: R0 is {r0:,.0f}. {hint}")
    elif r0 == 0:
        notices.warn(f"{place}: R0 is 0 at t = 0, where the infection rate is 0.")
    elif r0 < _LOWEST_R0:
        hint = "foi() and the shorthand already divide by N: does the rate divide by it again?"
        notices.warn(f"{place}: R0 is only {r0:.2g}. {hint}")


def _on_held_coupling(system: System, vector: Floats, infection: Infection, r0: float, notices: Notices) -> None:
    coupled = [transition for transition in infection.transitions if nodes_of("couple", system.moving[transition])]
    infected = [compartment for compartment in system.model.compartments if compartment in infection.infected]
    turnover = max((hazards_at_start(system, vector, compartment).max() for compartment in infected), default=0)
    infections = r0 * turnover
    if coupled and infections > LONG_STEP:
        notices.warn(
            f"{coupled[0].place}: foi() is held over each step, within a patch too, and a case infects about "
            f"{infections:.2g} others in one. That slows the epidemic: shorten TimeStep."
        )


def _is_seeded(system: System, vector: Floats, infection: Infection, end: float | None) -> bool:
    """At the start, by an event, or by a flow that runs while nobody is infected."""
    model = system.model
    rows = [model.variables.index(variable) for variable in infection.infected]
    moves: list[Event | Transition] = [*model.events, *set(model.transitions) - set(infection.transitions)]
    if any(move.target in infection.infected and move.source not in infection.infected for move in moves):
        return True
    if system.initial_counts(vector)[rows].any():
        return True
    return any((highest_over_time(system, vector, system.change[row], end) > 0).any() for row in rows)
