"""The config as a JSON Schema, for completion in editors. The readers are stricter, and have the last word."""

from collections.abc import Iterable
from typing import Any

from patchsim_bayes.inputs.options.inference import CHOICES
from patchsim_bayes.inputs.project import PATCHSIM_ONLY
from patchsim_bayes.inputs.structure.network import DIRECTIONS
from patchsim_bayes.model.distributions.families import FAMILIES
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS
from patchsim_bayes.model.spec.solvers import SOLVERS

Schema = dict[str, Any]
_SCALAR = ["string", "number", "boolean", "null"]


def _value(description: str, examples: Iterable[Any] = ()) -> Schema:
    """Any number may be written as an expression, and any word in any case."""
    return {"description": description, "type": _SCALAR} | ({"examples": own} if (own := list(examples)) else {})


def _flag(description: str) -> Schema:
    return _value(description, (True, False))


def _values(description: str, each: Schema | None = None) -> Schema:
    """A list, or one of its items."""
    item = each or {"type": _SCALAR}
    return {"description": description, "anyOf": [item, {"type": "array", "items": item}]}


def _named(description: str, each: Schema) -> Schema:
    return {"description": description, "type": ["object", "null"], "additionalProperties": each}


def _keys(description: str, keys: Schema, short: bool = False) -> Schema:
    """`short` also allows a single value in place of the mapping."""
    any_case = ("".join(f"[{c.upper()}{c.lower()}]" if c.isalpha() else c for c in key) for key in keys)
    return {
        "description": description,
        "type": ["object", *(_SCALAR if short else ["null"])],
        "properties": keys,
        "patternProperties": {f"^({'|'.join(any_case)})$": True},
        "additionalProperties": False,
    }


def _roles(*roles: str) -> Schema:
    return {role: _value(f"The column that holds the {role.replace('_', ' ')}.") for role in roles}


def _table(description: str, keys: Schema) -> Schema:
    common = {
        "file": _values("A CSV, Excel or Parquet file, relative to this config. A list or a glob stacks several."),
        "sheet": _value("The sheet of a workbook."),
        "where": _named("Keeps only the rows with these values, by column.", _values("The values to keep.")),
        "exclude": _values("Patches to leave out."),
        "decimal": _value("The decimal mark, where the file leaves it open.", ("point", "comma")),
        "encoding": _value("The encoding of a text file.", ("cp1250", "shift_jis")),
        "rename": {"description": "New ids by old ones, or a file of old,new.", "type": ["object", "array", *_SCALAR]},
    }
    files = {"type": ["object", "array", *_SCALAR], "items": {"type": _SCALAR}}
    return _keys(description, common | keys) | files


def _calls(table: dict[str, Any]) -> list[str]:
    return [f"{name}({', '.join(each.arguments)})" if each.arguments else name for name, each in table.items()]


def _defined(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


_STAMPS = _roles("date", "time", "day", "year", "week", "month") | {
    "calendar": _value("How weeks and months are numbered.", ("iso", "mmwr", "month", "year")),
    "dated": _value("Whether a date starts its period or ends it.", ("start", "end")),
    "date_order": _value("For dates such as 01/02/2024.", ("dmy", "mdy", "ymd")),
}
_PLANNED = {"planned": _flag("Whether a backtest may see the rows after its origin.")}
_MISSING = {"missing": _values("Other words that mark a missing value.")}
_ZERO = {"zero": _values("The cells that stand for 0.")}
_SCALE = {"scale": _value("Multiplies the values, by a number or an expression in patch columns.")}
_ROLLING = {"rolling": _value("The days that each value covers, where those of one row overlap the next's.")}
_RESETS = {"resets": _value("The column at whose every change a running total starts from 0.")}
_NORMALIZE = {"normalize": _flag("Makes the weights of each home or exposed patch sum to 1.")}
_REPEATED = {"repeated": _value("Adds up the rows that share a place and date.", ["sum"])}
_LINE_LIST = {"line_list": _flag("Whether each row counts one.")}
_COLUMNS = {"columns": _values('The columns of a wide table to read: a list, or a pattern such as "Cases_{patch}".')}
_LABELS = {"labels": _values("For a matrix with no header, the ids in their order.")}
_SLIPS = {"slips": _value("What becomes of running totals that leap and soon come back.", ("missing", "kept"))}
_STREAM = {
    **_STAMPS,
    **_roles("patch", "group", "value", "vintage"),
    **_MISSING,
    "mean": _value("The expected value.", ["rho * flow(S, I)"]),
    "likelihood": _value("The distribution of a value about its mean.", _calls(LIKELIHOODS)),
    "level": _value("The column of the patch file that names the regions that are reported."),
    "since": _value("The first date or time to fit."),
    "until": _value("The last date or time to fit."),
    "last": _value("Fits only this many of the latest days."),
    "period": _value("The days that a count covers. The default is the rows' usual spacing."),
    "cumulative": _flag("Whether the values are running totals."),
    "delay": _values("A distribution of reporting delays, or daily shares from lag 0."),
    "weekday": _flag("Fits a factor for each day of the week."),
    "completeness": {
        "anyOf": [
            _values("The share reported so far, for the last period first."),
            _keys("Estimates it from the vintages.", {"periods": _value("How many of the last are incomplete.")}),
        ]
    },
    "start": _value("The column that holds the first day of each row's period."),
    "end": _value("The column that holds its last day."),
    "absent": _value("What a skipped date or place means.", ("missing", "zero", "carried")),
    **(_REPEATED | _LINE_LIST | _COLUMNS | _SLIPS),
    "over": _value("An index, whose values are categories. A column of that name gives each row's."),
    "last_count": _value("What to do with a last count that is out of line.", ("keep", "discount")),
    "outliers": _value("A probability that is added to each report's.", [1e-18]),
    **(_ZERO | _SCALE | _ROLLING | _RESETS),
    "repeated": _value("Adds up the rows that share a place and date, or fits each.", ("sum", "each")),
    "aggregate": _value("Adds counts up to whole weeks, months, or periods of so many days.", ("week", "month")),
    "limit": _value("The limit of detection, or the column that holds it."),
}
_PRIOR = {
    "prior": _value("A distribution.", _calls(FAMILIES)),
    "lower": _value("Truncates the prior below."),
    "upper": _value("Truncates the prior above."),
    "per": _values("Fits a value for each.", _value("An axis.", ("patch", "group"))),
    "walk": _value("The distribution of a random walk's steps.", ["Normal(0, 0.1)"]),
    "every": _value("The days between a walk's steps."),
    "persistence": _value("The share of a walk's value that lasts to its next step."),
    "periodic": _value("The distribution of a periodic effect's coefficients.", ["Normal(0, 0.1)"]),
    "period": _value("The days in its cycle (365.25)."),
    "knots": _value("The number of its coefficients (12)."),
}
_HISTORY = {
    "priors": _values("The names whose priors are learnt."),
    "result": _value("The folder of an earlier fit. Without it, the reports that `last` leaves out are fitted."),
    "last": _value("The days of those reports to use (all)."),
    "patches": _value("The number of the largest patches to use (all)."),
    "approximate": _flag("Fits them by a normal approximation at the mode, which is quick and unchecked."),
    "learnt": _value("In a stored config, the table of what was learnt."),
    "known": _value("In a stored config, the day number or time by which its data were known."),
}
_EVENT = {
    **_STAMPS,
    **_roles("patch", "group", "count"),
    **_PLANNED,
    "move": _values("Who moves: such as S -> V, or between strata a list of compartments, or all."),
    "delay": _value("Days from a row's date to its effect."),
    "fraction": _value("The share of the count that moves."),
    "cumulative": _flag("Whether the counts are running totals."),
    **(_REPEATED | _LINE_LIST | _COLUMNS | _SLIPS),
    **_roles("source", "target", "source_group", "target_group", "proportion"),
    "draw": _value("How a stochastic solver makes whole people of a proportion.", ("round", "binomial")),
    **(_ZERO | _SCALE | _ROLLING | _RESETS),
}
_MOVEMENT = {
    **(_roles("source", "target", "weight") | _STAMPS | _PLANNED | _LABELS | _REPEATED | _LINE_LIST),
    "who": _values("The compartments that move. The default is all."),
    "rate": _value("A factor on every weight, read in the source."),
    "unit": _value("Whether a weight is a rate per capita, or people a day.", ("rate", "people")),
}
_COVARIATE = {
    **(_STAMPS | _roles("patch", "group", "value") | _MISSING | _PLANNED | _REPEATED | _COLUMNS),
    "absent": _value("Whether the last value holds over a skipped date (missing), or it is 0.", ("missing", "zero")),
    "period": _value("Under `absent: zero`, the days for which a value holds."),
    "start": _value("The column that holds the day from which each value holds."),
    "end": _value("The column that holds its last day."),
    "between": _value("What lies between the rows.", ("hold", "linear", "spline")),
    "lag": _value("Days from a row's date to its effect."),
    **(_ZERO | _SCALE),
}
_PARAMETERS = _named("Numbers or expressions, by name.", _value("A number or an expression."))
_CHANGEABLE = {
    "Parameters": _PARAMETERS,
    "PatchParameters": _values(
        "Values that some patches have of their own.",
        _keys("One patch's values.", {"patch": _value("Its id."), "parameters": _PARAMETERS}),
    ),
    "Covariates": _named("Tables that give a name its value over time.", _table("A covariate.", _COVARIATE)),
    "Events": _values("People moved on given days.", _table("One kind of event.", _EVENT)),
    "NetworkFile": _table(
        "The weights between patches.",
        _roles("source", "target", "weight")
        | {**_STAMPS, **_NORMALIZE, **_PLANNED, "direction": _value("Who infects whom.", DIRECTIONS)}
        | {"stayers": _value("With rest, weights are commuters, and all others stay at home.", ("rest", "none"))}
        | (_LABELS | _REPEATED | _LINE_LIST),
    ),
    "Coupling": _keys(
        "What the weights mean, or a formula for them.",
        {"weight": _value("An expression for each pair of patches."), **_NORMALIZE},
        short=True,
    )
    | {"examples": ["weights", "commuting"]},
    "InteractionFile": _table(
        "The weights between groups.",
        _roles("focal_group", "contributor_group", "weight")
        | _LABELS
        | {"transpose": _flag("Swaps the two groups.")}
        | _REPEATED,
    ),
    "Movements": _values("People who go from patch to patch.", _table("One table of rates.", _MOVEMENT)),
}
_INFERENCE = {
    "method": _value("By default nuts, or one that suits a stochastic model.", CHOICES["method"]),
    "engine": _value("What computes the model.", CHOICES["engine"]),
    "sampler": _value("Whose NUTS.", CHOICES["sampler"]),
    "chains": _value("The number of chains (4)."),
    "warmup": _value("Draws that each chain spends on tuning."),
    "draws": _value("Draws that each chain keeps (1000, or fewer if a slow fit passes its checks sooner)."),
    "seed": _value("Makes the fit repeatable."),
    "max_minutes": _value("Ends a fit after this long, with the best draws so far."),
    "particles": _value("The size of the particle filter."),
    "filter": _value("The kind of particle filter.", CHOICES["filter"]),
    "summaries": _named("What abc compares, in place of its own choice.", _value("Such as peak(cases).")),
}
_SENSITIVITY = {
    "outputs": _named("Numbers that sum up a run, by name.", _value("Such as final(R / N), peak(I) or peak_time(I).")),
    **{
        key: {"description": "As in PatchSim."}
        for key in ("Name", "Method", "BaseSamples", "Seed", "Parameters", "Metrics")
    },
}
_HUB = {
    "model": _value("The id, as team-model."),
    "target": {"description": "The hub's name for what is forecast, or one for each stream."},
    "lead": _value("Days from the end of the data to the reference date."),
    "samples": _value("Sample paths to add to the quantiles."),
    "horizons": _values("Those to write, in periods from the reference date. -1 is the last period of the data."),
    "joint": _flag("Gives a sample one id in all locations, in place of one in each."),
    "rate_change": _keys(
        "The categories of change since horizon -1, or just that target's name.",
        {
            "target": _value("The hub's name for it."),
            "stream": _value("The stream, if several of counts have a target."),
            "stable": _values("By horizon from 0, the change per 100,000 people below which it is stable."),
            "large": _values("Likewise, the change from which it is large."),
            "min_count": _value("A smaller change in the count is always stable (10)."),
        },
        short=True,
    ),
    "peak": _keys(
        "The season's highest period.",
        {
            "week": _value("The hub's name for its date."),
            "size": _value("The hub's name for its value."),
            "season": _values("The season's first and last day, as dates or as MM-DD for every year."),
            "stream": _value("The stream, if several of counts have a target."),
        },
    ),
}
_FORECAST = {
    "horizon": _value("Days to forecast (28)."),
    "paths": _value("Sample paths to write (100)."),
    "total": _value("The name of the sum of all patches (all)."),
    "thresholds": {"description": "Values whose probability of being passed is given, or a list for each stream."},
    "hub": _keys("Writes a hubverse model-output file.", _HUB),
}
_BACKTEST = {
    "origins": _values("The dates or times to forecast from."),
    "from": _value("The first origin."),
    "to": _value("The last origin."),
    "every": _value("Days between origins."),
}
_MAP = {
    "file": _value("A GeoJSON, TopoJSON or GeoPackage file or a shapefile, relative to this config."),
    "patch": _value("The property that holds the patch's id, or id for the feature's own."),
    "layer": _value("The layer to read, where the file has several."),
    "crs": _value("The coordinate reference system, such as EPSG:27700, in place of what the file says."),
}
_STAGES = {
    "count": _value("The number of stages."),
    "exits": _values("The targets of the transitions that together lead through the stages. The default is the first."),
}
_DISTANCES = (
    _roles("x", "y", "latitude", "longitude", "source", "target", "distance")
    | {"cutoff": _value("Only patches within this distance are neighbours.")}
    | _LABELS
)


def config_schema() -> Schema:
    changeable = {key: _defined(key) for key in _CHANGEABLE}
    rate = {"rate": _value("Per capita."), "flow": _value("In people a day.")}
    rate["noise"] = _value("The intensity of gamma noise on it, for the stochastic solvers.")
    rate["infection"] = _flag("Whether it counts as an infection, where its rate leaves that open.")
    keys = {
        "ModelName": _value("A title."),
        "OutputDir": _value("The default output folder."),
        "Population": _value("The size of a single patch."),
        "PatchFile": _table("The patches and their populations.", _roles("patch", "population") | _SCALE),
        "GroupFile": _table("The groups in each patch.", _roles("patch", "group", "population") | _SCALE),
        "compartments": _values("Their names, in order."),
        "SeedFile": _table("Initial counts, with a column for each compartment.", _roles("patch", "group")),
        "Initial": _named("Initial counts by compartment. The first takes the rest.", {"type": ["object", *_SCALAR]}),
        "Transitions": _named("Rates, under keys such as S -> I.", _keys("A rate per capita.", rate, short=True)),
        "Continuous": _named("Variables that are not people.", _value("Its rate of change.")),
        **changeable,
        "Distances": _table("Columns of the patch file, or a table of pairs.", _DISTANCES),
        "Solver": _value("How the model is run.", SOLVERS),
        "TMax": _value("How many times `simulate` reports."),
        "TimeStep": _value("Days between those times, and the step of a stepwise solver."),
        "StartDate": _value("The date whose start is t = 0."),
        "Priors": _named("What is fitted.", _keys("A prior.", _PRIOR, short=True) | {"examples": _calls(FAMILIES)}),
        "History": _keys("Priors that are learnt from earlier data.", _HISTORY),
        "Observations": {"anyOf": [_named("Streams of data, by name.", _defined("stream")), _defined("stream")]},
        "Inference": _keys("How to fit.", _INFERENCE),
        "Forecast": _keys("What to forecast.", _FORECAST),
        "Scenarios": _named(
            "Changes from a date on, by name.",
            _keys(
                "A scenario.", {"from": _value("Its first date or day. The default follows the data."), **changeable}
            ),
        ),
        "Backtest": _keys("Where `backtest` forecasts from.", _BACKTEST),
        "Sensitivity": _keys("What `sensitivity` studies.", _SENSITIVITY),
        **{key: {"description": "PatchSim's. It has no effect here."} for key in PATCHSIM_ONLY},
        "Ageing": _value("The rate per capita at which people pass from each group to the next."),
        "Indices": _named("Indices for names such as I[strain].", _values("Its values.")),
        "Stages": _named("Compartments that are several stages in a row.", _keys("How many.", _STAGES, short=True)),
        "Onset": _value("The time at which Initial holds and the model begins to move."),
        "Map": _keys("The shapes of the patches, for maps.", _MAP, short=True),
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "patchsim-bayes config",
        **_keys("A model, its priors and its data.", keys),
        "definitions": _CHANGEABLE | {"stream": _table("A stream of data.", _STREAM)},
    }
