"""Whether daily values are rolling sums, from the way in which their noise is correlated.

A day's count enters a rolling sum and leaves it again N days later. The Gaussian likelihood of the values' logs under
that covariance is set against those of counts with independent or drifting noise, each about a smooth curve.
"""

from itertools import product

import numpy as np

from patchsim_bayes.model.expressions.graph import Floats

WINDOWS = (7, 14)  # days
FEWEST_DAYS, MOST_DAYS = 21, 70
_LEAST_EVIDENCE = 4.5  # a log likelihood ratio, to which each series adds 1
_LEAST_CORRELATION = -0.25  # of neighbouring changes: about -0.5 for counts, and 0 or more for rolling sums
_DISPERSIONS = (5, 500)
_CURVES = (0.02, 2)  # the variance of the curve's own second differences, relative to the noise's least
_CURVE_DAYS = 8  # over which those change
_OFFSET = 3  # which is added before logs are taken


def rolling_window(series: list[Floats]) -> int | None:
    """The days that each value seems to cover, if it is more than one. Each series is of consecutive days."""
    series = [active for active in map(_while_active, series) if len(active) >= FEWEST_DAYS]
    # A count's changes are opposed from one day to the next, and a rolling sum's N days apart.
    steps = [np.diff(np.sqrt(values)) for values in series]
    bends = [np.diff(step, 2) for step in steps]
    is_jagged = sum(step[1:] @ step[:-1] for step in steps) < _LEAST_CORRELATION * sum(step @ step for step in steps)
    windows = [days for days in WINDOWS if sum(bend[days:] @ bend[:-days] for bend in bends) < 0]
    if is_jagged or not windows:
        return None
    plain = sum(_log_likelihood(values, 1) for values in series)
    evidence = {days: sum(_log_likelihood(values, days) for values in series) - plain for days in windows}
    best = max(windows, key=evidence.__getitem__)
    return best if evidence[best] > _LEAST_EVIDENCE + len(series) else None


def _while_active(values: Floats) -> Floats:
    """Without the zeros at either end. Nothing, if too few of the values change."""
    if values.min() < 0 or np.count_nonzero(np.diff(values)) < FEWEST_DAYS // 2:
        return values[:0]
    return np.trim_zeros(values)


def _log_likelihood(values: Floats, days: int) -> float:
    """Of the logs' second differences, at the best scale and the best of the covariances that they may have."""
    count = len(values)
    logs = np.log(values + _OFFSET)
    bends = np.diff(logs, 2)
    level = np.exp(np.convolve(np.pad(logs, 3, "reflect", reflect_type="odd"), np.full(7, 1 / 7), "valid"))
    lags = np.arange(count - 2)[:, None] - np.arange(count - 2)
    smooth = np.exp(-0.5 * (lags / _CURVE_DAYS) ** 2)
    covariances = []
    for noise in _noise_covariances(np.maximum(level - _OFFSET, 0.3), days):
        of_bends = np.diff(np.diff(noise / np.outer(level, level), 2, axis=0), 2, axis=1)
        covariances += [of_bends + curve * np.diagonal(of_bends).min() * smooth for curve in _CURVES]
    # With the data as a last row, a Cholesky factor's own last row is the data, whitened.
    bordered = np.zeros((len(covariances), count - 1, count - 1))
    bordered[:, :-1, :-1] = covariances
    bordered[:, -1, :-1] = bends
    bordered[:, :-1, -1] = bends
    bordered[:, -1, -1] = 1e30
    factors = np.linalg.cholesky(bordered)
    log_determinants = np.log(np.diagonal(factors, axis1=1, axis2=2)[:, :-1]).sum(axis=1)
    squares = (factors[:, -1, :-1] ** 2).sum(axis=1) + 1e-30
    return float((-log_determinants - len(bends) / 2 * np.log(squares)).max())


def _noise_covariances(means: Floats, days: int) -> list[Floats]:
    """Each (day, day), up to a factor."""
    count = len(means)
    covariances = []
    if days == 1:
        lags = np.abs(np.arange(count)[:, None] - np.arange(count))
        for dispersion, (drift, persistence) in product(_DISPERSIONS, ((0, 0), (3, 0.7))):
            sds = np.sqrt(means + means**2 / dispersion)
            covariances.append(np.outer(sds, sds) * (np.eye(count) + drift * persistence**lags))
        rises = np.cumsum(np.abs(np.gradient(means)) + 0.1)  # and a running total, which has its own warning
        return [*covariances, np.minimum.outer(rises, rises)]
    daily = np.pad(means / days, (days // 2, days - 1 - days // 2), "edge")
    sums = np.tri(count, len(daily), days - 1) - np.tri(count, len(daily), -1)
    for dispersion in _DISPERSIONS:
        rolling = sums * (daily + daily**2 / dispersion) @ sums.T
        # Revisions add a little independent noise, and so does the rounding of a mean.
        covariances += [rolling + np.diag(0.002 * np.diagonal(rolling) + rounding) for rounding in (0, days / 12)]
    return covariances
