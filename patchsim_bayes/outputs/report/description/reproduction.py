"""R0 in words, with what was taken for an infection and for a susceptible population."""

import numpy as np

from patchsim_bayes.errors import listed
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import nominal_values
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.reproduction.disease_free import returned_to
from patchsim_bayes.model.reproduction.infection import Infection, find_infection
from patchsim_bayes.model.reproduction.r0 import basic_reproduction_number, type_reproduction_number
from patchsim_bayes.model.spec.model import whole_of


def reproduction_lines(system: System) -> list[str]:
    infection, vector = find_infection(system), nominal_values(system)
    if not infection.transitions:
        return ["R0 is not defined: no transition is an infection."]
    if not infection.infected:
        return ["R0 is not defined: no infection leads to another."]
    radius = basic_reproduction_number(system, vector, infection)
    if np.isnan(radius):
        return ["R0 is not defined: new infections are not in proportion to the infected when those are few."]
    forms = system.model.short_forms
    routes = listed(
        dict.fromkeys(forms.get(transition.place, (transition.label,))[0] for transition in infection.transitions)
    )
    unset = [name for name in system.priors if name not in system.model.parameters]
    central = f" and central prior values for {listed(unset)}" if unset else ""
    lines = [f"R0 = {radius:.6g}, from the next-generation matrix at t = 0, with new infections by {routes}{central}."]
    if infection.other_species:
        lines.append(_through_other_species(system, vector, infection))
    returned = returned_to(system, infection)
    if partly_immune := [compartment for compartment in returned if compartment in infection.susceptible]:
        pairs = dict.fromkeys(f"{whole_of(immune)} as {whole_of(returned[immune])}" for immune in partly_immune)
        lines.append(f"It counts the partly immune as wholly susceptible: {listed(pairs)}.")
    return lines


def _through_other_species(system: System, vector: Floats, infection: Infection) -> str:
    opening = "That is the spectral radius, in which each passage between species is a generation."
    if not infection.onward:
        return f"{opening} The first species does not pass the infection on, so it has no Rt."
    number = type_reproduction_number(system, vector, infection)
    if not np.isfinite(number):
        return f"{opening} The other species keep the infection going by themselves, so the first has no Rt at t = 0."
    return f"{opening} From one case of the first species to the next, as Rt is counted, R0 = {number:.6g}."
