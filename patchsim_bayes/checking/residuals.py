"""Where each observed value lies in its posterior predictive distribution, as a standard normal score."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from patchsim_bayes.forecasting.series import LEVELS
from patchsim_bayes.model.expression import Floats
from patchsim_bayes.model.likelihoods import LIKELIHOODS, Likelihood

_EDGES = np.concatenate([[0], LEVELS, [1]])
_SHARP = 0.21  # the widest range of levels that still says where a value lies


def residuals(forecast: pd.DataFrame, observed: pd.DataFrame, likelihoods: Mapping[str, str]) -> pd.DataFrame:
    """The exact values of `observed`, with these columns. The rows of `forecast` run through the levels at each time.

    `score` stops at the outermost quantiles, and `reach` goes on beyond them. `outside` is of the 95% band. A small
    count spans many levels, so that its score says little: it is not `sharp`.
    """
    keys = [key for key in ("stream", "patch", "group", "date", "time") if key in forecast]
    cells = forecast[:: len(LEVELS)][keys].assign(cell=np.arange(len(forecast) // len(LEVELS)))
    seen = observed.dropna(subset="value").merge(cells)
    values, quantiles = seen["value"].to_numpy(), forecast["value"].to_numpy().reshape(-1, len(LEVELS))[seen["cell"]]
    low = _EDGES[(quantiles < values[:, None]).sum(axis=1)]
    high = _EDGES[(quantiles <= values[:, None]).sum(axis=1) + 1]
    heights = [np.exp(-0.5 * special.ndtri(each) ** 2) / np.sqrt(2 * np.pi) for each in (low, high)]
    scores = (heights[0] - heights[1]) / (high - low)  # the mean of a standard normal between those levels
    reach = scores.copy()
    for text, likelihood in likelihoods.items():
        own = (seen["stream"] == text).to_numpy() & ((values < quantiles[:, 0]) | (values > quantiles[:, -1]))
        reach[own] = _beyond(values[own], quantiles[own], LIKELIHOODS[likelihood])
    flags = {"outside": (high <= 0.025) | (low >= 0.975), "sharp": high - low < _SHARP}
    return seen.assign(expected=quantiles[:, len(LEVELS) // 2], score=scores, reach=reach, **flags)


def _beyond(values: Floats, quantiles: Floats, likelihood: Likelihood) -> Floats:
    """In a straight line, on a scale where the likelihood is nearly normal. For counts that is the cube root."""
    middle, grain = quantiles[:, len(LEVELS) // 2], float(likelihood.counts)
    lowest, highest = np.minimum(quantiles[:, 0], middle - grain), np.maximum(quantiles[:, -1], middle + grain)
    points = np.array([values, middle, np.where(values > middle, highest, lowest)])
    with np.errstate(all="ignore"):
        value, middle, edge = (
            np.cbrt(points + 0.5) if likelihood.counts else np.log(points) if likelihood.positive else points
        )
        return np.nan_to_num(special.ndtri(LEVELS[-1]) * (value - middle) / np.abs(edge - middle)).clip(-100, 100)
