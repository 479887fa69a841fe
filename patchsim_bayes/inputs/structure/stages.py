"""`Stages`: how many each compartment has, and which of its exits lead through them."""

from collections.abc import Collection
from dataclasses import dataclass

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.keys.structure import STAGE_KEYS
from patchsim_bayes.inputs.structure.initial import MAX_COMPARTMENTS, check_compartment
from patchsim_bayes.model.spec.transitions import Transition

Targets = tuple[str | None, ...]  # None is the way out of the population


@dataclass(frozen=True)
class Stages:
    counts: dict[str, int]
    progressions: dict[str, Targets]  # where `exits` gives them


def read_stages(setting: Setting, compartments: tuple[str, ...], transitions: Collection[Transition]) -> Stages:
    """A name without its indices stands for all that have them."""
    counts: dict[str, int] = {}
    progressions: dict[str, Targets] = {}
    entries = setting.entries()
    for key in sorted(entries, key=lambda key: "[" in key):  # a name with indices comes last, and so wins
        entry = entries[key]
        fields = entry.fields(STAGE_KEYS) if isinstance(entry.value, dict) else {"count": entry}
        named = [compartment for compartment in compartments if _stands_for(key, compartment)]
        for staged in named or [key]:
            check_compartment(entry, staged, compartments)
            targets = tuple(transition.target for transition in transitions if transition.source == staged)
            if not targets:
                cause = f"no transition leaves {staged}, so nobody would pass its stages."
                entry.fail(cause, "Add one, or remove this.")
            counts[staged] = fields["count"].whole(1, MAX_COMPARTMENTS)
            progressions.pop(staged, None)
            if "exits" in fields:
                progressions[staged] = _chosen_exits(fields["exits"], staged, targets)
    count = sum(counts.get(compartment, 1) for compartment in compartments)
    if count > MAX_COMPARTMENTS:
        setting.fail(f"with these stages there are {count} compartments.", f"The limit is {MAX_COMPARTMENTS}.")
    return Stages({staged: count for staged, count in counts.items() if count > 1}, progressions)


def _stands_for(name: str, compartment: str) -> bool:
    return name in (compartment, compartment.partition("[")[0])


def _chosen_exits(setting: Setting, staged: str, targets: Targets) -> Targets:
    if not setting.items():
        setting.fail("the list is empty.", f"Name where people go from {staged}.")
    chosen: list[str | None] = []
    for item in setting.items():
        matches: list[str | None]
        if item.value is None or str(item.value) == "":
            name = ""
            matches = [target for target in targets if target is None]
        else:
            name = item.text("a compartment")
            names = item.scope.names_for(name, item.place)
            matches = [target for target in targets if target and any(_stands_for(meant, target) for meant in names)]
        if not matches:
            exits = listed(target or "null, which leaves the population" for target in targets)
            item.fail(f"there is no transition {quoted(f'{staged} -> {name}'.strip())}.", f"The exits are {exits}.")
        chosen += matches
    return tuple(chosen)
