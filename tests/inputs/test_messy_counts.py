"""Counts as agencies publish them, against what pandas makes of the same rows. All the counts are synthetic."""

import datetime

import numpy as np
import pandas as pd
import pytest
import spellings
from examples import PATCHES, regions, sir, sir_by_scipy
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.inputs.project import read_project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.outputs.tables.tidy import observation_table

DAYS = pd.date_range("2021-03-01", periods=42)  # from a Monday
STEADY = np.random.default_rng(0).poisson(30, 42)


def read(table, patches=None, origin=None, **options):
    places = {"Population": 1e6} if patches is None else {"PatchFile": patches}
    project = read_project(places | {"Observations": {"file": table, **options}})
    if origin:
        files = read_project(sir(Population=None, Initial=None) | places | {"Observations": {"file": table, **options}})
        project = restore_project(files.portable(), AsOf(pd.Timestamp(origin).toordinal()))
    return observation_table(project.reports), " ".join(project.notices.warnings)


def daily(values):
    return pd.DataFrame({"date": DAYS[: len(values)], "cases": values})


def line_list(generator, count=150):
    days = [datetime.date(2021, 3, 1) + datetime.timedelta(int(each)) for each in generator.integers(45, size=count)]
    return pd.DataFrame({"date": days, "patch": generator.choice(spellings.IDS[:4], count)})


def counted(cases, days):
    every = pd.MultiIndex.from_product([spellings.IDS, days.date])
    return cases.groupby(["patch", "date"]).size().reindex(every, fill_value=0).tolist()


@pytest.mark.parametrize("kind", ["line list", "grouped", "by sex", "own periods", "prefixed"])
@pytest.mark.parametrize("seed", range(25))
def test_each_kind_of_table_reads_the_same_however_it_is_written(tmp_path, seed, kind):
    generator = np.random.default_rng(seed)
    cases = line_list(generator)
    expected = counted(cases, days := pd.date_range(cases.date.min(), cases.date.max()))
    full = pd.DataFrame({"patch": np.repeat(spellings.IDS, len(days)), "date": [*days.date] * 5, "cases": expected})
    by_sex = cases.assign(sex=generator.choice(["F", "M"], len(cases))).value_counts().rename("cases").reset_index()
    wide = full.pivot(index="date", columns="patch", values="cases")
    table, options = {
        "line list": (cases.assign(age=34), {"line_list": True}),
        "grouped": (full[full.cases > 0], {"absent": "zero"}),
        "by sex": (by_sex, {"absent": "zero", "repeated": "sum"}),
        "own periods": (
            full.assign(first=full.date).rename(columns={"date": "last"}),
            {"start": "first", "end": "last"},
        ),
        "prefixed": (
            wide.add_prefix("Cases_").join(wide.add_prefix("Deaths_") + 1).reset_index(),
            {"columns": "Cases_{patch}"},
        ),
    }[kind]
    rows = [list(table), *table.sample(frac=1, random_state=seed).astype(object).to_numpy().tolist()]
    file = spellings.write(tmp_path, rows, generator, weeks=False)
    found, warnings = read(file, pd.DataFrame({"patch": spellings.IDS, "population": 1e6}), **options)
    assert found.value.tolist() == expected and found.date.iloc[0] == days[0] and not warnings


def test_a_line_list_is_counted_by_period_from_since_to_until():
    cases = pd.DataFrame(
        {"onset": ["2021-03-03", "2021-03-07", "", "2021-03-15", "unknown", "2021-02-01"], "id": range(6)}
    )
    found, warnings = read(cases, line_list=True, period=7, since="2021-03-01", until="2021-03-28")
    assert found.value.tolist() == [2, 0, 1, 0] and found.date.dt.day.tolist() == [7, 14, 21, 28]
    assert "2 rows have no date" in warnings


def test_the_last_period_of_a_line_list_covers_only_its_own_days():
    cases = pd.DataFrame({"date": DAYS[[0, 3, 8, 9]]})
    config = sir(
        Observations={"file": cases, "line_list": True, "period": 7, "mean": "flow(S, I)", "likelihood": "Poisson"}
    )
    means = -np.diff(sir_by_scipy([0, 7, 10])[:, 0, 0])
    assert pb.load(config).loglik() == pytest.approx(stats.poisson(means).logpmf([2, 2]).sum())


def test_zeros_are_not_invented_for_a_patch_that_the_config_leaves_out_nor_for_a_missing_value():
    table = pd.DataFrame({"date": DAYS[[0, 1, 3, 0]], "patch": ["North"] * 3 + ["South"], "cases": [1, None, 2, 4]})
    found = read(table, PATCHES, absent="zero", exclude=["South"])[0]
    assert found.groupby("patch").value.agg(list).to_dict() == {"North": [1, 0, 2], "01": [0, 0, 0, 0]}
    assert set(read(table, PATCHES, absent="zero", where={"patch": "North"})[0].patch) == {"North"}


@pytest.mark.parametrize(
    ("dates", "count"),
    [(["2021-W01", "2021-W04"], 4), (["Jan 2021", "May 2021"], 5), (["2021-01-31", "2021-02-28", "2021-05-31"], 5)],
)
def test_zeros_follow_weeks_and_months(dates, count):
    assert len(read(pd.DataFrame({"date": dates, "cases": 1}), absent="zero")[0]) == count


def test_zeros_are_refused_where_the_period_is_unclear():
    with pytest.raises(pb.InputError, match="period"):
        read(pd.DataFrame({"date": DAYS[[0, 7, 15, 21, 28]], "cases": 9}), absent="zero")


def test_a_backtest_sees_the_cases_reported_by_its_origin_and_no_zero_that_was_not_published():
    cases = pd.DataFrame({"date": DAYS[[0, 2, 2, 9]], "reported": DAYS[[1, 3, 20, 11]]})
    assert read(cases, origin=DAYS[5], line_list=True, vintage="reported")[0].value.tolist() == [1, 0, 1]
    assert read(cases[["date"]], origin=DAYS[5], line_list=True)[0].value.tolist() == [1, 0, 2, 0, 0, 0]
    assert read(cases, line_list=True, vintage="reported")[0].value.sum() == 4


def test_each_part_of_a_sum_is_revised_on_its_own():
    rows = [(0, "young", 1, 5), (0, "old", 1, 7), (1, "young", 2, 3), (1, "old", 2, 1), (0, "old", 9, 8)]
    table = pd.DataFrame([(DAYS[a], b, DAYS[c], d) for a, b, c, d in rows], columns=["date", "age", "as_of", "cases"])
    assert read(table, repeated="sum")[0].value.tolist() == [13, 4]
    assert read(table, repeated="sum", origin=DAYS[5])[0].value.tolist() == [12, 4]


def test_a_sum_carries_intervals_missing_parts_and_trials():
    table = pd.DataFrame(
        {"time": [1, 1, 2, 2, 3, 3], "cases": ["<5", 7, "", 2, 1, 2], "all tests (n)": [9, 10, 5, 5, 6, 7]}
    )
    entry = {"file": table, "repeated": "sum", "mean": "0.3", "likelihood": 'Binomial("all tests (n)")'}
    expected = np.log(stats.binom(19, 0.3).pmf(range(7, 12)).sum()) + stats.binom(13, 0.3).logpmf(3)
    assert pb.load(sir(Observations=entry)).loglik() == pytest.approx(expected)


def batched(weekend):
    """Monday's report holds the weekend."""
    values = (
        pd.Series(STEADY)
        .groupby(np.where(DAYS.day_of_week > 4, DAYS.day_of_year + 7 - DAYS.day_of_week, DAYS.day_of_year))
        .sum()
    )
    table = daily(values.reindex(DAYS.day_of_year).to_numpy())[:40]
    return table.dropna() if weekend == "skipped" else table.fillna(0) if weekend == "zero" else table


@pytest.mark.parametrize("weekend", ["skipped", "empty", "zero"])
def test_a_report_that_holds_the_weekend_is_noticed_and_then_covers_it(weekend):
    assert "Saturday, Sunday" in read(batched(weekend))[1] and "absent: carried" in read(batched(weekend))[1]
    entry = {"file": batched(weekend), "absent": "carried", "mean": "flow(S, I)", "likelihood": "Normal(9)"}
    reported = batched("skipped")
    means = -np.diff(sir_by_scipy([0, *(reported.index + 1)])[:, 0, 0])
    assert pb.load(sir(Observations=entry)).loglik() == pytest.approx(stats.norm(means, 9).logpdf(reported.cases).sum())


def test_a_carried_report_covers_its_gap_though_since_falls_inside_it():
    entry = {"file": batched("skipped"), "absent": "carried", "since": "2021-03-08"}
    (stream,) = read_project(sir(StartDate="2021-03-01", Observations=entry)).model.streams
    assert (stream.begins[0], stream.ends[0]) == (5, 8)


def test_a_weekly_batch_in_a_daily_file_is_noticed():
    assert "absent: carried" in read(daily(np.where(DAYS.day_of_week == 2, 200, 0)))[1]


def test_a_closed_weekend_that_is_not_made_up_for_is_only_a_gap():
    warnings = read(daily(STEADY)[DAYS.day_of_week < 5])[1]
    assert "skips dates" in warnings and "ever a count" not in warnings
    assert not read(daily(STEADY)[DAYS.day_of_week < 5], absent="missing")[1]


@pytest.mark.parametrize("wrong", [0, 400, 90_000])
@pytest.mark.parametrize("length", [1, 2, 3])
def test_a_slip_in_a_running_total_loses_no_case_and_adds_none(wrong, length):
    totals = 5000 + np.cumsum(STEADY)
    totals[20 : 20 + length] = wrong
    found, warnings = read(daily(totals), cumulative=True)
    assert found.value.sum() == STEADY[1:].sum() and len(found) == 41 - length and "slips" in warnings
    assert read(daily(totals), cumulative=True, since=DAYS[20 + length])[0].value.max() < 60
    assert read(daily(totals), cumulative=True, until=DAYS[20])[0].value.max() < 60
    assert "slips: missing" in read(daily(np.diff(totals)))[1]
    assert read(daily(np.diff(totals)), slips="missing")[0].value.max() < 60


def test_a_small_total_that_drops_to_zero_is_a_slip():
    assert read(daily([30, 62, 0, 118, 150]), cumulative=True)[0].value.tolist() == [32, 56, 32]


def test_a_backlog_and_a_small_correction_are_no_slips():
    totals = np.cumsum(STEADY + 3000 * (np.arange(42) == 10) - 100 * (np.arange(42) == 25))
    found, warnings = read(daily(totals), cumulative=True)
    assert found.value.tolist() == [each for each in np.diff(totals) if each >= 0]
    assert "backlog" in warnings and "slips: missing" not in warnings


def test_an_origin_does_not_know_that_a_spike_will_be_taken_back():
    totals = np.cumsum(STEADY) + 9000 * (np.arange(42) == 20)
    assert read(daily(totals), cumulative=True, origin=DAYS[20])[0].value.max() > 9000
    assert read(daily(totals), cumulative=True, origin=DAYS[21])[0].value.max() < 100


def test_a_format_1_result_is_read_as_it_was_fitted():
    totals = np.cumsum(STEADY) * (np.arange(42) != 20)
    files = read_project(sir(Observations={"file": daily(totals), "cumulative": True})).portable()
    assert restore_project(files, format_version=1).reports[0].values.max() == totals[21]


@pytest.mark.parametrize("counts", [STEADY, STEADY * 1000, STEADY > 33, np.round(STEADY * 1.05 ** np.arange(42))])
def test_a_running_total_given_as_counts_is_noticed(counts):
    assert "cumulative: true" in read(daily(np.cumsum(counts)))[1]
    assert not read(daily(np.cumsum(counts)), cumulative=False)[1] + read(daily(np.cumsum(counts)), mean="I + R")[1]


@pytest.mark.parametrize("seed", range(40))
def test_clean_counts_earn_no_warning_whether_sparse_or_growing(seed):
    generator = np.random.default_rng(seed)
    means = 10 ** generator.uniform(-1.5, 2) * np.exp(generator.uniform(0, 0.2) * np.arange(42))
    table = daily(generator.poisson(generator.gamma(10, means / 10)))
    assert not read(table)[1] + read(table.resample("W", on="date").sum().reset_index())[1]


@pytest.mark.parametrize("gaps", [[30, 31, 7, 7, 7], [7] * 9 + [1] * 4, [1] * 20 + [7] * 3, [7] * 4 + [28, 31, 30]])
def test_a_lasting_change_of_spacing_is_refused_until_the_rows_give_their_periods(gaps):
    ends = np.cumsum([gaps[0], *gaps])
    last = DAYS[0] + pd.to_timedelta(ends - 1, "D")
    table = pd.DataFrame({"from": last - pd.to_timedelta(np.diff(ends, prepend=0) - 1, "D"), "to": last, "cases": 9})
    with pytest.raises(pb.InputError, match=r"`start` and `end`.*`since`"):
        read(table, date="to")
    entry = {"file": table, "start": "from", "end": "to", "mean": "flow(S, I)", "likelihood": "Normal(50)"}
    means = -np.diff(sir_by_scipy([0, *ends])[:, 0, 0])
    assert pb.load(sir(Observations=entry)).loglik() == pytest.approx(stats.norm(means, 50).logpdf(9).sum())


def test_a_forecast_goes_on_with_the_latest_periods():
    table = pd.DataFrame({"start": DAYS[[0, 14, 21, 28]], "end": DAYS[[13, 20, 27, 34]], "cases": [60, 110, 90, 50]})
    config = sir(Priors={"beta": "LogNormal(log(0.5), 0.1)"}, Observations=table, Forecast={"horizon": 14})
    dates = pb.load(config).fit("laplace", seed=1).forecast().query("quantile == 0.5").date
    assert (dates - DAYS[0]).dt.days.tolist() == [13, 20, 27, 34, 41, 48]


def test_periods_that_overlap_are_refused():
    with pytest.raises(pb.InputError, match=r"line 3.*counted twice"):
        read(pd.DataFrame({"start": DAYS[[0, 7]], "end": DAYS[[7, 14]], "cases": 1}))


def test_either_end_of_a_period_may_settle_the_order_of_day_and_month():
    table = pd.DataFrame({"start": ["25/02/2021", "04/03/2021"], "end": ["03/03/2021", "10/03/2021"], "cases": 1})
    assert read(table)[0].date.tolist() == list(DAYS[[2, 9]])


def test_units_a_total_an_undated_row_and_full_width_digits(tmp_path):
    wide = {code: code + 0xFEE0 for code in range(0x21, 0x7F)}
    rows = [
        "date,cases",
        "yyyy-mm-dd,new",
        "2021/3/1".translate(wide) + ",12",
        ",41",
        "2021-03-02," + "30".translate(wide),
    ]
    (tmp_path / "cases.csv").write_text("\n".join([*rows, "Total,83"]), "utf-8")
    found, warnings = read(tmp_path / "cases.csv")
    assert found.value.tolist() == [12, 30] and 'line 4 (cases "41")' in warnings and "line 6" not in warnings


def test_a_mistyped_date_or_dates_in_merged_cells_are_still_refused():
    for dates in (["2021-03-01", "2021-03-0x", "2021-03-03"], ["2021-03-01", "", ""]):
        with pytest.raises(pb.InputError, match="line 3"):
            read(pd.DataFrame({"date": dates, "cases": [1, 2, 4]}))


@pytest.mark.parametrize("empty", ["", None, [None]])
def test_where_keeps_empty_cells(empty):
    table = pd.DataFrame({"time": 1, "county": ["Upper", None], "cases": [3, 8]})
    assert read(table, where={"county": empty})[0].value.tolist() == [8]


def test_a_pattern_of_columns_may_name_patch_and_group():
    groups = pd.DataFrame({"patch": "North_End", "group": ["under_5", "rest"], "population": 500})
    table = pd.DataFrame({"time": [1], "cases": 12, "n_North_End_under_5": 5, "n_North_End_rest": 7})
    config = regions(
        PatchFile=groups[:1][["patch"]].assign(population=1000), GroupFile=groups, NetworkFile=None, Initial=None
    )
    found = pb.load(config | {"Observations": {"file": table, "columns": "n_{patch}_{group}", "period": 1}}).data()
    assert found[["group", "value"]].to_numpy().tolist() == [["under_5", 5], ["rest", 7]]


def test_weeks_that_no_calendar_has_are_not_sent_round_in_a_circle():
    for calendar in ("iso", "mmwr"):
        with pytest.raises(pb.InputError, match="no calendar has all") as caught:
            read(pd.DataFrame({"date": ["2014-W53", "2015-W53"], "cases": 1}), calendar=calendar)
        assert "calendar:" not in str(caught.value)


def test_a_warning_about_the_data_is_in_the_report(tmp_path):
    config = sir(Observations=daily(STEADY)[DAYS.day % 5 > 0], Priors={"beta": "LogNormal(log(0.3), 0.1)"})
    pb.load(config).fit("laplace", seed=1).save(tmp_path)
    assert "absent: zero" in (tmp_path / "report.html").read_text("utf-8")


def test_parts_that_arrive_in_different_vintages_are_all_added():
    table = pd.DataFrame({"date": DAYS[0], "lab": ["L1", "L2", "L1"], "cases": [10, 20, 11], "as_of": DAYS[[1, 2, 5]]})
    assert read(table, repeated="sum")[0].value.tolist() == [31]
    assert read(table, repeated="sum", origin=DAYS[3], period=1)[0].value.tolist() == [30]


def test_a_subtotal_among_the_rows_that_are_added_is_noticed():
    table = pd.DataFrame({"time": 1, "sex": ["Male", "Female", "All"], "cases": [10, 17, 27]})
    assert 'where: {sex: "All"}' in read(table, repeated="sum")[1] and not read(table[:2], repeated="sum")[1]


def test_a_running_total_that_stands_still_at_weekends_is_noticed_and_carried():
    table = daily(batched("zero").cases.cumsum().to_numpy())
    assert "absent: carried" in read(table, cumulative=True)[1]
    assert read(table, cumulative=True, absent="carried")[0].value.tolist() == batched("skipped").cases[1:].tolist()
    assert not read(table[DAYS[:40].day_of_week < 5], cumulative=True)[1]


def test_a_stray_report_does_not_open_the_weekend():
    days = pd.date_range(DAYS[0], periods=84)
    table = pd.DataFrame({"date": days, "cases": np.tile([60, 20, 21, 19, 20, 0, 0], 12) + (np.arange(84) == 12)})
    assert read(table, absent="carried")[0].value.min() == 1


def test_a_sum_of_running_totals_that_lacks_a_part_is_missing():
    table = pd.DataFrame(
        {"time": [1, 2, 3, 4, 1, 2, 4], "sex": [*"MMMMFFF"], "cases": [1000, 1050, 1100, 1150, 30, 31, 33]}
    )
    assert read(table, repeated="sum", cumulative=True)[0].value.tolist() == [51, 102]


def test_where_on_a_region_gives_no_zeros_elsewhere_but_where_on_an_outcome_does():
    table = pd.DataFrame({"date": DAYS[[0, 1, 1, 2]], "patch": ["North", "01", "01", "North"], "state": [*"XYYX"]})
    assert set(read(table, PATCHES, line_list=True, where={"state": "X"})[0].patch) == {"North", "South"}
    table["died"] = ["yes", "no", "no", "no"]
    assert set(read(table, PATCHES, line_list=True, where={"died": "yes"})[0].patch) == set(PATCHES.patch)


@pytest.mark.parametrize("by_month", [{"calendar": "month"}, {"period": "month"}])
def test_a_line_list_by_month_counts_only_the_days_that_it_covers(by_month):
    table = pd.DataFrame({"date": ["2021-01-05", "2021-01-20", "2021-02-02", "2021-03-06"]})
    assert read(table, line_list=True, **by_month)[0].value.tolist() == [2, 1]
    entry = {"file": table, "line_list": True, "since": "2021-01-15", "until": "2021-03-31", **by_month}
    (stream,) = read_project(sir(Observations=entry)).model.streams
    assert (stream.values.tolist(), (stream.ends - stream.begins).tolist()) == ([1, 1, 1], [17, 28, 31])


def test_a_line_list_by_week_or_dated_by_its_start():
    weeks = pd.DataFrame({"date": ["2021-W09", "2021-W10", "2021-W12"]})
    assert read(weeks, line_list=True)[0].value.tolist() == [1, 1, 0, 1]
    assert read(weeks, line_list=True, period=14)[0].value.tolist() == [2, 1]
    found = read(pd.DataFrame({"date": DAYS[[0, 6, 13, 15]]}), line_list=True, period=7, dated="start")[0]
    assert (found.date.tolist(), found.value.tolist()) == (list(DAYS[[0, 7]]), [2, 1])


def test_an_origin_inside_a_line_lists_period_does_not_see_it():
    found = read(pd.DataFrame({"date": DAYS}), origin=DAYS[23], line_list=True, period=7)[0]
    assert found.date.tolist() == list(DAYS[[6, 13, 20]])


def test_a_line_list_with_counts_or_a_mistyped_year_is_noticed():
    assert "repeated: sum" in read(daily([3, 2]), line_list=True)[1]
    assert "`since`" in read(pd.DataFrame({"date": [*DAYS[:9], pd.Timestamp("2012-03-05")]}), line_list=True)[1]


def test_own_periods_in_a_wide_table_and_with_a_week_that_is_later_completed():
    table = pd.DataFrame({"start": DAYS[[0, 7]], "end": DAYS[[6, 8]], "North": [1, 3], "South": [2, 4]})
    assert read(table, PATCHES)[0].value.tolist() == [1, 3, 2, 4]
    table = pd.DataFrame(
        {"start": DAYS[[0, 7, 7]], "end": DAYS[[6, 8, 13]], "cases": [5, 2, 9], "as_of": DAYS[[9, 9, 16]]}
    )
    assert read(table)[0].value.tolist() == [5, 9] and read(table, origin=DAYS[10])[0].value.tolist() == [5, 2]
