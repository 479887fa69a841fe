"""NUTS by nutpie."""

import sys
import time
from collections import deque
from contextlib import suppress
from importlib import machinery, util
from typing import Any

import numpy as np
import pyarrow as pa

from patchsim_bayes.inference.nuts.chains import Chain, ChainJob
from patchsim_bayes.inference.sampling.target import Rejections
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.parallel import cores

_STATS = ("diverging", "energy", "n_steps", "step_size")


def _core() -> Any:
    """nutpie's compiled module alone, since the package around it imports ArviZ, which takes longer than many a fit.

    That module is not a promised interface, so nutpie's version is pinned.
    """
    if (name := "nutpie._lib") not in sys.modules:
        package = util.find_spec("nutpie")
        spec = package and machinery.PathFinder.find_spec(name, package.submodule_search_locations)
        if not spec or not spec.loader:
            raise ModuleNotFoundError("No module named 'nutpie'")
        sys.modules[name] = util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


def run_chains(jobs: list[ChainJob], bar: Any) -> None:
    """Each chain is a sampler of its own, so that its start and its random numbers do not depend on the others."""
    runs, before = [_Run(job) for job in jobs], bar.n
    waiting, running = deque(runs), list[_Run]()
    try:
        while waiting or running:
            while waiting and len(running) < (cores() if jobs[0].target.parallel else 1):
                running.append(waiting.popleft().started())
            time.sleep(0.005)
            running = [run for run in running if not run.has_finished()]
            bar.update(before + sum(run.draws() for run in runs) - bar.n)
    finally:
        for run in running:
            run.cancel()


class _Run:
    def __init__(self, job: ChainJob) -> None:
        self._job, self._recorded, self._sizes = job, 0, {"axis": job.target.size}
        self._native: Any = None

    def draws(self) -> int:
        return self._native.draws if self._native else self._recorded

    def started(self) -> "_Run":
        job, core = self._job, _core()
        settings = core.PyNutsSettings.Diag(job.seed)
        settings.num_tune, settings.num_draws, settings.num_chains = job.warmup, job.draws, 1
        settings.target_accept = job.acceptance
        variables = core.PyVariable.new_variables(["z"], ["float64"], [(job.start.size,)], self._sizes, {"z": ["axis"]})
        if job.target.native:  # nutpie's way in for C callbacks is named for PyMC, but needs nothing of it
            start, model = core.PySampler.from_pymc, self._native_model(core, variables)
        else:
            start, model = core.PySampler.from_pyfunc, self._python_model(core, variables)
        self._sampler = start(settings, 1, model, core.ProgressType.none(), core.PyStorage.arrow())
        return self

    def has_finished(self) -> bool:
        try:
            self._sampler.wait(1e-4)
        except TimeoutError:
            if self._job.checkpoint.due and self.draws() > self._job.warmup:
                self._record(self._sampler.inspect())
            return False
        self._record(self._sampler.take_results())
        return True

    def cancel(self) -> None:
        with suppress(RuntimeError, ValueError):  # it has already ended, perhaps by the error now being raised
            self._sampler.abort()
            if self.draws() > self._job.warmup:
                self._record(self._sampler.take_results())

    def _record(self, trace: Any) -> None:
        (draws,), (stats,) = trace.get_arrow_trace()
        draws, stats = (pa.record_batch(each).slice(self._job.warmup) for each in (draws, stats))
        z = draws["z"].flatten().to_numpy().reshape(-1, self._job.target.size)
        counter = self._native or self._job.target
        columns = {key: stats[key].to_numpy(zero_copy_only=False) for key in _STATS}
        self._job.record(Chain(z, columns, counter.gradients, Rejections() + counter.rejections))

    def _start(self, _seed: int) -> Floats:
        return self._job.start.copy()

    def _native_model(self, core: Any, variables: Any) -> Any:
        from patchsim_bayes.inference.nuts.native_target import NativeTarget, log_density, record_draw

        native, size = NativeTarget(self._job.target), self._job.target.size
        self._native, address = native, native.record.ctypes.data
        density = core.LogpFunc(log_density.address, address, native)
        recorder = core.ExpandFunc(size, size, record_draw.address, address, native)
        return core.PyMcModel(density, recorder, variables, size, self._sizes, {}, self._start, None)

    def _python_model(self, core: Any, variables: Any) -> Any:
        def recorded(z: Floats) -> dict[str, Floats]:
            self._recorded += 1
            return {"z": np.array(z)}

        target = self._job.target
        return core.PyModel(
            lambda: target, lambda *_: recorded, variables, target.size, self._sizes, {}, init_point_func=self._start
        )
