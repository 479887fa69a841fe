"""A hub's `time-series` or `oracle-output` file, as the table of one stream."""

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.formats.ids import Ids
from patchsim_bayes.inputs.tables.table import Mask, Table

_VALUES = ("oracle_value", "observation")
_DATES = ("target_end_date", "date")
_OTHER_STAMPS = {"date", "time", "day", "year", "week", "month", "start", "end"}
_REPEATED_FOR = ("horizon", "output_type", "output_type_id", "reference_date")  # in oracle output


def holds_observations(table: Table, output_type: str) -> Mask:
    """In oracle output, a pmf or cdf row says whether a category came true. Any other holds the observed value."""
    return table.mapped(output_type, lambda cell: cell not in ("pmf", "cdf"), bool)


def with_hub_roles(table: Table, stream: str, patches: Ids) -> Table:
    """Any other table comes back as it is, and a role that the config gives stands."""
    value = next(filter(None, map(table.named, _VALUES)), None)
    date = next(filter(None, map(table.named, _DATES)), None)
    if value is None or date is None or "columns" in table.options or table.flag("line_list"):
        return table
    if "value" not in table.options and not table.named(stream) and not table.named("value"):
        table = table.with_role("value", value)
    if not table.options.keys() & _OTHER_STAMPS and not table.named("date"):
        table = table.with_role("date", date)
    location = None if table.find("patch") or "level" in table.options else table.named("location")
    if location and max(map(table.matcher(patches.known).position, table.distinct(location)[1])) >= 0:
        table = table.with_role("patch", location)
    if value.lower() == "oracle_value":
        table = _observed_once(table)
    _refuse_several_targets(table)
    return table


def _observed_once(table: Table) -> Table:
    if kind := table.named("output_type"):
        observed = holds_observations(table, kind)
        if not observed.any():
            cause = "these rows say which category came true, and hold no observed values."
            raise InputError(table.source, cause, "Choose a target with quantiles or samples under `where`.")
        table = table.without(~observed, "they are for categories")
    same = table.cells.drop(columns=[column for column in map(table.named, _REPEATED_FOR) if column])
    return table.without(same.duplicated().to_numpy(), "they repeat a value for another horizon or output type")


def _refuse_several_targets(table: Table) -> None:
    """Otherwise a later vintage of one target would replace the rows of another."""
    column = table.named("target")
    if column is None or "repeated" in table.options:
        return
    targets = table.distinct(column)[1]
    if len(targets) > 1 and column not in (table.find("patch"), table.find("group"), table.find("over")):
        remedy = f"To choose one, {table.how_to_add(f'where: {{{column}: {targets[0]}}}')}."
        raise InputError(table.source, f"it holds several targets: {listed(map(quoted, targets))}.", remedy)
