"""The keys within the parts of a config that describe the model."""

from patchsim_bayes.inputs.keys import tables
from patchsim_bayes.inputs.keys.key import Key, choice, columns, flag, list_of, named

PARAMETERS = named(
    "Numbers or expressions, by name.", Key("A number or an expression."), takes_indices=True, case_matters=True
)
PATCH_PARAMETER_KEYS = {"patch": Key("Its id.", required=True), "parameters": PARAMETERS}
SEED_FILE_KEYS = columns("patch", "group")
TRANSITION_KEYS = {
    "rate": Key("Per capita."),
    "flow": Key("In people a day."),
    "noise": Key("The intensity of gamma noise on it, for the stochastic solvers."),
    "infection": flag("Whether it counts as an infection, where its rate leaves that open."),
}
STAGE_KEYS = {
    "count": Key("The number of stages.", required=True),
    "exits": list_of("The targets of the transitions that together lead through the stages. The default is the first."),
}

DIRECTIONS = {
    "source_infects_target": "each row's source infects its target",
    "target_infects_source": "each row's source is the exposed patch, as in PatchSim 0.1",
}
_NORMALIZE = flag("Makes the weights of each home or exposed patch sum to 1.")
EDGE_ROLES = ("source", "target", "weight")
NETWORK_KEYS = {
    **columns(*EDGE_ROLES),
    **tables.STAMP_KEYS,
    "direction": choice("Who infects whom.", DIRECTIONS),
    "normalize": _NORMALIZE,
    "stayers": choice("With rest, weights are commuters, and all others stay at home.", ("rest", "none")),
    "planned": tables.PLANNED,
    "labels": tables.LABELS,
    "repeated": tables.REPEATED,
    "line_list": tables.LINE_LIST,
}
COUPLING_KEYS = {"weight": Key("An expression for each pair of patches.", required=True), "normalize": _NORMALIZE}
INTERACTION_ROLES = ("focal_group", "contributor_group", "weight")
INTERACTION_KEYS = {
    **columns(*INTERACTION_ROLES),
    "labels": tables.LABELS,
    "transpose": flag("Swaps the two groups."),
    "repeated": tables.REPEATED,
}
MOVEMENT_KEYS = {
    **columns(*EDGE_ROLES),
    **tables.STAMP_KEYS,
    "who": list_of("The compartments that move. The default is all."),
    "rate": Key("A factor on every weight, read in the source."),
    "unit": choice("Whether a weight is a rate per capita, or people a day.", ("rate", "people")),
    "planned": tables.PLANNED,
    "labels": tables.LABELS,
    "repeated": tables.REPEATED,
    "line_list": tables.LINE_LIST,
}

_CUTOFF = Key("Only patches within this distance are neighbours.")
COORDINATE_KEYS = {**columns("x", "y", "latitude", "longitude"), "cutoff": _CUTOFF}
DISTANCE_ROLES = ("source", "target", "distance")
DISTANCE_TABLE_KEYS = {**columns(*DISTANCE_ROLES), "cutoff": _CUTOFF, "labels": tables.LABELS}
MAP_KEYS = {
    "file": Key("A GeoJSON, TopoJSON or GeoPackage file or a shapefile, relative to this config.", required=True),
    "patch": Key("The property that holds the patch's id, or id for the feature's own."),
    "layer": Key("The layer to read, where the file has several."),
    "crs": Key("The coordinate reference system, such as EPSG:27700, in place of what the file says."),
}

COVARIATE_KEYS = {
    **tables.STAMP_KEYS,
    **columns("patch", "group", "value"),
    "planned": tables.PLANNED,
    "columns": tables.COLUMNS,
    "repeated": tables.REPEATED,
    "missing": tables.MISSING,
    "absent": choice("Whether the last value holds over a skipped date (missing), or it is 0.", ("missing", "zero")),
    "period": Key("Under `absent: zero`, the days for which a value holds."),
    "between": choice("What lies between the rows.", ("hold", "linear", "spline")),
    "lag": Key("Days from a row's date to its effect."),
    "start": Key("The column that holds the day from which each value holds."),
    "end": Key("The column that holds its last day."),
    "scale": tables.SCALE,
    "zero": tables.ZERO,
}

_KEYS_OF_ANY_EVENT = {
    **tables.STAMP_KEYS,
    "move": list_of("Who moves: such as S -> V, or between strata a list of compartments, or all.", required=True),
    **columns("count"),
    "delay": Key("Days from a row's date to its effect."),
    "fraction": Key("The share of the count that moves."),
    "planned": tables.PLANNED,
    "scale": tables.SCALE,
    "zero": tables.ZERO,
}
EVENT_WITHIN_STRATA_KEYS = {
    **_KEYS_OF_ANY_EVENT,
    **columns("patch", "group"),
    "columns": tables.COLUMNS,
    "repeated": tables.REPEATED,
    "line_list": tables.LINE_LIST,
    "cumulative": flag("Whether the counts are running totals."),
    "slips": tables.SLIPS,
    "rolling": tables.ROLLING,
    "resets": tables.RESETS,
}
EVENT_BETWEEN_STRATA_KEYS = {
    **_KEYS_OF_ANY_EVENT,
    **columns("source", "target", "source_group", "target_group", "proportion"),
    "draw": choice("How a stochastic solver makes whole people of a proportion.", ("round", "binomial")),
    "line_list": tables.LINE_LIST,
}
EVENT = tables.table("One kind of event.", EVENT_WITHIN_STRATA_KEYS | EVENT_BETWEEN_STRATA_KEYS)
