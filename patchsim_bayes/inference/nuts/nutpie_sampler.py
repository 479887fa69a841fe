"""NUTS by nutpie."""

import time
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from patchsim_bayes.inference.deadline import has_deadline, out_of_time
from patchsim_bayes.inference.importance import quiet_arviz
from patchsim_bayes.inference.nuts import nutpie_core
from patchsim_bayes.inference.nuts.chains import Chain, ChainJob
from patchsim_bayes.inference.sampling.target import Rejections
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.parallel import cores


def run_chains(jobs: list[ChainJob], bar: Any) -> None:
    """Each chain is a sampler of its own, so that its start and its random numbers do not depend on the others."""
    runs = [_Run(job) for job in jobs]
    before = bar.n
    waiting, running = deque(runs), list[_Run]()
    try:
        while (waiting or running) and not out_of_time():
            while waiting and len(running) < _at_once(jobs):
                running.append(waiting.popleft().started())
            time.sleep(0.005)
            running = [run for run in running if not run.has_finished()]
            bar.update(before + sum(run.draws() for run in runs) - bar.n)
    finally:
        for run in running:
            run.cancel()


def _at_once(jobs: list[ChainJob]) -> int:
    if not jobs[0].target.is_parallel:
        return 1
    # Against a deadline the chains share the cores, so that they are about as long as each other when it comes.
    return len(jobs) if has_deadline() else cores()


class _Run:
    def __init__(self, job: ChainJob) -> None:
        self._job = job
        self._recorded = 0
        self._native: Any = None

    def draws(self) -> int:
        return self._native.draws if self._native else self._recorded

    def started(self) -> "_Run":
        if nutpie_core.is_checked():
            self._sampler: Any = nutpie_core.CoreSampler(self._job, self._start, self._expanded)
            self._native = self._sampler.native
        else:
            self._sampler = self._public_sampler()
        return self

    def _public_sampler(self) -> Any:
        """Slower, since each gradient takes the GIL."""
        quiet_arviz()
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        job, size = self._job, self._job.target.size
        variables = ([np.dtype(float)], [(size,)], ["z"])
        model = from_pyfunc(
            size, lambda: job.target, lambda *_: self._expanded, *variables, make_initial_point_fn=self._start
        )
        lengths = {"draws": job.draws, "tune": job.warmup, "chains": 1, "cores": 1, "save_warmup": False}
        return nutpie.sample(
            model, **lengths, seed=job.seed, target_accept=job.acceptance, progress_bar=False, blocking=False
        )

    def has_finished(self) -> bool:
        try:
            self._record(self._sampler.wait(timeout=1e-4))
        except TimeoutError:
            if self._job.checkpoint.due and self.draws() > self._job.warmup + 1:
                self._record(self._sampler.inspect())
            return False
        return True

    def cancel(self) -> None:
        with suppress(RuntimeError, ValueError, KeyError):  # it has already ended, or has drawn nothing
            groups = self._sampler.abort()
            if self.draws() > self._job.warmup:
                self._record(groups)

    def _record(self, groups: Any) -> None:
        z = np.asarray(groups["posterior"]["z"]).reshape(-1, self._job.target.size)
        stats = {ours: np.ravel(groups["sample_stats"][theirs]) for ours, theirs in nutpie_core.STATS.items()}
        counter = self._native or self._job.target
        self._job.record(Chain(z, stats, counter.gradients, Rejections() + counter.rejections))

    def _start(self, _seed: int) -> Floats:
        return self._job.start.copy()

    def _expanded(self, z: Floats) -> dict[str, Floats]:
        self._recorded += 1
        return {"z": np.array(z)}
