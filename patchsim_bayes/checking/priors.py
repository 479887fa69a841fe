"""Whether the priors could have led to data like these."""

from collections.abc import Sequence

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
    frames = []
    for each in series:
        seen = ~np.isnan(each.observed)
        units = np.flatnonzero(seen.any(axis=0))
        values, seen = np.concatenate([each.observed[None], *each.chunks])[..., units], seen[:, units]
        keys = {"stream": each.stream.name} | {axis: labels[units] for axis, labels in each.labels.items()}
        found = {"mean": values.mean(axis=1, where=seen), "peak": values.max(axis=1, where=seen, initial=-np.inf)}
        for statistic, own in found.items():
            observed, drawn = own[0], own[1:]
            spread = {f"q{100 * at:g}": q for at, q in zip(_LEVELS, quantiles_of([drawn], _LEVELS), strict=True)}
            below = (drawn < observed).mean(axis=0) + (drawn == observed).mean(axis=0) / 2
            columns = {"statistic": statistic, "observed": observed, **spread, "share_below": below}
            frames.append(pd.DataFrame(keys | columns))
    return pd.concat(frames, ignore_index=True)


def prior_warnings(prediction: Prediction, table: pd.DataFrame) -> list[str]:
    warnings, keys = [], [key for key in ("stream", "patch", "group") if key in table]
    if prediction.failed > _MOST_FAILED * prediction.draws:
        warnings.append(
            f"{prediction.failed / prediction.draws:.0%} of the draws from the priors have no valid solution. A fit "
            "rejects those, so its priors are narrower than written. Bound them away from impossible values."
        )
    for _, own in table.groupby("stream", sort=False):
        count = len(own.drop_duplicates(keys))
        for word, extreme in (("higher", own["share_below"] > 1 - _TAIL), ("lower", own["share_below"] < _TAIL)):
            rows = own[extreme].drop_duplicates(keys)
            if len(rows) and special.bdtrc(len(rows) - 1, count, 2 * _TAIL) < _FALSE_ALARMS / 2:
                names = (f'"{series_name(tuple(row.dropna()))}"' for _, row in rows[keys].iterrows())
                first = rows.iloc[0]
                warnings.append(
                    f"The data of {listed(names, 5)} are {word} than the priors allow: a {first['statistic']} of "
                    f"{first['observed']:.4g}, where 95% of their draws have {first['q2.5']:.4g} to "
                    f"{first['q97.5']:.4g}. Check the priors, their units and the initial counts."
                )
    return warnings
