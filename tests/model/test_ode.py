import numpy as np
import pytest
import torch
from examples import NETWORK, PATCHES, POPULATIONS, WEIGHTS, by_scipy, regions, sir, sir_by_scipy
from scipy.optimize import brentq

import patchsim_bayes as pb
from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.equations.system import build_system

DAYS = np.arange(41.0)


@pytest.fixture(params=["compiled", "torch"])
def simulate(request):
    """Counts as (time, compartment, patch). A tensor is what sends a simulation to the torch engine."""

    def run(config, times=None):
        gamma = float(config["Parameters"]["gamma"])
        given = {"gamma": torch.tensor(gamma, dtype=torch.float64)} if request.param == "torch" else {}
        return np.asarray(pb.load(config).simulate(times, **given).values)

    return run


def test_final_size_solves_the_transcendental_equation(simulate):
    escaped = brentq(lambda s: s - 995 * np.exp(-2.5 * (1000 - s) / 1000), 1, 900)
    assert simulate(sir(), [0, 100, 200])[-1, 0, 0] == pytest.approx(escaped, rel=1e-6)


def test_prevalence_peaks_when_susceptibles_are_n_over_r0(simulate):
    S, I, _ = simulate(sir(), np.arange(17, 21, 0.02))[..., 0].T
    assert 0 < I.argmax() < len(I) - 1
    assert S[I.argmax()] == pytest.approx(1000 / 2.5, abs=0.5)
    assert I.max() == pytest.approx(1000 - 400 * (1 + np.log(995 / 400)), rel=1e-5)


def test_people_are_conserved_in_every_patch(simulate):
    np.testing.assert_allclose(simulate(regions()).sum(axis=1), np.tile(POPULATIONS, (41, 1)), rtol=1e-12)


@pytest.mark.parametrize("kind", ["compiled", "torch"])
def test_rk4_error_falls_sixteenfold_when_the_step_halves(kind):
    engine = make_engine(kind, build_system(read_project(sir()).model, [20.0]))
    ends = [engine.solve(np.zeros((1, 0)), np.array([steps]), keep=True).states[0, -1] for steps in (80, 160)]
    coarse, fine = (np.abs(end - sir_by_scipy([20.0])[0]).max() for end in ends)
    assert coarse / fine == pytest.approx(16, rel=0.06)


def test_the_source_infects_the_target(simulate):
    np.testing.assert_allclose(simulate(regions()), sir_by_scipy(DAYS, weights=WEIGHTS), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("network", "weights"),
    [
        (NETWORK.assign(day=0), WEIGHTS.T),
        ({"file": NETWORK.assign(day=0), "direction": "source_infects_target"}, WEIGHTS),
        ({"file": NETWORK, "direction": "target_infects_source"}, WEIGHTS.T),
        ({"file": NETWORK, "normalize": True}, WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True)),
    ],
)
def test_the_header_or_the_options_settle_the_network(network, weights):
    found = pb.load(regions(NetworkFile=network)).simulate().values
    np.testing.assert_allclose(found, sir_by_scipy(DAYS, weights=weights), rtol=1e-6, atol=1e-9)


def test_an_asymmetric_file_with_a_day_column_earns_a_warning(capsys):
    pb.load(regions(NetworkFile=NETWORK.assign(day=0)))
    assert "warning" in capsys.readouterr().err
    pb.load(regions())
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize(
    "rate",
    ["beta", "beta * I", "beta * I / N", "beta * S * I / N", "I * (2 * beta) / 2", "lambda", "beta * I / population"],
)
def test_the_shorthand_is_coupled_on_a_network_and_says_so(rate, capsys):
    study = pb.load(regions(Transitions={"S -> I": rate}, Parameters={"lambda": "beta * I / N"}))
    assert "foi(I)" in capsys.readouterr().err
    np.testing.assert_allclose(study.simulate().values, sir_by_scipy(DAYS, weights=WEIGHTS), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("rate", [{"rate": "beta * I / N"}, {"flow": "beta * S * I / N"}, "beta * I / (S + I + R)"])
def test_what_is_not_the_shorthand_stays_local(rate):
    found = pb.load(regions(Transitions={"S -> I": rate})).simulate().values
    np.testing.assert_allclose(found, sir_by_scipy(DAYS, weights=np.eye(3)), rtol=1e-6, atol=1e-9)


def test_contact_rates_inside_foi_belong_to_the_place_of_contact():
    crowding = np.array([0.5, 1.0, 2.0])
    config = regions(PatchFile=PATCHES.assign(crowding=crowding), Transitions={"S -> I": "foi(I, beta * crowding)"})
    np.testing.assert_allclose(
        pb.load(config).simulate().values, sir_by_scipy(DAYS, weights=WEIGHTS * crowding), rtol=1e-6
    )


def test_a_stated_rate_is_multiplied_by_its_source_even_if_it_names_it():
    config = sir(Transitions={"S -> I": None, "I -> R": {"rate": "gamma * I"}})
    np.testing.assert_allclose(pb.load(config).simulate()["I"][:, 0], 5 / (1 + 0.2 * 5 * DAYS), rtol=1e-7)


def test_births_and_deaths_change_n(simulate):
    config = sir(Transitions={"-> S": "0.03 * N", "S ->": 0.01, "I ->": 0.05})

    def change(t, y):
        infections = 0.5 * y[0] * y[1] / y.sum()
        return 0.03 * y.sum() - infections - 0.01 * y[0], infections - 0.25 * y[1], 0.2 * y[1]

    np.testing.assert_allclose(simulate(config)[..., 0], by_scipy(change, [995, 5, 0], DAYS), rtol=1e-5)


@pytest.mark.parametrize(("switch", "days_on"), [("step(t - 3.3)", 6.7), ("step(sin(2 * pi * t / 3))", 5.5)])
def test_the_solver_stops_where_a_rate_jumps(simulate, switch, days_on):
    config = sir(Transitions={"S -> I": None, "I -> R": f"gamma * {switch}"})
    assert simulate(config, [10])[0, 1, 0] == pytest.approx(5 * np.exp(-0.2 * days_on), rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "end", "total"),
    [
        ("1 + cos(2 * pi * t / 7)", 28, 28),
        ("1 + cos(2 * pi * t / 7)", 84, 84),
        ("1 + cos(12 * pi * t)", 3, 3),
        ("exp(-(t - 33) ** 2)", 60, np.sqrt(np.pi)),
    ],
)
def test_forcing_is_seen_however_far_apart_the_reported_times_are(simulate, rate, end, total):
    config = sir(Initial={"I": 0}, Transitions={"-> R": rate})
    assert simulate(config, [0, end])[-1, 2, 0] == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("people", [1e3, 1e6])
def test_stiff_mass_action_comes_out_right(people):
    def change(t, y):
        return -0.5 * y[0] * y[1], 0.5 * y[0] * y[1] - 0.1 * y[1], 0.1 * y[1]

    config = sir(Population=people, Initial={"I": 1}, Parameters={"gamma": 0.1}, Transitions={"S -> I": "beta * I"})
    expected = by_scipy(change, [people - 1, 1, 0], DAYS, method="LSODA", rtol=1e-10)
    np.testing.assert_allclose(pb.load(config).simulate().values[..., 0], expected, rtol=1e-6, atol=1e-6)


def test_a_rate_that_jumps_with_the_state_is_followed():
    config = sir(Transitions={"S -> I": None, "I -> R": {"rate": "gamma * (1 + step(2 - I))"}})
    at_two = np.log(5 / 2) / 0.2
    assert pb.load(config).simulate([10])["I"][0, 0] == pytest.approx(2 * np.exp(-0.4 * (10 - at_two)), rel=1e-6)


def test_an_empty_patch_stays_empty_and_infects_nobody(simulate):
    weights = WEIGHTS * [1, 1, 0]
    found = simulate(regions(PatchFile=PATCHES.assign(population=[1000, 2000, 0])))
    assert not found[..., 2].any()
    np.testing.assert_allclose(found[..., :2], sir_by_scipy(DAYS, weights=weights)[..., :2], rtol=1e-5, atol=1e-7)


def test_seed_files_and_patch_parameters_join_by_id():
    seeds = PATCHES[["patch"]].assign(S=[995, 2000, 500], I=[5, 0, 0], R=0)[::-1]
    overrides = [{"patch": "01", "parameters": {"beta": 0.1}}, {"patch": "South", "parameters": {"beta": "4 * gamma"}}]
    config = regions(SeedFile=seeds, compartments=None, Initial=None, PatchParameters=overrides)
    expected = sir_by_scipy(DAYS, beta=np.array([0.5, 0.8, 0.1]), weights=WEIGHTS)
    np.testing.assert_allclose(pb.load(config).simulate().values, expected, rtol=1e-6)


def test_a_flow_that_overdraws_its_source_is_refused_not_reported():
    with pytest.raises(pb.InputError, match=r"S -> R: S is below 0 by t = 10\b"):
        pb.load(sir(Transitions={"S -> R": {"flow": 100}})).simulate()


@pytest.mark.parametrize(
    "beta",
    [[0.3, 0.5, 0.7], {"01": 0.7, "North": 0.3, "South": 0.5}, [torch.tensor(0.3, dtype=torch.float64), 0.5, 0.7]],
)
def test_a_value_for_each_patch_replaces_patch_parameters(beta):
    study = pb.load(regions(PatchParameters=[{"patch": "South", "parameters": {"beta": 0.1}}]))
    expected = sir_by_scipy([5], np.array([0.3, 0.5, 0.7]), weights=WEIGHTS)
    np.testing.assert_allclose(study.simulate([5], beta=beta).values, expected, rtol=1e-5)


def test_arrays_are_draws():
    run = pb.load(sir()).simulate(beta=np.array([0.3, 0.5]))
    np.testing.assert_allclose(run.values, [sir_by_scipy(DAYS, beta) for beta in (0.3, 0.5)], rtol=1e-6)
    assert run.to_frame().query("replicate == 1 and time == 40")["R"].item() == run["R"][1, 40, 0]
