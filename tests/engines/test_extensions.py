"""Kinds of transition, prior and likelihood that no engine has seen work through the members that they replace."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from examples import PATCHES, POPULATIONS, WEIGHTS, by_scipy, regions, sir, sir_by_scipy, stream
from scipy import stats

from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import ACCURATE
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.distributions.structure import Structure
from patchsim_bayes.model.distributions.terms import Likelihood, Terms, datum, output
from patchsim_bayes.model.equations.log_likelihood import row_log_densities
from patchsim_bayes.model.equations.system import build_system
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.coupling import Matrix, couple
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Expr, constant, log, name, total
from patchsim_bayes.model.expressions.random_draws import poisson
from patchsim_bayes.model.spec.transitions import Transition
from patchsim_bayes.simulation.runs import replicate


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_a_flow_between_strata_follows_its_equations(engine):
    @dataclass(frozen=True)
    class ToTheNextPatch(Transition):
        keeps_total = False

        def arrivals(self, departures, whole):
            return couple(Matrix(3, np.array([1, 2, 0]), np.arange(3), np.ones(3)), departures)

    def change(t, y):
        infections = 0.5 * y[0] * y[1] / y.sum(axis=0)
        return -infections, infections - 0.2 * y[1] + 0.1 * (np.roll(y[1], 1) - y[1]), 0.2 * y[1]

    model = read_project(regions(NetworkFile=None)).model
    model = replace(model, transitions=(*model.transitions, ToTheNextPatch("I", "I", constant(0.1), True)))
    found = make_engine(engine, build_system(model, [10, 20])).solve(np.zeros((1, 0)), ACCURATE, keep=True)
    start = [POPULATIONS - [5, 0, 0], [5, 0, 0], [0, 0, 0]]
    np.testing.assert_allclose(found.states[0], by_scipy(change, start, [0, 10, 20]), rtol=1e-5)


def test_a_noisy_rate_gives_the_mixture_of_binomials():
    @dataclass(frozen=True)
    class Noisy(Transition):
        def noise(self, resolve, time_step):
            return poisson("noise", constant(1.0))

    model = read_project(sir(Solver="binomial", Initial={"I": 1000})).model
    model = replace(model, transitions=(Noisy("I", "R", constant(0.2), True),))
    runs = replicate(build_system(model, [1]), np.zeros((1, 0)), np.array([1]), 20_000, np.random.default_rng(0))
    stay, stay_twice = (np.exp(np.expm1(-hazard)) for hazard in (0.2, 0.4))  # by the Poisson's generating function
    assert runs[0, :, 0, 1].mean() == pytest.approx(1000 * stay, rel=0.005)
    assert runs[0, :, 0, 1].var() == pytest.approx(1000 * stay + 999_000 * stay_twice - 1e6 * stay**2, rel=0.05)


def test_a_likelihood_over_several_rows_has_its_value_and_gradient():
    class Shares(Likelihood):
        """The multinomial over three patches, less its coefficient."""

        def terms(self, rows):
            means, members = [output(0, each) for each in range(3)], np.arange(6).reshape(3, 2)
            formula = total(datum(each) * log(mean / total(means)) for each, mean in enumerate(means))
            return [Terms(formula, members, rows.data[0][members])]

    counts = np.array([[9, 30], [4, 25], [0, 2]])
    table = {"time": [6, 12] * 3, "patch": PATCHES.patch.repeat(2), "cases": counts.ravel()}
    model = read_project(regions(Priors={"beta": "LogNormal(log(0.5), 0.2)"}, Observations=stream(table, "I"))).model
    own = replace(model.streams[0], likelihood=Shares(**vars(model.streams[0].likelihood)))
    system, point = build_system(replace(model, streams=(own,))), np.zeros((1, 1))
    engine = make_engine("compiled", system, Coordinates(system))
    found = engine.solve(point, ACCURATE, keep=True)
    infectious = sir_by_scipy([6, 12], weights=WEIGHTS)[:, 1].T
    expected = (counts * np.log(infectious / infectious.sum(axis=0))).sum()
    assert found.log_likelihood[0] == pytest.approx(expected, rel=1e-6)
    assert row_log_densities(own, found.outputs[0]).sum() == pytest.approx(expected, rel=1e-6)
    density = engine.density(found.steps[0])
    slope = (density(point[0] + 1e-5)[0] - density(point[0] - 1e-5)[0]) / 2e-5
    assert density(point[0])[1][0] == pytest.approx(slope, rel=1e-5)


def test_a_prior_over_neighbours_is_one_structure():
    covariance = np.array([[1, 0.6, 0.1], [0.6, 1, 0.5], [0.1, 0.5, 1]])
    root = np.linalg.cholesky(covariance)

    @dataclass(frozen=True)
    class Smooth(Structure):
        sd: Expr
        noun, draws_noun = "smooth field", "scores"
        expressions = property(lambda self: (self.sd,))

        def mapped(self, change):
            return Smooth(change(self.sd))

        def values(self, draws, knots, strata):
            return self.sd * couple(Matrix(3, *np.indices((3, 3)).reshape(2, -1), root.ravel()), draws)

        def draws_from(self, values, strata, given):
            return values / value_of(self.sd, given) @ np.linalg.inv(root).T

    priors = {"sd": "Uniform(0.1, 0.3)", "x": {"prior": "Normal(0, 1)", "per": "patch"}}
    observations = stream({"time": [4], "cases": [16]}, "I + 0 * sd")
    config = regions(Transitions={"S -> I": "beta * exp(x) * foi(I)"}, Priors=priors, Observations=observations)
    model = read_project(config).model
    smooth = replace(model.priors["x"], structure=Smooth(name("sd")))
    system = build_system(replace(model, priors={**model.priors, "x": smooth}))
    vectors = system.prior_draws(20_000, np.random.default_rng(0))
    values = system.named(vectors)[1]
    np.testing.assert_allclose(np.cov(values[:, 1:4].T / values[:, 0]), covariance, atol=0.03)
    np.testing.assert_allclose(system.unnamed(values[:, :4]), vectors, atol=1e-9)

    coordinates = Coordinates(system)
    infectious = sir_by_scipy([4], 0.5 * np.exp(values[0, 1:4]), weights=WEIGHTS)[0, 1].sum()
    point, gradients = coordinates.from_values(vectors[0]), []
    for engine in (make_engine(kind, system, coordinates) for kind in ("compiled", "torch")):
        assert engine.evaluator(ACCURATE)(point)[1] == pytest.approx(stats.poisson(infectious).logpmf(16), rel=1e-5)
        gradients.append(engine.density(np.array([8]))(point)[1])
    np.testing.assert_allclose(*gradients, rtol=1e-8)


def test_both_engines_evaluate_a_point_alike():
    config = sir(Priors={"beta": "LogNormal(log(0.5), 0.2)"}, Observations=stream({"time": [4], "cases": [16]}, "I"))
    system = read_project(config).system
    expected = stats.norm.logpdf(0), stats.poisson(sir_by_scipy([4])[0, 1, 0]).logpmf(16)
    for engine in ("compiled", "torch"):
        evaluate = make_engine(engine, system, Coordinates(system)).evaluator(ACCURATE)
        assert evaluate(np.zeros(1)) == pytest.approx(expected, rel=1e-6)
