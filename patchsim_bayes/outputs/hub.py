"""Forecasts in the hubverse's model-output format."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.series import LEVELS, Series, quantiles_of
from patchsim_bayes.inputs.forecast_options import EVERY_STREAM, Hub
from patchsim_bayes.model.description import Model
from patchsim_bayes.model.rhythm import as_dates
from patchsim_bayes.model.scenarios import BASELINE
from patchsim_bayes.outputs.tables import by_report

_SLACK = 0.1  # of a period, since months differ in length


def hub_table(model: Model, series: Sequence[Series], hub: Hub, origin: float | None = None) -> pd.DataFrame:
    """The baseline after `origin`, which is the last day of the data unless it is given."""
    assert model.start is not None
    named = [(each, hub.targets.get(each.stream.name, hub.targets.get(EVERY_STREAM))) for each in series]
    named = [(each, target) for each, target in named if target and each.scenario == BASELINE]
    latest = max((each for each, _ in named), key=_last_day)
    origin = _last_day(latest) if origin is None else origin
    if not len(ends := _last_days(latest)[_last_days(latest) > origin]):
        raise InputError(hub.place, "the forecast has no date after the data.", "Give a longer horizon.")
    reference = ends[0] if hub.lead is None else origin + hub.lead
    frames = []
    for each, target in named:
        ahead = each.at(_last_days(each) > origin)
        kinds = {"quantile": ([*map(repr, LEVELS.tolist())], quantiles_of(ahead.chunks, LEVELS))}
        if hub.samples:
            if len(paths := ahead.spaced(hub.samples)) < hub.samples:
                cause = f"the forecast has {len(paths)} paths, fewer than the {hub.samples} samples asked for."
                raise InputError(hub.place, cause, "Fit with more draws.")
            kinds["sample"] = ([str(number + 1) for number in range(hub.samples)], paths)
        for kind, (ids, values) in kinds.items():
            rows = by_report(model, ahead, "id", np.array(ids), values)
            ends = _last_days(ahead)[np.nonzero(ahead.shown.T)[1]].repeat(len(ids))
            columns = {
                "reference_date": as_dates(np.full(len(rows), model.start.toordinal() + reference)),
                "target": target,
                "horizon": np.ceil((ends - reference) / each.stream.rhythm.period - _SLACK).astype(int),
                "target_end_date": as_dates(model.start.toordinal() + ends),
                "location": rows["patch"],
            }
            columns |= {"age_group": rows["group"]} if "group" in rows and _has_groups(named) else {}
            outputs = {"output_type": kind, "output_type_id": rows["id"], "value": rows["value"]}
            frames.append(pd.DataFrame(columns | outputs))
    return pd.concat(frames, ignore_index=True)


def hub_path(table: pd.DataFrame, hub: Hub) -> str:
    return f"model-output/{hub.model}/{table['reference_date'].iloc[0]:%Y-%m-%d}-{hub.model}.csv"


def _has_groups(named: Sequence[tuple[Series, str | None]]) -> bool:
    return any(len(set(each.labels.get("group", ()))) > 1 for each, _ in named)


def _last_days(series: Series) -> np.ndarray:
    """A hub dates a count by the last day that it covers."""
    return series.stream.ends - 1 if series.stream.counts_flows else series.stream.times


def _last_day(series: Series) -> float:
    return float(_last_days(series)[series.stream.times <= series.last + 1e-9].max())
