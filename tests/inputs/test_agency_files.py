"""Files laid out as agencies publish them. All the values are synthetic."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from examples import sir

from patchsim_bayes.inputs.observations.periods import read_frequency, spans_of
from patchsim_bayes.inputs.project import read_project, restore_project

MONDAY = date(2021, 3, 1)


def project_of(file, population=100_000, patch_options=None, model=None, **options):
    patches = pd.DataFrame({"patch": ["North", "South"], "population": population})
    config = sir(Population=None, Initial=None) | (model or {})
    return read_project(
        config | {"PatchFile": {"file": patches, **(patch_options or {})}, "Observations": {"file": file, **options}}
    )


def daily(values):
    return pd.DataFrame({"date": pd.date_range(MONDAY, periods=len(values)), "North": values})


def warnings_of(project):
    assert project.model
    return " ".join(project.notices.warnings)


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("Details,Values\nweek_start,cases", "5", {}),
        ("Details,Values\nweek_start,cases", "5", {"date": "Details", "value": "Values"}),
        ("date,cases\nweek commencing,count", "5", {}),
        ("Details,Values,Values\nweek_start,North,South", "5,6", {}),
        ("Wochenbeginn,cases", "5", {}),
    ],
)
def test_a_header_says_that_weeks_start_on_their_dates_from_either_of_its_rows(tmp_path, header, row, options):
    file = tmp_path / "cases.csv"
    file.write_text(f"{header}\n2021-03-01,{row}\n2021-03-08,{row}\n2021-03-15,{row}\n")
    (reports,) = project_of(str(file), **options).reports
    begins, ends = spans_of(reports, read_frequency(reports, True, MONDAY), MONDAY.toordinal())
    assert (begins[:3].tolist(), ends[:3].tolist()) == ([0, 7, 14], [7, 14, 21])
    assert reports.values[:3].tolist() == [5, 5, 5]


def test_a_header_that_moves_rolling_windows_is_noted():
    file = daily([5, 6] * 8).rename(columns={"date": "week_start"})
    assert "is the start of" in " ".join(project_of(file, rolling=7).reports[0].notes)


def test_scaled_rates_are_added_up_before_they_are_rounded():
    file = daily(["0.4"] * 7 + ["0.4"] * 6 + ["<3"])
    (reports,) = project_of(file, scale="population / 100000", aggregate="week").reports
    assert (reports.values.tolist(), reports.highest.tolist()) == ([3, 2], [3, 4])


def test_rates_that_rounding_would_lose_earn_a_warning():
    options = {"scale": "population / 100000", "last_count": "keep"}
    assert "add up to 5.6, but to 0" in warnings_of(project_of(daily([0.4] * 14), **options))
    assert "rounded" not in warnings_of(project_of(daily([0.4] * 14), aggregate="week", **options))
    assert "rounded" not in warnings_of(project_of(daily([4.1, 2.9] * 7), **options))


def test_a_result_of_format_2_keeps_its_weeks_under_a_header_of_two_rows(tmp_path):
    file = tmp_path / "cases.csv"
    file.write_text("Details,Values\nweek_start,cases\n2021-03-01,5\n2021-03-08,6\n")
    (reports,) = restore_project(project_of(str(file)).portable(), format_version=2).reports
    assert spans_of(reports, read_frequency(reports, True, MONDAY), MONDAY.toordinal())[1].tolist() == [1, 8]


def test_a_marked_year_of_a_wide_table_is_not_left_out_silently():
    file = pd.DataFrame({"patch": ["North"], "2022": 4, "2023": 3, "2024*": 5})
    project = project_of(file)
    assert project.reports[0].values.tolist() == [4, 3]
    assert '"2024*" are left out' in " ".join(project.notices.warnings)


@pytest.mark.parametrize("counts", [[500, 510, 490], [200, 210, 190]])
def test_counts_beyond_the_population_suggest_thousands(counts):
    assert "`scale: 1000`" in warnings_of(project_of(daily(counts), 420))
    assert "thousands" not in warnings_of(project_of(daily(counts), 420, {"scale": 1}))
    assert "thousands" not in warnings_of(project_of(daily(counts), 4200))


def test_a_total_may_exceed_the_population_where_people_are_infected_again():
    waning = {"Transitions": sir()["Transitions"] | {"R -> S": 0.5}}
    assert "thousands" not in warnings_of(project_of(daily([200, 210, 190]), 420, model=waning))


def test_the_chance_peaks_of_a_large_noisy_file_are_no_backlogs():
    counts = np.random.default_rng(0).lognormal(3, 1.5, 20_000).round() + 1
    project = project_of(daily(counts), 10**8)
    assert project.reports
    assert "backlog" not in " ".join(project.notices.warnings)
