"""Starting points for the optimiser, and the reason when there are none."""

import numpy as np

from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import Engine, Status, Tolerance
from patchsim_bayes.errors import InputError
from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.model.equations.checks import check_values
from patchsim_bayes.model.equations.faults import first_fault
from patchsim_bayes.model.equations.log_likelihood import impossible_row
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates, nominal_values
from patchsim_bayes.model.expressions.graph import Floats

_CANDIDATES = 48
# A vague prior holds rates that no epidemic has. They are passed over, unless there is nothing else.
_ROUGH = (Tolerance(1e-3, 1e-6, 20), Tolerance(1e-3, 1e-9, 2000))


def spread_mask(coordinates: Coordinates) -> np.ndarray:
    """The coordinates that set the spread of a hierarchy."""
    mask = np.zeros(coordinates.layout.size, dtype=bool)
    for parents in coordinates.funnels.values():
        for name in parents:
            mask[coordinates.layout.slices[name]] = True
    return mask


def find_starts(system: System, kind: str, generator: np.random.Generator) -> tuple[Posterior, Floats]:
    """The posterior on a first step grid, and several points at which its density is positive."""
    coordinates = Coordinates(system)
    engine = make_engine(kind, system, coordinates)
    for attempt, tolerance in enumerate(_ROUGH):
        candidates = _candidates(coordinates, generator, width=1.0 + 2 * attempt)
        solutions = engine.solve(candidates, tolerance)
        possible = np.flatnonzero(solutions.status == Status.SOLVED)
        if len(possible):
            break
    else:
        raise _no_start(engine, coordinates, candidates)
    wanted = _number_of_starts(engine)
    # The likeliest candidates tend to agree, so half the starts are the others, in their own random order.
    likeliest = possible[np.argsort(-solutions.log_density[possible])[: wanted // 2]]
    chosen = list(dict.fromkeys([*likeliest, *possible]))[:wanted]
    daily = np.ceil(np.diff(system.stops) - 1e-9).astype(np.intp)
    fewest = 1 if system.stepwise else np.maximum(daily, 1)
    steps = np.maximum(solutions.steps[chosen].max(axis=0), fewest)
    return Posterior(kind, coordinates, engine, steps), candidates[chosen]


def _number_of_starts(engine: Engine) -> int:
    """Fewer, where each search is slow."""
    size = engine.system.layout.size
    if not engine.threads:
        return 3
    if size > 1000:
        return 2
    return 4 if size > 60 else 12


def _candidates(coordinates: Coordinates, generator: np.random.Generator, width: float) -> Floats:
    """The priors' centre, the config's own numbers, and random points. Patches start nearly alike."""
    layout = coordinates.layout
    points = 0.3 * generator.normal(size=(_CANDIDATES, layout.size))
    for part in layout.slices.values():
        points[:, part] += generator.normal(size=(_CANDIDATES, 1))
    points *= width * generator.uniform(0.3, 1.3, size=(_CANDIDATES, 1))
    points[0] = 0
    nominal = coordinates.from_values(nominal_values(coordinates.system))
    if np.abs(nominal).max() > 1e-6:
        points[1] = np.nan_to_num(nominal, nan=0.0, posinf=0.0, neginf=0.0)
    if width == 1:
        points[:, spread_mask(coordinates)] = 0
    return points


def _no_start(engine: Engine, coordinates: Coordinates, candidates: Floats) -> InputError:
    system = engine.system
    solutions = engine.solve(candidates, _ROUGH[-1], keep=True)
    solved = solutions.status == Status.IMPOSSIBLE_DATA
    if solved.any():
        for measurement, outputs in zip(system.measurements, solutions.outputs, strict=True):
            if error := impossible_row(measurement.stream, outputs[solved], "for every parameter value tried"):
                return error
    check_values(system, coordinates.to_values(np.zeros(system.layout.size)))
    cause = f"the model cannot be solved at any of {2 * _CANDIDATES} points tried from the priors."
    for index in np.flatnonzero(solutions.status == Status.NEGATIVE):
        assert solutions.states is not None
        values = coordinates.to_values(candidates[index])
        if fault := first_fault(system, values, system.stops, solutions.states[index]):
            return InputError(fault.place, f"{cause} At one of them, {fault.cause}", fault.remedy)
    return InputError("Priors", cause, "Try `simulate`, and check that the priors allow sensible rates.")
