"""NUTS by Pyro."""

from typing import Any

import numpy as np
import torch
from pyro.infer import MCMC, NUTS

from patchsim_bayes.inference.chains import Chain, ChainJob
from patchsim_bayes.inference.torch_bridge import LogDensity, isolated


def run_chains(jobs: list[ChainJob], bar: Any) -> list[Chain]:
    """One after another, since Pyro's state belongs to the whole process."""
    return [_chain(job, bar) for job in jobs]


def _chain(job: ChainJob, bar: Any) -> Chain:
    kernel = NUTS(
        potential_fn=lambda sites: -LogDensity.apply(sites["z"], job.target),
        target_accept_prob=job.acceptance,
    )
    start = {"z": torch.tensor(job.start, device="cpu")}
    sampler = MCMC(kernel, job.draws, job.warmup, start, hook_fn=lambda *_: bar.update(), disable_progbar=True)
    with isolated(job.seed):
        sampler.run()
    diverging = np.isin(np.arange(job.draws), sampler.diagnostics()["divergences"]["chain 0"])
    return Chain(sampler.get_samples()["z"].numpy(), {"diverging": diverging})
