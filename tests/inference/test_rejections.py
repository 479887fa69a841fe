import numpy as np
import pytest
from examples import PATCHES, regions, sir, stream, system_of

import patchsim_bayes as pb
from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import Status
from patchsim_bayes.model.equations.transforms import Coordinates

pytestmark = pytest.mark.parametrize("kind", ["compiled", "torch"])
DAYS = {"time": [1, 2, 3, 4], "cases": [1, 2, 0, 3]}


def density_at(kind, config, values):
    system = system_of(config)
    coordinates = Coordinates(system)
    density = make_engine(kind, system, coordinates).density(np.ones(len(system.stops) - 1, dtype=int))
    return density(coordinates.from_values(np.array(values, dtype=float)))


@pytest.mark.parametrize(
    ("values", "status"),
    [
        ([0.5, 0.2, 5], Status.SOLVED),
        ([0.5, 0.2, 1500], Status.IMPOSSIBLE_START),
        ([0.5, -0.2, 5], Status.NEGATIVE),
        ([1e150, 0.2, 5], Status.UNSOLVED),
    ],
)
def test_a_failed_solve_is_a_rejection_with_a_cause(kind, values, status):
    priors = {"beta": "LogNormal(0, 1)", "gamma": "Normal(0.2, 0.1)", "i0": "LogNormal(2, 1)"}
    value, gradient, found = density_at(
        kind, sir(Initial={"I": "i0"}, Priors=priors, Observations=stream(DAYS)), values
    )
    assert found == status
    assert np.isfinite(gradient).all()
    assert value == -np.inf if status else np.isfinite(value)


@pytest.mark.parametrize("likelihood", ["Poisson", "NegativeBinomial(10 * a)"])
def test_empty_patches_zero_means_and_powers_of_zero_have_finite_gradients(kind, likelihood):
    table = {"time": [1, 2] * 3, "patch": np.repeat(PATCHES.patch, 2), "cases": [1, 0, 0, 0, 0, 0]}
    config = regions(
        PatchFile=PATCHES.assign(population=[1000, 2000, 0]),
        NetworkFile=None,
        Transitions={"S -> I": "beta * (I ** a + sqrt(I)) / (S + I + R)"},
        Priors={"beta": "LogNormal(0, 1)", "a": "Beta(5, 5)"},
        Observations=stream(table, likelihood=likelihood),
    )
    value, gradient, status = density_at(kind, config, [0.5, 0.7])
    assert status == Status.SOLVED
    assert np.isfinite(value) and np.isfinite(gradient).all() and gradient.all()


def test_a_count_whose_mean_must_be_zero_is_bad_input(kind):
    table = {"time": [1, 2, 1, 2], "patch": ["North", "North", "South", "South"], "cases": [1, 0, 0, 4]}
    study = pb.load(regions(NetworkFile=None, Priors={"beta": "Beta(5, 5)"}, Observations=stream(table)))
    for attempt in (study.loglik, lambda: study.fit(engine=kind)):
        with pytest.raises(pb.InputError, match="line 5: the value is 4, but the model's mean there is 0"):
            attempt()
