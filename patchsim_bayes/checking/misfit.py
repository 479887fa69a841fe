"""The ways in which a fit fails to follow a stream.

One bad value or series inflates the fitted noise, and so hides inside the wider bands. So several checks hold a
residual against the stream's other residuals, rather than against the bands.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import special

from patchsim_bayes.checking.findings import MISFIT, Finding
from patchsim_bayes.forecasting.reports.series import LEVELS
from patchsim_bayes.model.distributions.terms import Likelihood
from patchsim_bayes.model.expressions.graph import Floats

_LEVEL = 0.007  # of each of seven checks, over all of a stream's series
_HARMLESS = 0.01  # the share of the variance that series may have in common, which among thousands would always show
_WILD, _FAR = 5.0, 3.0  # scores: against the other residuals, and against the bands
_WORSE = 4.0  # times the other series' mean square
_FEWEST = 6  # values, for a spread
_EDGES = np.concatenate([[0], LEVELS, [1]])
_SHARP = 0.21  # the widest range of levels that still says where a value lies


def series_name(keys: tuple[str, ...]) -> str:
    """From the stream, patch and group."""
    return ", ".join(dict.fromkeys([keys[0], *(part for part in keys[1:] if part != "all")]))


def misfit_findings(residuals: pd.DataFrame) -> list[Finding]:
    findings = []
    for stream, rows in residuals.groupby("stream", sort=False):
        when = "date" if "date" in rows and rows["date"].notna().all() else "time"
        findings += [Finding(MISFIT, f"{stream} as a whole", fault) for fault in _shared_faults(stream, rows, when)]
        findings += _series_findings(rows, when)
    return findings


def _series_findings(rows: pd.DataFrame, when: str) -> Iterator[Finding]:
    """One for each series of a stream that has faults. `when` is the column of its dates or times."""
    keys = [key for key in ("stream", "patch", "group") if key in rows]
    series = rows.groupby(keys, sort=False, dropna=False).indices
    level = _LEVEL / len(series)
    scores, outside, sharp = (rows[key].to_numpy() for key in ("score", "outside", "sharp"))
    squares = [scores[places][sharp[places]] ** 2 for places in series.values()]
    wildness = _wildness(rows["reach"].to_numpy(), sharp)
    for (key, places), is_worse in zip(series.items(), _worse_than_the_others(squares, level), strict=True):
        faults = list(_series_faults(scores[places], outside[places], level))
        if is_worse:
            faults.append("it lies much further from the fit than the other series do")
        wild_count = int((wildness[places] > 0).sum())
        if wild_count:
            row = rows.iloc[places[wildness[places].argmax()]]
            fault = f"{_at(row[when])} it is {row['value']:g}, where the fit expects about {row['expected']:.4g}"
            faults.append(f"{fault} (one of {wild_count} such values)" if wild_count > 1 else fault)
        if faults:
            subject = series_name(tuple(part for part in key if isinstance(part, str)))
            yield Finding(MISFIT, subject, f"The model fits {subject} badly: {'; '.join(faults)}.")


def _at(when: pd.Timestamp | float) -> str:
    return f"on {when:%Y-%m-%d}" if isinstance(when, pd.Timestamp) else f"at t = {when:g}"


def _series_faults(scores: Floats, outside: np.ndarray, level: float) -> Iterator[str]:
    count, misses = len(scores), int(outside.sum())
    if misses and special.bdtrc(misses - 1, count, 0.05) < level:
        yield f"{misses} of its {count} values lie outside the 95% band"
    autocorrelation = scores[1:] @ scores[:-1] / max(float(scores @ scores), count)
    if abs(scores.sum()) / np.sqrt(count) > -special.ndtri(level / 2):
        yield f"the fit is mostly too {'low' if scores.sum() > 0 else 'high'}"
    elif autocorrelation * np.sqrt(count) > -special.ndtri(level):
        yield "the data stay above or below the fit for long stretches"


def _wildness(reach: Floats, sharp: np.ndarray) -> Floats:
    """Above 0 for a value that is wild."""
    usual = np.abs(reach[sharp])
    spread = 1.0
    if len(usual) >= _FEWEST:  # a generous estimate, from the median
        spread = min(float(np.median(usual)) / 0.6745 * (1 + 2 / np.sqrt(len(usual))), 1)
    spreads_allowed = max(_WILD, 0.5 - special.ndtri(_LEVEL / 2 / len(reach)))
    return np.abs(reach) - max(spread * spreads_allowed, _FAR)


def _worse_than_the_others(squares: list[Floats], level: float) -> list[bool]:
    counts = np.array([len(series) for series in squares])
    sums = np.array([series.sum() for series in squares])
    others = counts.sum() - counts
    with np.errstate(all="ignore"):
        ratios = (sums / counts) / ((sums.sum() - sums) / others)
        is_worse = (ratios > _WORSE) & (sums > counts) & (special.fdtrc(counts, others, ratios) < level)
    return (is_worse & (others >= _FEWEST)).tolist()


def _shared_faults(stream: str, rows: pd.DataFrame, when: str) -> Iterator[str]:
    """Each series may look right, while all of them are off in the same direction at the same times."""
    by_time = rows.groupby(when)["score"]
    sizes = by_time.size()
    pooled = by_time.sum() / np.sqrt(sizes + _HARMLESS * sizes**2)
    if _has_weekday_effects(pooled):
        yield f"The values of {stream} differ by the day of the week more than the model's do. Try `weekday: true`."
        return
    # Against the scores' own spread, or one series that is far off would pass for all.
    spread = max((rows["score"] ** 2).mean(), 1)
    pooled = pooled[sizes > 1]
    if len(pooled) and special.chdtrc(len(pooled), (pooled**2).sum() / spread) < _LEVEL:
        worst = pooled.abs().idxmax()
        yield (
            f"The series of {stream} miss the fit together, most of all {_at(worst)}, when it is too "
            f"{'low' if pooled[worst] > 0 else 'high'}. The model lacks something that they share, such as a change in "
            "transmission or reporting, so prediction intervals for totals are too narrow."
        )


def _has_weekday_effects(scores: pd.Series) -> bool:
    """By an analysis of variance, for daily scores."""
    times = scores.index
    days = (times - times[0]).days.to_numpy() if isinstance(times, pd.DatetimeIndex) else times.to_numpy()
    if len(days) < 14 or (days % 1).any() or np.median(np.diff(days)) != 1:
        return False
    by_weekday = scores.groupby(days % 7)
    means, kinds = by_weekday.transform("mean"), by_weekday.ngroups
    between = ((means - scores.mean()) ** 2).sum() / (kinds - 1)
    within = ((scores - means) ** 2).sum() / (len(days) - kinds)
    return bool(between > 1 and special.fdtrc(kinds - 1, len(days) - kinds, between / max(within, 1e-9)) < _LEVEL)


def residuals(forecast: pd.DataFrame, observed: pd.DataFrame, likelihoods: Mapping[str, Likelihood]) -> pd.DataFrame:
    """The exact values of `observed`, with these columns. The rows of `forecast` run through the levels at each time.

    `score` stops at the outermost quantiles, and `reach` goes on beyond them. `outside` is of the 95% band. A small
    count spans many levels, so that its score says little: it is not `sharp`.
    """
    keys = [key for key in ("stream", "patch", "group", "date", "time") if key in forecast]
    cells = forecast[:: len(LEVELS)][keys].assign(cell=np.arange(len(forecast) // len(LEVELS)))
    seen = observed.dropna(subset="value").merge(cells)
    values = seen["value"].to_numpy()
    quantiles = forecast["value"].to_numpy().reshape(-1, len(LEVELS))[seen["cell"]]
    low = _EDGES[(quantiles < values[:, None]).sum(axis=1)]
    high = _EDGES[(quantiles <= values[:, None]).sum(axis=1) + 1]
    heights = [np.exp(-0.5 * special.ndtri(level) ** 2) / np.sqrt(2 * np.pi) for level in (low, high)]
    scores = (heights[0] - heights[1]) / (high - low)  # the mean of a standard normal between those levels
    reach = scores.copy()
    is_beyond = (values < quantiles[:, 0]) | (values > quantiles[:, -1])
    for stream, likelihood in likelihoods.items():
        rows = (seen["stream"] == stream).to_numpy() & is_beyond
        reach[rows] = _beyond(values[rows], quantiles[rows], likelihood)
    return seen.assign(
        expected=quantiles[:, len(LEVELS) // 2],
        score=scores,
        reach=reach,
        outside=(high <= 0.025) | (low >= 0.975),
        sharp=high - low < _SHARP,
    )


def _beyond(values: Floats, quantiles: Floats, likelihood: Likelihood) -> Floats:
    """In a straight line, on a scale where the likelihood is nearly normal. For counts that is the cube root."""
    middle = quantiles[:, len(LEVELS) // 2]
    grain = 1.0 if likelihood.counts else 0.0
    lowest = np.minimum(quantiles[:, 0], middle - grain)
    highest = np.maximum(quantiles[:, -1], middle + grain)
    points = np.array([values, middle, np.where(values > middle, highest, lowest)])
    with np.errstate(all="ignore"):
        if likelihood.counts:
            points = np.cbrt(points + 0.5)
        elif likelihood.positive:
            points = np.log(points)
        value, middle, edge = points
        return np.nan_to_num(special.ndtri(LEVELS[-1]) * (value - middle) / np.abs(edge - middle)).clip(-100, 100)
