"""The regional model in Pyro with torchdiffeq, written by hand."""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import init_to_mean
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torchdiffeq import odeint


def gradient_of(problem):
    """A function that takes one gradient."""
    torch.set_default_dtype(torch.float64)
    people, weights, counts = (torch.tensor(problem[key] * 1.0) for key in ("population", "weights", "counts"))
    times, h = float(problem["period"]) * torch.arange(len(counts) + 1.0), float(problem["period"] / problem["steps"])

    def model():
        centre = pyro.sample("R0_mean", dist.LogNormal(math.log(2.5), 0.5))
        spread = pyro.sample("R0_sd", dist.HalfNormal(0.3))
        with pyro.plate("patch", len(people)):
            R0 = pyro.sample("R0", dist.LogNormal(centre.log(), spread))
            i0 = pyro.sample("i0", dist.LogNormal(math.log(10), 1.0))
        period, rho = pyro.sample("period", dist.Gamma(5.0, 1.0)), pyro.sample("rho", dist.Beta(5.0, 5.0))
        k, beta = pyro.sample("k", dist.LogNormal(2.0, 1.0)), R0 / period

        def change(_, y):
            infections, onsets = beta * (weights @ (y[2] / people)) * y[0], y[1] / 3
            return torch.stack([-infections, infections - onsets, onsets - y[2] / period, onsets])

        start = torch.stack([people - i0, 0 * i0, i0, 0 * i0])
        mean = rho * odeint(change, start, times, method="rk4", options={"step_size": h})[:, 3].diff(dim=0)
        pyro.sample("cases", dist.NegativeBinomial(k, logits=(mean / k).log()).to_event(2), obs=counts)

    point, potential, _, _ = initialize_model(model, init_strategy=init_to_mean)
    return lambda: potential_grad(potential, point)
