"""`Parameters` and `PatchParameters`."""

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.config.setting import NOTHING, Setting
from patchsim_bayes.inputs.keys.structure import PATCH_PARAMETER_KEYS
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.model.expressions.graph import Expr
from patchsim_bayes.model.spec.model import Override


def read_parameters(setting: Setting) -> dict[str, Expr]:
    return {entry.identifier(name): entry.expression() for name, entry in setting.entries().items()}


def read_overrides(setting: Setting, patches: Patches) -> tuple[dict[str, tuple[Override, ...]], dict[str, str]]:
    """The values that some patches have of their own, and where each name was first given one."""
    given: dict[str, dict[int, Expr]] = {}
    places: dict[str, str] = {}
    for item in setting.items():
        fields = item.fields(PATCH_PARAMETER_KEYS)
        strata = patches.strata_in(fields["patch"], fields["patch"].text())
        for name, entry in fields.get("parameters", NOTHING).entries().items():
            by_stratum = given.setdefault(entry.identifier(name), {})
            if strata[0] in by_stratum:
                cause = f"patch {quoted(fields['patch'].text())} already has a value of {name}."
                entry.fail(cause, "Keep one of the two.")
            by_stratum |= dict.fromkeys(strata.tolist(), entry.expression())
            places.setdefault(name, entry.place)
    return {name: patches.overrides(values) for name, values in given.items()}, places
