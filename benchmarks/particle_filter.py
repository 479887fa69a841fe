"""Particle-steps a second, against a jitted and vmapped JAX filter of the same binomial SEIR.

Needs the `benchmarks` extra.
"""

import os
import statistics
import time

import numpy as np
import pandas as pd

from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.parallel import cores

os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={cores()}"
os.environ["JAX_ENABLE_X64"] = "1"
import jax
import jax.numpy as jnp

from patchsim_bayes.engines.factory import make_filters

DAYS, PEOPLE, SEEDS, PARTICLES = 60, 5000, 10, 10_000
BETA, SIGMA, GAMMA, RHO, K = 0.6, 0.4, 0.25, 0.4, 3.0


def synthetic_counts(weights):
    generator, count = np.random.default_rng(0), len(weights)
    S, E, I, cases = np.full(count, PEOPLE - SEEDS), np.zeros(count, dtype=int), np.full(count, SEEDS), []
    for _ in range(DAYS):
        pairs = ((S, BETA * weights @ I / PEOPLE), (E, SIGMA), (I, GAMMA))
        exposed, onsets, recovered = (generator.binomial(n, -np.expm1(-rate)) for n, rate in pairs)
        S, E, I = S - exposed, E + exposed - onsets, I + onsets - recovered
        cases.append(generator.negative_binomial(K, K / (K + RHO * onsets + 0.1)))
    return np.array(cases)


def ours(weights, cases):
    ids = [f"p{index}" for index in range(len(weights))]
    links = [(ids[j], ids[i], weights[i, j]) for i, j in np.argwhere(weights)]
    rows = [(day + 1, ids[patch], cases[day, patch]) for day, patch in np.ndindex(cases.shape)]
    config = {
        "PatchFile": pd.DataFrame({"patch": ids, "population": PEOPLE}),
        "NetworkFile": pd.DataFrame(links, columns=["source", "target", "weight"]),
        "Solver": "binomial",
        "compartments": list("SEIR"),
        "Initial": {"I": SEEDS},
        "Transitions": {"S -> E": f"{BETA} * foi(I)", "E -> I": SIGMA, "I -> R": GAMMA},
        "Observations": {
            "file": pd.DataFrame(rows, columns=["time", "patch", "cases"]),
            "mean": f"{RHO} * flow(E, I) + 0.1",
            "likelihood": f"NegativeBinomial({K})",
        },
    }
    run = make_filters(read_project(config).system)(PARTICLES, threads=cores())
    return lambda seed: [run(np.zeros(0), seed).log_likelihood]


def theirs(weights, cases):
    """Two versions: one filter, and one on each core at once, which is how JAX can best use them all."""

    def advance(key, state, counts):
        S, E, I = state
        rates = jnp.stack([BETA * weights @ I / PEOPLE, jnp.full_like(E, SIGMA), jnp.full_like(I, GAMMA)])
        exposed, onsets, recovered = jax.random.binomial(key, state, -jnp.expm1(-rates))
        mean = RHO * onsets + 0.1
        log_weight = (counts * jnp.log(mean) - (K + counts) * jnp.log1p(mean / K)).sum()
        return jnp.stack([S - exposed, E + exposed - onsets, I + onsets - recovered]), log_weight

    def day(states, inputs):
        keys = jax.random.split(inputs[0], PARTICLES + 1)
        states, log_weights = jax.vmap(advance, (0, 0, None))(keys[1:], states, inputs[1])
        levels = (jnp.arange(PARTICLES) + jax.random.uniform(keys[0])) / PARTICLES
        parents = jnp.searchsorted(jnp.cumsum(jax.nn.softmax(log_weights)), levels)
        return states[parents], jax.nn.logsumexp(log_weights) - jnp.log(PARTICLES)

    def run(seed):
        start = jnp.tile(jnp.array([[PEOPLE - SEEDS], [0.0], [SEEDS]]), (PARTICLES, 1, len(weights)))
        _, increments = jax.lax.scan(day, start, (jax.random.split(jax.random.key(seed), DAYS), jnp.array(cases)))
        lgamma = jax.scipy.special.gammaln
        return increments.sum() + (lgamma(cases + K) - lgamma(K) - lgamma(cases + 1) - cases * jnp.log(K)).sum()

    one, several = jax.jit(run), jax.pmap(run)
    return lambda seed: [float(one(seed))], lambda seed: several(seed * cores() + jnp.arange(cores())).tolist()


def measured(run):
    """Particle-steps a second, and the mean estimate."""
    run(0)
    rates, estimates = [], []
    for seed in range(3):
        started = time.perf_counter()
        estimates += (found := run(seed))
        rates.append(len(found) * PARTICLES * DAYS / (time.perf_counter() - started))
    return statistics.median(rates), statistics.mean(estimates)


if __name__ == "__main__":
    for patches in (1, 20):
        eye = np.eye(patches)
        weights = 0.9 * eye + 0.05 * (np.roll(eye, 1, 0) + np.roll(eye, -1, 0))
        cases = synthetic_counts(weights)
        (rate, estimate), (rival, other) = measured(ours(weights, cases)), max(map(measured, theirs(weights, cases)))
        print(
            f"{patches} patch(es): {rate:.3g} particle-steps a second, JAX {rival:.3g}, ratio {rate / rival:.1f}; "
            f"log-likelihoods {estimate:.1f} and {other:.1f}",
            flush=True,
        )
