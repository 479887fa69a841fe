"""Every check of one model-output file, in the order of hubValidations."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import pandas as pd
import pyarrow as pa

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.messages import logger
from patchsim_bayes.outputs.tables.validation.cells import FORMATS, cells_of, mistyped, read_cells, unreadable
from patchsim_bayes.outputs.tables.validation.files import file_verdicts, round_id_of
from patchsim_bayes.outputs.tables.validation.optional import OptionalChecks
from patchsim_bayes.outputs.tables.validation.rows import blocks_of, invalid_ids, row_verdicts
from patchsim_bayes.outputs.tables.validation.samples import SAMPLE_CHECKS, sample_verdicts
from patchsim_bayes.outputs.tables.validation.tasks import OUTPUTS, Round, read_rounds
from patchsim_bayes.outputs.tables.validation.verdicts import FAILED, SKIPPED, WARNING, Verdict, verdict

_OF_A_FILE = ("file_exists", "file_name", "file_location", "file_format", "file_n", "metadata_exists", "file_read")
CHECKS = (
    *("valid_config", "submission_time", *_OF_A_FILE, "round_id_valid", "valid_round_id_col", "unique_round_id"),
    *("match_round_id", "colnames", "col_types", "valid_vals", "derived_task_id_vals", "rows_unique", "req_vals"),
    *("value_col_valid", "value_col_non_desc", "value_col_sum1", *SAMPLE_CHECKS),
)
_OFFLINE = {"valid_config": "it needs the hubverse's schemas", "submission_time": "it depends on when the file is sent"}


def validate_hub_file(
    file: str | PathLike[str] | pd.DataFrame,
    tasks: str | PathLike[str],
    *,
    locations: str | PathLike[str] | None = None,
) -> pd.DataFrame:
    """Returns a table with the `status` and `detail` of each `check` that hubValidations makes of a hub's file.

    A status is `passed`, `failed`, `warning` or `skipped`. The hub refuses a file that has failed any.

    :param file: A model-output file, or its table.
    :param tasks: The hub's tasks.json. The hub's other files are read too, if they are in their places around it.
    :param locations: A table of each `location` and its `population`, in place of the hub's locations.csv.
    :raises InputError: If one of the hub's own files is at fault.

    >>> pb.validate_hub_file("2025-01-11-lab-sir.csv", "tasks.json")
    Traceback (most recent call last):
    patchsim_bayes.errors.InputError: there is no file "tasks.json"...
    """
    validation = _Validation(Path(tasks), None if locations is None else Path(locations))
    return _as_table(validation.of_table(file) if isinstance(file, pd.DataFrame) else validation.of_file(Path(file)))


def check_tasks(
    table: pd.DataFrame, tasks: Path, name: str | None = None, populations: Mapping[str, float] | None = None
) -> None:
    """Refuses a table that the hub would, if it were saved under this name. The hub's own populations come first."""
    verdicts = _as_table(_Validation(tasks, None, populations or {}).of_table(table, Path(name) if name else None))
    details = verdicts["detail"] + " (" + verdicts["check"] + ")"
    for detail in details[verdicts["status"] == WARNING]:
        logger.warning(f"{tasks}: {detail}.")
    for detail in details[(verdicts["status"] == SKIPPED) & ~verdicts["check"].isin(CHECKS)]:
        logger.warning(f"{tasks}: one of the hub's checks was not made, since {detail}.")
    faults = details[verdicts["status"] == FAILED]
    if len(faults):
        cause = f"the hub would refuse this forecast: {'; '.join(faults)}."
        raise InputError(str(tasks), cause, "See `hub` and `total` under Forecast.")


def _as_table(verdicts: Iterator[Verdict]) -> pd.DataFrame:
    rows = list(verdicts)
    made = {row.check for row in rows}
    has_failed = any(row.status == FAILED for row in rows)
    reason = "another check failed, or it does not apply" if has_failed else "it does not apply"
    rows += [Verdict(check, SKIPPED, _OFFLINE.get(check, reason)) for check in CHECKS if check not in made]
    return pd.DataFrame(sorted(rows, key=lambda row: CHECKS.index(row.check) if row.check in CHECKS else len(CHECKS)))


@dataclass
class _Validation:
    tasks: Path
    locations: Path | None
    populations: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rounds = read_rounds(self.tasks)

    def of_file(self, path: Path) -> Iterator[Verdict]:
        yield verdict("file_exists", "" if path.is_file() else f"there is no file {quoted(path)}")
        if not path.is_file():
            return
        yield from file_verdicts(path, self._round_with(round_id_of(path)), self.tasks)
        if path.suffix[1:] not in FORMATS:
            return
        try:
            cells, types = read_cells(path)
        except (pa.ArrowException, OSError, ValueError, TypeError) as error:
            yield verdict("file_read", f"it cannot be read as {path.suffix[1:]}: {quoted(error)}")
            return
        fault = unreadable(cells, self.rounds[0].types) if types is None else ""
        yield verdict("file_read", fault)
        if not fault:
            yield from self._of_cells(cells, round_id_of(path), types)

    def of_table(self, table: pd.DataFrame, path: Path | None = None) -> Iterator[Verdict]:
        round_id = round_id_of(path) if path else None
        if path:
            yield from file_verdicts(path, self._round_with(round_id), self.tasks)
        yield from self._of_cells(cells_of(table), round_id, None)

    def _round_with(self, round_id: str | None) -> Round | None:
        return next((hub_round for hub_round in self.rounds if round_id in hub_round.ids), None)

    def _possible_round_ids(self, cells: pd.DataFrame) -> list[str]:
        """Those in the first row, and then those of the rounds that no column names."""
        columns = [hub_round.column for hub_round in self.rounds if hub_round.column in cells]
        in_first_row = [cells[column].iloc[0] for column in columns] if len(cells) else []
        return [*in_first_row, *(min(hub_round.ids) for hub_round in self.rounds if not hub_round.column)]

    def _of_cells(self, cells: pd.DataFrame, round_id: str | None, types: dict[str, str] | None) -> Iterator[Verdict]:
        """A table with no file's name is of the round that its first row names."""
        if cells.columns.has_duplicates:
            yield verdict("colnames", f"there are two columns {quoted(cells.columns[cells.columns.duplicated()][0])}")
            return
        ids = [round_id] if round_id else self._possible_round_ids(cells)
        hub_round = next(filter(None, map(self._round_with, ids)), None)
        if ids:
            yield verdict("round_id_valid", "" if hub_round else f"the hub has no round {quoted(ids[0])}")
            if hub_round is None:
                return
        hub_round = hub_round or self.rounds[-1]
        if hub_round.column:
            yield verdict(
                "valid_round_id_col", "" if hub_round.column in cells else f"there is no column {hub_round.column}"
            )
        if hub_round.column in cells:
            in_file = cells[hub_round.column].unique().tolist()
            yield verdict(
                "unique_round_id", "" if len(in_file) == 1 else f"{hub_round.column} has {len(in_file)} values"
            )
            if len(in_file) != 1:
                return
            if round_id:
                yield verdict(
                    "match_round_id", "" if in_file == [round_id] else f"its rows are for {quoted(in_file[0])}"
                )
        round_id = round_id or next((candidate for candidate in ids if candidate in hub_round.ids), "")
        yield from self._of_round(cells, hub_round, round_id, types)

    def _of_round(
        self, cells: pd.DataFrame, hub_round: Round, round_id: str, types: dict[str, str] | None
    ) -> Iterator[Verdict]:
        odd = sorted(set(cells) ^ {*hub_round.task_ids, *OUTPUTS})
        yield verdict("colnames", f"its columns and the hub's differ in {listed(odd)}" if odd else "")
        if odd:
            return
        if types is not None:
            yield verdict("col_types", mistyped(types, hub_round.types))
        blocks = blocks_of(cells, hub_round)
        fault = invalid_ids(cells, blocks, hub_round)
        yield verdict("valid_vals", fault)
        if not fault:
            yield from row_verdicts(cells, blocks, hub_round)
            yield from sample_verdicts(blocks, hub_round)
            yield from OptionalChecks(cells, blocks, self.tasks, self.locations, self.populations).verdicts(round_id)
