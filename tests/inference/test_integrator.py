from dataclasses import replace

import numpy as np
import pytest
from examples import SCHOOL, assert_matches_reference, sir, stream, system_of
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.inference import fitting
from patchsim_bayes.inference.nuts import sampling
from patchsim_bayes.inference.nuts.chains import Warmup
from patchsim_bayes.inference.nuts.integrator import Integrator
from patchsim_bayes.inference.nuts.runs import Run
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.inference.transport.maps import TransportMap
from patchsim_bayes.messages import Stopwatch


def drawn_from_priors(prior, draws):
    """Under the identity map, from a posterior of which the data say nothing."""
    priors = {f"x{each}": prior for each in range(8)}
    config = sir(Priors=priors, Observations=stream({"time": [1], "cases": [3]}, f"3 + 0 * ({' + '.join(priors)})"))
    generator = np.random.default_rng(0)
    setup = fitting.prepare(system_of(config), "compiled", generator, Stopwatch())
    setup = replace(setup, learnt=TransportMap.normal(np.zeros(8), Basis(np.eye(8))))
    run = Run(setup, list(generator.normal(size=(4, 8))), "nutpie", generator)
    if not run.takes_integrator:
        pytest.skip("needs a version of nutpie that was checked")
    run.tune(Integrator.first(8, False), warmup := Warmup(64, 0.85))
    run.extend(draws, warmup)
    points = setup.transport.points(np.vstack([each.z for each in run.chains]))
    accepted = np.concatenate([each.stats["acceptance_rate"] for each in run.chains])
    return setup.posterior.coordinates.to_values(points), accepted


@pytest.mark.parametrize("step", [0.1, 0.5, 0.8])
def test_a_step_on_a_standard_normal_is_a_rotation(step):
    kick = np.array([[1, 0], [-step / 2 * Integrator(step, 2.5).gradient_factor, 1]])
    cosine = np.sqrt(1 - step**2)
    np.testing.assert_allclose(kick @ [[1, step], [0, 1]] @ kick, [[cosine, step], [-step, cosine]], atol=1e-14)


def test_nutpie_rejects_nothing_on_a_standard_normal():
    """So it has the unit mass matrix and the step size that it was asked for."""
    values, accepted = drawn_from_priors("Normal(0, 1)", 500)
    assert accepted.min() > 1 - 1e-6 and abs(values.std() - 1) < 0.03


def test_the_draws_are_exact_where_the_posterior_is_far_from_normal():
    values, accepted = drawn_from_priors("Gamma(2, 1)", 4000)
    assert accepted.mean() < 0.95
    assert stats.kstest(values[::10].ravel(), stats.gamma(2).cdf).pvalue > 0.01
    assert abs((values > stats.gamma(2).ppf(0.99)).mean() - 0.01) < 0.002


def test_a_costly_fit_stops_when_its_checks_pass_unless_draws_are_asked_for(monkeypatch):
    monkeypatch.setattr(sampling, "_COSTLY", 0)
    short, asked = (pb.load(SCHOOL).fit(seed=1, draws=each) for each in (None, 1000))
    assert short.converged and short.posterior.sizes["draw"] < 1000 == asked.posterior.sizes["draw"]
    assert min(short.run["diagnostics"][key] for key in ("min_ess_bulk", "min_ess_tail")) >= 400
    assert_matches_reference(short.summary(), "school", 0.2, 0.15)
