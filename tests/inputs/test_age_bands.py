"""Age labels as ranges, against counts by single year of age that NumPy puts in bands. The counts are synthetic."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from examples import by_scipy, sir
from scipy import stats

import patchsim_bayes as pb
from patchsim_bayes.inputs.formats.ages import age_ranges
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.outputs.tables.tidy import observation_table

NAMES = ["0-19", "20-59", "60+"]
PEOPLE = np.array([[3000, 5000, 2000], [1000, 2500, 1500]])
PATCHES = pd.DataFrame({"patch": ["North", "South"], "population": PEOPLE.sum(axis=1), "state": "Land"})
GROUPS = pd.DataFrame({"patch": np.repeat(PATCHES.patch, 3), "group": NAMES * 2, "population": PEOPLE.ravel()})
BY_YEAR = np.random.default_rng(2).poisson(0.4, (2, 100, 4))  # (patch, age, time)
SPELLINGS = [
    ("0-4", "5-79", "80+"),
    ("00-04", "05-79", "80-99"),
    ("0 to 4", "5 to 79 years", "80 and over"),
    ("0\u20134 yrs", "5 \u2013 79 yrs", "\u226580 yrs"),
    ("<5", "5-<80", ">=80"),
    ("Under 5", "5 to under 80", "Over 80"),
    ("\u22644", "5-79", ">79"),
    ("A00-A04", "A05-A79", "A80+"),
    ("Y_LT5", "Y5-79", "Y_GE80"),
    ("00_04", "05_79", "80_plus"),
    ("age_0_4", "age_5_79", "age_80+"),
    ("[0,5)", "[5, 80)", "[80,Inf)"),
    ("(-1, 4]", "(4, 79]", "(79, 120]"),
    ("0-5", "5-80", "80 years or older"),
    ("0-4.99", "5-79.99", "80-130"),
    ("0-59 months", "5 a 79 años", "80 ans et plus"),
]


def in_bands(*starts):
    labels = [f"{start}-{end - 1}" for start, end in pairwise(starts)] + [f"{starts[-1]}+"]
    index = pd.MultiIndex.from_product([PATCHES.patch, labels, [1, 2, 3, 4]], names=["patch", "group", "time"])
    return pd.DataFrame({"cases": np.add.reduceat(BY_YEAR, starts, axis=1).ravel()}, index).reset_index()


def config(**changes):
    return sir(**{"Population": None, "PatchFile": PATCHES, "GroupFile": GROUPS} | changes)


def read(table, **options):
    project = read_project(config(Observations={"file": table, **options}))
    rows = observation_table(project.reports)
    return list(zip(rows.patch, rows.group, rows.value, strict=True)), " ".join(project.notices.warnings)


def listed(table):
    return list(zip(table.patch, table.group, table.cases, strict=True))


@pytest.mark.parametrize("labels", SPELLINGS, ids=lambda labels: labels[0].encode("ascii", "replace").decode())
def test_each_spelling_gives_the_same_ranges(labels):
    assert age_ranges([*labels, "unknown"]) == [(0, 5), (5, 80), (80, np.inf), None]


@pytest.mark.parametrize("labels", [("1", "2", "3"), ("0", "20", "60"), ("2020-14", "child", "9-5")])
def test_codes_and_words_are_no_ages(labels):
    assert age_ranges(labels) == [None] * 3


@pytest.mark.parametrize("seed", range(12))
def test_any_bands_are_added_up_to_the_edges_that_file_and_model_share(seed):
    generator = np.random.default_rng(seed)
    starts = sorted({0, *generator.choice([5, 10, 20, 20, 20, 40, 60, 60, 60, 80], 5).tolist()})
    table = in_bands(*starts)
    if seed % 2:
        table = table.pivot_table("cases", ["patch", "time"], "group").astype(int)
    found, warnings = read(table)
    assert found == listed(in_bands(*sorted({0, 20, 60} & set(starts))))
    straddles = any(
        start < edge < end and {start, end} - {0, 20, 60, 100}
        for edge in (20, 60)
        for start, end in pairwise([*starts, 100])
    )
    assert ("overlaps only part of a group" in warnings) if straddles else not warnings


def test_a_line_list_may_give_each_age_in_years():
    patch, age, time = np.repeat(np.argwhere(BY_YEAR), BY_YEAR[BY_YEAR > 0], axis=0).T
    cases = pd.DataFrame({"patch": PATCHES.patch.to_numpy()[patch], "age": age, "time": time + 1})
    assert read(cases, group="age", line_list=True) == (listed(in_bands(0, 20, 60)), "")


def test_bands_may_change_over_time_and_only_the_fitted_dates_count():
    table = pd.concat([in_bands(0, 20).query("time <= 2"), in_bands(0, 10, 20, 60).query("time > 2")])
    assert read(table) == (listed(in_bands(0, 20)), "")
    assert read(table, since=3) == (listed(in_bands(0, 20, 60).query("time > 2")), "")


def test_a_band_that_holds_others_is_never_counted_twice():
    found, warnings = read(pd.concat([in_bands(0), in_bands(0, 20, 60), in_bands(0, 10, 80).query("group != '10-79'")]))
    assert found == listed(in_bands(0, 20, 60))
    assert '"0+", "0-9", "80+" overlap' in warnings
    table = pd.concat([in_bands(0), in_bands(0, 20, 60)]).rename(columns={"group": "age"})
    project = read_project({"PatchFile": PATCHES, "Observations": {"file": table, "repeated": "sum"}})
    assert project.reports and 'age "0+" overlaps "0-19"' in project.notices.warnings[0]


def test_a_group_that_lacks_a_band_is_not_fitted_as_if_it_were_whole():
    table = in_bands(0, 10, 20, 60)
    found, warnings = read(table.drop(index=3))
    assert found == listed(in_bands(0, 20, 60).drop(index=3))
    assert "1 sum lacks" in warnings
    with pytest.raises(pb.InputError, match='only "10-19" of the ages "0-19"'):
        read(table.query("group != '0-9'"))
    with pytest.raises(pb.InputError, match="already a row"):
        read(pd.concat([table, table[:1].assign(group="00-09")]))


def test_a_coarser_band_has_the_likelihood_and_the_forecast_of_the_sum_of_its_groups(tmp_path):
    table = in_bands(0, 20).groupby(["group", "time"], as_index=False).cases.sum().assign(state="Land")
    stream = {"file": table, "mean": "flow(S, I)", "likelihood": "Poisson"}
    study = pb.load(config(Observations=stream, Priors={"beta": "LogNormal(-1, 0.5)"}))

    def change(t, y):
        infections = 0.5 * y[0] * y[1] / PEOPLE
        return -infections, infections - 0.2 * y[1]

    susceptible = by_scipy(change, [PEOPLE - 5, 5 + 0 * PEOPLE], np.arange(5))[:, 0].sum(axis=1)
    means = np.add.reduceat(-np.diff(susceptible, axis=0), [0, 1], axis=1).T.ravel()
    assert study.loglik() == pytest.approx(stats.poisson.logpmf(table.cases, means).sum(), abs=1e-3)
    study.fit(chains=1, warmup=50, draws=50, seed=1).save(tmp_path / "fit")
    forecast = pb.open_result(tmp_path / "fit").forecast(horizon=2)
    assert set(forecast.group) - {"all"} == {"0-19", "20+"}


def test_other_tables_add_up_finer_counts_and_refuse_the_rest():
    seeds = pd.DataFrame({"patch": "South", "group": ["20 to 39", "40 to 59"], "I": [2, 3]})
    assert value_of(read_project(config(SeedFile=seeds, Initial=None)).model.initial["I"]).tolist() == [
        0,
        0,
        0,
        0,
        5,
        0,
    ]
    with pytest.raises(pb.InputError, match='"20\\+" span several of the groups'):
        pb.load(config(SeedFile=seeds[:1].assign(group="20+"), Initial=None))
    with pytest.raises(pb.InputError, match='"20 to 39" is only part of a group, and only counts'):
        pb.load(config(Covariates={"masks": seeds[:1].rename(columns={"I": "masks"}).assign(day=0)}))


def test_groups_that_overlap_or_would_age_backwards_are_warned_of():
    def warnings(names, **changes):
        project = read_project(config(GroupFile=GROUPS.assign(group=names * 2), **changes))
        assert project.patches
        return " ".join(project.notices.warnings)

    assert '"5-9" comes after "10+"' in warnings(["0-4", "10+", "5-9"], Ageing=0.01)
    assert '"0-17" and "15-64" overlap' in warnings(["0-17", "15-64", "65+"])
    assert not warnings(["0-4", "10+", "5-9"]) + warnings(["0-20", "20-60", "60+"], Ageing=0.01)


def contacts(file):
    model = read_project(config(InteractionFile=file, Transitions={"S -> I": "beta * foi(I)"})).model
    return model.contact_matrix.sparse.toarray()[:3, :3]


def test_a_contact_matrix_may_spell_the_bands_its_own_way_but_not_have_others():
    weights, spelt = np.arange(1.0, 10).reshape(3, 3), ["[0,20)", "[20,60)", "60 and over"]
    np.testing.assert_array_equal(contacts(pd.DataFrame(weights, spelt, spelt)), weights)
    np.testing.assert_array_equal(contacts(pd.DataFrame(weights, columns=spelt)), weights)
    other = ["0-9", "10-19", "20+"]
    for file in (pd.DataFrame(weights, other, other), {"file": pd.DataFrame(weights), "labels": other}):
        with pytest.raises(pb.InputError, match=r'has the age bands "0-9", "10-19", "20\+", but .* has "0-19"'):
            contacts(file)
    with pytest.raises(pb.InputError, match="would have to be averaged"):
        contacts(
            {"file": pd.DataFrame(weights, other, other), "rename": {"0-9": "0-19", "10-19": "0-19", "20+": "60+"}}
        )


@pytest.mark.parametrize("is_bare", [False, True])
def test_a_first_row_of_unknown_contacts_is_not_taken_for_a_header(tmp_path, is_bare):
    names = ["[0,20)", "[20,60)", "[60,Inf)"]
    matrix = pd.DataFrame([[np.nan] * 3, [2, 6, 1], [1, 2, 2]], names, names)
    matrix.to_csv(tmp_path / "contacts.csv", na_rep="NA", index=not is_bare, header=not is_bare)
    with pytest.raises(pb.InputError, match=f'line {2 - is_bare}: weight "NA" is not a number'):
        contacts({"file": tmp_path / "contacts.csv"} | ({"labels": NAMES} if is_bare else {}))
