"""A stream's rows that share a place and date: `repeated: each`, and when they must not be added up."""

from typing import Any

import numpy as np

from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.tables.parts import refuse_finer_bands, refuse_parts
from patchsim_bayes.inputs.tables.scale import differs_by_place
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.model.distributions.terms import Likelihood

_NEED_ONE_VALUE = ("cumulative", "line_list", "rolling", "aggregate", "completeness", "absent", "last_count")
_HARMLESS = {"absent": "missing", "last_count": "keep"}


def has_replicates(table: Table) -> bool:
    """Whether each repeated row is an observation of its own."""
    if table.choice("repeated") != "each":
        return False
    for key in _NEED_ONE_VALUE:
        if key not in table.options:
            continue
        is_off = key in ("cumulative", "line_list") and not table.flag(key)
        if not is_off and str(table.options[key].value).lower() != _HARMLESS.get(key):
            cause = "it needs one value for each place and date, and `repeated: each` keeps several."
            table.options[key].fail(cause, f"Remove `{key}`, or select one of the rows with `where`.")
    if str(table.options.get("likelihood", table.setting).value).strip().startswith(("Multinomial", "DirichletMul")):
        cause = "the rows of one place and date make up one split, so they cannot each be an observation."
        table.options["repeated"].fail(cause, "Give `repeated: sum`.")
    return True


def refuse_parts_as_replicates(table: Table, keys: dict[str, Any]) -> None:
    """For counts. That of one part of a place, or of a finer age band, is no measurement of the whole."""
    reason, remedy = "`repeated: each` would take a part's count for the whole's", "Give `repeated: sum`."
    refuse_parts(table, keys, reason, remedy)
    refuse_finer_bands(table, keys, reason, remedy)


def warn_of_unequal_trials(reports: Reports) -> None:
    """A forecast has one value for each place and date, and so one number of trials."""
    table = reports.table
    if reports.trials is None or not has_replicates(table):
        return
    is_repeat = (np.diff(reports.unit) == 0) & (np.diff(reports.stamps) == 0)
    differs = np.append(False, is_repeat & (np.abs(np.diff(reports.trials)) > 0))
    if differs.any():
        table.notices.warn(
            f"{table.place_of(differs)}: rows of one place and date have different trials. The fit uses each row's "
            "own, but its bands and checks are for the last row's. Under Binomial, `repeated: sum` gives the same fit."
        )


def check_repeats(table: Table, keys: dict[str, Any], likelihood: Likelihood) -> None:
    """For a stream that has repeated rows, and does not keep each. `keys` identify a row."""
    as_replicates = f"If each is a measurement of its own, {table.how_to_add('repeated: each')}"
    if "repeated" not in table.options:
        as_parts = "If they are parts of one count, add `repeated: sum`. " if likelihood.counts else ""
        as_places = ", or name the `patch` column" if len(keys) == 1 else ""
        table.refuse_repeats(keys, f"{as_parts}{as_replicates}. Or else select rows with `where`{as_places}.")
    elif differs_by_place(table):
        table.notices.warn(
            f"{table.options['scale'].place}: rows are added up before they are scaled. That is right only if each is "
            "a rate among all the people of its place, and not among those of one age or one part of it."
        )
    elif not likelihood.counts and "mean" in table.options and "flow" not in table.options["mean"].text():
        table.notices.warn(
            f"{table.options['repeated'].place}: the values are not counts, yet those of one place and date are added "
            f"up. {as_replicates} instead."
        )
