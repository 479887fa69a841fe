"""The checks of a model-output file's name and place."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.formats.text import decode, read_bytes
from patchsim_bayes.outputs.tables.validation.cells import FORMATS
from patchsim_bayes.outputs.tables.validation.tasks import ISO_DATE, MAX_BYTES, Round
from patchsim_bayes.outputs.tables.validation.verdicts import SKIPPED, Verdict, verdict

_NAME = re.compile(
    rf"(?P<round>{ISO_DATE}|\w+)-(?P<model>\w+-\w+)(\.(snappy|gzip|gz|brotli|zstd|lz4|lzo|bz2))?\.\w+", re.ASCII
)


def round_id_of(path: Path) -> str | None:
    match = _NAME.fullmatch(path.name)
    return match["round"] if match else None


def hub_folder(tasks: Path) -> Path | None:
    """If tasks.json lies in a copy of the hub."""
    folder = tasks.resolve().parent
    return folder.parent if folder.name == "hub-config" else None


def file_verdicts(path: Path, hub_round: Round | None, tasks: Path) -> Iterator[Verdict]:
    """Of a file that need not have been written yet."""
    name = _NAME.fullmatch(path.name)
    yield verdict(
        "file_name", "" if name else f"{quoted(path.name)} is not ROUND-TEAM-MODEL.EXT, in letters, digits and _"
    )
    formats = (hub_round.formats if hub_round else []) or _hub_formats(tasks)
    yield verdict("file_format", "" if path.suffix[1:] in formats else f"the hub takes only {listed(formats)} files")
    if name is None:
        return
    model = name["model"]
    folder = path.absolute().parent
    yield verdict("file_location", "" if folder.name == model else f"it must be in a folder called {quoted(model)}")
    root = hub_folder(tasks)
    pattern = f"{name['round']}-{model}.*"
    rivals = list(folder.glob(pattern)) if path.is_file() else []
    if root:
        rivals += (root / "model-output" / model).glob(pattern)
    others = {rival.name for rival in rivals} - {path.name}
    yield verdict("file_n", f"the round also has {listed(sorted(others))}" if others else "")
    yield _metadata_verdict(root, model)


def _metadata_verdict(root: Path | None, model: str) -> Verdict:
    if root is None or not (root / "model-metadata").is_dir():
        return Verdict("metadata_exists", SKIPPED, "tasks.json is not in a copy of the hub with its model-metadata")
    exists = any((root / "model-metadata" / f"{model}.{suffix}").is_file() for suffix in ("yml", "yaml"))
    return verdict("metadata_exists", "" if exists else f"the hub has no model-metadata/{model}.yml")


def _hub_formats(tasks: Path) -> list[str]:
    path = tasks.with_name("admin.json")
    if not path.is_file():
        return list(FORMATS)
    contents = decode(read_bytes(path, "", MAX_BYTES), str(path))
    try:
        return [*map(str, json.loads(contents)["file_format"])]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(str(path), "this is not a hub's admin.json.", "Restore the hub's own.") from None
