"""Tables of people that drain a patch, and the key that a failed run is blamed on. The data are synthetic."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import sir, stream, system_of

import patchsim_bayes as pb
from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import ACCURATE
from patchsim_bayes.model.equations.transforms import Coordinates

TOWNS = pd.DataFrame({"patch": ["Village", "City"], "population": [100, 5000]})


def table(away=30, back=0, **keys):
    rows = pd.DataFrame({"source": ["Village", "City"], "target": ["City", "Village"], "weight": [away, back]})
    return [{"file": rows, "unit": "people"} | keys]


def draining(**changes):
    transitions = {"S -> I": "beta * I / N", "I -> R": "gamma"}
    config = sir(Population=None, PatchFile=TOWNS, Initial={"I": 5}, Transitions=transitions, Movements=table())
    return config | changes


def people(config, times, on_torch=False):
    """(time, patch)"""
    given = {"gamma": torch.tensor(0.2, dtype=torch.float64)} if on_torch else {}
    counts = np.asarray(pb.load(config).simulate(times, seed=1, **given).values)
    assert counts.min() > -1e-9
    return counts.sum(axis=1)


@pytest.mark.parametrize("back", [0, 10])
def test_a_patch_falls_in_a_straight_line_and_then_holds_only_an_hour_of_arrivals(back, capsys):
    times = np.array([1, 3, 7, 200])
    village, city = people(draining(Movements=table(back=back)), times).T
    np.testing.assert_allclose(village[:2], 100 - (30 - back) * times[:2])
    np.testing.assert_allclose(village[2:], back / 24, rtol=0.05, atol=1e-6)
    np.testing.assert_allclose(village + city, 5100)
    assert "by t = 7 the table asks for more people" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("solver", "on_torch"),
    [
        ("ode", True),
        ("discrete", False),
        ("discrete", True),
        ("binomial", False),
        ("binomial", True),
        ("gillespie", False),
    ],
)
def test_nobody_leaves_an_empty_patch_in_any_solver(solver, on_torch, capsys):
    village, city = people(draining(Solver=solver, TimeStep=0.5), [1, 8], on_torch)[-1]
    assert village < 2e-6 and village + city == pytest.approx(5100)
    assert 'more people than there are in "Village"' in capsys.readouterr().err


def test_a_small_patch_that_is_refilled_as_fast_as_it_is_drained_is_not_limited(capsys):
    """Its infectious mix with the city's at the rate 500 / 100 + 500 / 5000."""
    config = draining(Movements=table(500, 500), Parameters={"beta": 0, "gamma": 0})
    infectious = np.asarray(pb.load(config).simulate([0.3]).values)[0, 1, 0]
    assert infectious == pytest.approx(10 / 51 + (5 - 10 / 51) * np.exp(-5.1 * 0.3), rel=1e-7)
    assert "more people" not in capsys.readouterr().err


def observed(**changes):
    reports = stream({"time": [2, 4, 6, 40], "cases": [12, 30, 41, 20]}, mean="I", likelihood="Poisson")
    priors = {"beta": "LogNormal(-0.7, 0.2)", "theta": "LogNormal(0, 0.1)"}
    return draining(Observations=reports, Priors=priors, Movements=table(rate="theta")) | changes


def test_the_gradient_holds_through_and_long_after_the_emptying():
    system = system_of(observed())
    engine, point = make_engine("compiled", system, Coordinates(system)), np.array([0.3, -0.4])
    gradient = engine.density(np.ceil(40 * np.diff(system.stops)).astype(np.intp))(point)[1]
    above, below = (engine.solve(point + shift * np.eye(2), ACCURATE).log_density for shift in (1e-3, -1e-3))
    np.testing.assert_allclose(gradient, (above - below) / 2e-3, rtol=2e-3)


def test_a_fit_converges_though_a_patch_empties_and_warns_for_a_scenario_too(capsys):
    times = np.arange(2, 21, 2)
    infectious = np.asarray(pb.load(draining()).simulate(times).values)[:, 1].sum(axis=-1)
    reports = stream({"time": times, "cases": infectious.round()}, mean="I", likelihood="Poisson")
    scenarios = {"flight": {"Movements": table(0, 2000)}}
    capsys.readouterr()
    result = pb.load(observed(Observations=reports, Scenarios=scenarios)).fit(draws=300, seed=1, max_minutes=2)
    assert result.converged and result.posterior["beta"].mean() == pytest.approx(
        draining()["Parameters"]["beta"], rel=0.01
    )
    warnings = capsys.readouterr().err
    assert 'there are in "Village"' in warnings and 'there are in "City"' in warnings


def test_torch_has_the_gradient_of_an_emptied_patch():
    """In all, 100 people leave, whatever the rate, and 30 a day do so before then."""
    theta = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    study = pb.load(draining(Movements=table(rate="theta"), Parameters={"beta": 0.5, "gamma": 0.2, "theta": 1}))
    city = study.simulate([2, 4], theta=theta).values[..., 1].sum(-1)
    slopes = [torch.autograd.grad(count, theta, retain_graph=True)[0].item() for count in city]
    assert slopes == pytest.approx([60, 0], abs=1e-4)


FALLING = "0.1 * (3 - t)"
TRADE = {"move": "S -> R", "file": pd.DataFrame({"day": [5], "patch": ["City"], "count": [1000]}), "fraction": FALLING}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"Movements": table(9, unit="rate", rate=FALLING)}, r"Movements.*rate of S moving turns negative"),
        ({"Movements": table(rate=FALLING), "Solver": "binomial"}, r"Movements.*rate of S moving turns negative"),
        ({"Events": [TRADE]}, r"Events.*fraction turns negative"),
        (
            {"Transitions": {"S -> I": {"flow": "0.001 * S"}, "S -> R": {"flow": "50"}}, "Movements": []},
            r'S -> R: S is below 0 in .*"Village"',
        ),
    ],
)
def test_a_failed_run_is_blamed_on_its_own_key(changes, words):
    with pytest.raises(pb.InputError, match=words):
        pb.load(draining(**changes)).simulate(np.arange(12), seed=1)
