"""The population in which R0 is taken: with nobody infected, and nobody immune in whole or in part."""

from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats, total
from patchsim_bayes.model.reproduction.infection import Infection
from patchsim_bayes.model.reproduction.probing import Probe
from patchsim_bayes.model.spec.species import all_links, downstream, upstream


def disease_free_counts(system: System, vector: Floats, infection: Infection) -> Floats:
    """(variable, stratum). A continuous variable that carries no infection keeps its initial value."""
    variables, counts = system.model.variables, system.initial_counts(vector)
    for compartment, origin in returned_to(system, infection).items():
        counts[variables.index(origin)] += counts[variables.index(compartment)]
        counts[variables.index(compartment)] = 0
    counts[[variables.index(variable) for variable in infection.infected]] = 0
    return counts


def returned_to(system: System, infection: Infection) -> dict[str, str]:
    """For each compartment of the infected or immune, the susceptible class that they came from."""
    model = system.model
    links = all_links(model)
    probe = Probe(system)
    naive = _naive_classes(system, infection, probe)
    first = infection.species[0]
    entered = {transition.target for transition in model.transitions if transition.local}

    def is_aside(compartment: str) -> bool:
        """Larvae, and a pathogen in the water, are not immune. Those vaccinated before the start or at birth are."""
        if compartment in infection.other_species or compartment in infection.shed_into:
            return True
        if compartment in first or compartment not in entered:
            return False
        return not probe.die_alike(compartment, first[0])

    origin_of = {}
    for compartment in model.compartments:
        if compartment in naive:
            continue
        origins = upstream(links, [compartment], naive)
        if origins.isdisjoint(naive) and not is_aside(compartment):
            origins = set(first)
        if origin := next((candidate for candidate in naive if candidate in origins), None):
            origin_of[compartment] = origin
    return origin_of


def _naive_classes(system: System, infection: Infection, probe: Probe) -> list[str]:
    """The susceptible classes other than the partly immune, in the compartments' order."""
    naive: list[str] = []
    for members in infection.species:
        of_species: list[str] = []
        for candidate in (compartment for compartment in members if compartment in infection.susceptible):
            if not any(_is_partly_immune(system, infection, probe, candidate, origin) for origin in of_species):
                of_species.append(candidate)
        naive += of_species
    return naive


def _is_partly_immune(system: System, infection: Infection, probe: Probe, candidate: str, origin: str) -> bool:
    """Whether a class is another's after infection or vaccination, rather than an age or risk group beside it."""
    links = all_links(system.model)
    both = (candidate, origin)
    exits = {source: [route for route in infection.transitions if route.source == source] for source in both}
    targets = {source: {str(transition.target) for transition in routes} for source, routes in exits.items()}
    if targets[candidate].isdisjoint(targets[origin]):
        uninfected = set(system.model.compartments) - set(infection.infected)
        move_alike = not targets[candidate].isdisjoint(downstream(links, targets[origin], uninfected))
        if move_alike or candidate not in downstream(links, [origin]):
            return False
    exposure = {
        source: probe.exposure(total(system.moving[transition] for transition in routes), source, infection.infected)
        for source, routes in exits.items()
    }
    has_recovered = candidate in downstream(links, targets[origin], [origin])
    return has_recovered or exposure[candidate] < exposure[origin] * (1 - 1e-9)
