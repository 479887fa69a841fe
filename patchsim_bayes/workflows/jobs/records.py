"""The records of independent jobs, each kept as soon as it ends, so that a run that is stopped can go on.

`backtest`, `sbc`, `maximize`, `profile` and `sensitivity` all resume through these. A record is taken up again only if
its fingerprint, which covers all that the job depends on, is the same.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.inputs.options.inference import seed_or_random
from patchsim_bayes.messages import logger
from patchsim_bayes.outputs.storage.folder import digest, replace_file
from patchsim_bayes.version import FORMAT_VERSION, VERSION
from patchsim_bayes.workflows.jobs.runner import Failure, Job, Shared, run_all

Record = dict[str, Any]  # plain data. That of a job which did not fail has a fingerprint of its inputs, and the seed


@dataclass(frozen=True)
class JobOptions:
    """How a long job is run, which has no bearing on what it finds."""

    folder: Path | None  # without one, nothing is kept
    resume: bool  # whether the records that are already there are used
    scheduler: str | None  # the address of Dask's. Without one, the jobs run on this machine's cores


def fingerprint_of(*inputs: Any) -> str:
    """Of plain data, and of the release and the format, since those decide how the same files are read."""
    return digest(json.dumps([*inputs, VERSION, FORMAT_VERSION]).encode())


def hashes_of(files: Mapping[str, bytes]) -> dict[str, str]:
    return {name: digest(raw) for name, raw in files.items()}


class JobRecords:
    """Those of one kind of job, which `noun` names."""

    def __init__(self, options: JobOptions, noun: str) -> None:
        self._options = options
        self._noun = noun
        self._folder = options.folder / f"{noun}s" if options.folder else None
        self._stored: dict[str, Record | None] = {}  # as they were when first asked for

    def seed(self, given: int | None) -> int:
        """If none is given, that of the run which last wrote here."""
        if given is None and self._folder:
            for path in sorted(self._folder.glob("*.json"), key=_modified, reverse=True):
                if record := self._stored_record(path.stem):
                    return int(record["seed"])
        return seed_or_random(given)

    def fingerprint(self, label: str) -> str | None:
        record = self._stored_record(label)
        return record.get("fingerprint") if record else None

    def run(
        self, work: Callable[[Shared, Job], Record | None], shared: Shared, jobs: Mapping[Job, str], quick: bool = False
    ) -> dict[str, Record]:
        """`jobs` gives their labels. `work` returns None where the stored record still holds."""
        records: dict[str, Record] = {}
        with closing(run_all(work, shared, list(jobs), self._options.scheduler, quick)) as outcomes:
            for job, outcome in outcomes:
                label = jobs[job]
                records[label] = self._record_of(label, outcome)
                _tell(f"{self._noun} {label} ({len(records)} of {len(jobs)})", records[label], is_old=outcome is None)
        return {label: records[label] for label in jobs.values()}

    def _record_of(self, label: str, outcome: Record | Failure | None) -> Record:
        if isinstance(outcome, Failure):
            return {"problems": [outcome.reason]}
        if outcome is None:
            stored = self._stored_record(label)
            assert stored is not None
            return stored
        if self._folder:
            sealed = {"sha256": _checksum(outcome), self._noun: outcome}
            replace_file(self._folder / f"{label}.json", json.dumps(sealed).encode())
        return outcome

    def _stored_record(self, label: str) -> Record | None:
        if not self._folder or not self._options.resume:
            return None
        if label not in self._stored:
            self._stored[label] = _read(self._folder / f"{label}.json", self._noun)
        return self._stored[label]


def _modified(path: Path) -> float:
    return path.lstat().st_mtime


def _checksum(record: Record) -> str:
    return digest(json.dumps(record).encode())


def _read(path: Path, noun: str) -> Record | None:
    """A file that is damaged counts as absent."""
    try:
        sealed = json.loads(path.read_bytes())
        return sealed[noun] if _checksum(sealed[noun]) == sealed["sha256"] else None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def status_of(record: Record) -> str:
    if "fingerprint" not in record:
        return "failed"
    return "flagged" if record["problems"] else "ok"


def finished(records: Mapping[str, Record]) -> dict[str, Record]:
    return {label: record for label, record in records.items() if status_of(record) != "failed"}


def _tell(job: str, record: Record, is_old: bool) -> None:
    if record["problems"]:
        logger.warning(f"{job} {status_of(record)}. {' '.join(record['problems'])}")
    else:
        how = "kept from an earlier run." if is_old else f"{record['seconds']:.0f} s."
        logger.info(f"{job[0].upper()}{job[1:]}: {how}")


def status_table(column: str, keys: Any, records: Iterable[Record]) -> pd.DataFrame:
    rows = [(status_of(record), record.get("seconds", np.nan), " ".join(record["problems"])) for record in records]
    statuses = pd.DataFrame(rows, columns=["status", "seconds", "problems"])
    return pd.concat([pd.Series(keys, name=column), statuses], axis=1)
