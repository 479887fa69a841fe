"""Ids that are renamed or spelt another way, against what pandas makes of the same rows. The counts are synthetic."""

import numpy as np
import pandas as pd
import pytest
from examples import GROUPS, PATCHES, regions, sir

import patchsim_bayes as pb
from patchsim_bayes.inputs.project import read_project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.outputs.tables.tidy import observation_table

DAYS = pd.date_range("2021-03-01", periods=6).strftime("%Y-%m-%d")
BOROUGHS = {"Bank": "South", "Park": "South"}
CASES = pd.DataFrame({"patch": np.repeat(["North", *BOROUGHS], 6), "date": [*DAYS] * 3})
CASES["cases"] = np.random.default_rng(1).poisson(30, 18)
SUMS = CASES.replace(BOROUGHS).groupby(["patch", "date"]).cases.sum()
PARTS = pd.DataFrame({"patch": ["North", "Bank", "01", "Park"], "population": [1000, 500, 500, 1500]})


def read(table, patches=PATCHES, **options):
    project = read_project({"PatchFile": patches, "Observations": {"file": table, **options}})
    return observation_table(project.reports).value.tolist(), " ".join(project.notices.warnings)


def model(**changes):
    return read_project(regions(**changes)).model


def renamed(rows, columns, **options):
    return {"file": pd.DataFrame(rows, columns=columns.split()), "rename": BOROUGHS, **options}


@pytest.mark.parametrize(
    "rename",
    [
        BOROUGHS,
        pd.DataFrame({"Old": ["BANK", "Park", "Other"], "New": "South"}),
        {"file": pd.DataFrame({"city": "South", "borough": list(BOROUGHS)}), "old": "borough", "new": "city"},
    ],
)
@pytest.mark.parametrize("is_wide", [False, True])
def test_rows_that_rename_brings_together_are_added_up(rename, is_wide):
    table = CASES.pivot_table("cases", "date", "patch").astype(int) if is_wide else CASES
    project = read_project(regions(Observations={"file": table, "rename": rename}))
    for each in (project, restore_project(project.portable())):
        assert observation_table(each.reports).value.tolist() == SUMS.tolist()
    assert not project.notices.warnings


def test_trials_are_added_up_with_their_counts():
    stream = {"file": CASES.assign(tests=100), "mean": "I / N", "likelihood": "Binomial(tests)", "rename": BOROUGHS}
    assert model(Observations=stream).streams[0].trials.tolist() == [100] * 6 + [200] * 6


def test_a_true_duplicate_is_still_refused_under_rename():
    for spelling in ("Bank", "BANK"):
        with pytest.raises(pb.InputError, match=r"line 20: there is already a row .* on line 8"):
            read(pd.concat([CASES, CASES[6:7].assign(patch=spelling)]), rename=BOROUGHS)


def test_a_sum_that_lacks_a_part_is_missing_unless_absent_means_zero():
    values, warnings = read(CASES.drop(index=8), rename=BOROUGHS)
    assert values == SUMS.drop(("South", DAYS[2])).tolist()
    assert "line 15: 1 sum lacks" in warnings
    values, warnings = read(CASES.drop(index=8), rename=BOROUGHS, absent="zero")
    assert (values[8], warnings) == (CASES.cases[14], "")
    assert "may be too low" in read(CASES[:-1], rename=BOROUGHS)[1]


def test_a_place_that_changes_its_name_is_one_series():
    table = CASES[:6].assign(patch=["Norf"] * 3 + ["North"] * 3)
    assert read(table, rename={"Norf": "North"}) == (CASES.cases[:6].tolist(), "")


def test_each_part_is_revised_on_its_own_and_an_old_name_is_replaced():
    rows = [("Bank", 1, 1, 10), ("Park", 1, 1, 20), ("Bank", 1, 2, 11), ("Bank", 2, 2, 5), ("Park", 2, 2, 6)]
    rows += [("Norf", 1, 1, 70), ("North", 1, 2, 75), ("North", 2, 2, 80)]
    table = pd.DataFrame(rows, columns=["patch", "time", "vintage", "cases"])
    project = read_project(regions(Observations={"file": table, "rename": BOROUGHS | {"Norf": "North"}}))
    assert observation_table(project.reports).value.tolist() == [75, 80, 31, 11]
    assert observation_table(restore_project(project.portable(), AsOf(1, False)).reports).value.tolist() == [70, 30]


def test_where_and_exclude_take_the_new_id_or_the_old():
    assert read(CASES, rename=BOROUGHS, where={"patch": "South"})[0] == SUMS["South"].tolist()
    assert read(CASES, rename=BOROUGHS, exclude=["South"])[0] == SUMS["North"].tolist()
    assert read(CASES, rename=BOROUGHS, exclude=["North", "Bank"])[0] == CASES.cases[12:].tolist()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"mean": "I / N", "likelihood": "LogNormal(0.1)"}, "only counts are known to add up"),
        ({"mean": "I / N", "likelihood": "Binomial(100)"}, "only counts are known to add up"),
        ({"scale": "population / 100000"}, "rates, which do not add up"),
    ],
)
def test_values_that_are_no_counts_are_not_added_up(options, reason):
    with pytest.raises(pb.InputError, match=f'"Park" and "Bank" on line 8 are brought together, but .*{reason}'):
        read(CASES, rename=BOROUGHS, **options)


def test_a_patch_file_adds_up_populations_and_centres_coordinates():
    patches = {"file": PARTS.assign(x=[0, 4, 30, 8], y=0, beds=5), "rename": BOROUGHS}
    project = read_project(regions(PatchFile=patches, Distances={"x": "x", "y": "y"}))
    assert dict(zip(project.patches.strata.patches, project.patches.population, strict=True)) == dict(PATCHES.values)
    assert 1 / project.model.nearness.sparse[0, 1] == pytest.approx(np.average([4, 8], weights=[500, 1500]))
    with pytest.raises(pb.InputError, match='whether their "beds" is then a sum or a mean'):
        model(PatchFile=patches, Parameters={"beta": "beds / 10"})
    misspelt = read_project({"PatchFile": {"file": PARTS, "rename": {"Bnak": "South"}}})
    assert misspelt.patches and '"Bnak"' in misspelt.notices.warnings[0]


def test_a_patch_whose_parts_lie_in_two_regions_is_refused():
    patches = {"file": PARTS.assign(state=["A", "A", "B", "B"]), "rename": BOROUGHS}
    with pytest.raises(pb.InputError, match="must lie in one region"):
        read(pd.DataFrame({"state": "A", "date": DAYS, "cases": 3}), patches)


def test_groups_and_seeds_are_added_up():
    groups = {"file": GROUPS, "rename": {"child": "people", "adult": "people"}}
    assert read_project(regions(GroupFile=groups)).patches.population.tolist() == PATCHES.population.tolist()
    seeded = model(SeedFile=renamed([("Bank", 2), ("Park", 3)], "patch I"), Initial=None)
    assert value_of(seeded.initial["I"]).tolist() == [0, 5, 0]


def test_commuters_are_added_up_and_shares_are_not():
    rows = [("Bank", "North", 100), ("Park", "North", 300), ("Bank", "Park", 50), ("North", "Park", 10)]
    network = model(Coupling="commuting", NetworkFile=renamed(rows, "source target weight", stayers="rest")).network
    np.testing.assert_allclose(network.matrix.sparse.toarray(), [[0.99, 0.01, 0], [0.2, 0.8, 0], [0, 0, 1]])
    shares = renamed([("Bank", "North", 1), ("Park", "Park", 1)], "source target weight")
    with pytest.raises(pb.InputError, match="shares of different homes do not add up"):
        model(Coupling="commuting", NetworkFile=shares)


def test_events_and_people_who_move_are_added_up():
    def run(doses, moves):
        return (
            pb.load(regions(Events=doses | {"move": "S -> R"}, Movements=moves | {"unit": "people"})).simulate().values
        )

    doses, moves = "patch day count", "source target weight"
    np.testing.assert_allclose(
        run(renamed([("Bank", 3, 40), ("Park", 3, 60)], doses), renamed([("Bank", "01", 1), ("Park", "01", 2)], moves)),
        run(renamed([("South", 3, 100)], doses), renamed([("South", "01", 3)], moves)),
    )


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"Covariates": {"rain": renamed([("Bank", 0, 1), ("Park", 0, 2)], "patch day rain")}}, "only counts"),
        (
            {"Distances": renamed([("Bank", "North", 1), ("Park", "01", 2)], "source target distance")},
            "distances do not",
        ),
        ({"Movements": renamed([("Bank", "North", 0.1), ("Park", "01", 0.2)], "source target weight")}, "per capita"),
        (
            {
                "Events": renamed(
                    [("Bank", "01", 1, 0.5), ("Park", "01", 1, 0.5)], "source target day proportion", move="all"
                )
            },
            "a proportion of one part",
        ),
    ],
)
def test_what_does_not_add_up_is_refused_with_the_reason(changes, reason):
    with pytest.raises(pb.InputError, match=f"are brought together, but .*{reason}"):
        model(**changes)


def test_an_id_cannot_be_renamed_to_two():
    with pytest.raises(pb.InputError, match='line 3: "Bank" is renamed both'):
        read(CASES, rename=pd.DataFrame({"old": "Bank", "new": ["South", "North"]}))


@pytest.mark.parametrize(
    ("known", "typed"),
    [
        ("São Brás", "SAO  BRAS"),
        ("Lodz", "Łódź"),
        ("Gießen", "GIESSEN"),
        ("İzmir", "izmir"),
        ("L\u2019Aquila", "l'aquila"),
    ],
)
def test_an_id_matches_whatever_its_case_and_accents(known, typed):
    table = CASES[:6].assign(patch=[typed] * 3 + [known] * 3)
    assert read(table, PATCHES.replace({"South": known})) == (table.cases.tolist(), "")


def test_ids_that_differ_only_by_accents_stay_apart():
    patches = PATCHES.assign(patch=["Para", "Pará", "ガ"])
    table = CASES[:12].assign(patch=np.repeat(["Pará", "PARA"], 6))
    assert read(table, patches)[0] == [*CASES.cases[6:12], *CASES.cases[:6]]
    assert read(table.replace({"PARA": "Para"}), {"file": patches, "exclude": "Para"}, exclude="Para")[0] == [
        *CASES.cases[:6]
    ]
    for typed, message in (("Parà", 'Did you mean "Para" or "Pará"'), ("カ", "is not in")):
        with pytest.raises(pb.InputError, match=message):
            read(table.replace({"PARA": typed}), patches)


def test_where_ignores_case_but_not_in_the_result_of_an_earlier_format():
    table = pd.DataFrame({"date": DAYS, "area": ["LAKE"] * 2 + ["Lake"] * 4, "cases": CASES.cases[:6]})
    files = read_project(sir(Observations={"file": table, "where": {"area": "Lake"}})).portable()
    assert [len(restore_project(files, format_version=version).reports[0].values) for version in (2, 3)] == [4, 6]


def test_all_unknown_ids_are_named_at_once():
    with pytest.raises(pb.InputError, match=r'"Bank" is not in .* Nor is "Park"(?s:.*)`exclude: \[Bank, Park\]`'):
        read(CASES)
    with pytest.raises(pb.InputError, match=r'exclude: \[East, "West, Far"\]'):
        model(NetworkFile=pd.DataFrame({"source": ["East", "North"], "target": ["North", "West, Far"], "weight": 1}))
