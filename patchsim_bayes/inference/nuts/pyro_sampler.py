"""NUTS by Pyro."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from pyro.infer import MCMC, NUTS

from patchsim_bayes.inference.deadline import out_of_time
from patchsim_bayes.inference.nuts.chains import Chain, ChainJob
from patchsim_bayes.inference.sampling.torch_bridge import LogDensity, isolated


def run_chains(jobs: list[ChainJob], bar: Any) -> None:
    """One after another, since Pyro's state belongs to the whole process."""
    with suppress(TimeoutError):
        for job in jobs:
            _run(job, bar)


def _run(job: ChainJob, bar: Any) -> None:
    kernel = NUTS(
        potential_fn=lambda sites: -LogDensity.apply(sites["z"], job.target), target_accept_prob=job.acceptance
    )
    drawn: list[np.ndarray] = []

    def after_draw(_kernel: NUTS, sites: dict[str, torch.Tensor], stage: str, _index: int) -> None:
        bar.update()
        is_late = out_of_time()
        if stage.startswith("Sample"):
            drawn.append(sites["z"].detach().numpy().copy())
            if job.checkpoint.due or len(drawn) == job.draws or is_late:
                diverging = np.isin(np.arange(len(drawn)), kernel.diagnostics()["divergences"])
                chain = Chain(np.array(drawn), {"diverging": diverging}, job.target.gradients, job.target.rejections)
                job.record(chain)
        if is_late:
            raise TimeoutError

    start = {"z": torch.tensor(job.start, device="cpu")}
    with isolated(job.seed):
        MCMC(kernel, job.draws, job.warmup, start, hook_fn=after_draw, disable_progbar=True).run()
