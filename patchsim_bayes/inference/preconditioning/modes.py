"""The posterior's modes, and the partial non-centring of its hierarchies."""

from dataclasses import dataclass, replace

import numpy as np

from patchsim_bayes.engines.interface import Status, Tolerance
from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.inference.preconditioning.curvature import DENSE_UP_TO, Curvature, curvature_at, shared_mask
from patchsim_bayes.inference.preconditioning.marginal import MarginalSlope
from patchsim_bayes.inference.preconditioning.optimise import Optimum, maximise, tilted
from patchsim_bayes.inference.preconditioning.starts import spread_mask
from patchsim_bayes.inference.solver_error import with_chosen_grid
from patchsim_bayes.messages import progress_bar
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats

_AT_MODE = Tolerance(1e-4, 1e-6)
_MINOR_LOG_MASS = np.log(0.01)  # of another mode against the best, above which it must not be ignored
_SPREAD_REACH = 0.6  # how far a hierarchy's spread may move before the centring is revised
_MOST_STRETCHES = 8
_MANY_OWN = 150  # values of single patches, with which the mass can lie further from the mode than a map would find
_MOST_TILTS, _DAMPING = 7, 0.65
_SETTLED = 0.3  # a gain in log density
_FAR_BELOW = 15  # the best optimum's log density, from which another is passed over


@dataclass(frozen=True)
class Mode:
    optimum: Optimum
    curvature: Curvature
    tilt: Floats | None = None  # a slope that was added to the log density, of which this is then the optimum

    @property
    def log_mass(self) -> float:
        return self.optimum.log_density + self.curvature.root.log_volume


def find_modes(posterior: Posterior, starts: Floats, generator: np.random.Generator) -> tuple[Posterior, Mode, Floats]:
    """The posterior recentred, its main mode, and any other modes that hold a share of its mass."""
    held = np.zeros(posterior.size, dtype=bool)  # the spreads, since a hierarchy's joint density has no useful mode
    held[: posterior.system.layout.size] = spread_mask(posterior.coordinates)
    posterior, modes = _distinct_modes(posterior, _optima(posterior, starts, held), held)
    main, *others = sorted(modes, key=lambda mode: -mode.log_mass)
    weighty = [mode for mode in others if mode.log_mass - main.log_mass > _MINOR_LOG_MASS]
    other_modes = np.array([mode.optimum.point for mode in weighty]).reshape(-1, posterior.size)
    if posterior.coordinates.hierarchical:
        before = posterior
        posterior, main = _settled_hierarchy(posterior, main, held, generator)
        other_modes = before.converted(other_modes, posterior)
    is_large = main.curvature.subspace is not None or (~shared_mask(posterior, held)).sum() > _MANY_OWN
    if is_large:
        main = _at_the_mass(posterior, main, held, generator)
    if posterior.coordinates.hierarchical or is_large:
        main = replace(main, curvature=curvature_at(posterior, main.optimum.point, held))
    return posterior, main, other_modes


def conditional_mode(posterior: Posterior, start: Floats, held: np.ndarray) -> tuple[Posterior, Mode]:
    """The nearest mode of the coordinates that are not held."""
    return _polished(posterior, _first_climb(posterior, start, held), held)


def _reach(held: np.ndarray, of_held: float = 0) -> Floats:
    """How far each coordinate may move."""
    return np.where(held, of_held, np.inf)


def _first_climb(posterior: Posterior, start: Floats, held: np.ndarray) -> Optimum:
    return maximise(posterior.density(), start, None, _reach(held), most=60)


def _optima(posterior: Posterior, starts: Floats, held: np.ndarray) -> list[Optimum]:
    """One from each start, the highest first."""
    with progress_bar("finding the mode", len(starts)) as bar:

        def from_start(start: Floats) -> Optimum:
            optimum = _along_ridge(posterior, _first_climb(posterior, start, held), held)
            bar.update()
            return optimum

        return sorted(posterior.map(from_start, starts), key=lambda optimum: -optimum.log_density)


def _distinct_modes(posterior: Posterior, optima: list[Optimum], held: np.ndarray) -> tuple[Posterior, list[Mode]]:
    """With the posterior on a grid that is fine enough for them."""
    modes: list[Mode] = []
    for optimum in optima:
        is_far_below = modes and optimum.log_density < modes[0].optimum.log_density - _FAR_BELOW
        if is_far_below or _is_known(posterior, optimum, modes):
            continue
        posterior, mode = _polished(posterior, optimum, held)
        if not _is_known(posterior, mode.optimum, modes):
            modes.append(mode)
    return posterior, modes


def _along_ridge(posterior: Posterior, optimum: Optimum, held: np.ndarray) -> Optimum:
    """A thin ridge is slow to follow without its curvature, which changes as it bends."""
    density = posterior.density()
    for _ in range(_MOST_STRETCHES):
        before = optimum.log_density
        basis = curvature_at(posterior, optimum.point, held, rough=True).given(held)
        optimum = maximise(density, optimum.point, basis, _reach(held), most=100)
        if not (optimum.cut_short and optimum.log_density > before + 1):
            break
    return optimum


def _at_the_mass(posterior: Posterior, mode: Mode, held: np.ndarray, generator: np.random.Generator) -> Mode:
    """Moves the optimum to where the shared parameters' marginal density has its own."""
    shared = shared_mask(posterior, held)
    slope = MarginalSlope(posterior, shared, generator)
    tilt = np.zeros(posterior.size)
    for turn in range(_MOST_TILTS):
        start = mode.optimum.point
        # The slope falls as the optimum moves, so to take all of each new one would overshoot.
        damping = _DAMPING if turn else 1
        tilt = tilt + (slope(start, mode.curvature.given(shared)) - tilt) * damping
        density = tilted(posterior.density(), tilt)
        optimum = maximise(density, start, mode.curvature.given(held), _reach(held, _SPREAD_REACH), most=80)
        mode = Mode(optimum, curvature_at(posterior, optimum.point, held, rough=True), tilt)
        if optimum.log_density < density(start)[0] + _SETTLED:
            break
    return mode


def _is_known(posterior: Posterior, optimum: Optimum, modes: list[Mode]) -> bool:
    """Whether a known mode is within a standard deviation, or is reached in a line with no dip on the way."""
    for mode in modes:
        offset = optimum.point - mode.optimum.point
        if np.linalg.norm(mode.curvature.root.solve(offset)) < 1:
            return True
        density = posterior.density()
        on_the_way = (density(mode.optimum.point + share * offset)[0] for share in (0.25, 0.5, 0.75))
        if all(log_density > optimum.log_density - 0.5 for log_density in on_the_way):
            return True
    return False


def _with_grid_for(posterior: Posterior, point: Floats) -> Posterior:
    """A small model's grid only ever gets finer. In a large one that would cost too much."""
    if posterior.size > DENSE_UP_TO and not posterior.system.stepwise:
        return with_chosen_grid(posterior, point + 1e-3 * np.random.default_rng(0).normal(size=(6, len(point))))
    solution = posterior.engine.solve(posterior.expanded(point[None]), _AT_MODE)
    is_solved = solution.status[0] == Status.SOLVED
    return replace(posterior, steps=np.maximum(posterior.steps, solution.steps[0])) if is_solved else posterior


def _polished(posterior: Posterior, optimum: Optimum, held: np.ndarray) -> tuple[Posterior, Mode]:
    """Optimises in whitened coordinates until nothing is gained, on a grid that is fine enough where it ends."""
    for _ in range(12):
        posterior = _with_grid_for(posterior, optimum.point)
        density = posterior.density()
        curvature = curvature_at(posterior, optimum.point, held, rough=True)
        before = density(optimum.point)[0]
        optimum = maximise(density, optimum.point, curvature.given(held), _reach(held), most=200)
        if not optimum.log_density > before + 0.02:
            break
    return posterior, Mode(optimum, curvature)


def _settled_hierarchy(
    posterior: Posterior, mode: Mode, held: np.ndarray, generator: np.random.Generator
) -> tuple[Posterior, Mode]:
    """Frees the spreads a little at a time, revising the centring as they move.

    When each value's centring is the share of its prior variance that the data remove, the joint mode is where the
    spread's own marginal density has its own, and the posterior is as far from a funnel as it can be.
    """
    count = 1000 if posterior.size <= DENSE_UP_TO else 300
    noise = np.where(held, 0, generator.normal(size=(count, posterior.size)))
    for _ in range(20):
        given_spreads = mode.optimum.point + mode.curvature.given(held).times(noise)
        before = posterior
        posterior = posterior.recentred(informed_centring(posterior.coordinates, given_spreads))
        point = before.converted(mode.optimum.point, posterior)
        curvature = curvature_at(posterior, point, held, rough=True)
        optimum = maximise(posterior.density(), point, curvature.given(held), _reach(held, _SPREAD_REACH), most=60)
        mode = Mode(optimum, curvature)
        if np.abs(optimum.point - point)[held].max(initial=0) < 0.1:
            break
    return posterior, mode


def informed_centring(coordinates: Coordinates, points: Floats) -> Floats:
    """From draws, the share of each hierarchical value's prior variance that the data remove."""
    layout = coordinates.layout
    residuals = Coordinates(coordinates.system).from_values(coordinates.to_values(points))
    quartiles = np.quantile(np.nan_to_num(residuals), [0.25, 0.75], axis=0)
    informed = np.clip(1 - ((quartiles[1] - quartiles[0]) / 1.349) ** 2, 0, 1)
    centring = np.zeros(layout.size)
    for name in coordinates.hierarchical:
        centring[layout.slices[name]] = informed[layout.slices[name]]
    return centring
