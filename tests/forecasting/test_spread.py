"""Spread on synthetic models, against equations that SciPy integrates with a running total for each pair."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import (
    BY_GROUP,
    GROUPS,
    INTERACTIONS,
    MIXING,
    PATCHES,
    POPULATIONS,
    SHARES,
    WEIGHTS,
    at_values,
    by_scipy,
    regions,
    rows_of,
    sir,
    stream,
)

from patchsim_bayes.engines.interface import Tolerance
from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.draws.latent import Latent
from patchsim_bayes.forecasting.epidemic.spread import spread_of
from patchsim_bayes.outputs.tables.spread import spread_table

END, PRIORS = 32, {"Priors": {"beta": {"prior": "LogNormal(0, 1)", "per": "patch"}}}
SEEDS = np.array([5.0, 0, 0])
TRIPS = np.array([[0, 0.01, 0], [0.002, 0, 0.004], [0, 0.01, 0]])  # per capita, from the row to the column


def observed(end=END, patch="North"):
    return stream({"time": [end / 2, end], "patch": patch, "cases": [1, 1]})


def spread_at(config, engine="torch", end=END):
    fitted = at_values({"Observations": observed(end), **PRIORS} | config)
    fitted = replace(fitted, vectors=np.full((1, fitted.system.layout.size), 0.5))
    return spread_of(replace(fitted, engine=engine, tolerance=Tolerance(1e-3, 1e-6)))


def as_matrix(spread, level=1):
    matrix = np.zeros((spread.arrival.shape[1],) * 2)
    matrix[spread.targets, spread.sources] = spread.infections[level]
    return matrix


def reference(forces, people=POPULATIONS, seeds=SEEDS, outside=0.0, moves=None, end=END):
    """`forces(t, I, N)` is (patch, group, source patch). Returns the arrivals, imported shares and pairs."""
    people, seeds = (np.reshape(each, (len(people), -1)) for each in (people, seeds))
    count, cells = len(people), people.size

    def change(t, y):
        S, I, R = y[: 3 * cells].reshape(3, count, -1)
        by_source = S[..., None] * forces(t, I, S + I + R)
        new = by_source.sum(axis=-1) + outside * S
        slopes = np.array([-new, new - 0.2 * I, 0.2 * I])
        if moves is not None:
            slopes += moves.T @ np.array([S, I, R]) - moves.sum(axis=1)[:, None] * np.array([S, I, R])
        return np.concatenate([slopes.ravel(), new.sum(axis=1), by_source.sum(axis=1).ravel()])

    start = np.concatenate([np.ravel([people - seeds, seeds, 0 * people]), np.zeros(count + count**2)])
    path = by_scipy(change, start, times := np.linspace(0, end, 2001), rtol=1e-8, atol=1e-9)[:, 3 * cells :]
    thresholds, pairs = np.maximum(people.sum(axis=1) / 10_000, 1), path[-1, count:].reshape(count, count)
    arrival = [np.interp(thresholds[each], path[:, each], times, right=np.nan) for each in range(count)]
    return np.array(arrival), (pairs.sum(axis=1) - np.diag(pairs)) / path[-1, :count], pairs


def assert_matches(spread, arrival, shares, pairs):
    np.testing.assert_allclose(spread.arrival[1], arrival, atol=0.05)
    np.testing.assert_allclose(spread.imported_share[1], shares, rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(as_matrix(spread), pairs, rtol=1e-3, atol=1e-6)


def by_weights(t, I, N):
    return 0.5 * (WEIGHTS * (I / N).T)[:, None]


def by_commuting(t, I, N, shares=SHARES, mixing=None, contact=1.0):
    mixing = np.eye(1) if mixing is None else mixing
    return 0.5 * np.einsum(
        "ij,ac,jc,kj,kc->iak", shares, mixing, contact / (shares.T @ N), shares, I, optimize=len(I) > 3
    )


def saturating(t, I, N):
    parts = 8 * by_weights(t, I, N)
    return 0.3 * parts * -np.expm1(-(whole := parts.sum(axis=-1, keepdims=True) + 1e-300)) / whole


def infected_at(rate):
    return {"Transitions": {"S -> I": rate}}


COMMUTING = {"NetworkFile": rows_of(SHARES), "Coupling": "commuting"}
GROUPED = {"GroupFile": GROUPS, "InteractionFile": INTERACTIONS, "Initial": {"I": {"North": {"child": 5}}}}
IN_GROUPS = {"people": BY_GROUP, "seeds": np.outer(SEEDS, [1, 0])}
MOVING = {"Movements": {"file": rows_of(TRIPS)}}
MODELS = {
    "commuting in groups, with contacts that fall": (
        COMMUTING | GROUPED | infected_at("beta * foi(I, 1 - 0.4 * step(t - 12.3))"),
        IN_GROUPS | {"forces": lambda t, I, N: by_commuting(t, I, N, SHARES, MIXING, 1 - 0.4 * (t >= 12.3))},
    ),
    "commuting among people who also move": (COMMUTING | MOVING, {"forces": by_commuting, "moves": TRIPS}),
    "a local term, and infection from outside": (
        infected_at("0.2 * I / N + beta * foi(I) + 0.001"),
        {"forces": lambda t, I, N: by_weights(t, I, N) + 0.2 * np.diagflat(I / N)[:, None], "outside": 0.001},
    ),
    "a saturating force": (infected_at("0.3 * (1 - exp(-8 * beta * foi(I)))"), {"forces": saturating}),
    "caution that rises with prevalence": (
        infected_at("beta * exp(-3 * I / N) * foi(I)"),
        {"forces": lambda t, I, N: np.exp(-3 * I / N)[..., None] * by_weights(t, I, N)},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_infections_go_to_the_patches_whose_infectious_caused_them(name):
    changes, equations = MODELS[name]
    assert_matches(spread_at(regions(**changes), end=8), *reference(**equations, end=8))


def test_the_compiled_engine_gives_the_same_spread_over_a_whole_epidemic():
    assert_matches(spread_at(regions(), "compiled"), *reference(by_weights))


def test_people_who_move_belong_to_the_patch_that_they_reach_and_the_user_is_told():
    spread = spread_at(regions(NetworkFile=None, **MOVING, **infected_at("beta * I / N")), end=8)
    assert_matches(spread, *reference(lambda t, I, N: 0.5 * np.diagflat(I / N)[:, None], moves=TRIPS, end=8))
    assert not spread.imported_share.any() and "do not count as imported" in spread.notes[0]


def test_a_large_model_keeps_the_ten_largest_sources_of_each_patch():
    generator, count = np.random.default_rng(1), 40
    people, ids = generator.integers(5e3, 1e5, count).astype(float), [f"{each:03}" for each in range(count)]
    shares = generator.lognormal(size=(count, count)) * (generator.random((count, count)) < 0.2) + 60 * np.eye(count)
    shares /= shares.sum(axis=1, keepdims=True)
    network = pd.DataFrame([(ids[i], ids[j], shares[i, j]) for i, j in np.argwhere(shares)], columns=[*rows_of(SHARES)])
    seeds = generator.integers(0, 30, count)
    config = regions(PatchFile=pd.DataFrame({"patch": ids, "population": people, "seeds": seeds}), NetworkFile=network)
    config |= {"Coupling": "commuting", "Initial": {"I": "seeds"}, "Observations": observed(4, "000")}
    spread = spread_at(config)
    between = 0.5 * shares / (shares.T @ people) @ shares.T
    arrival, imported, pairs = reference(lambda t, I, N: (between * I.T)[:, None], people, seeds, end=4)
    assert_matches(spread, arrival, imported, np.where(pairs >= np.sort(pairs)[:, [-10]], pairs, 0))


def latent_steps(steps):
    """Binomial steps of half a day in which each infection's source is drawn, and so is known."""
    generator, draws = np.random.default_rng(2), 600
    S, I = np.tile(POPULATIONS - SEEDS, (draws, 1)).astype(int), np.tile(SEEDS, (draws, 1)).astype(int)
    path, pairs = [[S, I, 0 * S, 0 * S]], np.zeros((draws, 3, 3))
    for _ in range(steps):
        forces = 0.5 * WEIGHTS * (I / POPULATIONS)[:, None]
        new = generator.binomial(S, -np.expm1(-0.5 * forces.sum(axis=-1)))
        pairs += generator.multinomial(new, forces / (forces.sum(axis=-1, keepdims=True) * (1 + 1e-12) + 1e-300))
        S, I = S - new, I + new - generator.binomial(I, -np.expm1(-0.1))
        path.append([S, I, POPULATIONS - S - I, path[-1][3] + new])
    return np.array(path, dtype=float).transpose(2, 0, 1, 3), pairs


def test_a_stochastic_fit_reads_every_step_of_its_latent_paths():
    paths, pairs = latent_steps(2 * END)
    fitted = at_values(
        regions(Solver="binomial", TimeStep=0.5, Observations=observed(), **PRIORS), [0.5] * 3, draws=len(paths)
    )
    daily = Latent(np.arange(len(paths)), np.arange(END + 1.0), ("S", "I", "R", "total S -> I"), paths[:, ::2])
    spread = spread_of(replace(fitted, latent=daily), lambda draws, stops: paths[draws][:, stops])
    np.testing.assert_allclose(as_matrix(spread), np.median(pairs, axis=0), rtol=0.04, atol=1)
    first = (paths[:, :, 3, 1] >= 1).argmax(axis=1) / 2
    assert np.median(first) - 0.5 <= spread.arrival[1, 1] <= np.median(first) + 0.5
    stored = spread_of(replace(fitted, latent=daily))
    assert not len(stored.sources) and np.isnan(stored.imported_share).all() and "every step" in stored.warnings[0]


def test_a_patch_that_is_never_reached_has_no_arrival_and_no_share():
    network = pd.DataFrame({"source": ["North", "North", "South"], "target": ["North", "South", "South"], "weight": 1})
    table = spread_table(list(PATCHES.patch), spread_at(regions(NetworkFile=network), "compiled"))
    assert list(table) == ["quantity", "patch", "source", "q2.5", "q50", "q97.5"]
    assert table[table["patch"] == "01"].iloc[:, 2:].isna().all(axis=None)
    assert table.dropna(subset="source")[["patch", "source"]].to_numpy().tolist()[0] == ["North", "North"]
    assert table.query("quantity == 'imported_share' and patch == 'North'")["q50"].item() == 0


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"Continuous": {"W": "foi(I) - W"}, **infected_at("beta * W")}, "W carries infection between patches"),
        (infected_at("beta * foi(I) * I / (I + 1)"), "multiplies the infectious of one patch"),
    ],
)
def test_sources_that_cannot_be_told_are_left_empty_with_the_reason(changes, reason):
    spread = spread_at(regions(**changes), end=2)
    assert reason in spread.warnings[0] and np.isnan(spread.imported_share).all() and not len(spread.sources)


def test_a_model_without_coupling_or_infection_is_refused_with_the_reason():
    with pytest.raises(InputError, match="nothing joins"):
        spread_at(sir())
    with pytest.raises(InputError, match="no transition is an infection"):
        spread_at(regions(**infected_at("beta + 0.1")))
