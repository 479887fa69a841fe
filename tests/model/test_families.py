"""Each construct against its equations, written out in NumPy or SciPy."""

import numpy as np
import pandas as pd
import pytest
from examples import (
    BY_GROUP,
    GROUPS,
    INTERACTIONS,
    MIXING,
    NETWORK,
    PATCHES,
    POPULATIONS,
    SHARES,
    WEIGHTS,
    by_scipy,
    regions,
    rows_of,
    sir,
    sir_by_scipy,
    stream,
)
from scipy import stats

import patchsim_bayes as pb

DAYS = np.arange(41.0)
PLACES = PATCHES.assign(x=[0, 3, 0], y=[0, 0, 4])
DISTANCES = np.array([[np.inf, 3, 4], [3, np.inf, 5], [4, 5, np.inf]])


def assert_sir(config, force, people=POPULATIONS, seeds=(5, 0, 0), **options):
    def change(t, y):
        return -force(t, y[1]) * y[0], force(t, y[1]) * y[0] - 0.2 * y[1], 0.2 * y[1]

    expected = by_scipy(change, [people - seeds, seeds, 0 * people], DAYS, **options)
    np.testing.assert_allclose(pb.load(config).simulate().values, expected, rtol=2e-6, atol=1e-8)


@pytest.mark.parametrize("network", [rows_of(SHARES), {"file": rows_of(1000 * WEIGHTS), "normalize": True}])
def test_commuters_meet_where_they_spend_the_day(network):
    local = np.array([0.4, 0.5, 0.9])
    config = regions(
        PatchFile=PATCHES.assign(b=local),
        NetworkFile=network,
        Coupling="commuting",
        Transitions={"S -> I": "foi(I, b)"},
    )
    assert_sir(config, lambda t, I: SHARES @ (local * (I @ SHARES) / (POPULATIONS @ SHARES)))


def test_a_home_with_no_commuting_rows_stays_at_home():
    shares = np.vstack([SHARES[:2], [0, 0, 1]])
    config = regions(NetworkFile=rows_of(shares).query("source != '01'"), Coupling="commuting")
    assert_sir(config, lambda t, I: 0.5 * shares @ ((I @ shares) / (POPULATIONS @ shares)))


def test_a_later_days_rows_replace_the_whole_network():
    network = pd.concat([rows_of(np.eye(3)).assign(day=12), rows_of(WEIGHTS).assign(day=0)])
    assert_sir(regions(NetworkFile=network), lambda t, I: 0.5 * (WEIGHTS if t < 12 else np.eye(3)) @ (I / POPULATIONS))


@pytest.mark.parametrize(
    ("changes", "force"),
    [
        ({}, lambda I: WEIGHTS @ (I / BY_GROUP) @ MIXING.T),
        ({"NetworkFile": None, "Transitions": {"S -> I": "beta"}}, lambda I: (I / BY_GROUP) @ MIXING.T),
        (
            {"NetworkFile": rows_of(SHARES), "Coupling": "commuting"},
            lambda I: SHARES @ ((SHARES.T @ I) / (SHARES.T @ BY_GROUP)) @ MIXING.T,
        ),
    ],
)
def test_groups_mix_by_the_interaction_matrix(changes, force):
    config = regions(GroupFile=GROUPS, InteractionFile=INTERACTIONS, Initial={"I": {"North": {"adult": 5}}}, **changes)
    assert_sir(config, lambda t, I: 0.5 * force(I), BY_GROUP, np.array([[0, 5], [0, 0], [0, 0]]))


@pytest.mark.parametrize("by", [["patch"], ["group"], ["patch", "group"], []])
def test_a_stream_is_the_total_over_what_it_does_not_name(by):
    config = regions(GroupFile=GROUPS, InteractionFile=INTERACTIONS)
    expected = pb.load(config).simulate([9]).to_frame().groupby(["time", *by], as_index=False)["I"].sum()
    observations = stream(expected.drop(columns="I").assign(cases=3), "I")
    assert pb.load(config | {"Observations": observations}).loglik() == pytest.approx(
        stats.poisson(expected.I).logpmf(3).sum()
    )


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize(
    "distances", [{"x": "x", "y": "y"}, rows_of(np.triu(np.nan_to_num(DISTANCES, posinf=0)), "distance")]
)
def test_gravity_weights_follow_their_formula(normalize, distances):
    weights = (POPULATIONS / 1000) ** 0.8 * (POPULATIONS[:, None] / 1000) ** 0.3 / DISTANCES**2
    weights = weights / weights.sum(axis=1, keepdims=True) if normalize else weights
    formula = "(source_population / 1000) ** 0.8 * (target_population / 1000) ** 0.3 / distance ** decay"
    config = regions(
        PatchFile=PLACES,
        NetworkFile=None,
        Distances=distances,
        Coupling={"weight": formula, "normalize": normalize},
        Parameters={"decay": 2},
        Transitions={"S -> I": "beta * I / N + 0.1 * foi(I)"},
    )
    assert_sir(config, lambda t, I: (0.5 * np.eye(3) + 0.1 * weights) @ (I / POPULATIONS))


def test_latitudes_and_longitudes_give_great_circles_within_the_cutoff():
    config = regions(
        PatchFile=PATCHES.assign(lat=[0, 0, 90], lon=[179.5, -179.5, 0]),
        Distances={"latitude": "lat", "longitude": "lon", "cutoff": 9000},
        NetworkFile=None,
        Coupling={"weight": "10 / distance"},
        Transitions={"S -> I": "beta * (I / N + foi(I))"},
    )
    near = 10 / (2 * np.pi * 6371.0088 / 360)
    assert_sir(config, lambda t, I: 0.5 * np.array([[1, near, 0], [near, 1, 0], [0, 0, 1]]) @ (I / POPULATIONS))


def test_a_covariate_holds_until_its_next_value():
    rows = [("2024-01-01", patch, 1.0) for patch in PATCHES.patch] + [
        ("2024-01-20", "South", 0.2),
        ("2024-01-25", "South", None),
    ]
    table = pd.DataFrame(rows, columns=["date", "patch", "index"])
    config = regions(
        Covariates={"mobility": table}, StartDate="2024-01-05", Transitions={"S -> I": "beta * mobility * foi(I)"}
    )
    assert_sir(config, lambda t, I: 0.5 * np.array([1, 1 if t < 15 else 0.2, 1]) * (WEIGHTS @ (I / POPULATIONS)))


@pytest.mark.parametrize("solver", ["ode", "discrete"])
def test_events_happen_after_their_delay_in_order_and_move_at_most_what_there_is(solver):
    events = [
        {
            "move": "S -> R",
            "file": pd.DataFrame({"day": [0, 2], "count": [100, 4000]}),
            "delay": 1,
            "fraction": "gamma * 2",
        },
        {"move": "-> S", "file": pd.DataFrame({"day": [0, 3], "count": [10, 7]})},
    ]
    run = pb.load(sir(Initial={"I": 0}, Events=events, Solver=solver)).simulate(range(5))
    assert run["S"].ravel().tolist() == [1010, 970, 970, 7, 7]
    assert run["R"].ravel().tolist() == [0, 40, 40, 1010, 1010]


def test_a_count_is_scaled_by_the_covariate_that_held_in_its_period():
    covariates = {"w": pd.DataFrame({"day": [0, 5, 10], "w": [1, 0.5, 0.25]})}
    config = sir(Covariates=covariates, Observations=stream({"time": [5, 10, 15], "cases": 40}, "w * flow(S, I)"))
    means = -np.diff(sir_by_scipy([0, 5, 10, 15])[:, 0, 0]) * [1, 0.5, 0.25]
    assert pb.load(config).loglik() == pytest.approx(stats.poisson(means).logpmf(40).sum())


def test_the_discrete_solver_takes_euler_steps():
    S, I, expected = 995.0, 5.0, []
    for step in range(41):
        expected.append(I)
        infections = 0.5 * 0.5 * (1 + (step * 0.5 >= 3)) * S * I / 1000
        S, I = S - infections, I + infections - 0.5 * 0.2 * I
    config = sir(Solver="discrete", TimeStep=0.5, Transitions={"S -> I": "beta * (1 + step(t - 3)) * I / N"})
    np.testing.assert_allclose(pb.load(config).simulate()["I"].ravel(), expected, rtol=1e-13)


def test_competing_exits_never_overdraw_a_compartment():
    config = sir(Solver="discrete", Transitions={"S -> I": None, "I -> R": 3, "I -> S": 1})
    assert pb.load(config).simulate([1]).values.ravel().tolist() == [996.25, 0, 3.75]


@pytest.mark.parametrize("ends", [(91, 182, 273, 364), (200, 300, 30, 120), (100, 190, 280, 20), (1, 365, 90.5, 7)])
@pytest.mark.parametrize("solver", ["ode", "discrete"])
def test_seasonal_is_the_value_whose_end_comes_next(ends, solver):
    call = f"seasonal({', '.join(f'{end}, {value}' for value, end in enumerate(ends))})"
    run = pb.load(sir(Continuous={"sum": call}, Solver=solver)).simulate(range(500))
    expected = [
        next(
            value
            for ahead in np.arange(0.5, 366, 0.5)
            for value, end in enumerate(ends)
            if (day + ahead - end) % 365 == 0
        )
        for day in range(499)
    ]
    np.testing.assert_allclose(np.diff(run["sum"].ravel()), expected, atol=1e-9)


def test_environmental_pressure_uses_new_counts_and_spreads_between_peopled_neighbours():
    people, near = np.array([1000.0, 2000, 0]), np.where(DISTANCES <= 4, 1 / DISTANCES, 0) * [1, 1, 0]
    config = regions(
        PatchFile=PLACES.assign(population=people),
        NetworkFile=None,
        Distances={"x": "x", "y": "y", "cutoff": 4},
        Solver="discrete",
        Initial={"phi": 0.01},
        Continuous={"phi": "I / N + 0.3 * spread(phi) - 0.1 * phi"},
        Transitions={"S -> I": "beta * phi", "I -> R": None, "I -> S": "gamma"},
    )
    I, phi, per_head = np.array([5.0, 0, 0]), np.full(3, 0.01), np.array([1 / 1000, 1 / 2000, 0])
    for _ in range(6):
        I = I + 0.5 * phi * (people - I) - 0.2 * I
        phi = phi + (I + 0.3 * (near @ (phi * people) - near.sum(axis=1) * phi * people)) * per_head - 0.1 * phi
    run = pb.load(config).simulate([6])
    np.testing.assert_allclose([run["I"][0], run["phi"][0]], [I, phi], rtol=1e-12)


def test_a_continuous_variable_may_be_negative_and_is_solved_to_its_own_scale():
    run = pb.load(sir(Population=1e9, Continuous={"x": "-3 * (x + 1e-4)"})).simulate([1])
    assert run["x"].item() == pytest.approx(-1e-4 * (1 - np.exp(-3)), rel=1e-7)


def test_both_strengths_of_regional_coupling_are_recovered():
    mobility = WEIGHTS * (1 - np.eye(3))
    means = -np.diff(sir_by_scipy(np.arange(0, 61, 3), 1, weights=0.4 * np.eye(3) + 0.15 * mobility)[:, 0], axis=0)
    table = {
        "time": np.repeat(np.arange(3, 61, 3), 3),
        "patch": [*PATCHES.patch] * 20,
        "cases": np.random.default_rng(0).poisson(means).ravel(),
    }
    config = regions(
        NetworkFile=NETWORK.query("source != target"),
        Transitions={"S -> I": "beta_local * I / N + beta_travel * foi(I)"},
        Priors={"beta_local": "LogNormal(-1, 1)", "beta_travel": "LogNormal(-1, 1)"},
        Observations=stream(table, "flow(S, I)"),
    )
    result = pb.load(config).fit(seed=1)
    found = result.summary()
    assert result.converged and (found["sd"] < 0.03).all()
    assert ((found["mean"] - [0.4, 0.15]).abs() < 3 * found["sd"]).all()
