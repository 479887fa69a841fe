"""The fast way to nutpie: its compiled module alone, with C callbacks where the engine has them.

The package around that module imports ArviZ, which takes longer than many a fit. But the module is no promised
interface, and a change to its callbacks would not raise an error. So it is used only in the versions listed here.
"""

import sys
from importlib import machinery, metadata, util
from typing import Any

import pyarrow as pa

from patchsim_bayes.inference.nuts.chains import ChainJob

# ArviZ's name for each, and nutpie's.
STATS = {key: key for key in ("diverging", "energy", "n_steps", "step_size")} | {"acceptance_rate": "mean_tree_accept"}
# Each with the arguments for a progress callback that its samplers take.
CHECKED_VERSIONS: dict[str, tuple[Any, ...]] = {
    "0.16.8": (),
    **dict.fromkeys(("0.16.9", "0.16.10", "0.16.11"), (None, 100)),
}


def is_checked() -> bool:
    try:
        return metadata.version("nutpie") in CHECKED_VERSIONS
    except metadata.PackageNotFoundError:
        return False


def _core() -> Any:
    name = "nutpie._lib"
    if name not in sys.modules:
        package = util.find_spec("nutpie")
        spec = package and machinery.PathFinder.find_spec(name, package.submodule_search_locations)
        if not spec or not spec.loader:
            raise ModuleNotFoundError("No module named 'nutpie'")
        sys.modules[name] = util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


def _settings(job: ChainJob) -> Any:
    settings = _core().PyNutsSettings.Diag(job.seed)
    settings.num_tune = job.warmup
    settings.num_draws = job.draws
    settings.num_chains = 1
    settings.target_accept = job.acceptance
    if job.integrator:
        settings.step_size_adapt_method = str(job.integrator.step)
        settings.step_size_jitter = 0
        settings.maxdepth = job.integrator.tree_depth
    return settings


class CoreSampler:
    """One chain, which starts at once. It has the methods of the sampler that `nutpie.sample` returns."""

    def __init__(self, job: ChainJob, start: Any, record: Any) -> None:
        """`start` and `record` are as for a model in Python."""
        core = _core()
        size = job.target.size
        sizes = {"axis": size}
        self._warmup = job.warmup
        self.native = None
        variables = core.PyVariable.new_variables(["z"], ["float64"], [(size,)], sizes, {"z": ["axis"]})
        if job.target.is_native:  # nutpie's way in for C callbacks is named for PyMC, but needs nothing of it
            from patchsim_bayes.inference.nuts.native_target import NativeTarget, log_density, record_draw

            self.native = native = NativeTarget(job.target, job.integrator)
            density = core.LogpFunc(log_density.address, native.record.ctypes.data, native)
            recorder = core.ExpandFunc(size, size, record_draw.address, native.record.ctypes.data, native)
            begin = core.PySampler.from_pymc
            model = core.PyMcModel(density, recorder, variables, size, sizes, {}, start, None)
        else:
            begin = core.PySampler.from_pyfunc
            model = core.PyModel(
                lambda: job.target, lambda *_: record, variables, size, sizes, {}, init_point_func=start
            )
        callback = CHECKED_VERSIONS[metadata.version("nutpie")]
        self._sampler = begin(_settings(job), 1, model, core.ProgressType.none(), *callback, core.PyStorage.arrow())

    def wait(self, timeout: float) -> Any:
        self._sampler.wait(timeout)
        return self._as_groups(self._sampler.take_results())

    def inspect(self) -> Any:
        return self._as_groups(self._sampler.inspect())

    def abort(self) -> Any:
        self._sampler.abort()
        return self._as_groups(self._sampler.take_results())

    def _as_groups(self, trace: Any) -> dict[str, Any]:
        (draws,), (stats,) = trace.get_arrow_trace()
        draws, stats = (pa.record_batch(table).slice(self._warmup) for table in (draws, stats))
        columns = {key: stats[key].to_numpy(zero_copy_only=False) for key in STATS.values()}
        return {"posterior": {"z": draws["z"].flatten().to_numpy()}, "sample_stats": columns}
