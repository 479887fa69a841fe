"""Simulation-based calibration: fits to data drawn from the priors, among whose draws the truth must rank at random."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from patchsim_bayes.checking.ranks import rank_among
from patchsim_bayes.errors import InputError, counted, listed
from patchsim_bayes.forecasting.draws.pointwise import log_likelihoods, simulated
from patchsim_bayes.forecasting.draws.trajectories import ParameterDraws
from patchsim_bayes.inference.fitting import fit
from patchsim_bayes.inference.sampling.resampling import evenly
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Project, restore_project
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.outputs.storage.folder import SBC, Folder, digest
from patchsim_bayes.outputs.storage.record import as_json, versions
from patchsim_bayes.problems import recorded
from patchsim_bayes.results.calibration import CALIBRATION_FILES, Calibration, files_of
from patchsim_bayes.version import VERSION
from patchsim_bayes.workflows.history import with_history
from patchsim_bayes.workflows.jobs.records import JobRecords, Record, status_table

_RANKED_DRAWS = 99  # so few that those of a converged fit are nearly independent
_LOG_LIKELIHOOD = "(log-likelihood)"


@dataclass(frozen=True)
class _Experiment:
    fitting: Mapping[str, bytes]
    simulating: Mapping[str, bytes]
    fingerprint: str


@dataclass(frozen=True)
class _Replicate:
    number: int
    is_stored: bool


def run_sbc(
    project: Project, source: Project, options: Inference, count: int, folder: Path | None, scheduler: str | None
) -> Calibration:
    """The data are simulated from `source`."""
    _check_alike(project.fitted_system, source.fitted_system, source.root.source)
    if folder:
        Folder(folder, SBC).check_writable(CALIBRATION_FILES)
    labels = [str(number) for number in range(1, count + 1)]
    stored = JobRecords(folder, "replicate", labels)
    options = replace(options, seed=stored.seed(options.seed))
    is_same, project = source is project, with_history(project, options)
    source = project if is_same else with_history(source, options)
    fitting, simulating = (each.portable(Inference=options.given, Scenarios=None) for each in (project, source))
    hashes = [{name: digest(raw) for name, raw in each.items()} for each in (fitting, simulating)]
    fingerprint = digest(json.dumps([hashes, VERSION]).encode())
    jobs = {_Replicate(int(each), stored.fingerprint(each) == fingerprint): each for each in labels}
    logger.info(f"Fitting {counted(count, 'simulated data set')}.")
    records = stored.run(_replicated, _Experiment(fitting, simulating, fingerprint), jobs, scheduler)
    rows = [(int(label), *row) for label, each in records.items() for row in each.get("ranks", ())]
    statuses = status_table("replicate", np.arange(count) + 1, records.values())
    ranks = pd.DataFrame(rows, columns=["replicate", "quantity", "truth", "rank"])
    cut_short = sum("time" in record.get("problem_kinds", ()) for record in records.values())
    calibration = Calibration(project.title, statuses, ranks, _ranked_draws(options), cut_short)
    for problem in calibration.problems:
        logger.warning(problem)
    if folder:
        record = {"title": project.title, "seed": options.seed, "problems": calibration.problems}
        Folder(folder, SBC).write(
            record | {"draws": _ranked_draws(options), "versions": versions()}, files_of(calibration)
        )
    return calibration


def _ranked_draws(options: Inference) -> int:
    return min(_RANKED_DRAWS, options.chains * options.kept_draws)


def _check_alike(fitting: System, simulating: System, place: str) -> None:
    def rows(stream: Stream) -> list[np.ndarray]:
        labels = [each[stream.unit] for each in stream.level.labels("").values()]
        return [*labels, stream.times[stream.report], np.asarray(0 if stream.trials is None else stream.trials)]

    own, others = ([part for stream in each.model.streams for part in rows(stream)] for each in (fitting, simulating))
    if len(own) != len(others) or not all(map(np.array_equal, own, others)):
        remedy = "Give both configs the same patches, StartDate and tables of observations."
        raise InputError(place, "it does not observe the same places and times as the config that is fitted.", remedy)
    for fitted, drawn in zip(fitting.model.streams, simulating.model.streams, strict=True):
        if fitted.likelihood.counts and not drawn.likelihood.counts:
            cause = f"{drawn.likelihood.name} does not give the whole numbers that {fitted.likelihood.name} needs."
            raise InputError(drawn.place, cause, "Simulate with a likelihood for counts.")
    fitted_names, true_names = (each.named_layout.labels() for each in (fitting, simulating))
    if not set(fitted_names) & set(true_names):
        cause = f"it has no prior on any of {listed(fitted_names)}, so there is no true value to rank."
        raise InputError(place, cause, "Use the same names in both configs.")


def _replicated(experiment: _Experiment, job: _Replicate) -> Record | None:
    if job.is_stored:
        return None
    started, project = time.perf_counter(), restore_project(experiment.fitting)
    options, source = project.inference, restore_project(experiment.simulating).fitted_system
    generator = np.random.default_rng([options.seed or 0, job.number])
    truth, observed = simulated(source, generator)
    pairs = zip(project.fitted_system.model.streams, observed.streams, strict=True)
    system = project.fitted_system.observing(replace(own, values=new.values, highest=new.values) for own, new in pairs)
    draws = fit(system, options, generator, Stopwatch())
    vectors = draws.values.reshape(-1, system.layout.size)
    vectors = vectors[evenly(len(vectors), _RANKED_DRAWS)]
    true_layout, true_values = source.named(truth)
    quantities = _quantities(system, vectors, dict(zip(true_layout.labels(), true_values, strict=True)))
    values = np.column_stack(list(quantities.values()))
    ranks = rank_among(values[1:], values[0], generator)
    if len(vectors) != (most := _ranked_draws(options)):  # a fit that is cut short may have fewer draws
        ranks = ((ranks + generator.uniform(size=len(ranks))) * (most + 1) / (len(vectors) + 1)).astype(int)
    record: Record = {"fingerprint": experiment.fingerprint, "seed": options.seed, **recorded(draws.problems)}
    record["ranks"] = [[*each] for each in zip(quantities, values[0].tolist(), ranks.tolist(), strict=True)]
    return as_json(record | {"diagnostics": draws.diagnostics, "seconds": round(time.perf_counter() - started, 1)})


def _quantities(system: System, vectors: Floats, truth: Mapping[str, float]) -> dict[str, Floats]:
    """Each at the truth, and then at the draws.

    The log-likelihood is among them because a posterior that ignored the data would rank every parameter uniformly.
    """
    layout, named = system.named(vectors)
    found = {key: np.append(truth[key], own) for key, own in zip(layout.labels(), named.T, strict=True) if key in truth}
    inputs = system.layout.labels()
    if not system.model.stochastic and all(each in truth for each in inputs):
        every = np.vstack([system.unnamed(np.array([truth[each] for each in inputs])), vectors])
        total = sum(each.sum(axis=1) for each in log_likelihoods(ParameterDraws(system, every, None, "compiled", 0)))
        found[_LOG_LIKELIHOOD] = np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)
    return found
