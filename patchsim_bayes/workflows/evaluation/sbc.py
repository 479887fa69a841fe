"""Simulation-based calibration: fits to data drawn from the priors, among whose draws the truth must rank at random."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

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
from patchsim_bayes.outputs.storage.folder import SBC as SBC_COMMAND
from patchsim_bayes.outputs.storage.folder import Folder
from patchsim_bayes.outputs.storage.record import as_json
from patchsim_bayes.problems import recorded
from patchsim_bayes.results.sbc import SBC, SBC_FILES
from patchsim_bayes.workflows.history.settling import settle_history
from patchsim_bayes.workflows.jobs.records import (
    JobOptions,
    JobRecords,
    Record,
    fingerprint_of,
    hashes_of,
    status_table,
)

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


def run_sbc(project: Project, source: Project, options: Inference, count: int, job_options: JobOptions) -> SBC:
    """The data are simulated from `source`."""
    _check_alike(project.fitted_system, source.fitted_system, source.root.source)
    if job_options.folder:
        Folder(job_options.folder, SBC_COMMAND).check_writable(SBC_FILES)
    stored = JobRecords(job_options, "replicate")
    options = replace(options, seed=stored.seed(options.seed))
    experiment = _experiment(project, source, options)
    numbers = range(1, count + 1)
    jobs = {
        _Replicate(number, stored.fingerprint(str(number)) == experiment.fingerprint): str(number) for number in numbers
    }
    logger.info(f"Fitting {counted(count, 'simulated data set')}.")
    records = stored.run(_replicated, experiment, jobs)

    statuses = status_table("replicate", np.array(numbers), records.values())
    rows = [(int(label), *row) for label, record in records.items() for row in record.get("ranks", ())]
    ranks = pd.DataFrame(rows, columns=["replicate", "quantity", "truth", "rank"])
    cut_short = sum("time" in record.get("problem_kinds", ()) for record in records.values())
    sbc = SBC(project.title, statuses, ranks, _ranked_draws(options), cut_short, options.seed)
    for problem in sbc.problems:
        logger.warning(problem)
    if job_options.folder:
        sbc.save(job_options.folder)
    return sbc


def _experiment(project: Project, source: Project, options: Inference) -> _Experiment:
    def files_of(config: Project) -> dict[str, bytes]:
        return settle_history(config, options).portable(Inference=options.given, Scenarios=None)

    fitting = files_of(project)
    simulating = fitting if source is project else files_of(source)
    return _Experiment(fitting, simulating, fingerprint_of(hashes_of(fitting), hashes_of(simulating)))


def _ranked_draws(options: Inference) -> int:
    return min(_RANKED_DRAWS, options.chains * options.kept_draws)


def _design_of(system: System) -> list[np.ndarray]:
    """Where and when each stream observes, and among how many."""
    design = []
    for stream in system.model.streams:
        design += [labels[stream.unit] for labels in stream.level.labels("").values()]
        design.append(stream.times[stream.report])
        design.append(np.asarray(0 if stream.trials is None else stream.trials))
    return design


def _check_alike(fitting: System, simulating: System, place: str) -> None:
    design, source_design = _design_of(fitting), _design_of(simulating)
    if len(design) != len(source_design) or not all(map(np.array_equal, design, source_design)):
        remedy = "Give both configs the same patches, StartDate and tables of observations."
        raise InputError(place, "it does not observe the same places and times as the config that is fitted.", remedy)
    for fitted, drawn in zip(fitting.model.streams, simulating.model.streams, strict=True):
        if fitted.likelihood.counts and not drawn.likelihood.counts:
            cause = f"{drawn.likelihood.name} does not give the whole numbers that {fitted.likelihood.name} needs."
            raise InputError(drawn.place, cause, "Simulate with a likelihood for counts.")
    fitted_names = fitting.named_layout.labels()
    if set(fitted_names).isdisjoint(simulating.named_layout.labels()):
        cause = f"it has no prior on any of {listed(fitted_names)}, so there is no true value to rank."
        raise InputError(place, cause, "Use the same names in both configs.")


def _replicated(experiment: _Experiment, job: _Replicate) -> Record | None:
    if job.is_stored:
        return None
    started = time.perf_counter()
    project = restore_project(experiment.fitting)
    source = restore_project(experiment.simulating).fitted_system
    options = project.inference
    generator = np.random.default_rng([options.seed or 0, job.number])
    truth, observed = simulated(source, generator)
    system = _observing(project.fitted_system, observed.streams)
    draws = fit(system, options, generator, Stopwatch())
    vectors = draws.values.reshape(-1, system.layout.size)
    vectors = vectors[evenly(len(vectors), _RANKED_DRAWS)]
    true_layout, true_values = source.named(truth)
    quantities = _quantities(system, vectors, dict(zip(true_layout.labels(), true_values, strict=True)))
    values = np.column_stack(list(quantities.values()))
    ranks = _ranks(values[0], values[1:], _ranked_draws(options), generator)
    record = {
        "fingerprint": experiment.fingerprint,
        "seed": options.seed,
        **recorded(draws.problems),
        "ranks": [list(row) for row in zip(quantities, values[0].tolist(), ranks.tolist(), strict=True)],
        "diagnostics": draws.diagnostics,
        "seconds": round(time.perf_counter() - started, 1),
    }
    return as_json(record)


def _observing(system: System, simulated_streams: Sequence[Stream]) -> System:
    pairs = zip(system.model.streams, simulated_streams, strict=True)
    return system.observing(replace(stream, values=drawn.values, highest=drawn.values) for stream, drawn in pairs)


def _ranks(truth: Floats, draws: Floats, most: int, generator: np.random.Generator) -> np.ndarray:
    """From 0 to `most`, even for a fit that was cut short with fewer draws than that."""
    ranks = rank_among(draws, truth, generator)
    if len(draws) == most:
        return ranks
    return ((ranks + generator.uniform(size=len(ranks))) * (most + 1) / (len(draws) + 1)).astype(int)


def _quantities(system: System, vectors: Floats, truth: Mapping[str, float]) -> dict[str, Floats]:
    """Each at the truth, and then at the draws.

    The log-likelihood is among them because a posterior that ignored the data would rank every parameter uniformly.
    """
    layout, named = system.named(vectors)
    by_label = dict(zip(layout.labels(), named.T, strict=True))
    quantities = {label: np.append(truth[label], draws) for label, draws in by_label.items() if label in truth}
    fitted_labels = system.layout.labels()
    if not system.model.stochastic and all(label in truth for label in fitted_labels):
        true_vector = system.unnamed(np.array([truth[label] for label in fitted_labels]))
        points = ParameterDraws(system, np.vstack([true_vector, vectors]), None, "compiled", 0)
        total = sum(stream.sum(axis=1) for stream in log_likelihoods(points))
        quantities[_LOG_LIKELIHOOD] = np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)
    return quantities
