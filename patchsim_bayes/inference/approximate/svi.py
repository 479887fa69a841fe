"""Stochastic variational inference by Pyro's SVI.

The guide is a multivariate normal under the transport map, so it starts with the posterior's bends, skews and
correlations already in it. In a large model it only shifts and scales each coordinate.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from torch import Tensor

from patchsim_bayes.inference.approximate.laplace import USE_NUTS, corrected
from patchsim_bayes.inference.checkpoint import Checkpoint
from patchsim_bayes.inference.deadline import out_of_time
from patchsim_bayes.inference.preconditioning.curvature import DENSE_UP_TO
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inference.sampling.setup import Setup
from patchsim_bayes.inference.sampling.target import Target
from patchsim_bayes.inference.sampling.torch_bridge import LogDensity, isolated
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import progress_bar
from patchsim_bayes.problems import Problem

_PARTICLES = 8
_WINDOW = 50  # steps over which the ELBO is averaged
_LEARNING_RATES = (0.04, 0.013, 0.004)  # each is kept until the ELBO stops rising
_MOST_WINDOWS = 100


class _PathOnlyNormal(dist.MultivariateNormal):
    """Drops the score term from the ELBO's gradient, whose noise then vanishes as the guide nears the posterior.

    This is "sticking the landing" (Roeder, Wu and Duvenaud, 2017).
    """

    def log_prob(self, value: Tensor) -> Tensor:
        return dist.MultivariateNormal(self.loc.detach(), scale_tril=self.scale_tril.detach()).log_prob(value)


class _PathOnlyDiagonal(dist.Normal):
    def log_prob(self, value: Tensor) -> Tensor:
        return dist.Normal(self.loc.detach(), self.scale.detach()).log_prob(value)


def _mean_and_root(size: int) -> tuple[Tensor, Tensor]:
    def parameter(label: str, *shape: int) -> Tensor:
        return pyro.param(label, lambda: torch.zeros(*shape, dtype=torch.float64, device="cpu"))

    if size > DENSE_UP_TO:
        return parameter("mean", size), parameter("log_scale", size).exp()
    # Adam moves every entry at about the same rate, and a row's entries all add to one variance.
    below = parameter("below", size, size).tril(-1) / np.sqrt(size)
    return parameter("mean", size), below + parameter("log_scale", size).exp().diag()


def sample(setup: Setup, options: Inference, generator: np.random.Generator) -> Draws:
    target, size = Target(setup.posterior, setup.transport), setup.posterior.size
    height = target(np.zeros(target.size))[0]

    def model() -> None:
        z = pyro.sample("z", dist.ImproperUniform(dist.constraints.real, (_PARTICLES,), (size,)).to_event(1))
        # A stochastic model's noise keeps its prior in the directions that the data do not inform.
        rest = torch.randn(_PARTICLES, target.size - size, dtype=torch.float64, device="cpu")
        fall = height - LogDensity.apply(torch.cat([z, rest], -1), target) - 0.5 * (rest * rest).sum(-1)
        # A rejected particle has no gradient, so it is drawn back inwards. The importance weights undo any bias.
        fall = torch.where(fall.isfinite(), fall, 10 + (z * z).sum(-1))
        pyro.factor("density", -fall.sum())

    def guide() -> None:
        mean, root = _mean_and_root(size)
        mean = mean.expand(_PARTICLES, size)
        normal = _PathOnlyNormal(mean, scale_tril=root) if root.ndim > 1 else _PathOnlyDiagonal(mean, root).to_event(1)
        pyro.sample("z", normal.to_event(1))

    checkpoint = Checkpoint("svi", generator, *target.identity)
    with isolated(int(generator.integers(2**62))):
        steps, settled = _optimise(model, guide, size, checkpoint)
        mean, root = (tensor.detach().numpy() for tensor in _mean_and_root(size))
    draws = corrected(setup, mean, root, options.chains * options.kept_draws, generator)
    problems = list(draws.problems)
    if not settled:
        problems.append(Problem("elbo", f"The ELBO was still rising after {steps} steps. {USE_NUTS}"))
    diagnostics = draws.diagnostics | {"svi_steps": steps, "gradients": target.gradients}
    rejections = [*draws.rejections, target.rejections]
    return replace(draws, rejections=rejections, diagnostics=diagnostics, problems=problems)


def _optimise(model: Any, guide: Any, size: int, checkpoint: Checkpoint) -> tuple[int, bool]:
    """The steps taken, and whether the stopping rule was met."""
    saved = checkpoint.load() or {}
    stage, windows = saved.pop("progress", np.zeros(2, dtype=int)).tolist()
    for label, value in saved.items():
        pyro.param(label, torch.tensor(value, device="cpu"))
    svi = None  # a new one for each stage
    before = np.inf
    with progress_bar("fitting the guide", None) as bar:
        while stage < len(_LEARNING_RATES) and windows < _MOST_WINDOWS:
            if windows and out_of_time():
                break
            settings = {"lr": _LEARNING_RATES[stage], "clip_norm": 20.0 * _PARTICLES}
            svi = svi or SVI(model, guide, pyro.optim.ClippedAdam(settings), Trace_ELBO())
            losses = np.array([svi.step() for _ in range(_WINDOW)]) / _PARTICLES
            bar.update(_WINDOW)
            windows += 1
            gain = before - losses.mean()
            before = losses.mean()
            if gain < max(losses.std() / np.sqrt(_WINDOW), 0.001 * size):
                stage += 1
                svi, before = None, np.inf
            if checkpoint.due or svi is None:
                values = {label: tensor.detach().numpy() for label, tensor in pyro.get_param_store().items()}
                checkpoint.save(**values, progress=[stage, windows])
    return windows * _WINDOW, stage == len(_LEARNING_RATES)
