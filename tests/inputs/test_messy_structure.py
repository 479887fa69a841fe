"""Networks, contact matrices, events, covariates and patch files as they are published, against their clean forms."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from examples import GROUPS, PATCHES, POPULATIONS, regions, rows_of, sir

import patchsim_bayes as pb
from patchsim_bayes.inputs.project import read_project

COMMUTERS = np.array([[0, 30, 10], [50, 0, 0], [5, 20, 0]])
CONTACTS = np.array([[4.0, 3.5], [1.5, 2.0]])  # reciprocal, for 30% children
DOSES = pd.DataFrame({"day": [2, 5, 9], "count": [30, 50, 20]})


def run(config):
    return pb.load(config).simulate().values


def warnings(config):
    project = read_project(config)
    assert project.model
    return " ".join(project.notices.warnings)


def commuting(table, **options):
    return regions(Coupling="commuting", NetworkFile={"file": table, **options})


def test_commuters_with_the_rest_at_home_in_any_form():
    shares = COMMUTERS / POPULATIONS[:, None]
    expected, rows = run(commuting(rows_of(shares + np.diag(1 - shares.sum(axis=1))))), rows_of(COMMUTERS)
    trips = rows.loc[rows.index.repeat(rows.weight), ["source", "target"]]
    for table, options in [
        (rows, {}),
        (rows_of(COMMUTERS + 99 * np.eye(3)), {"normalize": True}),
        (pd.concat([rows.assign(weight=rows.weight / 2)] * 2), {"repeated": "sum"}),
        (trips, {"line_list": True}),
        (pd.DataFrame(COMMUTERS), {"labels": list(PATCHES.patch)}),
    ]:
        np.testing.assert_allclose(run(commuting(table, stayers="rest", **options)), expected)


def test_commuting_that_sends_everyone_away_is_warned_of():
    assert "stayers: rest" in warnings(commuting(rows_of(COMMUTERS), normalize=True))
    assert not warnings(commuting(rows_of(COMMUTERS), normalize=True, stayers="none"))
    with pytest.raises(pb.InputError, match="stayers: rest"):
        run(commuting(rows_of(COMMUTERS)))
    with pytest.raises(pb.InputError, match='1200 people leave home "North", which has 1000'):
        run(commuting(rows_of(30 * COMMUTERS), stayers="rest"))


def contacts(file, **options):
    return regions(GroupFile=GROUPS, InteractionFile={"file": file, **options})


@pytest.mark.parametrize(
    "text",
    [
        "4,3.5\n1.5,2\n",
        "Contacts\r\n4;3,5\r\n1,5;2\r\n",
        "# a day\n4.0 3.5\n1.5 2.0",
        '"","V1","V2"\n1,4,3.5\n2,1.5,2',
        None,
    ],
)
def test_a_matrix_without_a_header_takes_its_labels(tmp_path, text):
    book, path = openpyxl.Workbook(), tmp_path / ("contacts.csv" if text else "contacts.xlsx")
    for row in CONTACTS.tolist():
        book.active.append(row)
    path.write_bytes(text.encode("utf-16")) if text else book.save(path)
    named = pd.DataFrame(CONTACTS, ["child", "adult"], ["child", "adult"])
    np.testing.assert_array_equal(run(contacts(path, labels=["child", "adult"])), run(contacts(named)))
    with pytest.raises(pb.InputError, match="3 labels"):
        run(contacts(path, labels=["child", "adult", "old"]))


def test_a_matrix_without_a_header_or_labels_is_told_the_key(tmp_path):
    (tmp_path / "contacts.csv").write_text("4,3.5\n1.5,2\n")
    with pytest.raises(pb.InputError, match=r"labels: \[child, adult\]"):
        run(contacts(tmp_path / "contacts.csv"))


def test_a_transposed_contact_matrix_is_noticed_and_turned():
    right, wrong = (pd.DataFrame(each, ["child", "adult"], ["child", "adult"]) for each in (CONTACTS, CONTACTS.T))
    assert "transpose: true" in warnings(contacts(wrong))
    assert (
        not warnings(contacts(right)) + warnings(contacts(wrong, transpose=False)) + warnings(contacts(right + wrong))
    )
    np.testing.assert_array_equal(run(contacts(wrong, transpose=True)), run(contacts(right)))


def vaccinating(table, **options):
    return sir(Events=[{"move": "S -> R", "file": table, **options}])


def test_events_in_any_form_move_the_same_people():
    totals = pd.DataFrame(
        {"day": range(1, 12), "count": DOSES.set_index("day")["count"].reindex(range(1, 12), fill_value=0).cumsum()}
    )
    for table, options in [
        (DOSES.loc[DOSES.index.repeat(DOSES["count"]), ["day"]], {"line_list": True}),
        (pd.concat([DOSES.assign(count=DOSES["count"] / 2)] * 2), {"repeated": "sum"}),
        (totals.reset_index(drop=True), {"cumulative": True}),
        (totals.assign(count=totals["count"] + 5000 * (totals.day == 7)).reset_index(drop=True), {"cumulative": True}),
        (pd.DataFrame([["days", "doses"], *DOSES.to_numpy(), ["Total", 100]], columns=DOSES.columns), {}),
        (DOSES.rename(columns={"count": "first_all"}).assign(second_all=9), {"columns": "first_{patch}"}),
    ]:
        np.testing.assert_allclose(run(vaccinating(table, **options)), run(vaccinating(DOSES)))


def test_running_totals_of_doses_are_noticed_but_a_steady_campaign_is_not():
    days = pd.DataFrame({"day": range(30)})
    assert "cumulative: true" in warnings(vaccinating(days.assign(count=np.cumsum([9, 14, 11] * 10))))
    assert not warnings(vaccinating(days.assign(count=10)))


def test_events_before_the_start_are_left_out_with_their_sum():
    early = pd.concat([DOSES, pd.DataFrame({"day": [-9, -2], "count": [400, 35]})])
    assert "435" in warnings(vaccinating(early))
    np.testing.assert_array_equal(run(vaccinating(early)), run(vaccinating(DOSES)))
    np.testing.assert_array_equal(run(vaccinating(DOSES, delay=-20)), run(sir()))
    assert "never" in pb.load(vaccinating(DOSES, delay=-20))._repr_html_()


def test_a_covariate_that_lists_only_its_days_is_zero_on_the_others():
    def with_holidays(table, **options):
        return run(
            sir(Covariates={"off": {"file": table, **options}}, Transitions={"S -> I": "beta * (1 - off) * I / N"})
        )

    listed = pd.DataFrame({"day": [3, 4, 9, 9], "off": [0.5, 0.5, 0.25, 0.5]})
    every = pd.DataFrame({"day": [0, 3, 5, 9, 10], "off": [0, 0.5, 0, 0.75, 0]})
    np.testing.assert_allclose(with_holidays(listed, absent="zero", repeated="sum"), with_holidays(every))


def test_a_total_of_the_patches_is_left_out_only_if_it_says_what_it_is():
    def patches(last, people=(1001, 2002, 3003, 6006)):
        return read_project({"PatchFile": pd.DataFrame({"patch": ["A", "B", "C", last], "population": people})})

    assert patches("Total").patches.strata.patches == ("A", "B", "C")
    assert (
        len(patches("Totana").patches.strata.patches)
        == len(patches("All Saints", (1, 2, 3, 4)).patches.strata.patches)
        == 4
    )
    nation = patches("England")
    assert len(nation.patches.strata.patches) == 4 and "exclude: [England]" in nation.notices.warnings[0]


def test_a_word_in_place_of_the_first_population_is_no_row_of_units():
    with pytest.raises(pb.InputError, match=r"line 2.*not a number"):
        run(regions(PatchFile=PATCHES.assign(population=["suppressed", 2000, 500])))


def test_a_covariate_holds_from_its_start_to_its_end():
    def with_holidays(table, **options):
        covariates = {"off": {"file": pd.DataFrame(table), **options}}
        return run(sir(Covariates=covariates, Transitions={"S -> I": "beta * (1 - off) * I / N"}))

    every = with_holidays({"day": [0, 2, 6], "off": [0, 1, 0]})
    np.testing.assert_allclose(with_holidays({"start": [2], "end": [5], "off": [1]}, absent="zero"), every)


def test_a_header_is_never_overruled_by_labels(tmp_path):
    (tmp_path / "contacts.csv").write_text("adult,child\n2,1.5\n3.5,4\n")
    named = pd.DataFrame(CONTACTS, ["child", "adult"], ["child", "adult"])
    np.testing.assert_allclose(run(contacts(tmp_path / "contacts.csv")), run(contacts(named)))
    with pytest.raises(pb.InputError, match="names its columns itself"):
        run(contacts(tmp_path / "contacts.csv", labels=["child", "adult"]))
