"""The benchmark's two SEIR models, written by hand for NumPyro. A problem is what `problems.py` saved."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

jax.config.update("jax_enable_x64", True)


def coupling(problem, sparse):
    """As a function of a vector."""
    weights = problem["weights"]
    if len(weights) == 1:
        return lambda x: x
    if not sparse:
        return lambda x: weights @ x

    rows, columns = np.nonzero(weights)
    return lambda x: jax.ops.segment_sum(weights[rows, columns] * x[columns], rows, len(x), indices_are_sorted=True)


def slopes(problem, sparse, beta, sigma, gamma, travel):
    """Of S, E, I and the running total of onsets. R is not needed."""
    coupled, people = coupling(problem, sparse), problem["population"]

    def change(y):
        S, E, I, _ = y
        pressure = coupled(I / people) if travel is None else (1 - travel) * I / people + travel * coupled(I / people)
        infections, onsets = beta * pressure * S, sigma * E
        return -infections, infections - onsets, onsets - gamma * I, onsets

    return change


def by_scan(change, start, problem, stacked=True, checkpoint=True):
    """The onsets in each period, by classical RK4."""
    steps, h = int(problem["steps"]), float(problem["period"] / problem["steps"])
    slope = (lambda y: jnp.stack(change(y))) if stacked else change

    def moved(y, factor, k):
        return jax.tree.map(lambda a, b: a + factor * b, y, k)

    def step(y, _):
        k1 = slope(y)
        k2 = slope(moved(y, h / 2, k1))
        k3 = slope(moved(y, h / 2, k2))
        k4 = slope(moved(y, h, k3))
        rise = jax.tree.map(lambda a, b, c, d: h / 6 * (a + 2 * b + 2 * c + d), k1, k2, k3, k4)
        return moved(y, 1.0, rise), rise[3]

    step = jax.checkpoint(step, prevent_cse=False) if checkpoint else step
    onsets = jax.lax.scan(step, jnp.stack(start) if stacked else start, length=len(problem["counts"]) * steps)[1]
    return onsets.reshape(-1, steps, onsets.shape[-1]).sum(axis=1)


def by_diffrax(change, start, problem):
    import diffrax

    times = problem["period"] * jnp.arange(len(problem["counts"]) + 1.0)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: jnp.stack(change(y))),
        diffrax.Tsit5(),
        t0=0.0,
        t1=times[-1],
        dt0=0.5,
        y0=jnp.stack(start),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        throw=False,
    )
    return jnp.maximum(jnp.diff(solution.ys[:, 3], axis=0), 1e-12)


def model_of(problem, solve=by_scan, sparse=False):
    people, counts = problem["population"], problem["counts"]

    def by_patch(label, prior):
        return numpyro.sample(label, prior.expand([len(people)]).to_event(1))

    def model():
        if problem["family"] == "flu":
            R0 = numpyro.sample("R0", dist.LogNormal(np.log(1.4), 0.25))
            period = numpyro.sample("period", dist.Gamma(25.0, 10.0))
            travel, sigma = numpyro.sample("travel", dist.Beta(2.0, 38.0)), 0.6
            i0 = by_patch("i0", dist.LogNormal(np.log(100), 1.5))
            rho = by_patch("rho", dist.LogNormal(np.log(0.001), 1.0))
        else:
            centre = numpyro.sample("R0_mean", dist.LogNormal(np.log(2.5), 0.5))
            R0 = by_patch("R0", dist.LogNormal(jnp.log(centre), numpyro.sample("R0_sd", dist.HalfNormal(0.3))))
            i0 = by_patch("i0", dist.LogNormal(np.log(10), 1.0))
            period, travel, sigma = numpyro.sample("period", dist.Gamma(5.0, 1.0)), None, 1 / 3
            rho = numpyro.sample("rho", dist.Beta(5.0, 5.0))
        k = numpyro.sample("k", dist.LogNormal(2.0, 1.0))
        change = slopes(problem, sparse, R0 / period, sigma, 1 / period, travel)
        mean = rho * solve(change, (people - i0, 0 * i0, i0, 0 * i0), problem)
        if solve is by_diffrax:
            numpyro.sample("cases", dist.NegativeBinomial2(mean, k), obs=counts)
        else:
            numpyro.factor("cases", _negative_binomial(counts, mean, k))

    return model


def _negative_binomial(counts, mean, k):
    """With one log-gamma for each distinct count, and without the terms that are constant."""
    distinct, repeats = np.unique(counts, return_counts=True)
    constant = (repeats * (jax.scipy.special.gammaln(distinct + k) - jax.scipy.special.gammaln(k))).sum()
    return constant + counts.size * k * jnp.log(k) + (counts * jnp.log(mean) - (k + counts) * jnp.log(k + mean)).sum()
