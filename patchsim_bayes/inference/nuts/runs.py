"""One run of several chains under one map: their warm-up, and their draws, to which more can be added."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from patchsim_bayes.inference.checkpoint import Checkpoint, keeping, restore, state_of
from patchsim_bayes.inference.nuts import nutpie_core
from patchsim_bayes.inference.nuts.chains import Chain, ChainJob, Warmup
from patchsim_bayes.inference.nuts.integrator import Integrator
from patchsim_bayes.inference.sampling.setup import Setup
from patchsim_bayes.inference.sampling.target import Target
from patchsim_bayes.messages import progress_bar
from patchsim_bayes.model.expressions.graph import Floats

_WEIGHTS = (1, 1, 0.7, 0.5)  # of each window of the warm-up in the step size
_FEWEST_DRAWS = 10  # of a chain that ran out of time


class Run:
    def __init__(self, setup: Setup, starts: list[Floats], sampler: str, generator: np.random.Generator) -> None:
        self._targets = [Target(setup.posterior, setup.transport) for _ in starts]
        self._sampler = sampler
        self._starts = starts
        self._generator = generator
        self._integrator: Integrator | None = None
        self._warmup_gradients = 0
        self.size = len(starts[0])
        self.takes_integrator = sampler == "nutpie" and self._targets[0].is_native and nutpie_core.is_checked()
        self.chains: list[Chain] = []

    @property
    def gradients(self) -> int:
        return self._warmup_gradients + sum(chain.gradients for chain in self.chains)

    def tune(self, integrator: Integrator, warmup: Warmup) -> None:
        """Finds one step size for all the chains, in place of each one's own warm-up."""
        generator = self._generator
        checkpoint = Checkpoint("warm-up", generator, integrator, warmup, *self._targets[0].identity)
        if saved := checkpoint.load():
            restore(generator, saved["generator"])
            self._starts = list(saved["starts"])
            self._integrator = replace(integrator, step=float(saved["step"]))
            self._warmup_gradients = int(saved["gradients"])
            return
        window = warmup.draws // len(_WEIGHTS)
        with progress_bar("warming up", len(self._starts) * (window + 1) * len(_WEIGHTS)) as bar, keeping(None):
            for weight in _WEIGHTS:
                chains = self._drawn(window, integrator, bar)
                if sum(len(chain.z) for chain in chains) < window * len(self._starts):
                    return
                accepted = float(np.mean([chain.stats["acceptance_rate"] for chain in chains]))
                integrator = integrator.adapted(accepted, warmup.acceptance, weight)
                self._starts = [chain.z[-1] for chain in chains]
                self._warmup_gradients += sum(chain.gradients for chain in chains)
        self._integrator = integrator.shortened()
        state = {"generator": state_of(generator), "gradients": self._warmup_gradients}
        checkpoint.save(starts=np.array(self._starts), step=self._integrator.step, **state)

    def extend(self, draws: int, warmup: Warmup) -> bool:
        """Adds draws to each chain, after a warm-up unless it is tuned. Returns whether there was time for them all."""
        warmup_draws = 1 if self._integrator else warmup.draws
        with progress_bar("sampling", len(self._starts) * (draws + warmup_draws)) as bar:
            more = self._drawn(draws, self._integrator or warmup, bar)
        if not self.chains:
            self.chains = more
        elif len(more) == len(self.chains):
            self.chains = [chain.then(later) for chain, later in zip(self.chains, more, strict=True)]
        is_whole = sum(len(chain.z) for chain in more) == draws * len(self._starts)
        self._starts = [chain.z[-1] for chain in self.chains]
        return is_whole

    def _drawn(self, draws: int, tuning: Warmup | Integrator, bar: Any) -> list[Chain]:
        jobs = [
            ChainJob(target.anew(), start, int(self._generator.integers(2**62)), draws, tuning)
            for target, start in zip(self._targets, self._starts, strict=True)
        ]
        kept_from_checkpoints = sum(draws - job.draws if job.draws else draws + job.warmup for job in jobs)
        bar.update(kept_from_checkpoints)
        unfinished = [job for job in jobs if job.draws]
        import_module(f"{__package__}.{self._sampler}_sampler").run_chains(unfinished, bar)
        return [job.chain for job in jobs if job.chain and len(job.chain.z) >= min(_FEWEST_DRAWS, draws)]
