"""Sobol indices over a config's priors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.config.setting import given_arguments
from patchsim_bayes.inputs.options.sensitivity import SensitivityOptions, sample_size
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.limits import check_memory
from patchsim_bayes.messages import logger
from patchsim_bayes.model.equations.checks import check_values
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.outputs.storage.folder import SENSITIVITY, Folder
from patchsim_bayes.results.sensitivity import SENSITIVITY_FILES, Sensitivity, as_setting, sensitivity_of, varies
from patchsim_bayes.simulation.failed_runs import FailedRuns, failure_messages
from patchsim_bayes.simulation.given_values import with_medians
from patchsim_bayes.simulation.sensitivity import Outputs, sobol_indices, sobol_levels
from patchsim_bayes.workflows.jobs.records import JobOptions, Record, status_of
from patchsim_bayes.workflows.jobs.rounds import Rounds, Task

NOISE = "(process noise)"
_MOST_INPUTS = 30  # above which the values of one name count as one input
_WORK = 2e8  # runs times stops times strata, which the default number of samples is chosen to take
_QUICK_WORK = 2e7  # below which other processes are not worth starting
_PARTS = 8


def _prepared(project: Project, outputs: Mapping[str, Any] | None) -> tuple[Outputs, SensitivityOptions]:
    system = project.fitted_system if project.model.streams else project.system
    options = project.sensitivity(system, as_setting(outputs))
    if options.ranges:
        model = with_medians(replace(project.model, streams=()), {})
        system = build_system(replace(model, priors=options.ranges))
    elif project.history:
        cause = "priors from History are correlated, and Sobol indices need independent inputs."
        project.history.setting.fail(cause, "Remove History, or run `sensitivity` on the result of a fit.")
    if not system.priors:
        project.root.fail("there are no Priors to vary.", 'Add one, such as `Priors: {beta: "Uniform(0.2, 0.6)"}`.')
    check_values(system)
    for name, prior in system.priors.items():
        if parents := [leaf.payload for leaf in nodes_of("input", *prior.expressions)]:
            cause = (
                f"the prior of {quoted(name)} depends on {listed(parents)}, and Sobol indices need independent inputs."
            )
            raise InputError(prior.place, cause, "Give it fixed numbers, or run `sensitivity` on the result of a fit.")
    return Outputs(system, options.outputs, project.reported_times()), options


def _inputs(system: System) -> dict[str, Integers]:
    """The places in the layout that are varied together. A walk's steps always are."""
    layout = system.layout
    labels = layout.labels()
    places = {name: np.r_[part] for name, part in layout.slices.items()}
    count_if_apart = sum(1 if name in layout.knots else len(places[name]) for name in places)
    inputs: dict[str, Integers] = {}
    for name in places:
        if name in layout.knots or count_if_apart > _MOST_INPUTS:
            inputs[name] = places[name]
        else:
            inputs |= {labels[place]: np.r_[place] for place in places[name]}
    if system.random:
        inputs[NOISE] = np.zeros(0, dtype=np.intp)
    return inputs


def _designs(system: System, task: Task, seed: int) -> Floats:
    """(A or B, sample, place in the layout)"""
    return system.prior_quantiles(sobol_levels(system.layout.size, task["first"], task["count"], seed))


def _mixed(a: Floats, b: Floats, places: Integers) -> Floats:
    mixed = a.copy()
    mixed[:, places] = b[:, places]
    return mixed


def _part(project: Project, task: Task, generator: np.random.Generator) -> Record:
    """The outputs at A, at B, and at A with each input taken from B. Process noise is an input by its seed."""
    outputs, _ = _prepared(project, task["outputs"])
    seed_a, seed_b = generator.integers(2**61, size=2).tolist()
    a, b = _designs(outputs.system, task, project.inference.seed or 0)
    values = [outputs(a, seed_a), outputs(b, seed_b)]
    for name, places in _inputs(outputs.system).items():
        values.append(outputs(_mixed(a, b, places), seed_b if name == NOISE else seed_a))
    return {"values": np.array(values).tolist()}


def _on_failures(
    system: System, values: Mapping[str, Floats], tasks: Mapping[str, Task], seed: int
) -> tuple[list[str], list[str]]:
    """Notes and problems. Each output's values are (design, sample)."""
    if all(np.isfinite(runs).all() for runs in values.values()):
        return [], []
    a, b = np.concatenate([_designs(system, task, seed) for task in tasks.values()], axis=1)
    from_b = [np.arange(0), np.arange(system.layout.size), *_inputs(system).values()]  # the places, in each design
    failures = {}
    for output, runs in values.items():
        has_failed = ~np.isfinite(runs)
        vectors = [_mixed(a[rows], b[rows], places) for rows, places in zip(has_failed, from_b, strict=True)]
        failures[output] = FailedRuns(np.vstack(vectors), runs.size, (~has_failed.any(axis=0)).sum())
    return failure_messages(failures, system.layout.labels(), a)


def _tasks(samples: int, given: Mapping[str, Any] | None) -> dict[str, Task]:
    size = max(samples // _PARTS, min(samples, 512))
    outputs = {str(name): str(expression) for name, expression in given.items()} if given else None
    firsts = range(0, samples, size)
    return {str(number): {"first": first, "count": size, "outputs": outputs} for number, first in enumerate(firsts, 1)}


def _indices(runs: Floats, generator: np.random.Generator) -> Floats | None:
    """The estimators compare the runs of one sample, so a sample is kept or left out whole."""
    complete = runs[:, np.isfinite(runs).all(axis=0)]
    return sobol_indices(complete, generator).reshape(6, -1) if varies(complete) else None


def run_sensitivity(
    project: Project, seed: int | None, given: Mapping[str, Any] | None, samples: int | None, job_options: JobOptions
) -> Sensitivity:
    """The outputs that are `given` replace the config's."""
    outputs, options = _prepared(project, given)
    system = outputs.system
    inputs = _inputs(system)
    runs_a_sample = len(inputs) + 2
    work = runs_a_sample * len(system.stops) * system.size
    if samples is None:
        samples = options.samples or 2 ** int(np.clip(np.log2(_WORK / work), 8, 14))
    else:
        samples = sample_size(given_arguments(samples=samples)["samples"])
    check_memory(samples * (system.layout.size + 8 * len(inputs) * len(options.outputs)), "the samples")
    if job_options.folder:
        Folder(job_options.folder, SENSITIVITY).check_writable(SENSITIVITY_FILES)

    seed = next((choice for choice in (seed, options.seed, project.inference.seed) if choice is not None), None)
    rounds = Rounds(project, replace(project.inference, seed=seed), job_options, "part")
    logger.info(f"Running the model {samples * runs_a_sample:,} times.")
    tasks = _tasks(samples, given)
    records = rounds.run("part", _part, tasks, samples * work < _QUICK_WORK)
    for record in records.values():
        if status_of(record) == "failed":
            raise InputError("sensitivity", record["problems"][0])

    values = np.concatenate([record["values"] for record in records.values()], axis=2).swapaxes(0, 1)
    runs_by_output = dict(zip(options.outputs, values, strict=True))
    notes, problems = _on_failures(system, runs_by_output, tasks, rounds.seed)
    generator = np.random.default_rng(rounds.seed)
    indices = {output: _indices(runs, generator) for output, runs in runs_by_output.items()}
    sensitivity = sensitivity_of(project.title, indices, list(inputs), notes, problems, rounds.seed)
    if job_options.folder:
        sensitivity.save(job_options.folder)
    return sensitivity
