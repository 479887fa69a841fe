"""`Priors`."""

from collections.abc import Callable

from patchsim_bayes.errors import counted, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import NOTHING, Fields, Setting
from patchsim_bayes.inputs.keys.priors import AXIS, PERIODIC_KEYS, PLAIN_PRIOR_KEYS, STRUCTURED_PRIORS
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.distributions.families import FAMILIES
from patchsim_bayes.model.distributions.periodic_effect import PeriodicEffect
from patchsim_bayes.model.distributions.priors import Prior
from patchsim_bayes.model.distributions.structure import Structure
from patchsim_bayes.model.distributions.walk import Walk
from patchsim_bayes.model.expressions.graph import ONE, Expr, Varies
from patchsim_bayes.model.expressions.parser import parse_call

_MOST_KNOTS = 400


def _walk(fields: Fields) -> Walk:
    persistence = fields["persistence"].expression() if "persistence" in fields else ONE
    return Walk(fields["every"].number(0.01, MAX_DAYS), persistence)


def _periodic_effect(fields: Fields) -> PeriodicEffect:
    period = fields["period"].number(2, MAX_DAYS) if "period" in fields else PERIODIC_KEYS["period"].default
    if "knots" in fields:
        return PeriodicEffect(period, fields["knots"].whole(4, min(int(2 * period), _MOST_KNOTS)))
    return PeriodicEffect(period, min(PERIODIC_KEYS["knots"].default, max(int(period), 4)))


_STRUCTURE_READERS: dict[str, Callable[[Fields], Structure]] = {"walk": _walk, "periodic": _periodic_effect}


def read_priors(setting: Setting, patches: Patches) -> dict[str, Prior]:
    return {entry.identifier(name): _prior(entry, patches) for name, entry in setting.entries().items()}


def _prior(setting: Setting, patches: Patches) -> Prior:
    kind = "prior"
    fields = {"prior": setting}
    if isinstance(setting.value, dict):
        _refuse_a_split_distribution(setting)
        kind = next((key for key in map(str.lower, setting.value) if key in STRUCTURED_PRIORS), "prior")
        fields = setting.fields(STRUCTURED_PRIORS.get(kind, PLAIN_PRIOR_KEYS))
    family, args = read_distribution(fields[kind], {name: family.arguments for name, family in FAMILIES.items()})
    lower = _bound(fields.get("lower"), "-")
    upper = _bound(fields.get("upper"), "")
    written = {"prior": fields[kind]} | {bound: fields[bound] for bound in ("lower", "upper") if bound in fields}
    typed = {part: setting.scope.filled(entry.text()) for part, entry in written.items()}
    per = _per(fields, patches)
    structure = _STRUCTURE_READERS[kind](fields) if kind in STRUCTURED_PRIORS else Structure()
    return Prior(family, args, lower, upper, per, setting.place, typed, structure)


def _refuse_a_split_distribution(setting: Setting) -> None:
    for word, entry in setting.entries().items():
        if word.count(")") > word.count("("):
            entry.fail("YAML has split the distribution at its comma.", 'Put it in quotes: {prior: "Normal(2, 1)"}.')


def _per(fields: Fields, patches: Patches) -> Varies:
    per = Varies.NEVER
    for item in fields.get("per", NOTHING).items():
        axis = item.choice(AXIS.choices)
        if axis not in patches.strata.axes():
            item.fail("the model has no groups.", "Use `per: patch`, or add a GroupFile.")
        per |= Varies[axis.upper()]
    return per


def _bound(setting: Setting | None, sign: str) -> Expr | None:
    if setting is None or setting.text("a number").lower() in (f"{sign}inf", f"{sign}.inf"):
        return None
    return setting.expression()


def read_distribution(setting: Setting, families: dict[str, tuple[str, ...]]) -> tuple[str, tuple[Expr, ...]]:
    """`families` gives the names of each family's arguments."""
    family, args = parse_call(setting.text("a distribution"), setting.place)
    if family not in families:
        cause = f"{quoted(family)} is not a choice here."
        setting.fail(cause, f"{nearest(family, families)}There are {listed(families)}.")
    if len(args) != len(families[family]):
        cause = f"{family} is given {counted(len(args), 'argument')}."
        setting.fail(cause, f"Write {family}({listed(families[family])}).")
    return family, tuple(setting.scope.expanded(arg, setting.place) for arg in args)
