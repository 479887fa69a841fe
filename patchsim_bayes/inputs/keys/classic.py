"""The keys of a classic PatchSim (NSSAC) config. It is not YAML, so they are not in the schema."""

from typing import NamedTuple

from patchsim_bayes.inputs.keys.key import Key, choice, flag


class Number(NamedTuple):
    parameter: str  # our name for it
    default: float


CLASSIC_NUMBERS = {
    "ExposureRate": Number("beta", 0),
    "InfectionRate": Number("alpha", 0),
    "RecoveryRate": Number("gamma", 0),
    "WaningRate": Number("waning", 0),
    "VaxWaningRate": Number("vaccine_waning", 0),
    "VaxEfficacy": Number("efficacy", 1),
    "SymptomaticProbability": Number("symptomatic", 1),
    "AsymptomaticReduction": Number("asymptomatic_reduction", 1),
    "PresymptomaticReduction": Number("presymptomatic_reduction", 1),
}
NETWORK_INDICES = {"static": 1, "monthly": 12, "weekly": 53}  # how many networks a file of each type holds
CLASSIC_KEYS = {
    "PatchFile": Key("The patches and their populations.", required=True),
    "NetworkFile": Key("The weights between patches.", required=True),
    "NetworkType": choice("How often the network changes.", NETWORK_INDICES),
    "Model": choice("Whether the weights are shares of commuters, or forces of infection.", ("mobility", "force")),
    "ParamFile": Key("The exposure rate of each patch, day by day."),
    "SeedFile": Key("The people who are infected on given days."),
    "VaxFile": Key("The people who are vaccinated on given days."),
    "VaxDelay": Key("Days from a vaccination to its effect."),
    "StartDate": Key("The day of the year on which a changing network starts."),
    "Duration": Key("The days to simulate.", required=True),
    "ScalingFactor": Key("Multiplies the counts that are written."),
    "OutputFile": Key("The name of the file of new infections."),
    "OutputFormat": Key("Whole, or else fractions."),
    "LogFile": Key("It has no effect here."),
    "LoadState": flag("Whether to start from a saved state."),
    "LoadFile": Key("The state to start from."),
    "SaveState": flag("Whether to save the last state."),
    "SaveFile": Key("The name of the file of that state."),
    "RandomSeed": Key("Makes the model stochastic."),
    **{name: Key(f"The parameter {number.parameter}.") for name, number in CLASSIC_NUMBERS.items()},
}
