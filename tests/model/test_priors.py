import numpy as np
import pytest
from examples import PATCHES, WEIGHTS, regions, sir, stream, system_of
from scipy import stats
from scipy.integrate import quad

import patchsim_bayes as pb
from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import ACCURATE
from patchsim_bayes.model.distributions.priors import quantile
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.evaluation import value_of

FAMILIES = {
    "Normal(0.4, 0.5)": stats.norm(0.4, 0.5),
    "LogNormal(-1, 0.7)": stats.lognorm(0.7, scale=np.exp(-1)),
    "HalfNormal(0.6)": stats.halfnorm(scale=0.6),
    "HalfCauchy(0.6)": stats.halfcauchy(scale=0.6),
    "StudentT(3, 0.2, 0.5)": stats.t(3, 0.2, 0.5),
    "Gamma(2, 5)": stats.gamma(2, scale=0.2),
    "Beta(2, 3)": stats.beta(2, 3),
    "Exponential(3)": stats.expon(scale=1 / 3),
    "Uniform(0.1, 0.9)": stats.uniform(0.1, 0.8),
}
BOUNDS = [{}, {"lower": 0.2}, {"upper": 0.7}, {"lower": 0.2, "upper": 0.7}, {"lower": -5, "upper": 0.7}]
CASES = stream({"time": [1, 2, 3], "cases": [1, 2, 3]})["cases"]["file"]


def system_with(prior):
    return system_of(sir(Parameters={"unused": "x"}, Priors={"x": prior}))


@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_densities_and_quantiles_match_scipy(family, bounds):
    system, whole = system_with({"prior": family, **bounds}), FAMILIES[family]
    low, high = whole.cdf([bounds.get("lower", -np.inf), bounds.get("upper", np.inf)])
    found = value_of(system.priors["x"].log_density(system.layout.leaf("x")), system.layout.given(np.array([0.45])))
    assert found == pytest.approx(whole.logpdf(0.45) - np.log(high - low), abs=1e-10)
    assert system.prior_quantiles(np.array([0.3])) == pytest.approx(whole.ppf(low + 0.3 * (high - low)))


@pytest.mark.parametrize("bounds", BOUNDS[:4], ids=str)
@pytest.mark.parametrize("family", ["Normal(0.4, 0.5)", "Gamma(2, 5)", "Beta(2, 3)"])
def test_the_density_of_a_coordinate_integrates_to_one(family, bounds):
    coordinates = Coordinates(system_with({"prior": family, **bounds}))

    def density(v):
        return np.exp(value_of(coordinates.log_prior[""], coordinates.layout.given(np.array([v]), "coordinate"))).item()

    assert quad(density, -16, 12, points=[0])[0] == pytest.approx(1, abs=1e-4)


def test_a_prior_cut_far_into_its_tail_keeps_its_digits():
    system = system_with({"prior": "Normal(0, 1)", "lower": 40, "upper": 41})
    found = value_of(system.priors["x"].log_density(system.layout.leaf("x")), system.layout.given(np.array([40.01])))
    assert found == pytest.approx(stats.truncnorm(40, 41).logpdf(40.01), abs=1e-9)


@pytest.mark.parametrize("centring", [0, 0.4, 1])
def test_centring_leaves_a_hierarchy_as_it_is(centring):
    priors = {"m": "Normal(-1, 1)", "s": "HalfNormal(0.3)", "beta": {"prior": "LogNormal(m, s)", "per": "patch"}}
    system = system_of(regions(Priors=priors))
    coordinates, values = Coordinates(system, np.full(5, centring)), np.array([-0.7, 0.2, 0.4, 0.5, 0.6])
    point = coordinates.from_values(values)
    jacobian = (
        coordinates.to_values(point + 1e-6 * np.eye(5)) - coordinates.to_values(point - 1e-6 * np.eye(5))
    ) / 2e-6
    expected = stats.norm(-1, 1).logpdf(-0.7) + stats.halfnorm(scale=0.3).logpdf(0.2) + np.linalg.slogdet(jacobian)[1]
    expected += stats.lognorm(0.2, scale=np.exp(-0.7)).logpdf(values[2:]).sum()
    found = make_engine("compiled", system, coordinates).solve(point[None], ACCURATE).log_prior
    assert found == pytest.approx(expected, abs=1e-6)


RADIUS = np.abs(np.linalg.eigvals(WEIGHTS)).max()
LATENT = {"S -> I": None, "S -> E": "beta * I / N", "E -> I": 0.3, "E ->": 0.1, "I ->": 0.1}
SILENT = {"S -> I": "0.7 * beta * (I + A / 2) / N", "S -> A": "0.3 * beta * (I + A / 2) / N", "A -> R": 0.5}


@pytest.mark.parametrize(
    ("config", "r0_per_beta"),
    [
        (sir(), 4),
        (sir(Initial={"R": 400}), 4),
        (sir(Transitions={"S -> I": "beta * I"}), 4000),
        (sir(compartments=list("SEIR"), Transitions=LATENT), 0.75 / 0.35),
        (sir(compartments=list("SAIR"), Transitions=SILENT), 0.7 * 4 + 0.3 / 2 / 0.5),
        (regions(), 4 * RADIUS),
        (
            regions(
                NetworkFile=None, PatchFile=PATCHES.assign(c=[1, 3, 2]), Transitions={"S -> I": "beta * c * I / N"}
            ),
            12,
        ),
    ],
)
def test_default_priors_derive_beta_from_the_models_own_r0(config, r0_per_beta):
    system = system_of(config | {"Observations": CASES})
    layout, values = system.named(np.array([2.0, 4.0, 0.5, 10.0]))
    found = dict(zip(layout.labels(), values, strict=True))
    assert list(system.layout.per) == ["R0", "period", "rho", "k"]
    assert (found["gamma"], found["beta"]) == pytest.approx((0.25, 2 / r0_per_beta), rel=1e-6)


def test_the_default_mean_counts_infections_only_and_spares_the_waning_rate():
    config = sir(Parameters={"rho": 0.01}, Transitions={"R -> S": "rho", "S -> R": 0.02}, Observations=CASES)
    system = system_of(config)
    assert list(system.layout.per) == ["R0", "period", "reporting", "k"]
    assert [leaf.payload for leaf in system.flows] == [("S", "I")]


def test_the_default_mean_keeps_a_route_whose_prior_is_centred_on_zero():
    leaky = {"compartments": list("SIRV"), "Transitions": {"V -> I": "leak * beta * I / N"}}
    system = system_of(sir(**leaky, Priors={"leak": "Normal(0, 1)"}, Observations=CASES))
    assert [leaf.payload for leaf in system.flows] == [("S", "I"), ("V", "I")]


def test_a_patch_that_keeps_its_own_value_reports_it():
    own = [{"patch": "South", "parameters": {"beta": 0.3}}]
    system = system_of(regions(Priors={"beta": {"prior": "Beta(2, 2)", "per": "patch"}}, PatchParameters=own))
    assert system.named(np.array([0.5, 0.6, 0.7]))[1].tolist() == [0.5, 0.3, 0.7]


@pytest.mark.parametrize(
    "changes",
    [
        {"Transitions": {"S -> I": "(beta + 0.1) * I / N"}},
        {"Transitions": {"S -> I": "beta ** 2 * I / N"}},
        {"Parameters": {"beta": "2 * gamma"}},
    ],
)
def test_default_priors_ask_for_priors_where_they_do_not_apply(changes):
    with pytest.raises(pb.InputError, match="Add Priors"):
        pb.load(sir(Observations=CASES, **changes)).fit()


def test_a_fitted_name_inside_step_is_refused_with_the_smooth_way():
    config = sir(Transitions={"I -> R": "gamma * step(t - day)"}, Priors={"day": "Uniform(0, 9)"}, Observations=CASES)
    with pytest.raises(pb.InputError, match=r'(?s)I -> R: step\(\) of "day".*logistic'):
        pb.load(config).fit()


@pytest.mark.parametrize(
    ("family", "args", "oracle"),
    [
        ("Normal", (1, 2), stats.norm(1, 2)),
        ("LogNormal", (1, 0.5), stats.lognorm(0.5, scale=np.e)),
        ("HalfNormal", (2,), stats.halfnorm(scale=2)),
        ("HalfCauchy", (2,), stats.halfcauchy(scale=2)),
        ("StudentT", (3, 1, 2), stats.t(3, 1, 2)),
        ("Gamma", (0.5, 2), stats.gamma(0.5, scale=0.5)),
        ("Beta", (2, 3), stats.beta(2, 3)),
        ("Exponential", (2,), stats.expon(scale=0.5)),
        ("Uniform", (-1, 3), stats.uniform(-1, 4)),
    ],
)
def test_quantiles_are_scipys_whole_and_truncated(family, args, oracle):
    levels = np.array([1e-4, 0.1, 0.5, 0.9, 1 - 1e-6])
    for lower, upper in ((-np.inf, np.inf), (-50, oracle.median()), (oracle.isf(1e-4), np.inf), oracle.ppf([0.2, 0.7])):
        expected = oracle.isf((1 - levels) * oracle.sf(lower) + levels * oracle.sf(upper))
        np.testing.assert_allclose(quantile(family, list(args), lower, upper, levels), expected, rtol=1e-6, atol=1e-12)
