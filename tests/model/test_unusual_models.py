"""Derived numbers and failed runs in models with latent reinfection, vaccination at birth, water or replicates."""

import numpy as np
import pandas as pd
import pytest
import torch
from examples import at_values, changed, sir, stream
from test_derived_numbers import model, r0_of, summaries

import patchsim_bayes as pb
from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.reports.final_values import final_values
from patchsim_bayes.forecasting.reports.predictive import predict


@pytest.mark.parametrize("reinfection", ["0.25 * I / N", "0.25 * L * I / N", "I * (0.25 / N)"])
def test_reinfections_of_the_latent_are_the_offspring_of_the_infectious(reinfection):
    transitions = {"S -> F": "0.5 * I / N", "F -> I": "0.02", "F -> L": "0.08", "L -> I": "0.005", "I -> R": "0.1"}
    config = model("S F L I R", transitions | {"L -> F": reinfection}, Initial={"I": 10, "L": 300, "R": 100})
    falls_ill = 0.2 + 0.8 * 0.005 / (0.005 + 0.25 * 0.01)  # before a reinfection makes it a new case
    assert summaries(config)[0, 0, 0] == pytest.approx(falls_ill * (0.5 * 0.59 + 0.25 * 0.3) / 0.1)


@pytest.mark.parametrize("waning", [{}, {"V -> S": "0"}])
def test_r0_counts_those_vaccinated_at_birth_as_susceptible(waning):
    transitions = {"-> V": "0.008 * N", "-> S": "0.002 * N", "S -> I": "0.5 * I / N", "I -> R": "0.19"}
    deaths = {f"{compartment} ->": "0.01" for compartment in "SIRV"}
    assert r0_of(model("S I R V", transitions | deaths | waning, Initial={"I": 10, "V": 800})) == pytest.approx(2.5)


def test_r0_leaves_animals_that_only_divert_bites_as_they_are():
    transitions = {"S -> I": "0.5 * I / N", "I -> R": "0.19", "-> A": "80", "A ->": "0.1", "S ->": "0.01"}
    config = model("S I R A", transitions | {"I ->": "0.01"}, Initial={"I": 10, "A": 800})
    assert r0_of(config) == pytest.approx(0.5)


def test_a_pathogen_gives_the_same_attack_rate_as_a_compartment_and_as_a_continuous_variable():
    people = {"S -> I": "0.1 * B / (1000 + B)", "I -> R": "0.2"}
    continuous = model("S I R", people, Initial={"B": 500}, Continuous={"B": "I - 0.3 * B"})
    compartment = model("S I R B", people | {"-> B": "I", "B ->": "0.3"}, Initial={"B": 500}, Population=1500)
    np.testing.assert_allclose(summaries(compartment), summaries(continuous), rtol=1e-3)


def vaccinating(day, solver="ode"):
    doses = pd.DataFrame({"day": [day], "count": [100]})
    event = {"move": "S -> R", "file": doses, "fraction": "efficacy * (3 - t)"}
    return sir(Events=[event], Initial={"R": 500}, Parameters={"beta": 0, "efficacy": 0.1}, Solver=solver)


@pytest.mark.parametrize("solver", ["ode", "discrete", "binomial"])
def test_an_event_whose_fraction_turns_negative_fails_the_run(solver):
    with pytest.raises(InputError, match=r"Events.*fraction turns negative"):
        pb.load(vaccinating(5, solver)).simulate([0, 4, 6])


def test_a_negative_fraction_fails_on_the_torch_engine_too():
    efficacies = torch.tensor([0.1, 0.0], dtype=torch.float64)
    susceptible = pb.load(vaccinating(5)).simulate([0, 4, 6], efficacy=efficacies)["S"]
    assert susceptible[0].isnan().all() and (susceptible[1] == 495).all()


@pytest.mark.parametrize(("day", "moved"), [(2, 10), (3, 0)])
def test_a_fraction_may_be_negative_when_nothing_happens(day, moved):
    assert pb.load(vaccinating(day)).simulate([0, 6])["S"][-1] == pytest.approx(495 - moved, abs=1e-4)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_record_and_a_past_peak_are_the_highest_replicate_whatever_the_order_of_the_rows(order):
    table = pd.DataFrame({"time": [1, 1, 1, 2, 2], "cases": ["90", "30", "ND", "50", "40"]})[order]
    observations = stream(table, "I * share", "LogNormal(0.5)", repeated="each", limit=2)
    draws = at_values(changed(sir(), Observations=observations, Priors={"share": "Beta(2, 2)"}), [0.5], 5)
    prediction = predict(type(draws)(draws.system, draws.vectors, None, "torch", 0), 1)
    (series,) = prediction.series
    assert (series.record == 90).all()
    assert series.observed[:2, 0].tolist() == [60, 45]
    assert (final_values(prediction, 0, seed=0).values[:, :2, 0] == [90, 50]).all()
