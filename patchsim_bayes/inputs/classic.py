"""A classic PatchSim (NSSAC) project, translated into one of our own configs."""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, counted, listed, quoted
from patchsim_bayes.inputs.classic_files import read_rows, read_state
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.keys.classic import CLASSIC_KEYS, CLASSIC_NUMBERS, NETWORK_INDICES
from patchsim_bayes.inputs.keys.options import MAX_SEED
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.patches import Patches, patches_of
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.messages import Notices

COMPARTMENTS = ("S", "E", "I", "R", "V")
_INFECTIOUS = (
    "I * (symptomatic + (1 - symptomatic) * (1 - asymptomatic_reduction)) + E * (1 - presymptomatic_reduction)"
)
_SYMPTOM_PARAMETERS = ("symptomatic", "asymptomatic_reduction", "presymptomatic_reduction")
_DAY_ZERO = date(2017, 1, 1)


@dataclass(frozen=True)
class ClassicOutput:
    """What a classic project asks `simulate` to write."""

    days: int
    file: str
    scaling: float
    whole: bool
    state_file: str | None


def translate(root: Setting, folder: Path, notices: Notices) -> tuple[dict[str, Any], ClassicOutput]:
    keys = root.fields(CLASSIC_KEYS)
    days = keys["Duration"].whole(1, MAX_DAYS)
    patches = _patches(keys["PatchFile"], folder)
    force = "Model" in keys and keys["Model"].read_as(CLASSIC_KEYS["Model"]) == "force"
    parameters = _parameters(keys, force)
    _warn_of_silent_defaults(root, keys, notices)
    meaning_of_weights = {"direction": "source_infects_target"} if force else {"normalize": False}
    config: dict[str, Any] = {
        "PatchFile": pd.DataFrame({"patch": patches.strata.patches, "population": patches.population}),
        "NetworkFile": {"file": _network(keys, folder, patches, days, force, notices), **meaning_of_weights},
        "Coupling": "weights" if force else "commuting",
        "Solver": "discrete",
        "TMax": days + 1,
        "compartments": list(COMPARTMENTS),
        "Parameters": parameters,
    }
    if "ParamFile" in keys:
        betas = _betas(keys["ParamFile"], folder, patches, days, notices)
        config["Covariates"] = {"listed_beta": {"file": betas}, "is_listed": {"file": betas}}
    config["Transitions"] = _transitions(keys, force)
    if "RandomSeed" in keys:
        config["Solver"] = "binomial"
        config["Inference"] = {"seed": keys["RandomSeed"].whole(0, MAX_SEED)}
    if events := _events(keys, folder, patches, days, notices):
        config["Events"] = events
    if saved := _file_if(root, keys, "LoadState", "LoadFile"):
        counts = dict(zip(COMPARTMENTS, read_state(saved, folder, patches.strata.size), strict=True))
        config["SeedFile"] = pd.DataFrame({"patch": patches.strata.patches, **counts})
    return config, _output(root, keys, days)


def _patches(setting: Setting, folder: Path) -> Patches:
    """In order of id, as PatchSim has them."""
    table = read_rows(setting, folder, ["patch", "population"])
    if not len(table):
        raise InputError(table.source, "the file is empty.", "A row is `patch population`.")
    return patches_of(table.rows(np.argsort(table.cells["patch"].to_numpy(object), kind="stable")))


def _parameters(keys: Fields, force: bool) -> dict[str, float]:
    values = {
        number.parameter: keys[key].number(above=-1e-300) if key in keys else number.default
        for key, number in CLASSIC_NUMBERS.items()
    }
    unused = _SYMPTOM_PARAMETERS if force else ()
    return {parameter: value for parameter, value in values.items() if parameter not in unused}


def _warn_of_silent_defaults(root: Setting, keys: Fields, notices: Notices) -> None:
    rates = ["InfectionRate", "RecoveryRate"]
    if "ParamFile" not in keys:
        rates.append("ExposureRate")
    if absent := [rate for rate in rates if rate not in keys]:
        notices.warn(f"{root.source} has no {listed(absent)}. As in PatchSim, a missing rate is 0.")
    if "OutputFormat" in keys and keys["OutputFormat"].text().lower() not in ("whole", "fractional"):
        notices.warn(f"{keys['OutputFormat'].place}: as in PatchSim, anything but Whole gives fractions.")


def _transitions(keys: Fields, force: bool) -> dict[str, str]:
    infectious = "I" if force else _INFECTIOUS
    contact = "listed_beta + (1 - is_listed) * beta" if "ParamFile" in keys else "beta"
    rates = {
        "S -> E": f"foi({infectious}, {contact})",
        "E -> I": "alpha",
        "I -> R": "gamma",
        "R -> S": "waning",
        "V -> S": "vaccine_waning",
    }
    if "RandomSeed" not in keys:
        return rates
    # Each rate is that day's probability, and so is turned into the hazard that gives it.
    return {arrow: f"-log(1 - min({probability}, 1 - 1e-15))" for arrow, probability in rates.items()}


def _events(keys: Fields, folder: Path, patches: Patches, days: int, notices: Notices) -> list[dict[str, Any]]:
    delay = keys["VaxDelay"].whole(0, MAX_DAYS) if "VaxDelay" in keys else 0
    events: list[dict[str, Any]] = []
    if "SeedFile" in keys:
        seeds = _counts(keys["SeedFile"], folder, patches, days, notices)
        events.append({"move": "S -> I", "file": seeds})
    if "VaxFile" in keys:
        doses = _counts(keys["VaxFile"], folder, patches, days - delay, notices)
        events.append({"move": "S -> V", "delay": delay, "fraction": "efficacy", "file": doses})
    return [event for event in events if len(event["file"])]


def _file_if(root: Setting, keys: Fields, switch: str, file: str) -> Setting | None:
    if switch not in keys or not keys[switch].flag():
        return None
    return root.fields(CLASSIC_KEYS | {file: CLASSIC_KEYS[file].as_required()})[file]


def _file_name(setting: Setting) -> str:
    """The folders of a path are dropped, since everything is written into the output folder."""
    name = PureWindowsPath(setting.text()).name
    if name in ("", "..") or "\0" in name:
        setting.fail(f"{quoted(setting.text())} does not name a file.", "Give a name such as epicurve.out.")
    return name


def _output(root: Setting, keys: Fields, days: int) -> ClassicOutput:

    save = _file_if(root, keys, "SaveState", "SaveFile")
    return ClassicOutput(
        days=days,
        file=_file_name(keys["OutputFile"]) if "OutputFile" in keys else "epicurve.out",
        scaling=keys["ScalingFactor"].number() if "ScalingFactor" in keys else 1.0,
        whole="OutputFormat" in keys and keys["OutputFormat"].text().lower() == "whole",
        state_file=_file_name(save).removesuffix(".npy") + ".npy" if save else None,
    )


def _last_of_each(table: Table, keys: pd.DataFrame, notices: Notices) -> np.ndarray:
    """PatchSim lets a later row overwrite an earlier one."""
    replaced = keys.duplicated(keep="last").to_numpy()
    if replaced.any():
        notices.warn(f"{table.place_of(replaced)}: a later row repeats this one and, as in PatchSim, replaces it.")
    return ~replaced


def _known_only(table: Table, columns: list[str], patches: Patches, notices: Notices) -> Table:
    known = table.cells[columns].isin(patches.strata.patches)
    keep = known.all(axis=1).to_numpy()
    if not keep.all():
        ids = listed(map(quoted, pd.unique(table.cells[columns].to_numpy()[~known.to_numpy()])), 5)
        notices.warn(f"{table.place_of(~keep)}: rows for {ids} are skipped, as they are not in {patches.source}.")
    return table.rows(keep)


def _whole(table: Table, column: str) -> np.ndarray:
    values = numbers_in(table, column)
    table.refuse((values != np.round(values)) | (values > 1e9), column, "is not a whole number.", "Correct it.")
    return values.astype(int)


def _network(keys: Fields, folder: Path, patches: Patches, days: int, force: bool, notices: Notices) -> pd.DataFrame:
    kind = keys["NetworkType"].choice(CLASSIC_KEYS["NetworkType"].choices) if "NetworkType" in keys else "static"
    table = read_rows(keys["NetworkFile"], folder, ["source", "target", "index", "weight"])
    remedy = f"A {kind} network has the indices 0 to {NETWORK_INDICES[kind] - 1}: check NetworkType."
    table.refuse(_whole(table, "index") >= NETWORK_INDICES[kind], "index", "is too high.", remedy)
    table = _known_only(table, ["source", "target"], patches, notices)
    rows = table.cells.assign(index=_whole(table, "index"), weight=numbers_in(table, "weight"))
    rows = rows[_last_of_each(table, rows[["source", "target", "index"]], notices)]
    in_force = _index_by_day(keys, kind, days)
    if lacking := sorted(set(in_force) - set(rows["index"])):
        raise InputError(table.source, f"there are no rows with index {listed(lacking)}.", remedy)
    if not force:
        _warn_of_odd_shares(rows, table.source, notices)
    changes = [day for day in range(days) if day == 0 or in_force[day] != in_force[day - 1]]
    by_day = pd.concat([rows[rows["index"] == in_force[day]].assign(day=day) for day in changes])
    columns = ["source", "target", "weight"]
    return by_day[columns if kind == "static" else ["day", *columns]]


def _index_by_day(keys: Fields, kind: str, days: int) -> list[int]:
    """Which of the file's networks is in force."""
    if kind == "static":
        return [0] * days
    offset = keys["StartDate"].whole(-MAX_DAYS, MAX_DAYS) if "StartDate" in keys else 0
    dates = [_DAY_ZERO + timedelta(offset + day) for day in range(days)]
    month_or_week = "%m" if kind == "monthly" else "%U"
    return [(int(day.strftime(month_or_week)) - 1) % NETWORK_INDICES[kind] for day in dates]


def _warn_of_odd_shares(rows: pd.DataFrame, source: str, notices: Notices) -> None:
    sums = rows.groupby(["source", "index"])["weight"].transform("sum")
    faults = (sums - 1).abs() > 0.002
    if faults.any():
        line = faults.idxmax()
        cause = f"the shares of home {quoted(rows['source'][line])} add up to {sums[line]:.6g}, not 1."
        notices.warn(f"{source}, line {line}: {cause} They are used as given.")


def _counts(setting: Setting, folder: Path, patches: Patches, days: int, notices: Notices) -> pd.DataFrame:
    table = read_rows(setting, folder, ["day", "patch", "count"])
    rows = table.cells.assign(day=_whole(table, "day"), count=numbers_in(table, "count"))
    late = rows["day"].to_numpy() >= days
    if late.any():
        notices.warn(
            f"{table.place_of(late)}: left out {counted(late.sum(), 'row')} like this, for falling after the run."
        )
    table, rows = table.rows(~late), rows[~late]
    population = patches.population[table.lookup("patch", patches.strata.patches, patches.source)]
    over = rows["count"].to_numpy() > population
    if over.any():
        notices.warn(f"{table.place_of(over)}: the count is larger than its patch, so it moves all it can.")
    return rows[_last_of_each(table, rows[["day", "patch"]], notices)]


def _betas(setting: Setting, folder: Path, patches: Patches, days: int, notices: Notices) -> pd.DataFrame:
    """A short row repeats its last value to the length of the longest; after that, ExposureRate holds."""
    table = read_rows(setting, folder, None)
    length = min(table.cells.shape[1] - 1, days)
    table = _known_only(table, ["patch"], patches, notices)
    patch_of_row = table.lookup("patch", patches.strata.patches, patches.source)
    table.refuse_repeats({"patch": patch_of_row}, "Keep one row.")
    by_day = [numbers_in(table, f"day {day}", missing=True) for day in range(length)]
    given = np.array(by_day).reshape(length, len(table))
    grids = np.zeros((2, length + 1, patches.strata.size))
    betas, is_listed = grids  # each is (day, patch)
    betas[:length, patch_of_row] = pd.DataFrame(given).ffill().to_numpy()
    is_listed[:length, patch_of_row] = 1
    has_changed = np.diff(grids, axis=1, prepend=np.nan).any(axis=0)
    day, patch = np.nonzero(has_changed)
    columns = {"listed_beta": betas[day, patch], "is_listed": is_listed[day, patch].astype(int)}
    return pd.DataFrame({"day": day, "patch": np.array(patches.strata.patches)[patch], **columns})
