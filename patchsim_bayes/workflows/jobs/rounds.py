"""Rounds of jobs on one project, where what one round finds decides the jobs of the next."""

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Project, restore_project
from patchsim_bayes.workflows.jobs.records import JobOptions, JobRecords, Record, fingerprint_of, hashes_of

Task = dict[str, Any]  # plain data
Work = Callable[[Project, Task, np.random.Generator], Record]


@dataclass(frozen=True)
class _Job:
    label: str
    task: str  # as JSON
    fingerprint: str
    is_stored: bool


@dataclass(frozen=True)
class _Shared:
    work: Work
    files: Mapping[str, bytes]
    identity: str


class Rounds:
    """On resuming, a job whose inputs and task are those of a record in the folder is not run again."""

    def __init__(self, project: Project, options: Inference, job_options: JobOptions, first_noun: str) -> None:
        """`first_noun` is what the jobs of the first round are called."""
        self._job_options = job_options
        self.seed = JobRecords(job_options, first_noun).seed(options.seed)
        self._files = project.portable(Inference=replace(options, seed=self.seed).given, Scenarios=None)
        self._identity = fingerprint_of(hashes_of(self._files))

    def run(self, noun: str, work: Work, tasks: Mapping[str, Task], quick: bool = False) -> dict[str, Record]:
        """`tasks` are by label. A job that failed has a record of its `problems` alone."""
        records = JobRecords(self._job_options, noun)
        jobs = {}
        for label, task in tasks.items():
            fingerprint = fingerprint_of(self._identity, task)
            is_stored = records.fingerprint(label) == fingerprint
            jobs[_Job(f"{noun} {label}", json.dumps(task), fingerprint, is_stored)] = label
        quick = quick or all(job.is_stored for job in jobs)
        return records.run(_run_job, _Shared(work, self._files, self._identity), jobs, quick)


_latest: dict[str, Project] = {}  # so that a worker reads the tables once


def _project_of(shared: _Shared) -> Project:
    if shared.identity not in _latest:
        _latest.clear()
        _latest[shared.identity] = restore_project(shared.files)
    return _latest[shared.identity]


def _run_job(shared: _Shared, job: _Job) -> Record | None:
    if job.is_stored:
        return None
    started = time.perf_counter()
    project = _project_of(shared)
    seed = project.inference.seed or 0
    generator = np.random.default_rng([seed, *job.label.encode()])
    with np.errstate(all="ignore"):
        outcome = shared.work(project, json.loads(job.task), generator)
    seconds = round(time.perf_counter() - started, 1)
    return {"problems": [], **outcome, "fingerprint": job.fingerprint, "seed": seed, "seconds": seconds}
