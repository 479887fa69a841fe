"""Something about a fit that its diagnostics do not show, and that a reviewer would ask about."""

from dataclasses import dataclass

MISFIT, CONFLICT, UNINFORMED, COMBINATION = KINDS = ("misfit", "conflict", "uninformed", "combination")


@dataclass(frozen=True)
class Finding:
    kind: str
    subject: str
    text: str
