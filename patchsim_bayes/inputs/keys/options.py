"""The keys within the parts of a config that say how to fit, forecast and study the model."""

from patchsim_bayes.inputs.keys.key import Key, Kind, choice, flag, list_of, mapping, mapping_or_value, named, whole
from patchsim_bayes.inputs.keys.methods import METHODS
from patchsim_bayes.limits import MAX_DAYS

MAX_SEED = 2**63 - 1

INFERENCE_KEYS = {
    "method": choice("By default nuts, or one that suits a stochastic model.", METHODS),
    "engine": choice("What computes the model.", ("compiled", "torch"), default="compiled"),
    "sampler": choice("Whose NUTS.", ("nutpie", "pyro"), default="nutpie"),
    "chains": whole("The number of chains.", 1, 64, default=4),
    "warmup": whole("Draws that each chain spends on tuning.", 20, 10**6),
    "draws": whole(
        "Draws that each chain keeps. By default a slow fit keeps fewer once it passes its checks.",
        10,
        10**6,
        default=1000,
    ),
    "seed": whole("Makes the fit repeatable.", 0, MAX_SEED),
    "particles": whole("The size of the particle filter.", 1, 10**8),
    "filter": choice("The kind of particle filter.", ("plain", "block")),
    "summaries": named("What abc compares, in place of its own choice.", Key("Such as peak(cases).")),
    "max_minutes": Key("Ends a fit after this long, with the best draws so far."),
}

HISTORY_FIT_KEYS = {
    "last": Key("The days of those reports to use (all)."),
    "patches": Key("The number of the largest patches to use (all)."),
    "approximate": flag("Fits them by a normal approximation at the mode, which is quick and unchecked."),
}
HISTORY_KEYS = {
    "priors": list_of("The names whose priors are learnt.", required=True),
    "result": Key("The folder of an earlier fit. Without it, the reports that `last` leaves out are fitted."),
    **HISTORY_FIT_KEYS,
    "learnt": Key("In a stored config, the table of what was learnt."),
    "known": Key("In a stored config, the day number or time by which its data were known."),
}
STORED_HISTORY_KEYS = {name: HISTORY_KEYS[name].as_required() for name in ("priors", "learnt", "known")}

_STREAM = Key("The stream, if several of counts have a target.")
RATE_CHANGE_KEYS = {
    "target": Key("The hub's name for it.", required=True),
    "stream": _STREAM,
    "stable": list_of("By horizon from 0, the change per 100,000 people below which it is stable."),
    "large": list_of("Likewise, the change from which it is large."),
    "min_count": Key("A smaller change in the count is always stable.", default=10),
}
PEAK_KEYS = {
    "week": Key("The hub's name for its date."),
    "size": Key("The hub's name for its value."),
    "season": list_of("The season's first and last day, as dates or as MM-DD for every year.", required=True),
    "stream": _STREAM,
}
HUB_KEYS = {
    "model": Key("The id, as team-model.", required=True),
    "target": Key("The hub's name for what is forecast, or one for each stream.", Kind.OPEN, required=True),
    "lead": Key("Days from the end of the data to the reference date."),
    "horizons": list_of("Those to write, in periods from the reference date. -1 is the last period of the data."),
    "samples": Key("Sample paths to add to the quantiles."),
    "joint": flag("Gives a sample one id in all locations, in place of one in each."),
    "rate_change": mapping_or_value(
        "The categories of change since horizon -1, or just that target's name.", RATE_CHANGE_KEYS
    ),
    "peak": mapping("The season's highest period.", PEAK_KEYS),
}
FORECAST_KEYS = {
    "horizon": whole("Days to forecast.", 0, MAX_DAYS, default=28),
    "paths": whole("Sample paths to write.", 0, 10**5, default=100),
    "total": Key("The name of the sum of all patches (all)."),
    "thresholds": Key("Values whose probability of being passed is given, or a list for each stream.", Kind.OPEN),
    "hub": mapping("Writes a hubverse model-output file.", HUB_KEYS),
}

BACKTEST_KEYS = {
    "origins": list_of("The dates or times to forecast from."),
    "from": Key("The first origin."),
    "to": Key("The last origin."),
    "every": Key("Days between origins."),
}

METRIC_KEYS = {
    "Columns": list_of("The compartments and places to add up, such as I_0.", required=True),
    "Reduce": choice("Which of their values over time is taken.", ("max", "final"), required=True),
}
_AS_IN_PATCHSIM = Key("As in PatchSim.", Kind.OPEN)
SENSITIVITY_KEYS = {
    "outputs": named("Numbers that sum up a run, by name.", Key("Such as final(R / N), peak(I) or peak_time(I).")),
    "Name": _AS_IN_PATCHSIM,
    "Method": choice("As in PatchSim.", ("sobol",)),
    "BaseSamples": _AS_IN_PATCHSIM,
    "Seed": _AS_IN_PATCHSIM,
    "Parameters": _AS_IN_PATCHSIM,
    "Metrics": named("As in PatchSim.", mapping("One output.", METRIC_KEYS)),
}
