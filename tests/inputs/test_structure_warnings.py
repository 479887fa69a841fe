"""Warnings about models whose numbers would otherwise be wrong in silence. The data are synthetic."""

import pandas as pd

from patchsim_bayes.inputs.project import read_project

SIR = {"S -> I": "0.5 * I / N", "I -> R": 0.2}


def warnings_of(**changes):
    config = {"Population": 100_000, "compartments": ["S", "I", "R"], "Initial": {"I": 1}, "Transitions": SIR}
    project = read_project(config | changes)
    assert project.system
    return project.notices.warnings


def test_events_that_scale_rounds_away_earn_a_warning():
    def doses(rate):
        rates = pd.DataFrame({"day": range(1, 15), "count": rate})
        return [{"move": "S -> R", "file": rates, "scale": "population / 100000"}]

    (warning,) = warnings_of(Events=doses(0.4))
    assert "add up to 5.6, but to 0" in warning
    assert warnings_of(Events=doses(40.4)) == []


def test_a_pathogen_that_is_a_compartment_earns_a_warning_only_where_it_dilutes_n():
    shedding = {"-> B": "10 * I", "B ->": 0.1}
    compartments = ["S", "I", "R", "B"]
    (warning,) = warnings_of(compartments=compartments, Transitions=SIR | shedding)
    assert warning.startswith("N counts B too")
    by_water = {"S -> I": "0.5 * B / (B + 1e7)"}
    assert warnings_of(compartments=compartments, Transitions=SIR | shedding | by_water) == []
    assert warnings_of(Continuous={"B": "10 * I - 0.1 * B"}) == []


def test_births_in_proportion_to_n_are_not_shedding():
    assert warnings_of(Transitions=SIR | {"-> S": "0.0001 * N", "S ->": 0.0001}) == []
