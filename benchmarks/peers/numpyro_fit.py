"""One whole NumPyro fit, as an expert writes it or as most people do.

usage: python numpyro_fit.py expert|plain PROBLEM.npz DRAWS.npz [first-draw]
"""

import os
import sys
from functools import partial

CHAINS, DRAWS = 4, 1000
os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={CHAINS} --xla_cpu_multi_thread_eigen=false"

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.flatten_util import ravel_pytree  # noqa: E402
from jax_model import by_diffrax, by_scan, model_of  # noqa: E402
from numpyro.infer import MCMC, NUTS, init_to_median  # noqa: E402
from numpyro.infer.util import initialize_model  # noqa: E402
from scipy.optimize import minimize  # noqa: E402

jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def flat_potential(problem, sparse=False, diffrax=False, **scan):
    """With the priors' medians, and the map from a point to named values."""
    model = model_of(problem, by_diffrax if diffrax else partial(by_scan, **scan), sparse)
    info = initialize_model(
        jax.random.key(0), model, init_strategy=init_to_median(num_samples=101), validate_grad=False
    )
    start, unravel = ravel_pytree(info.param_info.z)
    return (lambda x: info.potential_fn(unravel(x))), np.array(start), lambda x: info.postprocess_fn(unravel(x))


def laplace(potential, point):
    """The mode, and a root of the covariance there. The first climb is repeated in whitened coordinates."""
    both, root = jax.jit(jax.value_and_grad(potential)), np.eye(len(point))
    for _ in range(3):

        def objective(z, point=point, root=root):
            value, gradient = both(point + root @ z)
            return (float(value), np.array(gradient) @ root) if np.isfinite(value) else (1e12, 0 * z)

        point = point + root @ minimize(objective, 0 * point, jac=True, method="L-BFGS-B", options={"maxfun": 600}).x
        here = np.array(both(point)[1])
        hessian = np.array([np.array(both(point + step)[1]) - here for step in 1e-7 * np.eye(len(point))]) / 1e-7
        curvatures, axes = np.linalg.eigh(0.5 * (hessian + hessian.T))
        root = axes / np.sqrt(np.maximum(np.abs(curvatures), 0.1))
    return point, root


def expert(problem, warmup, draws):
    potential, start, named = flat_potential(problem)
    mode, root = laplace(potential, start)
    kernel = NUTS(potential_fn=lambda z: potential(mode + root @ z), target_accept_prob=0.95)
    sampler = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=CHAINS, progress_bar=False)
    sampler.run(jax.random.key(1), init_params=0.3 * np.random.default_rng(1).normal(size=(CHAINS, len(mode))))
    return sampler, jax.vmap(jax.vmap(named))(mode + sampler.get_samples(group_by_chain=True) @ root.T)


def plain(problem, warmup, draws):
    kernel = NUTS(model_of(problem, by_diffrax))
    # One after another, as NumPyro runs them unless it is told of more devices. Side by side, diffrax fails.
    sampler = MCMC(
        kernel, num_warmup=warmup, num_samples=draws, num_chains=CHAINS, progress_bar=False, chain_method="sequential"
    )
    sampler.run(jax.random.key(1))
    return sampler, sampler.get_samples(group_by_chain=True)


def main(style, source, target, first_draw=None):
    lengths = (0, 1) if first_draw else (400 if style == "expert" else 1000, DRAWS)
    sampler, values = {"expert": expert, "plain": plain}[style](dict(np.load(source)), *lengths)
    np.savez(target, diverging=sampler.get_extra_fields()["diverging"], **values)


if __name__ == "__main__":
    main(*sys.argv[1:])
