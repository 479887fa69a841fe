"""The keys that every table takes, those that several kinds of table share, and the tables of populations."""

from patchsim_bayes.inputs.keys.key import Key, Keys, Kind, choice, columns, flag, list_of, named

TABLE_KEYS = {
    "file": list_of(
        "A CSV, Excel or Parquet file, relative to this config. A list or a glob stacks several.", required=True
    ),
    "sheet": Key("The sheet of a workbook."),
    "where": named("Keeps only the rows with these values, by column.", list_of("The values to keep.")),
    "exclude": list_of("Patches to leave out."),
    "decimal": choice("The decimal mark, where the file leaves it open.", ("point", "comma")),
    "encoding": Key("The encoding of a text file.", examples=("cp1250", "shift_jis")),
    "rename": Key("New ids by old ones, or a file of old,new.", Kind.OPEN),
}
RENAME_KEYS = columns("old", "new")


def table(description: str, keys: Keys) -> Key:
    """`keys` are those that this kind of table has besides `TABLE_KEYS`, as `Sources.table` takes them."""
    return Key(description, Kind.TABLE, keys=TABLE_KEYS | keys)


STAMP_COLUMNS = columns("date", "time", "day", "year", "week", "month")
CALENDAR_KEYS = {
    "calendar": choice("How weeks and months are numbered.", ("iso", "mmwr", "month", "year")),
    "date_order": choice("For dates such as 01/02/2024.", ("dmy", "mdy", "ymd")),
}
STAMP_KEYS = {
    **STAMP_COLUMNS,
    **CALENDAR_KEYS,
    "dated": choice("Whether a date starts its period or ends it.", ("start", "end")),
}

COLUMNS = list_of('The columns of a wide table to read: a list, or a pattern such as "Cases_{patch}".')
LABELS = list_of("For a matrix with no header, the ids in their order.")
LINE_LIST = flag("Whether each row counts one.")
MISSING = list_of("Other words that mark a missing value.")
PLANNED = flag("Whether a backtest may see the rows after its origin.")
REPEATED = choice("Adds up the rows that share a place and date.", ("sum",))
RESETS = Key("The column at whose every change a running total starts from 0.")
ROLLING = Key("The days that each value covers, where those of one row overlap the next's.")
SCALE = Key("Multiplies the values, by a number or an expression in patch columns.")
SLIPS = choice("What becomes of running totals that leap and soon come back.", ("missing", "kept"))
ZERO = list_of("The cells that stand for 0.")

PATCH_FILE_KEYS = {**columns("patch", "population"), "scale": SCALE}
GROUP_FILE_KEYS = {**columns("patch", "group", "population"), "scale": SCALE}
