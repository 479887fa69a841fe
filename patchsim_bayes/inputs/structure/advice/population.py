"""Notes and warnings about who is in a model: its species, its initial totals and its births."""

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.structure.advice.nominal_rates import hazards_at_start, highest_over_time
from patchsim_bayes.inputs.tables.populations import within_rounding
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Floats, name, total
from patchsim_bayes.model.expressions.traversal import names_in, nodes_of, ordered
from patchsim_bayes.model.reproduction.infection import Infection, find_infection
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.species import all_links, connected_sets

_FEW_BIRTHS = 0.02  # of the deaths
_ONE_A_YEAR = 1 / 365
_MANY_PEOPLE = 100  # in a patch


def advise_on_population(system: System, vector: Floats, end: float | None, notices: Notices) -> None:
    model = system.model
    infection = find_infection(system)
    counts = dict(zip(model.compartments, system.initial_counts(vector), strict=False))
    if model.first in model.initial:
        _on_totals(system, counts, infection, notices)
    if infection.other_species:
        _on_species(system, counts, infection, notices)
    else:
        _on_shedding(model, infection, notices)
    for members in connected_sets(model.compartments, all_links(model)):
        _on_births(system, vector, {member: counts[member] for member in members}, end, notices)


def _on_totals(system: System, counts: dict[str, Floats], infection: Infection, notices: Notices) -> None:
    model = system.model
    population = value_of(model.population)
    everyone = np.array(list(counts.values()))
    hosts = everyone[[compartment not in infection.other_species for compartment in counts]]
    people = hosts.sum(axis=0)
    agrees = within_rounding(hosts, population) | within_rounding(everyone, population)
    if not agrees.all():
        stratum = np.flatnonzero(~agrees)[0]
        if infection.other_species:
            remark = "The attack rate is a share of their sum."
        else:
            remark = f"N is their sum; leave out {model.first} to let it take the rest."
        notices.warn(
            f"{model.places[f'Initial.{model.first}']}: the counts of patch {quoted(model.strata.label(stratum))} "
            f"add up to {people[stratum]:.10g}, but its population is {population[stratum]:.10g}. {remark}"
        )


def _on_species(system: System, counts: dict[str, Floats], infection: Infection, notices: Notices) -> None:
    model = system.model
    first, *others = infection.named_species
    described = "; ".join(listed(members) for members in others)
    notices.note(
        f"The first species is {listed(first)}, and {'another is' if len(others) == 1 else 'the others are'} "
        f"{described}. Infections, the attack rate, Rt and spread are those of the first. If they are one species, "
        f'join them by a transition such as `{others[0][0]} -> {first[0]}: "0"`.'
    )
    taken = sum(float(counts[compartment].sum()) for compartment in infection.other_species)
    if taken and model.first not in model.initial:
        notices.warn(
            f"the {taken:,.10g} who start in another species are taken out of the population, which leaves fewer in "
            f"{model.first}. If the population is that of the first species alone, give {model.first} under Initial."
        )
    _on_n(model, first, notices)


def _on_n(model: Model, first_species: list[str], notices: Notices) -> None:
    by_name, in_foi = _uses_of_n(model)
    remedy = f'For the first alone, define a parameter such as `hosts: "{" + ".join(first_species)}"`'
    if by_name:
        notices.warn(f"N counts every species together. {remedy}.")
    elif in_foi and model.network and model.network.commuting:
        notices.warn("foi() divides by N, and so by all who are present, of every species together.")
    elif in_foi:
        notices.warn(f"foi() divides by N, which counts every species. {remedy}, and write foi(x, N / hosts).")


def _on_shedding(model: Model, infection: Infection, notices: Notices) -> None:
    """A pathogen or a tally that is a compartment dilutes whatever is divided by N."""
    filled = [variable for variable in infection.shed_into if variable in model.compartments]
    if filled and any(_uses_of_n(model)):
        notices.warn(
            f"N counts {listed(filled)} too, which the infected fill without leaving their own compartments. "
            "If that is a pathogen or a tally, and not people, move it under Continuous."
        )


def _uses_of_n(model: Model) -> tuple[bool, bool]:
    """Whether the built-in N is read by its name, and whether by foi(). foi(x, N / hosts) is neither."""
    written = [rate for rate, _ in model.rates] + [part for stream in model.streams for part in stream.expressions]
    written += [part for used in model.names_behind(*written) for part in model.definitions.get(used, ())]
    forces = nodes_of("foi", *written)
    corrected = [force for force in forces if "N" in names_in(*force.args[1:])]
    is_built_in = "N" not in (*model.definitions, *model.named_variables)
    return is_built_in and name("N") in ordered(written, stop=corrected), len(corrected) < len(forces)


def _on_births(system: System, vector: Floats, counts: dict[str, Floats], end: float | None, notices: Notices) -> None:
    """An inflow is in people a day, but is often given the same rate per capita as the deaths."""
    infected = find_infection(system).infected
    inflows = [transition for transition in system.moving if not transition.source]
    births = [inflow for inflow in inflows if inflow.target in counts.keys() - infected]
    people = sum(float(count.sum()) for count in counts.values())
    if not births or people < _MANY_PEOPLE * len(system.model.strata.patches):
        return
    born = float(highest_over_time(system, vector, total(system.moving[birth] for birth in births), end).sum())
    main = max(births, key=lambda birth: counts[str(birth.target)].sum())
    exits = [transition for transition in system.moving if transition.source == main.target and not transition.target]
    death_rates = sum(hazards_at_start(system, vector, str(main.target), death) for death in exits)
    deaths = float(np.sum(death_rates * sum(counts.values())))
    fewest_plausible = _FEW_BIRTHS * deaths if deaths else _ONE_A_YEAR * system.size
    if 0 < born < fewest_plausible:
        against = f", against about {deaths:.3g} who leave" if deaths else ""
        notices.warn(
            f"{main.place}: {main.label} brings {born:.3g} people a day to a population of {people:,.0f}{against}. "
            "An inflow is in people a day, so multiply a rate per capita by N."
        )
