"""The keys at the top of a config, and those of them that a scenario may change."""

from patchsim_bayes.inputs.keys import options, structure
from patchsim_bayes.inputs.keys.key import Key, Kind, choice, either, list_of, mapping, mapping_or_value, named
from patchsim_bayes.inputs.keys.observations import STREAM
from patchsim_bayes.inputs.keys.priors import PRIOR
from patchsim_bayes.inputs.keys.tables import GROUP_FILE_KEYS, PATCH_FILE_KEYS, table
from patchsim_bayes.model.spec.solvers import SOLVERS


def _by_model_name(description: str, item: Key) -> Key:
    """Entries under the names that the model's expressions use."""
    return named(description, item, takes_indices=True, case_matters=True)


CONTACT_KEYS = {
    "NetworkFile": table("The weights between patches.", structure.NETWORK_KEYS),
    "Coupling": mapping_or_value(
        "What the weights mean, or a formula for them.", structure.COUPLING_KEYS, choices=("weights", "commuting")
    ),
    "InteractionFile": table("The weights between groups.", structure.INTERACTION_KEYS),
}
CHANGEABLE_KEYS = {
    "Parameters": structure.PARAMETERS,
    "PatchParameters": list_of(
        "Values that some patches have of their own.",
        mapping("One patch's values.", structure.PATCH_PARAMETER_KEYS),
        takes_indices=True,
    ),
    "Covariates": _by_model_name(
        "Tables that give a name its value over time.", table("A covariate.", structure.COVARIATE_KEYS)
    ),
    "Events": list_of("People moved on given days.", structure.EVENT, takes_indices=True),
    "Movements": list_of(
        "People who go from patch to patch.", table("One table of rates.", structure.MOVEMENT_KEYS), takes_indices=True
    ),
    **CONTACT_KEYS,
}
SCENARIO_KEYS = {"from": Key("Its first date or day. The default follows the data."), **CHANGEABLE_KEYS}

_PATCHSIM_ONLY = ("Logging", "Tolerance", "MaxIter", "EndDate", "Calibration", "InteractionUnits")
CONFIG_KEYS = {
    "ModelName": Key("A title."),
    "OutputDir": Key("The default output folder."),
    "PatchFile": table("The patches and their populations.", PATCH_FILE_KEYS),
    "Population": Key("The size of a single patch."),
    "compartments": list_of("Their names, in order.", takes_indices=True),
    "SeedFile": table("Initial counts, with a column for each compartment.", structure.SEED_FILE_KEYS),
    "Initial": _by_model_name(
        "Initial counts by compartment. The first takes the rest.", Key("A count, or counts by patch.", Kind.OPEN)
    ),
    "Parameters": CHANGEABLE_KEYS["Parameters"],
    "PatchParameters": CHANGEABLE_KEYS["PatchParameters"],
    "Transitions": _by_model_name(
        "Rates, under keys such as S -> I.", mapping_or_value("A rate per capita.", structure.TRANSITION_KEYS)
    ),
    "NetworkFile": CHANGEABLE_KEYS["NetworkFile"],
    "Coupling": CHANGEABLE_KEYS["Coupling"],
    "Distances": table(
        "Columns of the patch file, or a table of pairs.", structure.COORDINATE_KEYS | structure.DISTANCE_TABLE_KEYS
    ),
    "GroupFile": table("The groups in each patch.", GROUP_FILE_KEYS),
    "InteractionFile": CHANGEABLE_KEYS["InteractionFile"],
    "Continuous": _by_model_name("Variables that are not people.", Key("Its rate of change.")),
    "Covariates": CHANGEABLE_KEYS["Covariates"],
    "Events": CHANGEABLE_KEYS["Events"],
    "Movements": CHANGEABLE_KEYS["Movements"],
    "Ageing": Key("The rate per capita at which people pass from each group to the next."),
    "Indices": named("Indices for names such as I[strain].", list_of("Its values.")),
    "Stages": named(
        "Compartments that are several stages in a row.",
        mapping_or_value("How many.", structure.STAGE_KEYS),
        takes_indices=True,
    ),
    "Onset": Key("The time at which Initial holds and the model begins to move."),
    "Map": mapping_or_value("The shapes of the patches, for maps.", structure.MAP_KEYS),
    "Solver": choice("How the model is run.", SOLVERS),
    "TMax": Key("How many times `simulate` reports."),
    "TimeStep": Key("Days between those times, and the step of a stepwise solver."),
    "StartDate": Key("The date whose start is t = 0."),
    "Priors": _by_model_name("What is fitted.", PRIOR),
    "History": mapping("Priors that are learnt from earlier data.", options.HISTORY_KEYS),
    "Observations": either(named("Streams of data, by name.", STREAM), STREAM, takes_indices=True),
    "Inference": mapping("How to fit.", options.INFERENCE_KEYS),
    "Forecast": mapping("What to forecast.", options.FORECAST_KEYS),
    "Scenarios": named("Changes from a date on, by name.", mapping("A scenario.", SCENARIO_KEYS), case_matters=True),
    "Backtest": mapping("Where `backtest` forecasts from.", options.BACKTEST_KEYS),
    "Sensitivity": mapping("What `sensitivity` studies.", options.SENSITIVITY_KEYS),
    **dict.fromkeys(_PATCHSIM_ONLY, Key("PatchSim's. It has no effect here.", Kind.OPEN)),
}
