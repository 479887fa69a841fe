import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from examples import PATCHES, SCHOOL, WEIGHTS, regions, sir, sir_by_scipy, stream
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_median
from scipy import stats

import patchsim_bayes as pb

INFECTIOUS = {"time": [4, 8], "cases": [16, 49]}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.fixture(autouse=True)
def own_pyro_state():
    pyro.set_rng_seed(0)
    with pyro.get_param_store().scope():
        yield


@pytest.fixture(scope="module")
def small():
    return by_quadrature(0.5)


def by_quadrature(median):
    """A model of one parameter whose prior has this median, with its posterior mean and sd."""
    config = sir(Priors={"beta": f"LogNormal(log({median}), 0.2)"}, Observations=stream(INFECTIOUS, "I"))
    betas = np.linspace(0.35, 0.65, 61)
    weights = [stats.poisson(sir_by_scipy([4, 8], beta)[:, 1, 0]).pmf([16, 49]).prod() for beta in betas]
    weights = weights * stats.lognorm(0.2, scale=median).pdf(betas)
    mean = np.average(betas, weights=weights)
    return config, mean, np.sqrt(np.average((betas - mean) ** 2, weights=weights))


@pytest.fixture(scope="module")
def hierarchy():
    table = {"time": np.repeat([2, 4], 3), "patch": [*PATCHES.patch] * 2, "cases": [2, 1, 0, 4, 3, 0]}
    priors = {
        "m": {"prior": "Normal(0.5, 0.1)", "lower": 0.1},
        "beta": {"prior": "LogNormal(log(m), 0.1)", "per": "patch"},
    }
    config = regions(Priors=priors, Parameters={"R0": "beta / gamma"}, Observations=stream(table))
    return pb.load(config).pyro_model()


def test_simulate_passes_gradcheck():
    study = pb.load(regions())
    beta, gamma = tensor([[0.5, 0.4, 0.6]]).requires_grad_(), tensor(0.2).requires_grad_()
    assert torch.autograd.gradcheck(lambda b, g: study.simulate([1.5], beta=b, gamma=g)["I"], (beta, gamma))


def test_simulate_is_batched_in_float64_whatever_it_is_given():
    run = pb.load(regions()).simulate([0, 5, 10], beta=torch.tensor([0.25, 0.5]), gamma=0.125)
    assert run.values.dtype == torch.float64
    expected = [sir_by_scipy([0, 5, 10], beta, 0.125, WEIGHTS) for beta in (0.25, 0.5)]
    np.testing.assert_allclose(run.values, expected, rtol=1e-5)


def test_a_failed_draw_spoils_neither_the_others_nor_a_shared_gradient():
    study, gamma = pb.load(sir()), tensor(0.2).requires_grad_()
    run = study.simulate([5], beta=tensor([0.5, float("nan")]), gamma=gamma)
    assert run.solved.tolist() == [True, False]
    (found,) = torch.autograd.grad(run["I"][0].sum(), gamma)
    up, down = (sir_by_scipy([5], gamma=0.2 + step)[0, 1, 0] for step in (1e-5, -1e-5))
    assert found.item() == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_every_tensor_is_made_on_the_callers_device():
    study, beta = pb.load(regions()), tensor([0.4, 0.5])
    with torch.device("meta"):  # a tensor that is left to the default device now clashes with the caller's
        values = study.simulate([2], beta=beta).values
    assert values.device.type == "cpu"
    assert values.isfinite().all()


def test_sites_and_plates_are_named(hierarchy):
    trace = poutine.trace(hierarchy).get_trace()
    plates = {
        label: [(frame.name, frame.size) for frame in trace.nodes[label]["cond_indep_stack"]]
        for label in ("m", "beta", "R0", "cases")
    }
    assert plates == {"m": [], "beta": [("patch", 3)], "R0": [("patch", 3)], "cases": [("cases.row", 6)]}


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_from_the_prior_and_the_likelihood(hierarchy, parallel):
    count = 400 if parallel else 3
    draws = Predictive(poutine.uncondition(hierarchy), num_samples=count, parallel=parallel)()
    assert draws["cases"].shape == (count, 6)
    torch.testing.assert_close(draws["R0"], draws["beta"] / 0.2)
    if parallel:
        assert stats.kstest(draws["m"].ravel(), stats.truncnorm(-4, np.inf, 0.5, 0.1).cdf).pvalue > 0.001
        first = 0.5 * (995 - sir_by_scipy([2], weights=WEIGHTS)[0, 0, 0])
        assert draws["cases"][:, 0].mean().item() == pytest.approx(first, rel=0.15)


def test_stock_svi_finds_the_posterior(small):
    config, mean, sd = small
    model = pb.load(config).pyro_model()
    guide = AutoMultivariateNormal(model, init_loc_fn=init_to_median, init_scale=0.05)
    elbo = Trace_ELBO(num_particles=32, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.03, "lrd": 0.98}), elbo)
    for _ in range(100):
        svi.step()
    draws = Predictive(model, guide=guide, num_samples=1000, parallel=True)()["beta"]
    assert draws.mean().item() == pytest.approx(mean, abs=0.3 * sd)
    assert draws.std().item() == pytest.approx(sd, rel=0.3)


def test_stock_nuts_finds_the_posterior():
    """The chain starts at the prior's median, which is many posterior sds from where it must end."""
    config, mean, sd = by_quadrature(0.35)
    start = {"beta": tensor(np.log(0.35))}
    kernel = NUTS(pb.load(config).pyro_model(), max_tree_depth=3)
    sampler = MCMC(kernel, 50, 30, start, disable_progbar=True)
    sampler.run()
    assert mean - 0.35 > 6 * sd
    assert sampler.get_samples()["beta"].mean().item() == pytest.approx(mean, abs=0.7 * sd)

    # So few draws say little of the spread. Quadrature gives that of the density which they come from.
    log_betas = np.log(mean) + sd / mean * np.linspace(-5, 5, 13)
    energies = np.array([kernel.potential_fn({"beta": tensor(value)}).item() for value in log_betas])
    betas, weights = np.exp(log_betas), np.exp(energies.min() - energies)
    assert np.average(betas, weights=weights) == pytest.approx(mean, abs=0.005 * sd)
    assert np.sqrt(np.cov(betas, aweights=weights, ddof=0)) == pytest.approx(sd, rel=0.002)


def test_the_model_nests_in_a_users_own(small):
    inner = pb.load(small[0]).pyro_model()

    def outer():
        share = pyro.sample("share", dist.Beta(tensor(2.0), tensor(2.0)))
        pyro.sample("visits", dist.Poisson(share * inner()["cases"][..., -1]), obs=tensor(20.0))

    trace = poutine.trace(poutine.condition(outer, {"beta": tensor(0.45), "share": tensor(0.5)})).get_trace()
    infectious = sir_by_scipy([4, 8], 0.45)[:, 1, 0]
    expected = stats.lognorm(0.2, scale=0.5).logpdf(0.45) + stats.poisson(infectious).logpmf([16, 49]).sum()
    expected += stats.beta(2, 2).logpdf(0.5) + stats.poisson(0.5 * infectious[1]).logpmf(20)
    assert trace.log_prob_sum().item() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_fit_runs_on_the_torch_engine(small, method):
    config, mean, sd = small
    size = {"chains": 1, "warmup": 50, "draws": 350} if method == "nuts" else {}
    found = pb.load(config | {"Forecast": {"horizon": 4}}).fit(method, engine="torch", seed=1, **size).summary()
    assert found.loc["beta", "mean"] == pytest.approx(mean, abs=0.4 * sd)
    assert found.loc["beta", "sd"] == pytest.approx(sd, rel=0.3)


def test_nothing_global_is_changed():
    pyro.param("mean", tensor([7.0]))

    def global_state():
        numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002
        parameters = {label: value.tolist() for label, value in pyro.get_param_store().items()}
        return (
            torch.get_default_dtype(),
            torch.get_rng_state().tolist(),
            numpy_state,
            parameters,
            torch.get_num_threads(),
        )

    before, study = global_state(), pb.load(SCHOOL)
    study.pyro_model()
    study.simulate([1], beta=tensor(1.5))
    study.fit("svi")
    study.fit(sampler="pyro", chains=1, warmup=20, draws=20)
    assert global_state() == before
