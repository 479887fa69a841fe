"""`Priors`."""

from collections.abc import Callable
from dataclasses import dataclass

from patchsim_bayes.errors import counted, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.distributions.families import FAMILIES
from patchsim_bayes.model.distributions.periodic_effect import YEAR, PeriodicEffect
from patchsim_bayes.model.distributions.priors import Prior
from patchsim_bayes.model.distributions.structure import Structure
from patchsim_bayes.model.distributions.walk import Walk
from patchsim_bayes.model.expressions.graph import ONE, Expr, Varies
from patchsim_bayes.model.expressions.parser import parse_call

_USUAL_KNOTS, _MOST_KNOTS = 12, 400


@dataclass(frozen=True)
class _Kind:
    keys: tuple[str, ...]
    required: tuple[str, ...]
    read_structure: Callable[[Fields], Structure]


def _walk(fields: Fields) -> Walk:
    persistence = fields["persistence"].expression() if "persistence" in fields else ONE
    return Walk(fields["every"].number(0.01, MAX_DAYS), persistence)


def _periodic_effect(fields: Fields) -> PeriodicEffect:
    period = fields["period"].number(2, MAX_DAYS) if "period" in fields else YEAR
    if "knots" in fields:
        return PeriodicEffect(period, fields["knots"].whole(4, min(int(2 * period), _MOST_KNOTS)))
    return PeriodicEffect(period, min(_USUAL_KNOTS, max(int(period), 4)))


# By the key that holds the distribution of a draw.
_STRUCTURED = {
    "walk": _Kind(("walk", "every", "persistence", "per"), ("walk", "every"), _walk),
    "periodic": _Kind(("periodic", "period", "knots", "per"), ("periodic",), _periodic_effect),
}
_PLAIN = _Kind(("prior", "lower", "upper", "per", *_STRUCTURED), ("prior",), lambda _: Structure())


def read_priors(setting: Setting, patches: Patches) -> dict[str, Prior]:
    return {entry.identifier(name): _prior(entry, patches) for name, entry in setting.entries().items()}


def _prior(setting: Setting, patches: Patches) -> Prior:
    key, kind, fields = "prior", _PLAIN, {"prior": setting}
    if isinstance(setting.value, dict):
        _refuse_a_split_distribution(setting)
        key = next((word.lower() for word in setting.value if word.lower() in _STRUCTURED), "prior")
        kind = _STRUCTURED.get(key, _PLAIN)
        fields = setting.fields(kind.keys, kind.required)
    family, args = read_distribution(fields[key], {name: family.arguments for name, family in FAMILIES.items()})
    lower, upper = _bound(fields.get("lower"), "-"), _bound(fields.get("upper"), "")
    written = {"prior": fields[key]} | {bound: fields[bound] for bound in ("lower", "upper") if bound in fields}
    typed = {part: setting.scope.filled(entry.text()) for part, entry in written.items()}
    return Prior(family, args, lower, upper, _per(fields, patches), setting.place, typed, kind.read_structure(fields))


def _refuse_a_split_distribution(setting: Setting) -> None:
    for word, entry in setting.entries().items():
        if word.count(")") > word.count("("):
            entry.fail("YAML has split the distribution at its comma.", 'Put it in quotes: {prior: "Normal(2, 1)"}.')


def _per(fields: Fields, patches: Patches) -> Varies:
    per = Varies.NEVER
    for item in fields["per"].items() if "per" in fields else ():
        if (axis := item.choice(["patch", "group"])) not in patches.strata.axes():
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
        setting.fail(
            f"{family} is given {counted(len(args), 'argument')}.", f"Write {family}({listed(families[family])})."
        )
    return family, tuple(setting.scope.expanded(each, setting.place) for each in args)
