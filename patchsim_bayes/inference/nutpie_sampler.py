"""NUTS by nutpie."""

from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from patchsim_bayes.inference.chains import Chain, ChainJob
from patchsim_bayes.inference.diagnostics import arviz
from patchsim_bayes.model.expression import Floats
from patchsim_bayes.model.limits import cores

_STATS = ("diverging", "energy", "n_steps", "step_size")


def run_chains(jobs: list[ChainJob], bar: Any) -> list[Chain]:
    """Each chain is a sampler of its own, so that its start and its random numbers do not depend on the others."""
    arviz()  # before nutpie imports it noisily
    runs = [_Run(job) for job in jobs]
    waiting, running = deque(runs), deque[_Run]()
    try:
        while waiting or running:
            while waiting and len(running) < (cores() if jobs[0].target.parallel else 1):
                running.append(waiting.popleft().started())
            if not running[0].finishes_soon():
                running.rotate()
            else:
                running.popleft()
            bar.update(sum(run.draws() for run in runs) - bar.n)
    finally:
        for run in running:
            run.cancel()
    return [run.chain for run in runs]


class _Run:
    chain: Chain

    def __init__(self, job: ChainJob) -> None:
        self._job, self._recorded = job, 0
        self._native: Any = None

    def draws(self) -> int:
        return self._native.draws if self._native else self._recorded

    def started(self) -> "_Run":
        import nutpie

        job = self._job
        self._sampler = nutpie.sample(
            self._native_model() if job.target.native else self._python_model(),
            draws=job.draws,
            tune=job.warmup,
            chains=1,
            cores=1,
            seed=job.seed,
            target_accept=job.acceptance,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        return self

    def finishes_soon(self) -> bool:
        try:
            trace = self._sampler.wait(timeout=0.02)
        except TimeoutError:
            return False
        stats = {key: trace.sample_stats[key].to_numpy()[0] for key in _STATS}
        self.chain = Chain(trace.posterior["z"].to_numpy()[0], stats)
        if self._native:
            self._native.report()
        return True

    def cancel(self) -> None:
        with suppress(RuntimeError, ValueError):  # it has already ended, perhaps by the error now being raised
            self._sampler.cancel()

    def _start(self, _seed: int) -> Floats:
        return self._job.start.copy()

    def _native_model(self) -> Any:
        """nutpie's class for PyMC models is its way in for C callbacks, and needs nothing of PyMC."""
        from nutpie.compile_pymc import CompiledPyMCModel

        from patchsim_bayes.inference.native_target import NativeTarget, log_density, record_draw

        self._native, size = NativeTarget(self._job.target), self._job.target.size
        return CompiledPyMCModel(
            dims={},
            compiled_logp_func=log_density,
            compiled_expand_func=record_draw,
            initial_point_func=self._start,
            shared_data={},
            user_data=self._native.record,
            n_expanded=size,
            shape_info=(["z"], None, [(size,)]),
            logp_func=None,
            expand_func=None,
            _n_dim=size,
            _shapes={"z": (size,)},
            _coords={},
        )

    def _python_model(self) -> Any:
        from nutpie.compiled_pyfunc import from_pyfunc

        def recorded(z: Floats) -> dict[str, Floats]:
            self._recorded += 1
            return {"z": np.array(z)}

        target = self._job.target
        shapes = [np.dtype(float)], [(target.size,)], ["z"]
        return from_pyfunc(target.size, lambda: target, lambda *_: recorded, *shapes, make_initial_point_fn=self._start)
