"""The series that the fit does not follow, from where each value lies among the posterior predictive quantiles."""

import numpy as np
import pandas as pd
from scipy import special

from patchsim_bayes.checking.findings import MISFIT, Finding
from patchsim_bayes.forecasting.series import LEVELS
from patchsim_bayes.model.expression import Floats

_FALSE_ALARMS, _SHARED_LEVEL = 0.04, 0.01  # at most, of a good model's fits: over all series, and for each stream
_HARMLESS = 0.01  # the share of the variance that series may have in common, which among thousands would always show
_WILD = 3  # times as far beyond the outermost quantile as that is from the median
_EDGES = np.concatenate([[0], LEVELS, [1]])


def series_name(keys: tuple[str, ...]) -> str:
    """From the stream, patch and group."""
    return ", ".join(dict.fromkeys([keys[0], *(part for part in keys[1:] if part != "all")]))


def misfit_findings(forecast: pd.DataFrame, observed: pd.DataFrame) -> list[Finding]:
    """Both are result tables. The baseline's rows run through the levels at each time."""
    keys = [key for key in ("stream", "patch", "group") if key in forecast]
    stamps = [key for key in ("date", "time") if key in forecast]
    cells = forecast[:: len(LEVELS)][[*keys, *stamps]].assign(cell=np.arange(len(forecast) // len(LEVELS)))
    seen = observed.dropna(subset="value").merge(cells)
    quantiles = forecast["value"].to_numpy().reshape(-1, len(LEVELS))[seen["cell"]]
    values, series, found = seen["value"].to_numpy(), seen.groupby(keys, sort=False, dropna=False).indices, []
    for text, own in seen.assign(score=_scores(*_levels_around(values, quantiles))).groupby("stream", sort=False):
        found += _shared_misses(text, own)
    for key, rows in series.items():
        if faults := _faults(values[rows], quantiles[rows], _FALSE_ALARMS / len(series)):
            subject = series_name(tuple(part for part in key if isinstance(part, str)))
            found.append(Finding(MISFIT, subject, f"The model fits {subject} badly: {'; '.join(faults)}."))
    return found


def _levels_around(values: Floats, quantiles: Floats) -> tuple[Floats, Floats]:
    """Which for a small count are far apart."""
    return _EDGES[(quantiles < values[:, None]).sum(axis=1)], _EDGES[(quantiles <= values[:, None]).sum(axis=1) + 1]


def _scores(low: Floats, high: Floats) -> Floats:
    """The mean of a standard normal between two levels."""
    heights = [np.exp(-0.5 * special.ndtri(each) ** 2) / np.sqrt(2 * np.pi) for each in (low, high)]
    return (heights[0] - heights[1]) / (high - low)


def _shared_misses(stream: str, rows: pd.DataFrame) -> list[Finding]:
    """Each series may look right, while all of them are off in the same direction at the same times."""
    when = "date" if "date" in rows and rows["date"].notna().all() else "time"
    sizes = (by_time := rows.groupby(when)["score"]).size()
    pooled = (by_time.sum() / np.sqrt(sizes + _HARMLESS * sizes**2))[sizes > 1]
    # Against the scores' own spread, or one series that is far off would pass for all.
    spread = max((rows["score"] ** 2).mean(), 1)
    if not len(pooled) or special.chdtrc(len(pooled), (pooled**2).sum() / spread) > _SHARED_LEVEL:
        return []
    worst = pooled.abs().idxmax()
    at = f"on {worst:%Y-%m-%d}" if when == "date" else f"at t = {worst:g}"
    sentence = (
        f"The series of {stream} miss the fit together, most of all {at}, "
        f"when it is too {'low' if pooled[worst] > 0 else 'high'}. The model lacks something that they share, such as "
        "a change in transmission or reporting, so intervals for totals are too narrow."
    )
    return [Finding(MISFIT, f"{stream} in total", sentence)]


def _faults(values: Floats, quantiles: Floats, level: float) -> list[str]:
    count, (low, high) = len(values), _levels_around(values, quantiles)
    scores, faults = _scores(low, high), []
    outside = int(((high <= 0.025) | (low >= 0.975)).sum())
    if outside and special.bdtrc(outside - 1, count, 0.05) < level / 3:
        faults.append(f"{outside} of its {count} values lie outside the 95% band")
    if abs(scores.sum()) / np.sqrt(count) > -special.ndtri(level / 6):
        faults.append(f"the fit is mostly too {'low' if scores.sum() > 0 else 'high'}")
    elif scores[1:] @ scores[:-1] / max(float(scores @ scores), count) * np.sqrt(count) > -special.ndtri(level / 3):
        faults.append("the data stay above or below the fit for long stretches")
    least, middle, most = quantiles[:, 0], quantiles[:, len(LEVELS) // 2], quantiles[:, -1]
    grain = 2.0 * (values % 1 == 0)
    beyond = np.maximum(
        values - most - _WILD * (most - middle + grain), least - values - _WILD * (middle - least + grain)
    )
    if beyond[worst := beyond.argmax()] > 0:
        faults.append(f"one value is {values[worst]:g}, where the fit expects about {middle[worst]:.3g}")
    return faults
