import numpy as np
import pandas as pd
import pytest
import torch
from enumeration import PEOPLE, SEEDS, transition
from examples import WEIGHTS, assert_follows, regions, sir, sir_by_scipy
from pyro import poutine
from scipy import linalg, stats
from scipy.optimize import brentq

import patchsim_bayes as pb
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import constant
from patchsim_bayes.model.expressions.random_draws import binomial, relaxed


def runs(config, times, count, engine="compiled", seed=1):
    """(replicate, time, compartment, patch)"""
    given = {"gamma": torch.tensor(config["Parameters"]["gamma"], dtype=torch.float64)} if engine == "torch" else {}
    return np.asarray(pb.load(config).simulate(times, replicates=count, seed=seed, **given).values)


@pytest.mark.parametrize(
    ("count", "hazard"),
    [(1, 0.3), (30, 0.01), (30, 2.5), (60, 0.6), (1000, 0.026), (1000, 1), (1e9, 1e-8), (1e12, 0.2)],
)
def test_exits_are_binomial(count, hazard):
    config = sir(Population=count, Initial={"I": count}, Solver="binomial", Parameters={"gamma": hazard})
    assert_follows(runs(config, [1], 200_000)[:, 0, 2, 0], stats.binom(int(count), -np.expm1(-hazard)))


@pytest.mark.parametrize(
    ("solver", "mean"), [("binomial", 0.4), ("binomial", 24), ("binomial", 26), ("binomial", 1e6), ("gillespie", 3)]
)
def test_inflows_are_poisson(solver, mean):
    config = sir(Initial={"I": 0}, Solver=solver, Transitions={"-> R": mean})
    assert_follows(runs(config, [1], 200_000)[:, 0, 2, 0], stats.poisson(mean))


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_both_engines_follow_the_exact_chain(engine):
    config = sir(Population=PEOPLE, Initial={"I": SEEDS}, Solver="binomial", Parameters={"beta": 0.9, "gamma": 0.3})
    S, I, _ = runs(config, [3], 40_000, engine)[:, 0, :, 0].T.astype(int)
    step = transition(0.9, 0.3).reshape((PEOPLE + 1) ** 2, -1)
    expected = 40_000 * np.linalg.matrix_power(step, 3)[(PEOPLE - SEEDS) * (PEOPLE + 1) + SEEDS]
    found, common = np.bincount(S * (PEOPLE + 1) + I, minlength=len(expected)), expected > 10
    assert (
        stats.chisquare([*found[common], found[~common].sum()], [*expected[common], expected[~common].sum()]).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(
    ("solver", "engine"), [("binomial", "compiled"), ("binomial", "torch"), ("gillespie", "compiled")]
)
def test_competing_exits_never_overdraw_a_compartment(solver, engine):
    exits = {"S -> I": None, "I -> S": 3, "I -> D": {"flow": "2 * I"}, "I -> E": 0}
    config = sir(
        compartments=list("SIRDE"), Initial={"I": 50}, Solver=solver, Parameters={"gamma": 1.0}, Transitions=exits
    )
    counts = runs(config, [0, 1], 20_000, engine)[..., 0]
    assert (counts >= 0).all() and (counts == counts.round()).all() and (counts.sum(axis=2) == 1000).all()
    for row, share in ((2, 1 / 6), (3, 2 / 6)):
        assert_follows(counts[:, 1, row], stats.binom(50, share * -np.expm1(-6)))
    assert not counts[:, :, 4].any()


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_fractions_of_people_are_rounded_without_bias(engine):
    events = [{"move": "S -> R", "file": pd.DataFrame({"day": [0], "count": 3}), "fraction": 0.4}]
    counts = runs(sir(Initial={"I": 2.3}, Solver="binomial", Events=events), [0], 40_000, engine)[:, 0, :, 0]
    assert (counts.sum(axis=1) == 1000).all()
    assert (set(counts[:, 1]), set(counts[:, 2])) == ({2, 3}, {1, 2})
    assert counts.mean(axis=0) == pytest.approx([996.5, 2.3, 1.2], abs=0.01)


@pytest.mark.parametrize("step", [1, 0.25])
def test_extinction_has_the_branching_process_probability_for_the_step(step):
    stays = np.exp(-0.4 * step)
    expected = brentq(lambda q: np.exp(step * (q - 1)) * (1 - stays + stays * q) - q, 0, 0.99)
    config = sir(
        Population=1e9, Initial={"I": 1}, Solver="binomial", TimeStep=step, Parameters={"beta": 1, "gamma": 0.4}
    )
    assert (runs(config, [22], 40_000)[:, 0, 1] == 0).mean() == pytest.approx(expected, abs=0.008)


def test_a_large_population_follows_the_map_and_nears_the_ode_as_the_step_shrinks():
    people, errors = 1e9 * np.array([1, 2, 0.5]), []
    for step in (0.5, 0.25):
        S, I = people - [5e6, 0, 0], np.array([5e6, 0, 0])
        for _ in range(int(20 / step)):
            new = -S * np.expm1(-step * 0.5 * WEIGHTS @ (I / people))
            S, I = S - new, I * np.exp(-0.2 * step) + new
        patches = regions()["PatchFile"].assign(population=people)
        found = runs(
            regions(PatchFile=patches, Initial={"I": {"North": 5e6}}, Solver="binomial", TimeStep=step), [20], 50
        ).mean(axis=0)
        np.testing.assert_allclose(found[0, :2], [S, I], rtol=5e-4)
        errors.append(np.abs(found / 1e6 - sir_by_scipy([20], weights=WEIGHTS)).max())
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)


def test_gillespie_follows_the_master_equation_whatever_the_step():
    infected = np.arange(11)
    generator = np.diag((0.9 * infected * (10 - infected) / 10)[:-1], 1) + np.diag(0.4 * infected[1:], -1)
    expected = linalg.expm(6 * (generator - np.diag(generator.sum(axis=1))))[2]
    config = sir(
        Population=10,
        Initial={"I": 2},
        Solver="gillespie",
        TimeStep=3,
        Parameters={"beta": 0.9},
        Transitions={"I -> R": None, "I -> S": 0.4},
    )
    assert_follows(runs(config, [6], 100_000)[:, 0, 1, 0], stats.rv_discrete(values=(infected, expected)))


def test_gillespie_holds_coupling_and_continuous_variables_over_the_step():
    config = regions(Solver="gillespie", Continuous={"phi": "I"}, Transitions={"S -> I": "foi(I) + phi"})
    counts = runs(config, [1], 20_000)[:, 0]
    assert_follows(2000 - counts[:, 0, 1], stats.binom(2000, -np.expm1(-0.3 * 5 / 1000)))
    np.testing.assert_array_equal(counts[:, 3], counts[:, 1])


@pytest.mark.parametrize("solver", ["binomial", "gillespie"])
def test_a_seed_gives_the_same_replicates_for_any_number_of_threads(solver, monkeypatch):
    results = []
    for count in (1, 3):
        monkeypatch.setattr("os.sched_getaffinity", lambda _, count=count: range(count), raising=False)
        results.append(runs(regions(Solver=solver), [10, 30], 400))
    np.testing.assert_array_equal(*results)
    assert not np.array_equal(results[0], runs(regions(Solver=solver), [10, 30], 400, seed=2))


@pytest.mark.parametrize("solver", ["binomial", "gillespie"])
def test_a_rate_that_turns_negative_is_refused(solver):
    with pytest.raises(pb.InputError, match=r"Transitions\.S -> R: by t = 4, the rate of S -> R turns negative"):
        runs(sir(Solver=solver, Transitions={"S -> R": "0.01 * (2.5 - t)"}), range(9), 3)


def test_the_torch_steps_are_pyro_sites():
    config = sir(
        Solver="binomial",
        Priors={"beta": "Beta(5, 5)"},
        Observations={"file": pd.DataFrame({"time": [1, 2], "cases": 1})},
    )
    site = poutine.trace(pb.load(config).pyro_model(relaxed=False)).get_trace().nodes["leaving I.0"]
    assert site["fn"].log_prob(site["value"]).item() == pytest.approx(
        stats.binom(5, -np.expm1(-0.2)).logpmf(site["value"].item())
    )


@pytest.mark.parametrize(("count", "hazard"), [(1e6, 1e-8), (1e6, 1e-5), (40, 0.2), (500, 1.5)])
def test_the_relaxation_keeps_the_binomial_mean_and_variance(count, hazard):
    (moved,), (noise,) = relaxed([binomial("x", constant(count), constant(hazard))])
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    values, exact = value_of(moved, {noise: z}), stats.binom(int(count), -np.expm1(-hazard))
    mean = np.average(values, weights=weights)
    assert mean == pytest.approx(exact.mean(), rel=0.002)
    assert np.average((values - mean) ** 2, weights=weights) == pytest.approx(exact.var(), rel=0.07)
    assert values.min() >= 0 and values.max() <= count
