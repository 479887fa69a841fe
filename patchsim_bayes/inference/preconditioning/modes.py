"""The posterior's peaks, and the centring of its hierarchies."""

from dataclasses import dataclass, replace

import numpy as np

from patchsim_bayes.engines.interface import Status, Tolerance
from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.inference.preconditioning.curvature import DENSE_UP_TO, Curvature, curvature_at, shared_mask
from patchsim_bayes.inference.preconditioning.marginal import MarginalSlope
from patchsim_bayes.inference.preconditioning.optimise import Peak, climb, tilted
from patchsim_bayes.inference.preconditioning.starts import spread_mask
from patchsim_bayes.inference.solver_error import with_chosen_grid
from patchsim_bayes.messages import progress_bar
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats

_AT_PEAK = Tolerance(1e-4, 1e-6)
_RIVAL_LOG_MASS = np.log(0.01)  # of another peak against the best, above which it must not be ignored
_SPREAD_REACH = 0.6  # how far a hierarchy's spread may move before the centring is revised
_MOST_STRETCHES = 8
_MOST_TILTS, _DAMPING, _SETTLED = 7, 0.65, 0.3  # the last is a gain in log density


@dataclass(frozen=True)
class Mode:
    peak: Peak
    curvature: Curvature
    tilt: Floats | None = None  # a slope that was added to the log density, of which this is then the peak

    @property
    def log_mass(self) -> float:
        return self.peak.log_density + self.curvature.root.log_volume


def find_modes(posterior: Posterior, starts: Floats, generator: np.random.Generator) -> tuple[Posterior, Mode, Floats]:
    """The posterior recentred, its main mode, and the peaks of any other modes that hold a share of its mass."""
    held = np.zeros(posterior.size, dtype=bool)  # the spreads, since a hierarchy's joint density has no useful peak
    held[: posterior.system.layout.size] = spread_mask(posterior.coordinates)
    with progress_bar("finding the peak", len(starts)) as bar:

        def from_start(start: Floats) -> Peak:
            peak = _along_ridge(posterior, climb(posterior.density(), start, None, np.where(held, 0, np.inf), 60), held)
            bar.update()
            return peak

        peaks = sorted(posterior.each(from_start, starts), key=lambda peak: -peak.log_density)
    modes: list[Mode] = []
    for peak in peaks:
        if modes and (peak.log_density < modes[0].peak.log_density - 15 or _is_known(posterior, peak, modes)):
            continue
        posterior, mode = _polished(posterior, peak, held)
        if not _is_known(posterior, mode.peak, modes):
            modes.append(mode)
    main, *others = sorted(modes, key=lambda mode: -mode.log_mass)
    rivals = np.array([each.peak.point for each in others if each.log_mass - main.log_mass > _RIVAL_LOG_MASS])
    rivals = rivals.reshape(-1, posterior.size)
    if posterior.coordinates.hierarchical:
        before, (posterior, main) = posterior, _settled_hierarchy(posterior, main, held, generator)
        rivals = before.converted(rivals, posterior)
    if main.curvature.subspace is not None:
        main = _at_the_mass(posterior, main, held, generator)
    if posterior.coordinates.hierarchical or main.curvature.subspace is not None:
        main = replace(main, curvature=curvature_at(posterior, main.peak.point, held))
    return posterior, main, rivals


def _along_ridge(posterior: Posterior, peak: Peak, held: np.ndarray) -> Peak:
    """A thin ridge is slow to follow without its curvature, which changes as it bends."""
    density = posterior.density()
    for _ in range(_MOST_STRETCHES):
        basis, before = curvature_at(posterior, peak.point, held, rough=True).given(held), peak.log_density
        peak = climb(density, peak.point, basis, np.where(held, 0, np.inf), most=100)
        if not (peak.cut_short and peak.log_density > before + 1):
            break
    return peak


def _at_the_mass(posterior: Posterior, mode: Mode, held: np.ndarray, generator: np.random.Generator) -> Mode:
    """Moves the peak to where the shared parameters' marginal density has its own."""
    shared, reach = shared_mask(posterior, held), np.where(held, _SPREAD_REACH, np.inf)
    slope, tilt = MarginalSlope(posterior, shared, generator), np.zeros(posterior.size)
    for turn in range(_MOST_TILTS):
        # The slope falls as the peak moves, so to take all of each new one would overshoot.
        change = (slope(mode.peak.point, mode.curvature.given(shared)) - tilt) * (_DAMPING if turn else 1)
        tilt, start = tilt + change, mode.peak.point
        density = tilted(posterior.density(), tilt)
        peak = climb(density, start, mode.curvature.given(held), reach, most=80)
        mode = Mode(peak, curvature_at(posterior, peak.point, held, rough=True), tilt)
        if peak.log_density < density(start)[0] + _SETTLED:
            break
    return mode


def _is_known(posterior: Posterior, peak: Peak, modes: list[Mode]) -> bool:
    """Whether a known mode is within a standard deviation, or is reached in a line with no dip on the way."""
    for mode in modes:
        offset = peak.point - mode.peak.point
        if np.linalg.norm(mode.curvature.root.solve(offset)) < 1:
            return True
        density = posterior.density()
        if all(density(mode.peak.point + share * offset)[0] > peak.log_density - 0.5 for share in (0.25, 0.5, 0.75)):
            return True
    return False


def _with_grid_for(posterior: Posterior, point: Floats) -> Posterior:
    """A small model's grid only ever gets finer. In a large one that would cost too much."""
    if posterior.size > DENSE_UP_TO and not posterior.system.stepwise:
        return with_chosen_grid(posterior, point + 1e-3 * np.random.default_rng(0).normal(size=(6, len(point))))
    solution = posterior.engine.solve(posterior.expanded(point[None]), _AT_PEAK)
    is_solved = solution.status[0] == Status.SOLVED
    return replace(posterior, steps=np.maximum(posterior.steps, solution.steps[0])) if is_solved else posterior


def _polished(posterior: Posterior, peak: Peak, held: np.ndarray) -> tuple[Posterior, Mode]:
    """Climbs in whitened coordinates until nothing is gained, on a grid that is fine enough where it ends."""
    for _ in range(12):
        posterior = _with_grid_for(posterior, peak.point)
        density = posterior.density()
        curvature, before = curvature_at(posterior, peak.point, held, rough=True), density(peak.point)[0]
        peak = climb(density, peak.point, curvature.given(held), np.where(held, 0, np.inf), most=200)
        if not peak.log_density > before + 0.02:
            break
    return posterior, Mode(peak, curvature)


def _settled_hierarchy(
    posterior: Posterior, mode: Mode, held: np.ndarray, generator: np.random.Generator
) -> tuple[Posterior, Mode]:
    """Frees the spreads a little at a time, revising the centring as they move.

    When each value's centring is the share of its prior variance that the data remove, the joint peak is where the
    spread's own marginal density peaks, and the posterior is as far from a funnel as it can be.
    """
    noise = generator.normal(size=(1000 if posterior.size <= DENSE_UP_TO else 300, posterior.size)) * ~held
    for _ in range(20):
        given_spreads = mode.peak.point + mode.curvature.given(held).times(noise)
        before, posterior = posterior, posterior.recentred(informed_centring(posterior.coordinates, given_spreads))
        point = before.converted(mode.peak.point, posterior)
        curvature = curvature_at(posterior, point, held, rough=True)
        peak = climb(posterior.density(), point, curvature.given(held), np.where(held, _SPREAD_REACH, np.inf), most=60)
        mode = Mode(peak, curvature)
        if np.abs(peak.point - point)[held].max(initial=0) < 0.1:
            break
    return posterior, mode


def informed_centring(coordinates: Coordinates, points: Floats) -> Floats:
    """From draws, the share of each hierarchical value's prior variance that the data remove."""
    layout = coordinates.layout
    residuals = Coordinates(coordinates.system).from_values(coordinates.to_values(points))
    quartiles = np.quantile(np.nan_to_num(residuals), [0.25, 0.75], axis=0)
    informed = np.clip(1 - ((quartiles[1] - quartiles[0]) / 1.349) ** 2, 0, 1)
    centring = np.zeros(layout.size)
    for text in coordinates.hierarchical:
        centring[layout.slices[text]] = informed[layout.slices[text]]
    return centring
