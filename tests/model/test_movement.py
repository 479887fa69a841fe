"""Movements, ageing and events between strata, against matrix exponentials and exact distributions."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import BY_GROUP, GROUPS, PATCHES, POPULATIONS, assert_follows, at_values, rows_of, sir, stream, system_of
from scipy import linalg, stats

import patchsim_bayes as pb
from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.forecasting.reports.predictive import predict
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.equations.transforms import Coordinates

RATES = np.array([[0, 0.1, 0.05], [0.02, 0, 0], [0.3, 0.2, 0]])  # from the row's patch to the column's
GENERATOR = RATES - np.diag(RATES.sum(axis=1))
ENGINES = ["compiled", "torch"]


def travelling(**changes):
    """Nobody is infected or recovers, so people only move."""
    config = sir(
        Population=None,
        PatchFile=PATCHES,
        Initial={"I": {"North": 100}, "R": {"North": 300}},
        Parameters={"beta": 0, "gamma": 0},
    )
    return config | changes


def runs(config, times, engine="compiled", **options):
    """([replicate,] time, compartment, stratum)"""
    given = {"gamma": torch.tensor(config["Parameters"]["gamma"], dtype=torch.float64)} if engine == "torch" else {}
    return np.asarray(pb.load(config).simulate(times, seed=1, **options, **given).values)


def trades(*rows, **more):
    return {"move": "all", "file": pd.DataFrame(rows, columns=["day", "source", "target", "count"])} | more


@pytest.mark.parametrize("engine", ENGINES)
def test_movement_is_a_matrix_exponential_and_a_later_day_replaces_the_table(engine):
    rows = pd.concat([rows_of(RATES).assign(day=0), rows_of(RATES.T).assign(day=3)])
    start, _, end = runs(travelling(Movements=[{"file": rows, "who": ["S", "I"], "rate": 2}]), [0, 3, 7], engine)
    back = RATES.T - np.diag(RATES.sum(axis=0))
    np.testing.assert_allclose(end[:2], start[:2] @ linalg.expm(6 * GENERATOR) @ linalg.expm(8 * back), rtol=1e-5)
    assert (end[2] == start[2]).all()


def test_movement_in_people_counts_all_groups_and_keeps_them():
    rows = pd.DataFrame({"source": ["North"], "target": ["01"], "weight": [20]})
    counts = runs(travelling(GroupFile=GROUPS, Initial={}, Movements=[{"file": rows, "unit": "people"}]), [10])[0, 0]
    np.testing.assert_allclose(counts.reshape(3, 2), np.outer([800, 2000, 700], [0.3, 0.7]), rtol=1e-6)


def test_ageing_drains_each_group_into_the_next_and_births_see_the_whole_patch():
    config = travelling(GroupFile=GROUPS, Initial={}, Ageing=0.1)
    children = BY_GROUP[:, 0] * np.exp(-0.5)
    np.testing.assert_allclose(runs(config, [5])[0, 0].reshape(3, 2).T, [children, POPULATIONS - children], rtol=1e-6)
    config["Transitions"] = {"-> S": "0.01 * total(N)"}
    np.testing.assert_allclose(runs(config, [5])[0, 0].reshape(3, 2).sum(1), POPULATIONS * np.exp(0.1), rtol=1e-6)


@pytest.mark.parametrize(
    ("solver", "engine"), [("binomial", "compiled"), ("binomial", "torch"), ("gillespie", "compiled")]
)
def test_those_who_leave_compete_with_other_exits_and_arrive_at_the_steps_end(solver, engine):
    config = travelling(Solver=solver, Movements=[{"file": rows_of(3 * RATES)}], Parameters={"beta": 0, "gamma": 0.5})
    infected = runs(config, [1], engine, replicates=20_000)[:, 0, 1]
    for patch, rate in ((1, 0.3), (2, 0.15)):
        assert_follows(infected[:, patch], stats.binom(100, rate / 0.95 * -np.expm1(-0.95)))


@pytest.mark.parametrize("engine", ENGINES)
def test_events_between_strata_happen_in_the_files_order_and_in_proportion(engine, caplog):
    events = [trades((2, "North", "01", 500), (2, "01", "South", 100), (3, "North", "", 9000))]
    before, after, last = runs(travelling(Events=events), [1, 2, 3], engine)
    mixed = before[:, 2] + before[:, 0] / 2
    np.testing.assert_allclose(after.T, [before[:, 0] / 2, before[:, 1] + mixed / 10, 0.9 * mixed])
    assert not last[:, 0].any()
    assert engine == "torch" or "1 event asked for more than their source held" in caplog.text


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("count", [1, 40, 950])
def test_a_stochastic_event_draws_without_replacement(engine, count):
    config = travelling(Solver="binomial", Events=[trades((0, "North", "01", count))])
    arrived = runs(config, [0], engine, replicates=20_000 if engine == "compiled" else 3000)[:, 0, :, 2]
    assert (arrived.sum(axis=1) == 500 + count).all()
    assert_follows(arrived[:, 1], stats.hypergeom(1000, 100, count))
    assert_follows(arrived[:, 2], stats.hypergeom(1000, 300, count))


def test_a_proportion_is_rounded_at_random_or_drawn():
    event = {
        "move": ["I", "R"],
        "file": pd.DataFrame({"day": [0], "source": "North", "target": "01", "proportion": 0.1007}),
    }
    rounded, drawn = (
        runs(travelling(Solver="binomial", Events=[event | more]), [0], replicates=20_000)[:, 0, 1:, 2].sum(axis=1)
        for more in ({}, {"draw": "binomial"})
    )
    assert_follows(rounded - 40, stats.bernoulli(0.28))
    assert_follows(drawn, stats.binom(400, 0.1007))


@pytest.mark.parametrize("solver", ["ode", "discrete", "binomial", "gillespie"])
@pytest.mark.parametrize("seed", range(2))
def test_people_are_conserved_and_never_negative(solver, seed):
    generator, ids = np.random.default_rng(seed), list(PATCHES["patch"])
    rows = pd.DataFrame({"day": generator.integers(9, size=60), "count": generator.integers(900, size=60)})
    for end in ("source", "target"):
        rows[end], rows[f"{end}_group"] = generator.choice(ids, 60), generator.choice(["child", "adult"], 60)
    config = travelling(
        GroupFile=GROUPS, Initial={"I": 20}, Solver=solver, Stages={"I": 2}, Ageing=generator.uniform(0, 2)
    )
    config |= {
        "Movements": [{"file": rows_of(generator.uniform(0, 9) * RATES)}],
        "Events": [{"move": "all", "file": rows}],
    }
    config["Parameters"] = {"beta": 2, "gamma": 0.7}
    counts = runs(config, range(10), **({"replicates": 50} if solver in ("binomial", "gillespie") else {}))
    assert counts.min() >= -1e-6
    np.testing.assert_allclose(counts.sum(axis=(-3, -2, -1)), POPULATIONS.sum(), rtol=1e-10)


def test_the_relaxation_conserves_people_and_has_the_exact_means_and_spread():
    config = travelling(
        Solver="binomial", Movements=[{"file": rows_of(RATES)}], Events=[trades((2, "North", "01", 300))]
    )
    config |= {"Priors": {"gamma": "Beta(2, 2)"}, "Observations": stream({"time": [2], "value": 1}, "1 + I")}
    system, generator = system_of(config), np.random.default_rng(0)
    points = np.column_stack([np.zeros(4000), generator.normal(size=(4000, system.noise_size))])
    states = make_engine("compiled", system).solve(points, np.ones(2, dtype=int), keep=True).states
    assert states.min() >= 0
    np.testing.assert_allclose(states[:, -1].sum(axis=-1), np.tile([3100, 100, 300], (4000, 1)))
    exact = runs(config, [1, 2], replicates=4000)
    np.testing.assert_allclose(states[:, -1].mean(axis=0), exact[:, -1].mean(axis=0), rtol=0.03)

    # In the first step each person goes their own way, so each count is a sum of binomials.
    leaving = RATES.sum(axis=1, keepdims=True)
    goes = np.eye(3) * np.exp(-leaving) - np.expm1(-leaving) * RATES / leaving
    sd = np.sqrt(states[0, 0] @ (goes * (1 - goes)))
    np.testing.assert_allclose(exact[:, 0].std(axis=0), sd, rtol=0.04)
    is_large = states[0, 0] @ goes > 5  # the relaxation is not meant for fewer people
    np.testing.assert_allclose(states[:, 1].std(axis=0)[is_large], sd[is_large], rtol=0.05)


def test_a_scenario_closes_a_border_and_stops_trade():
    rows = {"time": np.tile([1, 2], 3), "patch": PATCHES["patch"].repeat(2).to_numpy(), "value": 1}
    config = travelling(Movements=[{"file": rows_of(RATES)}], Events=[trades((4, "South", "01", 700))])
    config |= {"Priors": {"gamma": "Beta(2, 2)"}, "Observations": stream(rows, "N", "Normal(1e-9)")}
    config["Scenarios"] = {
        "closed": {"Movements": []},
        "no trade": {"Events": [trades((4, "South", "01", 700), fraction=0)]},
    }
    series = predict(at_values(config, [0.5], 4), 2, read_project(config).scenarios).series
    last = {each.scenario: each.values[0, -1] for each in series}
    second, fourth = (POPULATIONS @ linalg.expm(days * GENERATOR) for days in (2, 4))
    np.testing.assert_allclose(last["baseline"], fourth + np.array([0, -700, 700]), rtol=1e-3)
    np.testing.assert_allclose(last["closed"], second + np.array([0, -700, 700]), rtol=1e-3)
    np.testing.assert_allclose(last["no trade"], fourth, rtol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Movements": [{"file": rows_of(RATES).replace("South", "Sooth")}]}, r"(?s)line 4.*Sooth"),
        ({"Movements": [{"file": rows_of(-RATES)}]}, r"(?s)line 2.*negative"),
        ({"Movements": [{"file": rows_of(RATES), "who": ["E"]}]}, r'(?s)Movements.*who.*"E"'),
        ({"Movements": [{"file": rows_of(RATES), "rate": "thet"}]}, r"(?s)Movements.*thet"),
        ({"Ageing": 0.1}, "no groups"),
        ({"Events": [trades((1, "North", "01", 3), (1, "West", "01", 3))]}, r"(?s)line 3.*West"),
        ({"Events": [trades((1, "", "01", 3))]}, "is empty"),
        ({"Events": [trades((1, "North", "01", -3))]}, "negative"),
    ],
)
def test_bad_input_names_its_row_or_key(changes, message):
    with pytest.raises(pb.InputError, match=message):
        pb.load(travelling(**changes)).simulate([1])


def test_compartments_that_are_multiplied_together_have_the_torch_engines_gradient():
    generator, ids = np.random.default_rng(0), [f"p{index}" for index in range(43)]
    edges = pd.DataFrame([generator.choice(ids, 2, replace=False) for _ in range(99)], columns=["source", "target"])
    edges = edges.drop_duplicates().assign(weight=lambda each: generator.uniform(size=len(each)))
    config = sir(Population=None, PatchFile=pd.DataFrame({"patch": ids, "population": 900}), Stages={"I": 5})
    config |= {"Movements": [{"file": edges, "rate": "gamma"}], "Priors": {"gamma": "Beta(2, 8)"}}
    system = system_of(
        config | {"Observations": stream({"time": 3, "patch": ids, "value": 4}, "flow(S, I) + R", period=3)}
    )
    compiled, reference = (make_engine(each, system, Coordinates(system)) for each in ENGINES)
    assert len(compiled._blocks.change.batched) == 7
    found, expected = (each.density(np.array([6]))(np.array([-1.0]))[:2] for each in (compiled, reference))
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-10)


@pytest.mark.parametrize("unit", ["rate", "people"])
def test_counts_of_people_that_are_read_as_rates_draw_a_warning(unit, capsys):
    rows = pd.DataFrame({"source": ["North"], "target": ["01"], "weight": [20]})
    runs(travelling(Movements=[{"file": rows, "unit": unit}]), [1])
    assert ("20 times a day. If the table counts people" in capsys.readouterr().err) == (unit == "rate")
