"""The keys of an entry under `Priors`."""

from patchsim_bayes.inputs.keys.key import Key, calls_of, choice, list_of, mapping_or_value
from patchsim_bayes.model.distributions.families import FAMILIES
from patchsim_bayes.model.distributions.periodic_effect import YEAR

AXIS = choice("An axis.", ("patch", "group"))
_PER = list_of("Fits a value for each.", AXIS)

WALK_KEYS = {
    "walk": Key("The distribution of a random walk's steps.", required=True, examples=("Normal(0, 0.1)",)),
    "every": Key("The days between a walk's steps.", required=True),
    "persistence": Key("The share of a walk's value that lasts to its next step."),
    "per": _PER,
}
PERIODIC_KEYS = {
    "periodic": Key(
        "The distribution of a periodic effect's coefficients.", required=True, examples=("Normal(0, 0.1)",)
    ),
    "period": Key("The days in its cycle.", default=YEAR),
    "knots": Key("The number of its coefficients.", default=12),
    "per": _PER,
}
# The kinds of prior over a vector, by the key that marks each and holds the distribution of a draw.
STRUCTURED_PRIORS = {"walk": WALK_KEYS, "periodic": PERIODIC_KEYS}
PLAIN_PRIOR_KEYS = {
    "prior": Key("A distribution.", required=True, examples=calls_of(FAMILIES)),
    "lower": Key("Truncates the prior below."),
    "upper": Key("Truncates the prior above."),
    "per": _PER,
    **{marker: Key(keys[marker].description) for marker, keys in STRUCTURED_PRIORS.items()},  # to offer for a slip
}
PRIOR = mapping_or_value(
    "A prior.",
    PLAIN_PRIOR_KEYS | {name: key for keys in STRUCTURED_PRIORS.values() for name, key in keys.items()},
    examples=calls_of(FAMILIES),
)
