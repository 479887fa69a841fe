"""The conversion of a noise sd that the guide for users of pomp gives."""

import numpy as np
import pytest
from examples import sir

import patchsim_bayes as pb


def test_a_yearly_noise_sd_times_the_root_of_a_year_gives_the_variance_of_pomp():
    """There the factor on a rate has the variance sigma ** 2 / dt, with dt in years."""
    transitions = {"S -> I": {"rate": "0.01 / year", "noise": "0.08 * sqrt(year)"}}
    config = sir(Population=1e9, Solver="binomial", Parameters={"year": 365.25}, Transitions=transitions, Initial={})
    infected = np.asarray(pb.load(config).simulate([1], replicates=20_000, seed=1).values)[:, 0, 1]
    assert infected.var() / infected.mean() ** 2 == pytest.approx(0.08**2 / (1 / 365.25), rel=0.06)
