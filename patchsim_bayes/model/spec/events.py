"""People moved at given instants."""

from dataclasses import dataclass

from patchsim_bayes.model.expressions.graph import Expr, Floats, Integers


@dataclass(frozen=True, eq=False)
class Event:
    """People moved at given instants: `counts`, a schedule of pulses, times `fraction`."""

    source: str | None
    target: str | None
    times: Floats
    counts: Expr
    fraction: Expr
    place: str
    rows: tuple[str, ...]  # the place of a row at each time
    replaces: int | None = None  # in a scenario, the position of the event whose random numbers it takes over
    label: str = ""  # the move as the user wrote it

    @property
    def keeps_total(self) -> bool:
        return bool(self.source and self.target)


@dataclass(frozen=True, eq=False, kw_only=True)
class Transfer(Event):
    """Rows that happen one after another, each of which takes people from some compartments of one stratum.

    It costs in proportion to its rows. `counts` is only a factor on their sizes, and like `fraction` is read in the
    stratum that is left. With no `members`, people enter from outside.
    """

    members: tuple[str, ...]  # the compartments that people are taken from
    destinations: tuple[str, ...]  # where those of each member go
    starts: Integers  # (time + 1,): each time's first row
    origins: Integers  # (row,), strata
    ends: Integers  # (row,), strata, or -1 for people who leave the population
    sizes: Floats  # (row,), a count or a proportion
    proportional: Integers  # (row,), 1 for a proportion
    binomial: bool = False  # whether a stochastic solver draws a proportion, rather than rounding it

    @property
    def keeps_total(self) -> bool:
        return bool(self.members) and bool((self.origins == self.ends).all())
