"""Which reports score an origin's forecast. All the counts are synthetic."""

import numpy as np
import pandas as pd
from examples import sir, sir_by_scipy, stream

import patchsim_bayes as pb

DAYS = pd.date_range("2024-03-04", periods=35)  # from a Monday
DAILY = pd.Series(np.random.default_rng(0).poisson(-0.5 * np.diff(sir_by_scipy(np.arange(36.0))[:, 0].ravel())), DAYS)


def backtest(counts, origins, **keys):
    rows = {"date": counts.index, "cases": counts.to_numpy()}
    config = sir(StartDate="2024-03-04", Priors={"beta": "Beta(5, 5)"}, Observations=stream(rows, **keys))
    config |= {"Forecast": {"horizon": 7}, "Inference": {"method": "laplace", "seed": 1, "draws": 100}}
    return pb.load(config).backtest(origins=origins)


def scored(found):
    scores = found.scores.table().query("model == 'study'")
    return dict(zip(scores["date"], scores["observed"], strict=True))


def test_an_origin_of_a_rolling_stream_is_scored_on_its_own_window():
    sums = DAILY.rolling(7).sum().dropna()
    assert scored(backtest(sums, ["2024-03-20"], rolling=7)) == sums[["2024-03-27"]].to_dict()


def test_an_origin_beyond_the_data_is_flagged():
    weekly = DAILY.resample("W").sum()
    last, beyond = (backtest(weekly, [origin]).origins.iloc[0] for origin in ("2024-04-07", "2024-04-08"))
    assert (last["status"], beyond["status"]) == ("ok", "flagged") and "end with 2024-04-07" in beyond["problems"]


def test_an_origin_inside_an_aggregated_week_forecasts_that_whole_week():
    weekly = DAILY.resample("W").sum()
    assert scored(backtest(DAILY, ["2024-03-20"], aggregate="week")) == weekly["2024-03-24":"2024-03-31"].to_dict()


def test_each_replicate_is_scored():
    weekly = DAILY.resample("W").sum()
    scores = backtest(pd.concat([weekly, weekly + 1]), ["2024-03-24"], repeated="each").scores.table()
    assert scores.query("model == 'study'")["observed"].tolist() == [weekly["2024-03-31"], weekly["2024-03-31"] + 1]
