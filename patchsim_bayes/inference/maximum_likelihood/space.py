"""Where a search may go. The priors give it only ranges and starting points."""

from functools import cached_property

import numpy as np

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import FlatCoordinates, nominal_values
from patchsim_bayes.model.expressions.graph import Floats, Varies
from patchsim_bayes.model.expressions.traversal import nodes_of

_FARTHEST = np.array([1e6, 25.0, 23.0])  # from the priors' centre, by the number of bounds


def refusal(system: System) -> InputError | None:
    """Why the likelihood has no useful maximum, if it has none."""
    for name, prior in system.priors.items():
        if kind := prior.structure.noun:
            cause = f"{quoted(name)} is a {kind}. Without its prior it would follow every wiggle of the data."
            return InputError(prior.place, cause, "Use `fit`, or write it as a curve with a few parameters.")
        if parents := [leaf.payload for leaf in nodes_of("input", *prior.args)]:
            cause = f"{quoted(name)} is in a hierarchy under {listed(parents)}, which only its prior ties to the data."
            return InputError(prior.place, cause, "Use `fit`, or give it a prior with fixed numbers.")
    return None


class Space:
    def __init__(self, system: System) -> None:
        if error := refusal(system):
            raise error
        self.system = system
        self.coordinates = FlatCoordinates(system)
        self.size = system.layout.size
        self.centre = self.coordinates.from_values(system.prior_quantiles(np.full(self.size, 0.5)))
        middle = np.where(self.coordinates.bounds == 2, 0, self.centre)
        reach = _FARTHEST[self.coordinates.bounds]
        self.lowest, self.highest = middle - reach, middle + reach

    def inside(self, points: Floats) -> Floats:
        return np.clip(np.where(np.isnan(points), self.centre, points), self.lowest, self.highest)

    @cached_property
    def nominal(self) -> Floats:
        """The config's own numbers. One on the edge of its range moves in, to where a search can leave it."""
        with np.errstate(all="ignore"):
            point = self.coordinates.from_values(nominal_values(self.system))
        return self.inside(np.where(np.isinf(point), self.centre + 5 * np.sign(point), point))

    def draws(self, count: int, generator: np.random.Generator) -> Floats:
        levels = generator.uniform(0.02, 0.98, size=(count, self.size))
        return self.inside(self.coordinates.from_values(self.system.prior_quantiles(levels)))

    def places_of(self, wanted: str) -> list[int]:
        """The coordinates to profile, for a name or for one label such as beta[North]."""
        layout = self.system.layout
        labels = layout.labels()
        places = list(range(layout.size)[layout.slices[wanted]]) if wanted in layout.slices else []
        places = places or [place for place, label in enumerate(labels) if label == wanted]
        if not places and wanted in {*self.system.derived, *self.system.named_layout.labels()}:
            remedy = f"Give {wanted} the prior, and derive one of {listed(layout.per)} from it under Parameters."
            raise InputError("profile", f"{quoted(wanted)} is derived, so the search cannot hold it still.", remedy)
        if not places:
            remedy = f"{nearest(wanted, [*layout.per, *labels])}There are {listed(layout.per)}."
            raise InputError("profile", f"{quoted(wanted)} is not fitted.", remedy)
        for name, prior in self.system.priors.items():
            is_wanted = places[0] in range(layout.size)[layout.slices[name]]
            if is_wanted and any(expression.varies & Varies.INPUT for expression in prior.expressions):
                cause = f"the bounds of {quoted(name)} are fitted too, so the search cannot hold it still."
                raise InputError(prior.place, cause, "Give it fixed bounds, or profile another name.")
        return places

    def value_at(self, place: int, positions: Floats) -> Floats:
        """Of one parameter, for these positions of its coordinate."""
        points = np.tile(self.centre, (len(positions), 1))
        points[:, place] = positions
        return self.coordinates.to_values(points)[:, place]

    def profile_range(self, place: int, estimate: float) -> tuple[float, float]:
        """How far a profile looks: to within a ten-thousandth of each bound, or over a factor of a thousand."""
        bounds, centre = self.coordinates.bounds[place], self.centre[place]
        if bounds == 2:
            lowest = max(min(-9.0, estimate - 3), self.lowest[place])
            highest = min(max(9.0, estimate + 3), self.highest[place])
            return lowest, highest
        reach = 7.0 if bounds else 100.0
        near = float(np.clip(estimate, centre - 2 * reach, centre + 2 * reach))
        return min(near, centre) - reach, max(near, centre) + reach
