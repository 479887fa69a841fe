"""The records of independent jobs, each kept as soon as it ends, so that a run that is stopped can go on."""

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.inputs.options.inference import seed_or_random
from patchsim_bayes.messages import logger
from patchsim_bayes.outputs.storage.folder import digest, replace_file
from patchsim_bayes.workflows.jobs.runner import Failure, Job, Shared, run_all

Record = dict[str, Any]  # plain data. That of a job which did not fail has a fingerprint of its inputs, and the seed


class JobRecords:
    """Without a folder it keeps nothing. `noun` is what a job is called."""

    def __init__(self, folder: Path | None, noun: str, labels: Iterable[str]) -> None:
        self._folder, self._noun = folder and folder / f"{noun}s", noun
        self._stored = {label: record for label in labels if (record := self._read(label))}

    def seed(self, given: int | None) -> int:
        """If none is given, that of the run which was stopped."""
        return seed_or_random(given, *(each["seed"] for each in self._stored.values()))

    def fingerprint(self, label: str) -> str | None:
        return self._stored.get(label, {}).get("fingerprint")

    def run(
        self,
        work: Callable[[Shared, Job], Record | None],
        shared: Shared,
        jobs: Mapping[Job, str],
        scheduler: str | None,
        quick: bool = False,
    ) -> dict[str, Record]:
        """`jobs` gives their labels. `work` returns None where the stored record still holds."""
        records = dict[str, Record]()
        with closing(run_all(work, shared, list(jobs), scheduler, quick)) as outcomes:
            for job, outcome in outcomes:
                label = jobs[job]
                if isinstance(outcome, Failure):
                    records[label] = {"problems": [outcome.reason]}
                else:
                    records[label] = self._keep(label, outcome) if outcome else self._stored[label]
                _tell(f"{self._noun} {label} ({len(records)} of {len(jobs)})", records[label], is_old=outcome is None)
        return {label: records[label] for label in jobs.values()}

    def _keep(self, label: str, record: Record) -> Record:
        if self._folder:
            checked = {"sha256": digest(json.dumps(record).encode()), self._noun: record}
            replace_file(self._folder / f"{label}.json", json.dumps(checked).encode())
        return record

    def _read(self, label: str) -> Record | None:
        """A file that is damaged counts as absent."""
        try:
            checked = json.loads((self._folder / f"{label}.json").read_bytes()) if self._folder else {}
            record = checked[self._noun]
            return record if digest(json.dumps(record).encode()) == checked["sha256"] else None
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            return None


def _status(record: Record) -> str:
    return "failed" if "fingerprint" not in record else "flagged" if record["problems"] else "ok"


def _tell(job: str, record: Record, is_old: bool) -> None:
    if record["problems"]:
        logger.warning(f"{job} {_status(record)}. {' '.join(record['problems'])}")
    else:
        how = "kept from an earlier run." if is_old else f"{record['seconds']:.0f} s."
        logger.info(f"{job[0].upper()}{job[1:]}: {how}")


def status_table(column: str, keys: Any, records: Iterable[Record]) -> pd.DataFrame:
    rows = [(_status(each), each.get("seconds", np.nan), " ".join(each["problems"])) for each in records]
    return pd.concat(
        [pd.Series(keys, name=column), pd.DataFrame(rows, columns=["status", "seconds", "problems"])], axis=1
    )
