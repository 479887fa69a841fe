"""What a file says about time, against what pandas makes of the same rows. All the counts are synthetic."""

import numpy as np
import pandas as pd
import pytest
from examples import regions, sir, sir_by_scipy, stream
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.inputs.project import read_project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.model.spec.frequency import as_dates
from patchsim_bayes.outputs.tables.tidy import observation_table
from patchsim_bayes.workflows.evaluation.backtest import final_reports

DAYS = pd.date_range("2021-03-03", periods=75)  # from a Wednesday
DAILY = pd.Series(np.random.default_rng(0).poisson(30, len(DAYS)), DAYS)
MONDAYS = pd.date_range("2021-03-01", periods=5, freq="7D")
COUNTS = [14, 52, 131, 128, 60]


def table_of(counts, header="date"):
    return pd.DataFrame({header: counts.index, "cases": counts.to_numpy()})


def project_of(table, origin=None, **keys):
    project = read_project(sir(Observations=stream(table, **keys)))
    return restore_project(project.portable(), AsOf(pd.Timestamp(origin).toordinal())) if origin else project


def read(table, **keys):
    rows = observation_table(project_of(table, **keys).reports)
    return dict(zip(rows["date" if "date" in rows else "time"], rows["value"], strict=True))


def periods_of(project):
    """The first and last day of each report."""
    fitted, start = project.model.streams[0], project.model.start.toordinal()
    return list(
        zip(
            *(as_dates(start + days).astype("M8[D]").astype(str) for days in (fitted.begins, fitted.ends - 1)),
            strict=True,
        )
    )


def told(project):
    assert project.reports
    return " ".join(project.notices.notes + project.notices.warnings)


def doses(table, origin=None, **keys):
    """The people moved on each day."""
    config = sir(StartDate="2021-03-01", Population=1e6, Parameters={"beta": 0, "gamma": 0}, TMax=80)
    project = read_project(config := config | {"Events": [{"move": "S -> R", "file": table, "count": "cases", **keys}]})
    if origin:
        project = restore_project(project.portable(), AsOf(pd.Timestamp(origin).toordinal()))
    event = project.model.events[0]
    totals = pb.load(config).simulate().to_frame()["R"].to_numpy()
    return dict(
        zip(
            pd.Timestamp("2021-03-01") + pd.to_timedelta(event.times, "D"),
            np.diff(totals[event.times.astype(int)], prepend=0),
            strict=True,
        )
    )


@pytest.mark.parametrize("window", [3, 7, 14])
@pytest.mark.parametrize("origin", [None, "2021-04-20", "2021-04-22"])
def test_rolling_sums_are_taken_a_window_apart_from_the_last_that_is_known(window, origin):
    sums = DAILY.rolling(window).sum().dropna()
    assert read(table_of(sums), rolling=window, origin=origin) == sums[:origin][::-window].to_dict()
    first, last = periods_of(project_of(table_of(sums), rolling=window, origin=origin))[-1]
    assert DAILY[first:last].sum() == sums[:origin].iloc[-1]


def test_the_truth_of_a_rolling_stream_has_the_windows_of_every_origin():
    sums = DAILY.rolling(7).sum().dropna()
    project = project_of(table_of(sums), rolling=7, completeness=[0.9])
    reports = restore_project(project.portable(), AsOf(whole=True, overlapping=True)).reports
    truth = final_reports(reports, project.model.streams).set_index("date")["observed"]
    assert truth.to_dict() == sums[:-7].to_dict()


def test_rolling_sums_by_week_or_by_time_and_in_a_wide_table():
    weeks = {"week": [f"2021-W{week}" for week in range(10, 15)], "cases": COUNTS}
    assert list(read(weeks, rolling=14).values()) == COUNTS[::2]
    assert list(read(weeks, rolling=7).values()) == COUNTS
    assert read({"time": [1, 1.5, 2, 2.5, 3], "cases": COUNTS}, rolling=1) == {1: 14, 2: 131, 3: 60}
    wide = pd.DataFrame({"date": DAYS[:9], "North": range(9), "South": [*range(8), None]})
    rows = observation_table(read_project(regions(Observations=stream(wide, rolling=4))).reports)
    assert rows["value"].tolist() == [0, 4, 8, 0, 4]


@pytest.mark.parametrize(
    ("keys", "rule", "length"),
    [
        ({"aggregate": "week"}, "W-SUN", 7),
        ({"aggregate": "week", "calendar": "mmwr"}, "W-SAT", 7),
        ({"aggregate": "month"}, "ME", 30),
        ({"aggregate": 10}, "10D", 10),
    ],
)
@pytest.mark.parametrize("origin", [None, "2021-05-05"])
@pytest.mark.parametrize("cumulative", [False, True])
def test_aggregated_counts_are_the_sums_of_whole_periods(keys, rule, length, origin, cumulative):
    sums = DAILY[:origin].resample(rule).sum(min_count=length).dropna()
    sums.index += pd.Timedelta(days=9 * (rule == "10D"))
    rows = pd.concat([pd.Series({DAYS[0] - pd.Timedelta(days=1): 5}), 5 + DAILY.cumsum()]) if cumulative else DAILY
    assert read(table_of(rows), origin=origin, cumulative=cumulative, **keys) == sums.to_dict()
    periods = periods_of(project_of(table_of(rows), origin=origin, cumulative=cumulative, **keys))
    assert [DAILY[first:last].sum() for first, last in periods] == sums.tolist()


def test_a_period_with_a_missing_day_is_missing_unless_absent_says_what_it_means():
    weekly, gappy = DAILY.resample("W").sum(min_count=7).dropna(), DAILY.drop(pd.Timestamp("2021-03-17"))
    assert read(table_of(gappy), aggregate="week") == weekly.drop(pd.Timestamp("2021-03-21")).to_dict()
    for absent in ("zero", "carried"):
        assert read(table_of(gappy), aggregate="week", absent=absent) == gappy.resample("W").sum()[1:].to_dict()


def test_last_chooses_among_whole_periods_and_history_takes_the_others():
    weekly = DAILY[:-3].resample("W").sum(min_count=7).dropna()
    assert read(table_of(DAILY[:-3]), aggregate="week", last=21) == weekly[-3:].to_dict()
    files = project_of(table_of(DAILY[:-3]), aggregate="week", last=21).portable()
    assert restore_project(files, AsOf(earlier=np.inf)).reports[0].values.tolist() == weekly[:-3].tolist()


def test_intervals_and_trials_are_added_up_too():
    rows = pd.DataFrame({"time": [1, 2, 3, 4], "cases": ["<5", "7", "2", "3"], "tested": [10, 20, 30, 40]})
    reports = project_of(rows, aggregate=2, likelihood="Binomial(tested)", mean="flow(S, I) / 1000").reports[0]
    assert [part.tolist() for part in (reports.values, reports.highest, reports.trials)] == [[7, 5], [11, 5], [30, 70]]


@pytest.mark.parametrize(("keys", "share"), [({"rolling": 7}, 0.8), ({"aggregate": "week"}, (6 + 0.8) / 7)])
def test_completeness_is_estimated_for_the_periods_that_are_made_from_the_rows(keys, share):
    """Each day's first report is 80% of its final one."""
    rows = [(day, now, 800 if day == now else 1000) for now in DAYS[30:] for day in DAYS[now >= DAYS]]
    project = project_of(pd.DataFrame(rows, columns=["date", "as_of", "cases"]), completeness={"periods": 2}, **keys)
    np.testing.assert_allclose(np.exp(-project.reports[0].revisions.rises[:, 0]), [share, 1], atol=0.004)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"rolling": 7, "cumulative": True}, "`cumulative` gives the values other periods"),
        ({"rolling": 7, "period": 1}, "`period` gives"),
        ({"rolling": 7, "aggregate": "week"}, "`aggregate` gives"),
        ({"aggregate": "week", "mean": "I"}, "no flow"),
        ({"aggregate": "week", "mean": "flow(S, I) / N", "likelihood": "Binomial(90)"}, "do not add up"),
        ({"aggregate": 100}, "no period has a value for each of its days"),
        ({"aggregate": "fortnight"}, "fortnight"),
        ({"resets": "year"}, "only a running total"),
        ({"resets": "season", "cumulative": True}, 'no column "season"'),
    ],
)
def test_keys_that_cannot_hold_are_refused(keys, words):
    with pytest.raises(pb.InputError, match=words):
        read(table_of(DAILY), **keys)


def test_weeks_are_not_split_among_months():
    with pytest.raises(pb.InputError, match="covers days of two periods"):
        read(table_of(DAILY.resample("W").sum()), aggregate="month")


def test_only_a_period_that_makes_rows_overlap_earns_the_warning():
    assert "`rolling: 7`" in told(project_of(table_of(DAILY), period=7))
    assert "overlap" not in told(project_of(table_of(DAILY[::7]), period=7))


def test_totals_that_reset_give_the_counts_that_they_were_made_from():
    so_far = DAILY.groupby(DAYS.month).cumsum()
    labelled = table_of(so_far).assign(season=DAYS.month_name())
    for rows, column in ((labelled, "season"), (table_of(so_far), "month")):
        project = project_of(rows, cumulative=True, resets=column)
        assert project.reports[0].values.tolist() == DAILY[1:].tolist() and not project.notices.warnings
    assert doses(labelled, cumulative=True, resets="season") == DAILY.to_dict()


def test_a_reset_beside_a_gap_takes_in_no_day_that_is_not_counted():
    so_far = DAILY.groupby(DAYS.month).cumsum().astype(float)
    for rows in (so_far.drop(pd.to_datetime(["2021-03-31"])), so_far.mask(DAYS.isin(["2021-03-31", "2021-04-01"]))):
        project = project_of(table_of(rows), cumulative=True, resets="month")
        assert [DAILY[first:last].sum() for first, last in periods_of(project)] == project.reports[0].values.tolist()
    filled = read(table_of(so_far.drop(pd.to_datetime(["2021-03-31"]))), cumulative=True, resets="month", absent="zero")
    assert filled == DAILY[1:].mask(DAYS[1:] == "2021-03-31", 0).to_dict()


def test_a_week_resets_with_its_own_year_and_each_patch_on_its_own():
    rows = pd.DataFrame(
        {"week": ["2020-W52", "2020-W53", "2021-W01", "2021-W02"], "North": [90, 99, 4, 10], "South": [5, 7, 8, 9]}
    )
    project = read_project(regions(Observations=stream(rows, cumulative=True, resets="year")))
    assert project.reports[0].values.tolist() == [9, 4, 6, 2, 8, 1]


def test_doses_are_scaled_by_their_own_patch_and_a_dash_may_be_zero():
    rows = pd.DataFrame({"time": [1, 1, 2], "patch": ["North", "South", "South"], "count": ["2.5", "-", "10.1"]})
    events = [{"move": "S -> R", "file": rows, "scale": "population / 100", "zero": ["-"]}]
    trajectory = pb.load(regions(Parameters={"beta": 0, "gamma": 0}, Events=events)).simulate()
    np.testing.assert_allclose(trajectory["R"][-1], [25, 202, 0])


def test_rolling_doses_are_moved_once():
    sums = DAILY.rolling(7).sum().dropna()
    assert doses(table_of(sums), rolling=7) == sums[::-7].to_dict()
    assert doses(table_of((sums / 7).round(2)), rolling=7, scale=7) == sums[::-7].to_dict()


@pytest.mark.parametrize(
    "header", ["week_start", "Week Commencing", "weekBeginning", "weekstart", "Start of week", "w/c", "start_date"]
)
def test_a_header_that_names_the_start_sets_the_convention_unless_a_key_does(header):
    rows = {header: MONDAYS, "cases": COUNTS}
    assert periods_of(project := project_of(rows))[0] == ("2021-03-01", "2021-03-07") and "by the header" in told(
        project
    )
    assert periods_of(project_of(rows, dated="end"))[0] == ("2021-02-23", "2021-03-01")
    assert list(read(rows, origin="2021-03-20").values()) == COUNTS[:2]


@pytest.mark.parametrize("header", ["week_ending", "Week End Date", "date", "week", "treatment_start", "weekend"])
def test_other_headers_leave_a_date_as_its_period_s_end(header):
    assert periods_of(project_of({header: MONDAYS, "cases": COUNTS}))[0] == ("2021-02-23", "2021-03-01")


@pytest.mark.parametrize(
    ("columns", "keys", "last_day"),
    [
        ({"epiweek": [202601, 202602]}, {}, "2026-01-10"),
        ({"MMWR Year": 2026, "MMWR Week": [1, 2]}, {}, "2026-01-10"),
        ({"Current MMWR Year": 2026, "MMWRweek": [1, 2]}, {"week": "MMWRweek"}, "2026-01-10"),
        ({"year": 2026, "epi_week": [1, 2]}, {"calendar": "iso"}, "2026-01-04"),
        ({"ISO week": ["2026-01", "2026-02"]}, {}, "2026-01-04"),
        ({"epi_week": ["2015-W53", "2016-W01"]}, {}, "2016-01-03"),
        ({"year_month": ["2026-01", "2026-02"]}, {}, "2026-01-31"),
        ({"month_start": ["2026-01-01", "2026-02-01"]}, {}, "2026-01-31"),
        ({"week_start": [44256, 44263]}, {}, "2021-03-07"),
        ({"Year": [2020, 2021]}, {}, "2020-12-31"),
        ({"date": [2020, 2021]}, {"since": 2020, "until": 2021}, "2020-12-31"),
        ({"date": ["2020-06-30", "2021-06-30"]}, {"calendar": "year"}, "2020-12-31"),
    ],
)
def test_a_header_names_the_calendar(columns, keys, last_day):
    assert periods_of(project_of(columns | {"cases": [3, 4]}, **keys))[0][1] == last_day


def test_yearly_counts_cover_calendar_years_and_so_does_their_forecast():
    years = [(f"{year}-01-01", f"{year}-12-31") for year in (2019, 2020, 2021)]
    wide = pd.DataFrame([["North", 3, 4, 5]], columns=["patch", "2019", "2020", "2021"])
    for project in (
        project_of({"date": [last for _, last in years], "cases": [3, 4, 5]}),
        read_project(regions(Observations=stream(wide))),
    ):
        assert periods_of(project) == years
        fitted = project.model.streams[0]
        assert np.diff(fitted.frequency.following(fitted.times[-1], fitted.times[-1] + 1000)).tolist() == [365, 366]


def test_years_that_are_dated_by_their_first_day_earn_a_warning():
    project = project_of({"date": ["2019-01-01", "2020-01-01", "2021-01-01"], "cases": [3, 4, 5]})
    assert project.model and "calendar: year" in project.notices.warnings[0]


def test_a_line_list_of_weeks_is_counted_by_week():
    cases = pd.DataFrame({"week_start": MONDAYS[[0, 0, 2]]})
    assert read(cases, line_list=True) == dict(zip(MONDAYS[:3] + pd.Timedelta(days=6), [2, 0, 1], strict=True))


def test_a_covariate_holds_through_the_week_that_its_header_names():
    def susceptible(header, shift, **keys):
        rows = pd.DataFrame({header: MONDAYS + pd.Timedelta(days=shift), "push": [0.01, 0.05, 0, 0.02, 0]})
        config = sir(StartDate="2021-03-01", Covariates={"push": {"file": rows, **keys}})
        return pb.load(config | {"Transitions": {"S -> R": "push"}}).simulate().to_frame()["S"][[7, 14, 28]]

    expected = 995 * np.exp(-7 * np.array([0.01, 0.06, 0.08]))
    for found in (
        susceptible("week_ending", 6),
        susceptible("week_ending", 0, dated="start"),
        susceptible("date", 6, dated="end"),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_week_of_doses_is_not_known_before_it_ends():
    rows = pd.DataFrame({"week_start": MONDAYS, "cases": COUNTS})
    assert list(doses(rows, origin="2021-03-20")) == list(MONDAYS[:2])


def test_a_step_need_only_divide_the_periods_of_dated_counts():
    def loglik(rows):
        return pb.load(sir(Solver="discrete", TimeStep=0.7, TMax=None, Observations=stream(rows))).loglik()

    assert loglik({"date": MONDAYS, "cases": COUNTS}) == pytest.approx(
        loglik({"time": 7 * np.arange(1, 6), "cases": COUNTS})
    )
    with pytest.raises(pb.InputError, match="inside a step"):
        loglik(table_of(DAILY))


def test_yearly_counts_have_the_likelihood_of_their_years():
    susceptible = sir_by_scipy([0, 366, 731], beta=0.21)[:, 0].ravel()
    config = sir(Parameters={"beta": 0.21}, Observations=stream({"year": [2020, 2021], "cases": [70, 4]}))
    expected = stats.poisson.logpmf([70, 4], -0.5 * np.diff(susceptible)).sum()
    assert pb.load(config).loglik() == pytest.approx(expected, abs=0.01)
