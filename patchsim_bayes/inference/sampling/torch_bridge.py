"""Lets Pyro's algorithms run on any engine's density, without touching the caller's global state."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from patchsim_bayes.inference.sampling.target import Target


class LogDensity(torch.autograd.Function):
    """`LogDensity.apply(z, target)` for z of shape (..., coordinate)."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, target: Target) -> Tensor:
        rows = z.detach().cpu().numpy().reshape(-1, target.size)
        values, gradients = zip(*map(target, rows), strict=True)
        ctx.gradient = z.new_tensor(np.array(gradients)).reshape(z.shape)
        return z.new_tensor(values).reshape(z.shape[:-1])

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor, None]:
        return adjoints[0].unsqueeze(-1) * ctx.gradient, None


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Random numbers and a parameter store of its own."""
    with torch.random.fork_rng(devices=[]), pyro.get_param_store().scope(), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        yield
