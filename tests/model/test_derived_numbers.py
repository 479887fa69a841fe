"""R0, Rt, infections and the attack rate of models unlike an SEIR, against closed forms and equal ways of writing."""

import numpy as np
import pandas as pd
import pytest
from examples import PATCHES, POPULATIONS, WEIGHTS, at_values, by_scipy, changed, regions, sir, stream

import patchsim_bayes as pb
from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.epidemic.spread import spread_of
from patchsim_bayes.forecasting.epidemic.summaries import epidemic_summaries
from patchsim_bayes.inputs.project import read_project, restore_project
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.reproduction.infection import find_infection
from patchsim_bayes.model.reproduction.r0 import basic_reproduction_number, type_reproduction_number
from patchsim_bayes.outputs.report.description.reproduction import reproduction_lines

END = 20
TIMES = np.arange(END + 1.0)


def fitted(config):
    """On the torch engine, which compiles nothing for each of these many models."""
    observed = stream({"time": [END / 2, END], "cases": 1}, "1 + spare")
    draws = at_values(changed(config, Priors={"spare": "Beta(5, 5)"}, Observations=observed), [0.5], 1)
    return type(draws)(draws.system, draws.vectors, None, "torch", 0)


def summaries(config):
    """Rt, infections and the attack rate, each (time, patch)."""
    return epidemic_summaries(fitted(config), 0).values[2]


def r0_of(config, number=basic_reproduction_number):
    system = read_project(config).system
    return number(system, np.zeros(0), find_infection(system))


def infections_of(config):
    return [transition.label for transition in find_infection(read_project(config).system).transitions]


def warnings_of(config):
    project = read_project(config)
    assert project.system
    return project.notices.warnings


def model(compartments, transitions, **more):
    return sir(compartments=compartments.split(), **more) | {"Transitions": transitions}


SIR = {"S -> I": "beta * I / N", "I -> R": "gamma"}
BITES = {
    "S -> I": "0.3 * Iv / people",
    "I -> R": "gamma",
    "-> Sv": "0.1 * (Sv + Ev + Iv)",
    "Sv -> Ev": "0.2 * I / people",
    "Ev -> Iv": "0.15",
    **{f"{mosquito} ->": "0.1" for mosquito in ("Sv", "Ev", "Iv")},
}
DENGUE = model(
    "S I R Sv Ev Iv", BITES, Initial={"S": 595, "I": 5, "R": 400, "Sv": 3000}, Parameters={"people": "S + I + R"}
)
DENGUE_R0 = (0.2 * 3 / 0.2) * (0.15 / 0.25) * (0.3 / 0.1)


def dengue_by_scipy():
    def change(t, y):
        S, I, Sv, Ev, Iv = y
        bitten, biting = 0.3 * S * Iv / 1000, 0.2 * Sv * I / 1000
        return -bitten, bitten - 0.2 * I, 300 - biting - 0.1 * Sv, biting - 0.25 * Ev, 0.15 * Ev - 0.1 * Iv

    return by_scipy(change, [595, 5, 3000, 0, 0], TIMES).T


@pytest.mark.parametrize("population_has_vectors", [False, True])
def test_infections_and_rt_are_those_of_people_and_not_of_mosquitoes(population_has_vectors):
    config = changed(DENGUE, Population=4000, Initial={"S": None}) if population_has_vectors else DENGUE
    S, _, Sv, *_ = dengue_by_scipy()
    expected = [DENGUE_R0 * S / 1000 * Sv / 3000, -np.diff(S, prepend=595), (595 - S) / 1000]
    np.testing.assert_allclose(summaries(config)[..., 0], expected, rtol=1e-3)


def test_a_seed_file_may_give_mosquitoes_beside_the_population():
    config = changed(DENGUE, Initial=None, SeedFile=pd.DataFrame([DENGUE["Initial"]]))
    assert r0_of(config, type_reproduction_number) == pytest.approx(DENGUE_R0) and not warnings_of(config)


def test_check_gives_r0_from_person_to_person_beside_the_spectral_radius():
    assert r0_of(DENGUE) == pytest.approx(DENGUE_R0**0.5)
    assert r0_of(DENGUE, type_reproduction_number) == pytest.approx(DENGUE_R0)
    project = read_project(DENGUE)
    assert f"R0 = {DENGUE_R0:.6g}." in reproduction_lines(project.system)[1]
    assert any("first species is S, I, R, and another is Sv, Ev, Iv" in note for note in project.notices.notes)
    assert not project.notices.warnings


def test_mosquitoes_give_the_same_numbers_as_compartments_and_as_continuous_shares():
    config = sir(
        Initial={"R": 400},
        Transitions={"S -> I": "0.3 * 3 * z"},
        Continuous={"y": "0.2 * I / N * (1 - y - z) - 0.25 * y", "z": "0.15 * y - 0.1 * z"},
    )
    np.testing.assert_allclose(summaries(config), summaries(DENGUE), rtol=1e-3)
    assert r0_of(config) == pytest.approx(DENGUE_R0)


def test_age_groups_that_are_written_out_are_one_species_and_livestock_beside_the_population_are_not():
    shared = {f"S{age} -> I{age}": "0.5 * phi" for age in (1, 2, 3)} | {f"I{age} -> S{age}": "0.1" for age in (1, 2, 3)}
    herd = model("S1 I1 S2 I2 S3 I3", shared, Continuous={"phi": "(I1 + I2 + I3) / 1000 - phi"})
    herd["Initial"] = {"I1": 5, "S2": 300, "S3": 300}
    assert len(find_infection(read_project(herd).system).moves) == 3 and not warnings_of(herd)
    beside_people = changed(herd, Initial={"S1": 995})
    assert find_infection(read_project(beside_people).system).moves == (("S1", "I1"),)


def test_larvae_are_not_counted_as_susceptible_mosquitoes():
    config = changed(DENGUE, Initial={"L": 9000}, Transitions={"-> Sv": None, "-> L": "300", "L -> Sv": "1 / 30"})
    config["compartments"] = [*config["compartments"], "L"]
    assert r0_of(config, type_reproduction_number) == pytest.approx(DENGUE_R0)


def test_n_and_a_population_that_loses_its_vectors_earn_warnings():
    assert "N counts every species" in warnings_of(changed(DENGUE, Parameters={"people": "N"}))[0]
    assert "foi() divides by N" in warnings_of(changed(DENGUE, Transitions={"S -> I": "foi(Iv)"}))[0]
    assert not warnings_of(changed(DENGUE, Transitions={"S -> I": "0.3 * foi(Iv, N / people)"}))
    assert "taken out of the population" in warnings_of(changed(DENGUE, Population=9000, Initial={"S": None}))[0]
    with pytest.raises(InputError, match="does not include another species, give S too"):
        warnings_of(changed(DENGUE, Initial={"S": None}))


def test_a_default_stream_counts_people_but_an_older_result_keeps_what_it_was_fitted_to():
    project = read_project(DENGUE | {"Observations": pd.DataFrame({"time": [1, 2], "cases": 1})})
    assert written(project.model.streams[0].mean) == "rho * flow(S, I)"
    older = restore_project(project.portable(), format_version=2)
    assert written(older.model.streams[0].mean) == "rho * (flow(S, I) + flow(Sv, Ev))"


def test_spread_counts_people_and_takes_its_threshold_from_them():
    config = changed(DENGUE, Population=None, PatchFile=PATCHES, NetworkFile=regions()["NetworkFile"])
    config["Initial"] = {"S": "N - 5", "I": 5, "Sv": "30 * N"}
    config["Transitions"] = BITES | {"S -> I": "0.03 * foi(Iv, N / people)"}

    def change(t, y):
        S, I, Sv, Ev, Iv = y[:5]
        pairs, biting = 0.03 * S[:, None] * WEIGHTS * Iv / POPULATIONS, 0.2 * Sv * I / POPULATIONS
        new, born = pairs.sum(axis=1), 3 * POPULATIONS
        return [-new, new - 0.2 * I, born - biting - 0.1 * Sv, biting - 0.25 * Ev, 0.15 * Ev - 0.1 * Iv, *pairs]

    start = [POPULATIONS - 5, [5] * 3, 30 * POPULATIONS, *np.zeros((5, 3))]
    path = by_scipy(change, start, times := np.linspace(0, END, 801))
    spread = spread_of(fitted(config))
    np.testing.assert_allclose(spread.infections[1], path[-1, 5:][spread.targets, spread.sources], rtol=2e-3)
    arrival = [np.interp(1, infected, times) for infected in path[:, 5:].sum(axis=2).T]
    np.testing.assert_allclose(spread.arrival[1], arrival, atol=0.05)


RESERVOIR = {"Sb -> Ib": "0.6 * Ib / (Sb + Ib)", "Ib -> Sb": "0.2"}
BIRDS = {"Initial": {"S": 1000, "I": 0, "Sb": 990, "Ib": 10}}


def test_a_dead_end_host_has_infections_and_no_rt():
    config = model("S I R Sb Ib", {"S -> I": "0.0001 * Ib", "I -> R": "gamma"} | RESERVOIR, **BIRDS)
    found = epidemic_summaries(fitted(config), 0)
    left = by_scipy(lambda t, y: (-1e-4 * y[0] * y[1], y[1] * (0.4 - 0.0006 * y[1])), [1000, 10], TIMES)[:, 0]
    np.testing.assert_allclose(found.values[2, 2, :, 0], 1 - left / 1000, rtol=1e-3)
    assert np.isnan(found.values[:, 0]).all() and "do not pass the infection on" in found.warnings[0]


def test_rt_leaves_out_a_reservoir_unless_people_feed_it_and_is_then_empty_while_that_sustains_itself():
    spillover = {"S -> I": "0.0001 * Ib + 0.1 * I / 1000", "I -> R": "gamma"} | RESERVOIR
    assert summaries(model("S I R Sb Ib", spillover, **BIRDS))[0, 0, 0] == pytest.approx(0.5)
    config = model("S I R Sb Ib", spillover | {"Sb -> Ib": "0.6 * (Ib + I) / (Sb + Ib)"}, **BIRDS)
    found = epidemic_summaries(fitted(config), 0)
    assert np.isnan(found.values[2, 0, 0, 0]) and "by itself" in found.warnings[0]
    assert r0_of(config, type_reproduction_number) == np.inf


# Each rate of infection per capita, and then other ways to write it.
RATES = {
    "caution": (
        lambda I: 0.5 * I / 1000 * np.exp(-30 * I / 1000),
        ["beta * I / N * exp(-30 * I / N)", "beta * S * I / (N * exp(30 * I / N))", "beta * foi(I, exp(-I / N) ** 30)"],
    ),
    "saturation": (
        lambda I: 0.0005 * I / (1 + 0.01 * I),
        ["beta * I / (N + 10 * I)", "0.05 - 0.05 / (1 + 0.01 * I)", "I * (1 / (S + 11 * I + R)) * beta"],
    ),
    "escape": (lambda I: -np.expm1(-0.0005 * I), ["1 - exp(-beta * I / N)", "1 - exp(-0.0005) ** I"]),
    "a power": (lambda I: 0.0005 * I**0.9, ["beta * I ** 0.9 / N", "beta * I / N * I ** -0.1"]),
    "a cap": (lambda I: np.minimum(0.0005 * I, 0.01), ["min(beta * I / N, 0.01)", "I * min(beta / N, 0.01 / I)"]),
    "a square": (
        lambda I: 0.0005 * I * (1 + 0.002 * I),
        ["beta * I / N * (1 + 2 * I / N)", "(beta * I + I ** 2 / N) / N"],
    ),
}


@pytest.mark.parametrize(("force", "forms"), RATES.values(), ids=RATES)
def test_rt_is_infections_over_recoveries_however_the_rate_is_written(force, forms):
    S, I = by_scipy(lambda t, y: (-y[0] * force(y[1]), y[0] * force(y[1]) - 0.2 * y[1]), [995, 5], TIMES).T
    expected = [S * force(I) / (0.2 * I), -np.diff(S, prepend=995), (995 - S) / 1000]
    for form in forms:
        found = summaries(sir(Transitions={"S -> I": form}))[..., 0]
        np.testing.assert_allclose(found, expected, rtol=2e-3, err_msg=form)


def test_rt_holds_a_rate_of_recovery_at_its_present_value_and_leaves_out_imports():
    config = sir(Transitions={"S -> I": "beta * (I + 3) / N", "I -> R": "gamma * I / (1 + I / 100)"})

    def change(t, y):
        new = 0.0005 * y[0] * (y[1] + 3)
        return -new, new - 0.2 * y[1] / (1 + y[1] / 100)

    S, I = by_scipy(change, [995, 5], TIMES).T
    np.testing.assert_allclose(summaries(config)[0, :, 0], 2.5 * S / 1000 * (1 + I / 100), rtol=1e-3)


def test_rt_with_nobody_infected_is_its_limit_or_is_empty_where_there_is_none():
    for form in ("1 - exp(-beta * I / N)", "beta * I / (N + 10 * I)"):
        config = sir(Initial={"I": 0}, Transitions={"S -> I": form, "I -> R": "gamma * I"})
        np.testing.assert_allclose(summaries(config)[0], 2.5)
    assert np.isnan(summaries(sir(Initial={"I": 0}, Transitions={"S -> I": "beta * I ** 0.9 / N"}))[0]).all()
    assert (summaries(sir(Transitions={"S -> I": "beta * I / N * step(5.5 - t)"}))[0, 6:] == 0).all()


def test_infections_that_lead_to_no_transmission_are_counted():
    half = {"S -> I": "0.7 * beta * I / N", "S -> Q": "0.3 * beta * I / N", "I -> R": "gamma", "Q -> R": "0.1"}
    together = {"S -> E": "beta * I / N", "E -> I": "700", "E -> Q": "300", "I -> R": "gamma", "Q -> R": "0.1"}
    S = by_scipy(lambda t, y: (-0.0005 * y[0] * y[1], y[1] * (0.00035 * y[0] - 0.2)), [995, 5], TIMES)[:, 0]
    expected = [1.75 * S / 1000, -np.diff(S, prepend=995), (995 - S) / 1000]
    np.testing.assert_allclose(summaries(model("S I Q R", half))[..., 0], expected, rtol=1e-3)
    assert r0_of(model("S I Q R", half)) == pytest.approx(r0_of(model("S E I Q R", together)))


PROMPTED = "0.1 * I / N"
INFECTIONS = {
    "traced contacts": ("S I R Q", {"S -> Q": PROMPTED, "Q -> S": "0.1"}, []),
    "the cautious": ("S I R C", {"S -> C": PROMPTED, "C -> I": PROMPTED}, ["C -> I"]),
    "vaccination": ("S I R V", {"S -> V": "0.01"}, []),
    "reactive vaccination": ("S I R V", {"S -> V": {"rate": PROMPTED, "infection": False}}, []),
    "vaccination after deaths": ("S I R V", {"S -> V": "0.1 * R / N"}, []),
    "straight to immunity": ("S I R", {"S -> R": PROMPTED}, ["S -> R"]),
    "spillover": ("S I R E", {"S -> E": "0.001", "E -> I": "0.3"}, ["S -> E"]),
    "a stated one": ("S I R", {"S -> R": {"rate": "0.01", "infection": True}}, ["S -> R"]),
    "relapse": ("S I R", {"R -> I": "0.01"}, []),
    "boosting": ("S I R W", {"R -> W": "0.01", "W -> R": PROMPTED, "W -> S": "0.01"}, []),
    "overload": ("S I R D", {"I -> D": "0.01 * (1 + I / 100)"}, []),
}


@pytest.mark.parametrize(("compartments", "further", "expected"), INFECTIONS.values(), ids=INFECTIONS)
def test_which_transitions_are_infections(compartments, further, expected):
    assert infections_of(model(compartments, SIR | further)) == ["S -> I", *expected]


def beside(first, second):
    return {f"S{group} -> I{group}": f"{rate} * (I1 + I2) / N" for group, rate in ((1, first), (2, second))} | {
        "I1 ->": "gamma",
        "I2 ->": "gamma",
    }


TWO_GROUPS = {"Initial": {"I": None, "I1": 1, "S2": 400}}
R0S = {
    "reinfection": (model("S I R", SIR | {"R -> I": "0.2 * beta * I / N"}, Initial={"R": 500}), 2.5),
    "milder reinfection": (
        model("S I R J", SIR | {"S -> I": "beta * (I + J) / N", "R -> J": "I / N", "J -> R": "1"}, Initial={"R": 500}),
        2.5,
    ),
    "a leaky vaccine": (model("S I R V", SIR | {"V -> I": "0.1 * I / N"}, Initial={"V": 500}), 2.5),
    "maternal immunity": (model("S I R M", SIR | {"M -> S": "0.01"}, Initial={"M": 500}), 2.5),
    "age groups": (
        model("S1 I1 S2 I2", beside(0.5, 0.25) | {"S1 -> S2": "1e-9", "I1 -> I2": "1e-9"}, **TWO_GROUPS),
        2.0,
    ),
    "three age groups": (
        model(
            "S1 I1 S2 I2 S3 I3",
            {f"S{age} -> I{age}": f"{0.6 / age} * (I1 + I2 + I3) / N" for age in (1, 2, 3)}
            | {f"I{age} -> S{age}": "gamma" for age in (1, 2, 3)}
            | {f"{state}{age} -> {state}{age + 1}": "1e-9" for state in "SI" for age in (1, 2)},
            Initial={"I": None, "I1": 1, "S2": 300, "S3": 300},
        ),
        (0.4 * 0.6 + 0.3 * 0.3 + 0.3 * 0.2) / 0.2,
    ),
    "groups that are joined as check advises": (
        model("S1 I1 S2 I2", beside(0.5, 0.25) | {"S2 -> S1": "0"}, **TWO_GROUPS),
        2.0,
    ),
    "a rate that drifts": (
        sir(Continuous={"b": "(0.1 - b) / 20"}, Initial={"b": 0.4}, Transitions={"S -> I": "b * I / N"}),
        2.0,
    ),
    "a rate that prevalence raises": (
        sir(Continuous={"b": "I / N - b / 20"}, Initial={"b": 0.4}, Transitions={"S -> I": "b * I / N"}),
        2.0,
    ),
    "a recovery that drifts": (
        sir(Continuous={"g": "(0.5 - g) / 20"}, Initial={"g": 0.25}, Transitions={"I -> R": "g"}),
        2.0,
    ),
    "an epidemic elsewhere": (
        sir(Continuous={"z": "0.1 * z"}, Initial={"z": 1e-5}, Transitions={"S -> I": "beta * I / N + z"}),
        2.5,
    ),
    "water as a compartment": (model("S I R W", SIR | {"S -> I": "0.001 * W", "-> W": "0.3 * I", "W ->": "0.5"}), 3.0),
    "slow and exogenous progression": (
        model(
            "S L E I R",
            {"S -> L": "beta * I / N", "L -> I": "0.1", "L -> E": PROMPTED, "E -> I": "1", "I -> R": "gamma"},
        ),
        2.5,
    ),
}


@pytest.mark.parametrize(("config", "expected"), R0S.values(), ids=R0S)
def test_r0_is_taken_with_everyone_susceptible_and_every_rate_as_it_starts(config, expected):
    assert r0_of(config) == pytest.approx(expected, rel=1e-6)


BRANCH = {"S -> I": "0", "I -> H": "0.02", "I -> R": "0.18"}


@pytest.mark.parametrize("solver", ["ode", "binomial"])
def test_exits_that_share_the_progression_branch_by_their_rates_after_an_erlang_stay(solver):
    config = model("S E I H R", BRANCH | {"E -> I": "30"}, Stages={"I": {"count": 3, "exits": ["H", "R"]}})
    config |= {"Population": 1e4, "Initial": {"E": 1e4}, "Solver": solver, "TimeStep": 0.025, "TMax": 1601}
    assert not [warning for warning in warnings_of(config) if "exits" in warning]
    path = pb.load(config).simulate(seed=1).to_frame().set_index("time")
    erlang_survival = np.exp(-3) * (1 + 3 + 4.5)  # at the mean, of 5 days
    assert path["I"].iloc[201] / 1e4 == pytest.approx(erlang_survival, abs=0.02)
    assert path["H"].iloc[-1] / 1e4 == pytest.approx(0.1, abs=0.01)


def test_a_rival_exit_from_stages_earns_a_warning_until_exits_settles_it():
    def warned(stages, rate="0.18"):
        found = warnings_of(model("S I H R", BRANCH | SIR | {"I -> R": rate}, Stages={"I": stages}))
        return [warning for warning in found if "exits" in warning]

    assert "`I: {count: 3, exits: [H, R]}`" in warned(3)[0] and warned({"count": 3})
    assert not warned(3, "0.0009") and not warned({"count": 3, "exits": ["H"]})
    with pytest.raises(InputError, match=r'no transition "I -> S".*\s*The exits are H, R'):
        warned({"count": 3, "exits": ["S"]})


def test_exits_follow_indices_and_may_leave_the_population():
    transitions = {"S -> I[k]": "beta * I[k] / N", "I[k] -> R[k]": "0.1", "I[k] ->": "0.1"}
    for stages in ({"I": {"count": 2, "exits": ["R", None]}}, {"I[k]": {"count": 2, "exits": ["R[k]", ""]}}):
        config = model("S I[k] R[k]", transitions, Indices={"k": ["a", "b"]}, Stages=stages)
        assert r0_of(config | {"Initial": {"I[k]": 1}}) == pytest.approx(2.5)


def test_a_flow_that_seeds_and_a_mean_that_uses_the_network_earn_no_warning():
    for rate in ("beta * (I + 0.1) / N", "beta * I / N + 0.001 * step(t - 12) * step(15 - t)"):
        assert not warnings_of(sir(Initial={"I": 0}, Transitions={"S -> I": rate}))
    assert "nobody starts in I" in warnings_of(sir(Initial={"I": 0}))[0]
    separate = regions(Transitions={"S -> I": {"rate": "beta * I / N"}})
    assert "no transition uses the network" in warnings_of(separate)[0]
    for mean in ("N * foi(I)", "N * average(foi(I))"):
        assert not warnings_of(separate | {"Observations": stream({"time": [1, 2], "cases": 1}, mean)})


@pytest.mark.parametrize(
    ("births", "deaths", "is_warned"),
    [
        ("mu", "mu", True),
        ("mu", None, True),
        ("mu * N", "mu", False),
        ("0.05", None, False),
        ("mu * N * 12 * step(t - 100) * step(130 - t)", "mu", False),
    ],
)
def test_births_that_are_not_per_capita_earn_a_warning(births, deaths, is_warned):
    config = sir(Parameters={"mu": 5e-5}, Transitions={"-> S": births, "S ->": deaths}, TMax=366)
    assert ["-> S brings" in warning for warning in warnings_of(config)] == [True] * is_warned
