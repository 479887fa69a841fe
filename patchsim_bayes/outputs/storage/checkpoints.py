"""The checkpoints of fits that have not finished, in a hidden folder of their output folder."""

import json
from collections.abc import Mapping
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from patchsim_bayes.errors import InputError, listed
from patchsim_bayes.inputs.options.inference import seed_or_random
from patchsim_bayes.messages import logger
from patchsim_bayes.outputs.storage.folder import digest, replace_file
from patchsim_bayes.outputs.storage.record import versions

_FOLDER, _PREFIX = ".checkpoints", "fit-"
_STOPPED_HERE = "Starting afresh. To go on from the fit that was stopped here, press Ctrl-C and add --resume."


class CheckpointFolder:
    """Those of one set of inputs and one seed. To start another fit leaves them be, until that one has finished."""

    def __init__(self, output: Path, inputs: Mapping[str, str], seed: int, resume: bool) -> None:
        self.seed = seed
        self._resume = resume
        self._folder = output / _FOLDER
        record = json.dumps({"seed": seed, "inputs": inputs}, sort_keys=True).encode()
        self._stem = _PREFIX + digest(record)[:16]
        self._writable = True
        upwards = (output.absolute(), *output.absolute().parents)
        self._created = list(takewhile(lambda folder: not folder.exists(), upwards))
        self._write(f"{self._stem}.json", record)

    def get(self, name: str) -> bytes | None:
        with suppress(OSError):
            return (self._folder / f"{self._stem}-{name}.part").read_bytes() if self._resume else None
        return None

    def put(self, name: str, raw: bytes) -> None:
        self._write(f"{self._stem}-{name}.part", raw)

    def _write(self, name: str, raw: bytes) -> None:
        try:
            if self._writable:
                replace_file(self._folder / name, raw)
        except OSError as error:
            self._writable = False
            logger.warning(f"cannot write to {self._folder} ({error.strerror}), so no more checkpoints are kept.")

    def discard(self) -> None:
        """For a fit that is refused, which leaves no trace."""
        self._remove(self._stem)
        with suppress(OSError):
            for folder in self._created:
                folder.rmdir()

    def clear(self) -> None:
        """Those of every fit, once the folder holds a newer result."""
        self._remove(_PREFIX)

    def _remove(self, stem: str) -> None:
        with suppress(OSError):
            if not self._folder.is_symlink():
                for path in list(self._folder.glob(f"*{stem}*")):
                    path.unlink(missing_ok=True)
            self._folder.rmdir()


def checkpoints_for(
    output: Path, files: Mapping[str, bytes], given_seed: int | None, config_seed: int | None, resume: bool
) -> CheckpointFolder:
    """`files` are the config and its tables."""
    inputs = {name: digest(raw) for name, raw in files.items()}
    inputs |= {f"the version of {name}": str(version) for name, version in versions().items()}
    stopped = _stopped(output)
    seeds = [fit["seed"] for fit in stopped if fit["inputs"] == inputs and given_seed in (None, fit["seed"])]
    if resume and seeds:
        logger.info("Going on from the checkpoint.")
        return CheckpointFolder(output, inputs, seeds[0], resume=True)
    if resume and stopped:
        before = stopped[0]["inputs"]
        changed = [name for name in inputs | before if inputs.get(name) != before.get(name)] or ["the seed"]
        cause = f"the inputs have changed since the fit was stopped: {listed(changed)}."
        remedy = "Change them back and give the same --set, or start afresh without --resume."
        raise InputError(str(output), cause, remedy)
    if resume:
        logger.info("There is no checkpoint here. Starting afresh.")
    elif seeds:
        logger.info(_STOPPED_HERE)
    return CheckpointFolder(output, inputs, seed_or_random(given_seed, config_seed), resume=False)


def _stopped(output: Path) -> list[dict[str, Any]]:
    """Their records: first those that got furthest, and among those the latest."""
    ranked = []
    for path in (output / _FOLDER).glob(f"{_PREFIX}*.json"):
        with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            raw = path.read_bytes()
            record = json.loads(raw)
            if path.stem == _PREFIX + digest(raw)[:16] and record["seed"] >= 0 and isinstance(record["inputs"], dict):
                size = sum(part.stat().st_size for part in path.parent.glob(f"{path.stem}-*"))
                ranked.append(((size, path.stat().st_mtime), record))
    return [record for _, record in sorted(ranked, key=lambda entry: entry[0], reverse=True)]
