"""Sobol indices over a config's priors."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.config.setting import arguments
from patchsim_bayes.inputs.options.sensitivity import SensitivityOptions, sample_size
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.limits import check_memory
from patchsim_bayes.messages import logger
from patchsim_bayes.model.equations.checks import check_values
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.outputs.storage.folder import SENSITIVITY, Folder
from patchsim_bayes.results.sensitivity import SENSITIVITY_FILES, Sensitivity, as_setting, varies, written
from patchsim_bayes.simulation.failed_runs import FailedRuns, failure_messages
from patchsim_bayes.simulation.given_values import with_medians
from patchsim_bayes.simulation.sensitivity import Outputs, sobol_indices, sobol_levels
from patchsim_bayes.workflows.jobs.records import Record
from patchsim_bayes.workflows.jobs.rounds import Rounds, Task, finished

NOISE = "(process noise)"
_MOST_INPUTS = 30  # above which the values of one name count as one input
_WORK, _QUICK_WORK = 2e8, 2e7  # runs times stops times strata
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
    for text, prior in system.priors.items():
        if parents := [leaf.payload for leaf in nodes_of("input", *prior.expressions)]:
            cause = (
                f"the prior of {quoted(text)} depends on {listed(parents)}, and Sobol indices need independent inputs."
            )
            raise InputError(prior.place, cause, "Give it fixed numbers, or run `sensitivity` on the result of a fit.")
    return Outputs(system, options.outputs, project.reported_times()), options


def _inputs(system: System) -> dict[str, Integers]:
    """The places in the layout that are varied together. A walk's steps always are."""
    layout, labels, found = system.layout, system.layout.labels(), dict[str, Integers]()
    together = sum(1 if text in layout.knots else e.stop - e.start for text, e in layout.slices.items()) > _MOST_INPUTS
    for text, part in layout.slices.items():
        found |= {text: np.r_[part]} if together or text in layout.knots else {labels[e]: np.r_[e] for e in np.r_[part]}
    return found | ({NOISE: np.zeros(0, dtype=np.intp)} if system.random else {})


def _designs(system: System, task: Task, seed: int) -> Floats:
    """(A or B, sample, place in the layout)"""
    return system.prior_quantiles(sobol_levels(system.layout.size, task["first"], task["count"], seed))


def _mixed(a: Floats, b: Floats, places: Integers) -> Floats:
    mixed = a.copy()
    mixed[:, places] = b[:, places]
    return mixed


def _part(project: Project, task: Task, generator: np.random.Generator) -> Record:
    outputs = _prepared(project, task["outputs"])[0]
    system, seeds = outputs.system, generator.integers(2**61, size=2).tolist()
    a, b = _designs(system, task, project.inference.seed or 0)
    found = [outputs(a, seeds[0]), outputs(b, seeds[1])]
    found += [outputs(_mixed(a, b, places), seeds[text == NOISE]) for text, places in _inputs(system).items()]
    return {"values": np.array(found).tolist()}


def _on_failures(
    system: System, values: Mapping[str, Floats], tasks: Mapping[str, Task], seed: int
) -> tuple[list[str], list[str]]:
    """Notes and problems. Each output's values are (design, sample)."""
    if all(np.isfinite(runs).all() for runs in values.values()):
        return [], []
    a, b = np.concatenate([_designs(system, task, seed) for task in tasks.values()], axis=1)
    from_b, failures = [np.arange(0), np.arange(system.layout.size), *_inputs(system).values()], {}
    for output, runs in values.items():
        has_failed = ~np.isfinite(runs)
        vectors = [_mixed(a[rows], b[rows], places) for rows, places in zip(has_failed, from_b, strict=True)]
        failures[output] = FailedRuns(np.vstack(vectors), runs.size, (~has_failed.any(axis=0)).sum())
    return failure_messages(failures, system.layout.labels(), a)


def run_sensitivity(
    project: Project,
    seed: int | None,
    given: Mapping[str, Any] | None,
    samples: int | None,
    folder: Path | None,
    resume: bool,
    scheduler: str | None,
) -> Sensitivity:
    outputs, options = _prepared(project, given)
    inputs, system = _inputs(outputs.system), outputs.system
    work = (len(inputs) + 2) * len(system.stops) * system.size
    count = options.samples or 2 ** int(np.clip(np.log2(_WORK / work), 8, 14))
    count = count if samples is None else sample_size(arguments(samples=samples).entries()["samples"])
    check_memory(count * (system.layout.size + 8 * len(inputs) * len(options.outputs)), "the samples")
    if folder:
        Folder(folder, SENSITIVITY).check_writable(SENSITIVITY_FILES)
    seeds = (each for each in (seed, options.seed, project.inference.seed) if each is not None)
    rounds = Rounds(project, replace(project.inference, seed=next(seeds, None)), folder, resume, scheduler, "part")
    logger.info(f"Running the model {count * (len(inputs) + 2):,} times.")
    size, texts = max(count // _PARTS, min(count, 512)), given and {str(key): str(e) for key, e in given.items()}
    tasks = {str(e // size + 1): {"first": e, "count": size, "outputs": texts} for e in range(0, count, size)}
    records = rounds.run("part", _part, tasks, count * work < _QUICK_WORK)
    for label in records.keys() - finished(records).keys():
        raise InputError("sensitivity", records[label]["problems"][0])
    values = np.concatenate([each["values"] for each in records.values()], axis=2).swapaxes(0, 1)
    by_output = dict(zip(options.outputs, values, strict=True))
    notes, problems = _on_failures(system, by_output, tasks, rounds.seed)
    generator, found = np.random.default_rng(rounds.seed), {}
    for output, runs in by_output.items():
        # The estimators compare the runs of one sample, so a sample is kept or left out whole.
        complete = runs[:, np.isfinite(runs).all(axis=0)]
        found[output] = sobol_indices(complete, generator).reshape(6, -1) if varies(complete) else None
    return written(project.title, found, [*inputs], notes, folder, rounds.seed, problems)
