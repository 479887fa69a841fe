"""`Parameters` and `PatchParameters`."""

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.model.expressions.graph import Expr
from patchsim_bayes.model.spec.model import Override


def read_parameters(setting: Setting) -> dict[str, Expr]:
    return {each.identifier(text): each.expression() for text, each in setting.entries().items()}


def read_overrides(setting: Setting, patches: Patches) -> tuple[dict[str, tuple[Override, ...]], dict[str, str]]:
    """The values that some patches have of their own, and where each name was first given one."""
    given: dict[str, dict[int, Expr]] = {}
    places: dict[str, str] = {}
    for item in setting.items():
        fields = item.fields(("patch", "parameters"), required=["patch"])
        strata = patches.strata_in(fields["patch"], fields["patch"].text())
        for text, each in fields["parameters"].entries().items() if "parameters" in fields else ():
            if strata[0] in given.setdefault(each.identifier(text), {}):
                cause = f"patch {quoted(fields['patch'].text())} already has a value of {text}."
                each.fail(cause, "Keep one of the two.")
            given[text] |= dict.fromkeys(strata.tolist(), each.expression())
            places.setdefault(text, each.place)
    return {text: patches.overrides(values) for text, values in given.items()}, places
