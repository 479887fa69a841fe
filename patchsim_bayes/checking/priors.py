"""Whether the priors could have led to data like these."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from patchsim_bayes.checking.misfit import series_name
from patchsim_bayes.errors import listed
from patchsim_bayes.forecasting.reports.predictive import Prediction
from patchsim_bayes.forecasting.reports.series import Series, quantiles_of

_LEVELS = np.array([0.025, 0.5, 0.975])
_TAIL, _FALSE_ALARMS, _MOST_FAILED = 0.005, 0.05, 0.05


def statistics_table(series: Sequence[Series]) -> pd.DataFrame:
    """The mean and the peak of each series, as observed and as the priors have them at the same times."""
    return pd.concat([frame for of_stream in series for frame in _statistics(of_stream)], ignore_index=True)


def _statistics(series: Series) -> Iterator[pd.DataFrame]:
    seen = ~np.isnan(series.observed)
    units = np.flatnonzero(seen.any(axis=0))
    seen = seen[:, units]
    values = np.concatenate([series.observed[None], *series.chunks])[..., units]  # the data, and then the draws
    keys = {"stream": series.stream.name} | {axis: labels[units] for axis, labels in series.labels.items()}
    statistics = {"mean": values.mean(axis=1, where=seen), "peak": values.max(axis=1, where=seen, initial=-np.inf)}
    for statistic, by_draw in statistics.items():
        observed, drawn = by_draw[0], by_draw[1:]
        quantiles = zip(_LEVELS, quantiles_of([drawn], _LEVELS), strict=True)
        spread = {f"q{100 * level:g}": quantile for level, quantile in quantiles}
        below = (drawn < observed).mean(axis=0) + (drawn == observed).mean(axis=0) / 2
        yield pd.DataFrame(keys | {"statistic": statistic, "observed": observed, **spread, "share_below": below})


def prior_warnings(prediction: Prediction, table: pd.DataFrame) -> list[str]:
    keys = [key for key in ("stream", "patch", "group") if key in table]
    warnings = []
    if prediction.failed > _MOST_FAILED * prediction.draws:
        warnings.append(
            f"{prediction.failed / prediction.draws:.0%} of the draws from the priors have no valid solution. A fit "
            "rejects those, so its priors are narrower than written. Bound them away from impossible values."
        )
    for _, of_stream in table.groupby("stream", sort=False):
        count = len(of_stream.drop_duplicates(keys))
        below = of_stream["share_below"]
        for word, extreme in (("higher", below > 1 - _TAIL), ("lower", below < _TAIL)):
            rows = of_stream[extreme].drop_duplicates(keys)
            if len(rows) and special.bdtrc(len(rows) - 1, count, 2 * _TAIL) < _FALSE_ALARMS / 2:
                names = (f'"{series_name(tuple(row.dropna()))}"' for _, row in rows[keys].iterrows())
                first = rows.iloc[0]
                warnings.append(
                    f"The data of {listed(names, 5)} are {word} than the priors allow: a {first['statistic']} of "
                    f"{first['observed']:.4g}, where 95% of their draws have {first['q2.5']:.4g} to "
                    f"{first['q97.5']:.4g}. Check the priors, their units and the initial counts."
                )
    return warnings
