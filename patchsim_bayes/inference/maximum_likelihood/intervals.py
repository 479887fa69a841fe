"""Confidence intervals from a noisy profile, by the Monte Carlo adjusted profile of Ionides and others (2017)."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from patchsim_bayes.model.expressions.graph import Floats

CUTOFF = 1.920729410347062  # half the 95% point of chi-squared with one degree of freedom
_SPANS = (0.75, 0.5, 0.35)  # shares of the points that a local fit uses. The first is the paper's
_FEWEST = 7  # points in a local fit
_GRID = 200  # positions on the curve
_DEEP, _TOO_DEEP = 5.0, 12.0  # below the top: where a profile may end, and where a point would only mislead the curve
_STEEP = 2.0  # the most that the profile may fall between the two points around an end of the interval
_FIRST, _ENOUGH = 10, 16  # points


@dataclass(frozen=True)
class Smoothed:
    positions: Floats
    heights: Floats
    cutoff: float  # below the highest of them
    scatter: float  # the sd of the points about the curve

    @property
    def estimate(self) -> float:
        return float(self.positions[self.heights.argmax()])

    def ends(self) -> tuple[float | None, float | None]:
        """The outermost places where the curve crosses the cutoff."""
        above = self.heights - (self.heights.max() - self.cutoff)
        first, last = np.flatnonzero(above >= 0)[[0, -1]]

        def crossing(inner: int, outer: int) -> float | None:
            if not 0 <= outer < len(above):
                return None
            return float(np.interp(0, above[[outer, inner]], self.positions[[outer, inner]]))

        return crossing(first, first - 1), crossing(last, last + 1)


def _local_quadratic(x: Floats, y: Floats, centre: float, span: float) -> tuple[Floats, Floats]:
    """Coefficients in powers of x - centre, and their covariance, with the tricube weights of loess."""
    distances = np.abs(x - centre)
    count = min(max(int(span * len(x)), _FEWEST), len(x))
    reach = 1.05 * np.sort(distances)[count - 1]
    weights = np.maximum(1 - (distances / reach) ** 3, 0) ** 3
    design = np.vander((x - centre) / reach, 3, increasing=True)
    inverse = np.linalg.pinv(design.T * weights @ design)
    units = reach ** -np.arange(3.0)
    coefficients = inverse @ design.T @ (weights * y)
    variance = weights @ (y - design @ coefficients) ** 2 / max((weights > 0).sum() - 3, 1)
    return coefficients * units, variance * inverse * np.outer(units, units)


def _window(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """In order, from the last deep point on one side to the first on the other. Noisy points must be deeper.

    A point far below others on both sides of it is a search that failed, or a dip that the interval spans anyway.
    """
    x, firsts = np.unique(x, return_index=True)
    y = y[firsts]
    envelope = np.minimum(np.maximum.accumulate(y), np.maximum.accumulate(y[::-1])[::-1])
    dips_of_impossible = np.where(np.isfinite(envelope), np.inf, 0)
    dips = np.where(np.isfinite(y), envelope - np.nan_to_num(y), dips_of_impossible)
    depth = _DEEP + min(dips[dips < _DEEP].max(initial=0), _DEEP / 2)
    x, y = x[dips < _DEEP], y[dips < _DEEP]
    first, last = np.flatnonzero(y >= y.max() - depth)[[0, -1]]
    kept = slice(max(first - 1, 0), last + 2)
    return x[kept], y[kept]


def next_positions(x: Floats, y: Floats, centre: float, sd: float, limits: tuple[float, float]) -> list[float]:
    """Where to search next: outwards until the profile is deep or at its limits, and then in its widest gaps."""
    if not np.isfinite(y).any():
        reach = 3 * np.clip(sd, 1e-6, 1.0)
        first = np.linspace(max(centre - reach, limits[0]), min(centre + reach, limits[1]), _FIRST)
        return [] if len(x) else first.tolist()
    x, y = _window(x, y)
    return _further_out(x, y, limits) or _in_the_gaps(x, y)


def _further_out(x: Floats, y: Floats, limits: tuple[float, float]) -> list[float]:
    span = np.ptp(x)
    positions = []
    for end, way in ((0, -1), (-1, 1)):
        is_shallow = y[end] >= y.max() - _DEEP
        if is_shallow and way * (limits[end] - x[end]) > 1e-9:
            positions += np.unique(np.clip(x[end] + way * span * np.array([0.2, 0.6]), *limits)).tolist()
    return positions


def _in_the_gaps(x: Floats, y: Floats) -> list[float]:
    """Cuts the longest gaps into pieces until there are enough points, and any steep one across the cutoff too."""
    span = np.ptp(x)
    depths = np.minimum(y.max() - y, 2 * _TOO_DEEP)
    lengths = np.hypot(np.diff(x) / span, np.diff(depths) / (4 * _DEEP))
    lacking = _ENOUGH - (depths < _TOO_DEEP).sum()
    fewest_new = 2 if (depths[[0, -1]] >= _TOO_DEEP).any() else 0
    pieces = np.ones(len(x) - 1, dtype=int)
    for _ in range(max(lacking, fewest_new)):
        pieces[(lengths / pieces).argmax()] += 1
    straddles = np.diff(depths < CUTOFF) & (np.abs(np.diff(depths)) > _STEEP) & (np.diff(x) > span / 50)
    pieces[straddles] = np.maximum(pieces[straddles], 3)
    positions = []
    for low, high, count in zip(x, x[1:], pieces, strict=False):
        positions += np.linspace(low, high, count + 1)[1:-1].tolist()
    return positions


def _height(x: Floats, y: Floats, position: float, span: float) -> float:
    coefficients, _ = _local_quadratic(x, y, position, span)
    return coefficients[0]


def _best_span(x: Floats, y: Floats) -> float:
    """A shorter span must predict points that are left out clearly better, as it does where one side is flat."""

    def error(span: float) -> float:
        inner = range(1, len(x) - 1)
        return sum((_height(np.delete(x, i), np.delete(y, i), x[i], span) - y[i]) ** 2 for i in inner)

    return min(_SPANS, key=lambda span: error(span) / span)


def _noise(x: Floats, y: Floats) -> float:
    """The sd of a point near the top, from how well its neighbours predict it. A few corners do not count."""
    inner = [i for i in range(1, len(x) - 1) if y[i] > y.max() - _DEEP]
    errors = [PchipInterpolator(np.delete(x, i), np.delete(y, i))(x[i]) - y[i] for i in inner]
    return float(1.2 * np.median(np.abs(errors))) if len(errors) > 3 else np.inf


def smoothed(x: Floats, y: Floats) -> Smoothed:
    """The cutoff grows with the Monte Carlo variance of the place of the maximum, beside its statistical variance."""
    x, y = _window(x, y)
    y = np.maximum(y, y.max() - _TOO_DEEP)
    positions = np.linspace(x.min(), x.max(), _GRID)
    span = _best_span(x, y)
    heights = np.array([_height(x, y, position, span) for position in positions])
    near = y > y.max() - _DEEP
    scatter = float((y - np.interp(x, positions, heights))[near].std())
    noise = _noise(x, y)
    if scatter > 3 * noise + 0.02:  # precise points that no quadratic follows, as where the top is at a bound
        positions = np.union1d(positions, x)
        return Smoothed(positions, PchipInterpolator(x, y)(positions), CUTOFF + 2 * noise, noise)
    (_, slope, square), covariance = _local_quadratic(x, y, positions[heights.argmax()], span)
    if square < 0 and max(heights[0], heights[-1]) < heights.max() - CUTOFF:
        change = np.array([0, 1, -slope / square]) / (2 * square)
        widening = -2 * square * change @ covariance @ change
    else:  # the profile is flat to one side, so that its top has no place, and only its height is in doubt
        widening = np.sqrt(covariance[0, 0]) / CUTOFF
    return Smoothed(positions, heights, float(CUTOFF * (1 + widening)), scatter)
