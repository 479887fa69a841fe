"""The keys of a stream under `Observations`."""

from patchsim_bayes.inputs.keys import tables
from patchsim_bayes.inputs.keys.key import Key, calls_of, choice, columns, either, flag, list_of, mapping
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS

COMPLETENESS_KEYS = {"periods": Key("How many of the last are incomplete.", required=True)}
STREAM_KEYS = {
    **tables.STAMP_KEYS,
    "start": Key("The column that holds the first day of each row's period."),
    "end": Key("The column that holds its last day."),
    **columns("patch", "group"),
    "level": Key("The column of the patch file that names the regions that are reported."),
    **columns("value"),
    "columns": tables.COLUMNS,
    "missing": tables.MISSING,
    **columns("vintage"),
    "since": Key("The first date or time to fit."),
    "until": Key("The last date or time to fit."),
    "last": Key("Fits only this many of the latest days."),
    "period": Key("The days that a count covers. The default is the rows' usual spacing."),
    "cumulative": flag("Whether the values are running totals."),
    "slips": tables.SLIPS,
    "repeated": choice("Adds up the rows that share a place and date, or fits each.", ("sum", "each")),
    "line_list": tables.LINE_LIST,
    "absent": choice("What a skipped date or place means.", ("missing", "zero", "carried")),
    "mean": Key("The expected value.", examples=("rho * flow(S, I)",)),
    "likelihood": Key("The distribution of a value about its mean.", examples=calls_of(LIKELIHOODS)),
    "delay": list_of("A distribution of reporting delays, or daily shares from lag 0."),
    "weekday": flag("Fits a factor for each day of the week."),
    "completeness": either(
        list_of("The share reported so far, for the last period first."),
        mapping("Estimates it from the vintages.", COMPLETENESS_KEYS),
    ),
    "over": Key("An index, whose values are categories. A column of that name gives each row's."),
    "outliers": Key("A probability that is added to each report's.", examples=(1e-18,)),
    "last_count": choice("What to do with a last count that is out of line.", ("keep", "discount")),
    "rolling": tables.ROLLING,
    "aggregate": choice(
        "Adds counts up to whole weeks, months or years, or to periods of so many days.", ("week", "month", "year")
    ),
    "resets": tables.RESETS,
    "scale": tables.SCALE,
    "zero": tables.ZERO,
    "limit": Key("The limit of detection, or the column that holds it."),
}
STREAM = tables.table("A stream of data.", STREAM_KEYS)
