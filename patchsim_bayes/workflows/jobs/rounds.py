"""Rounds of jobs on one project, where what one round finds decides the jobs of the next."""

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Project, restore_project
from patchsim_bayes.outputs.storage.folder import digest
from patchsim_bayes.version import FORMAT_VERSION, VERSION
from patchsim_bayes.workflows.jobs.records import JobRecords, Record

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
    """With `resume`, a job whose inputs and task are those of a record in the folder is not run again."""

    def __init__(
        self, project: Project, options: Inference, folder: Path | None, resume: bool, scheduler: str | None, first: str
    ) -> None:
        """`first` is what the jobs of the first round are called."""
        self._folder, self._resume, self._scheduler = folder, resume, scheduler
        paths = sorted((folder / f"{first}s").glob("*.json"), key=_newest_first) if folder and resume else []
        self.seed = JobRecords(folder, first, [each.stem for each in paths]).seed(options.seed)
        self._files = project.portable(Inference=replace(options, seed=self.seed).given, Scenarios=None)
        self._identity = digest(
            json.dumps([{name: digest(raw) for name, raw in self._files.items()}, VERSION, FORMAT_VERSION]).encode()
        )

    def run(self, noun: str, work: Work, tasks: Mapping[str, Task], quick: bool = False) -> dict[str, Record]:
        """`tasks` are by label. A job that failed has a record of its `problems` alone."""
        stored, jobs = JobRecords(self._folder, noun, tasks if self._resume else ()), {}
        for label, task in tasks.items():
            fingerprint = digest((self._identity + (text := json.dumps(task))).encode())
            jobs[_Job(f"{noun} {label}", text, fingerprint, stored.fingerprint(label) == fingerprint)] = label
        quick = quick or all(each.is_stored for each in jobs)
        return stored.run(_worked, _Shared(work, self._files, self._identity), jobs, self._scheduler, quick)


def _newest_first(path: Path) -> float:
    return -path.stat().st_mtime


_latest: dict[str, Project] = {}  # so that a worker reads the tables once


def _worked(shared: _Shared, job: _Job) -> Record | None:
    if job.is_stored:
        return None
    started = time.perf_counter()
    project = _latest.get(shared.identity) or restore_project(shared.files)
    _latest.clear()
    _latest[shared.identity], seed = project, project.inference.seed or 0
    with np.errstate(all="ignore"):
        found = shared.work(project, json.loads(job.task), np.random.default_rng([seed, *job.label.encode()]))
    seconds = round(time.perf_counter() - started, 1)
    return {"problems": [], **found, "fingerprint": job.fingerprint, "seed": seed, "seconds": seconds}


def finished(records: Mapping[str, Record]) -> dict[str, Record]:
    return {label: each for label, each in records.items() if "fingerprint" in each}
