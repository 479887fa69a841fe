"""The checks that a hub switches on in its validations.yml. Without that file, they are those of the CDC's hubs."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inputs.config.setting import from_python
from patchsim_bayes.inputs.formats.text import decode, read_bytes
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.outputs.tables.validation.files import hub_folder
from patchsim_bayes.outputs.tables.validation.rows import Block
from patchsim_bayes.outputs.tables.validation.tasks import MAX_BYTES
from patchsim_bayes.outputs.tables.validation.verdicts import FAILED, SKIPPED, WARNING, Verdict, at_first, verdict

Arguments = Mapping[str, Any]
_DATES = {"t0_colname": "reference_date", "t1_colname": "target_end_date"}
_FLUSIGHT_BOUNDS = {
    "max_prop_ed_visits": ("cstm_check_tbl_value_max", "wk inc flu prop ed visits", {"max_value": 0.25}),
    "max_hosp_popn_frac": ("cstm_check_tbl_value_max_popn_frac", "wk inc flu hosp", {"popn_frac": 0.3}),
}


class _Skip(Exception):
    """With the reason."""


@dataclass(frozen=True, eq=False)
class OptionalChecks:
    cells: pd.DataFrame
    blocks: list[Block]
    tasks: Path
    locations: Path | None  # in place of the hub's own file of populations
    populations: Mapping[str, float]  # for when there is neither

    def verdicts(self, round_id: str) -> Iterator[Verdict]:
        path = self.tasks.with_name("validations.yml")
        if path.is_file():
            for name, entry in _configured(path, round_id).items():
                yield self._run(name, entry["fn"], self.cells, entry.get("args") or {})
            return
        for unit, days in (("week", "weeks(1)"), ("day", "days(1)")):
            rows = self._rows_of([block for block in self.blocks if block.task.time_unit == unit])
            if len(rows):
                yield self._run("horizon_timediff", "opt_check_tbl_horizon_timediff", rows, _DATES | {"timediff": days})
        counts = [block for block in self.blocks if block.task.units == {"count"} and block.kind not in ("pmf", "cdf")]
        yield self._run("counts_lt_popn", "opt_check_tbl_counts_lt_popn", self._rows_of(counts), {})
        if "target" not in self.cells:
            return
        for name, (function, target, bound) in _FLUSIGHT_BOUNDS.items():
            rows = self.cells[self.cells["target"] == target]
            if len(rows):
                yield self._run(name, function, rows, bound, WARNING)

    def _rows_of(self, blocks: list[Block]) -> pd.DataFrame:
        """Of the model tasks with dates, or with counts."""
        return pd.concat([self.cells[:0], *(block.rows for block in blocks)]).sort_index()

    def _run(self, name: str, function: str, rows: pd.DataFrame, args: Arguments, status: str = FAILED) -> Verdict:
        try:
            return verdict(name, self._fault(function, _of_targets(rows, args.get("targets")), args), status)
        except _Skip as reason:
            return Verdict(name, SKIPPED, str(reason))
        except InputError:
            raise
        except KeyError as key:
            return Verdict(name, SKIPPED, f"it needs the column or argument {key}")
        except (ValueError, TypeError):
            return Verdict(name, SKIPPED, "its arguments in validations.yml are not understood")

    def _fault(self, function: str, rows: pd.DataFrame, args: Arguments) -> str:
        if function == "opt_check_tbl_horizon_timediff":
            return _wrong_dates(rows, args, args.get("horizon_colname", "horizon"))
        if function == "opt_check_tbl_col_timediff":
            return _wrong_dates(rows, args, None)
        if function.startswith("cstm_check_tbl_value_max"):
            rows = rows[_is_among(rows["output_type"], args.get("output_types", "quantile"))]
        values = pd.to_numeric(rows["value"], errors="coerce")
        if function == "cstm_check_tbl_value_max":
            return at_first(rows[values > float(args["max_value"])], f"the value is above {args['max_value']}")
        if function not in ("opt_check_tbl_counts_lt_popn", "cstm_check_tbl_value_max_popn_frac"):
            raise _Skip(f"{quoted(function)} is the hub's own R code")
        people = rows[args.get("location_col", "location")].map(self._populations(args)).astype(float)
        share = float(args.get("popn_frac", 1))
        if function == "opt_check_tbl_counts_lt_popn":
            too_large = at_first(rows[values >= people], "the value is not below the location's population")
        else:
            cause = f"the value is above {share:.0%} of the location's population"
            too_large = at_first(rows[values > share * people], cause)
        return at_first(rows[people.isna()], "the location has no population") or too_large

    def _populations(self, args: Arguments) -> Mapping[str, float]:
        path = self.locations or self._locations_file(args)
        if path is None:
            if not self.populations:
                raise _Skip("there is no locations.csv in the hub or beside tasks.json, and none was given")
            return self.populations
        table = Sources(Path()).table(from_python({"locations": path}, "").entries()["locations"], {})
        ids = table.column(args.get("location_col", "location"))
        people = table.column(args.get("popn_col", "population"))
        return dict(zip(table.ids(ids), numbers_in(table, people, missing=True, whole=True), strict=True))

    def _locations_file(self, args: Arguments) -> Path | None:
        paths = [self.tasks.with_name("locations.csv")]
        if root := hub_folder(self.tasks):
            paths.insert(0, root / args.get("popn_file_path", "auxiliary-data/locations.csv"))
        return next((path for path in paths if path.is_file()), None)


def _configured(path: Path, round_id: str) -> dict[str, Any]:
    """Its R expressions stay text."""
    contents = decode(read_bytes(path, "", MAX_BYTES), str(path))
    try:
        config = yaml.load(contents, yaml.BaseLoader) or {}
        checks: dict[str, Any] = {}
        for section in ("default", round_id):
            listed_checks = (config.get(section) or {}).get("validate_model_data")
            if isinstance(listed_checks, dict):
                checks |= listed_checks
        if all(isinstance(check["fn"], str) and isinstance(check.get("args") or {}, dict) for check in checks.values()):
            return checks
    except (yaml.YAMLError, AttributeError, KeyError, TypeError, RecursionError):
        pass
    raise InputError(str(path), "this is not a hub's validations.yml.", "Restore the hub's own.")


def _of_targets(rows: pd.DataFrame, targets: Any) -> pd.DataFrame:
    """`targets` gives values by task id, or is a list of such, in YAML or in R."""
    if not targets:
        return rows
    if isinstance(targets, str):
        targets = _targets_in_r(targets)
    elif isinstance(targets, dict):
        targets = [targets]
    matches = []
    for target in targets:
        by_column = [_is_among(rows[column], values) for column, values in dict(target).items()]
        matches.append(pd.concat(by_column, axis=1).all(axis=1))
    return rows[pd.concat(matches, axis=1).any(axis=1)]


def _targets_in_r(expression: str) -> list[dict[str, list[str]]]:
    """From such as `list(list(target = "a", horizon = c("0", "1")))`."""
    targets = []
    for part in expression.split("list("):
        if pairs := re.findall(r"""(\w+)['"]?\s*=\s*(c\(.*?\)|'.*?'|".*?")""", part):
            targets.append({column: re.findall(r"""['"](.*?)['"]""", values) for column, values in pairs})
    return targets


def _is_among(column: pd.Series, values: Any) -> pd.Series:
    return column.isin([values] if isinstance(values, str) else values)


def _wrong_dates(rows: pd.DataFrame, args: Arguments, horizon: str | None) -> str:
    first, second = args["t0_colname"], args["t1_colname"]
    timediff = args.get("timediff", "weeks(1)" if horizon else "weeks(2)")
    period = re.fullmatch(r"(?:lubridate::)?(day|week)s\((\d*)L?\)", timediff)
    if not period:
        raise ValueError
    step = int(period[2] or 1) * (7 if period[1] == "week" else 1)
    columns = [first, second, horizon] if horizon else [first, second]
    rows = rows[(rows[columns] != "").all(axis=1)]
    days = (pd.to_datetime(rows[second]) - pd.to_datetime(rows[first])).dt.days
    if not horizon:
        return at_first(rows[days != step], f"{second} is not {step} days after {first}")
    odd = rows[days != step * rows[horizon].astype(float)]
    return at_first(odd, f"{second} is not {step} days times the {horizon} after {first}")
