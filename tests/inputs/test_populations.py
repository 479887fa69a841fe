"""Populations in thousands, and those whose parts are off by rounding. All of them are synthetic."""

import pandas as pd
import pytest
from examples import GROUPS, PATCHES, regions, sir

import patchsim_bayes as pb
from patchsim_bayes.inputs.project import read_project
from patchsim_bayes.model.expressions.evaluation import value_of


def patches(people, column="population", **options):
    table = pd.DataFrame({"patch": PATCHES.patch, column: people})
    project = read_project({"PatchFile": {"file": table, "population": column, **options}})
    return project.patches, " ".join(project.notices.warnings)


def test_scale_reaches_every_use_of_a_population(tmp_path):
    (tmp_path / "un.csv").write_text("patch,PopTotal\nNorth,250.417\nSouth,684.032\nLand,934.449\n")
    entry = {"file": tmp_path / "un.csv", "population": "PopTotal", "scale": 1000, "exclude": "Land"}
    found = read_project({"PatchFile": entry}).patches
    assert found.population.tolist() == found.by_patch("population").tolist() == [250_417, 684_032]
    assert found.left_out_population("Land") == 934_449


def test_groups_may_be_in_thousands_when_patches_are_not():
    thousands = GROUPS.assign(population=GROUPS.population / 1000)
    found = read_project(regions(GroupFile={"file": thousands, "scale": 1000})).patches
    assert found.population.tolist() == value_of(found.column("population")).tolist() == GROUPS.population.tolist()
    with pytest.raises(pb.InputError, match="scale: 1000"):
        pb.load(regions(GroupFile=thousands))


@pytest.mark.parametrize(
    ("people", "column"),
    [
        ([1250.417, 684.032, 12.0], "population"),
        ([1250.4, 684.1, 12.7], "population"),
        ([1250, 684, 12], "Population (thousands)"),
        ([1250, 684, 12], "pop_000s"),
    ],
)
def test_thousands_are_warned_of_until_a_scale_is_given(people, column):
    assert "`scale: 1000`" in patches(people, column)[1]
    assert not patches(people, column, scale=1)[1]


@pytest.mark.parametrize(
    ("people", "column"),
    [
        ([35, 120, 8], "population"),
        ([0.2, 0.3, 0.5], "population"),
        ([1200.5, 340.5, 99], "population"),
        ([1250.41736, 684.03291, 12.11875], "population"),
        ([812345.67, 450000.25, 120999.1], "population"),
        ([1250, 684, 12], "pop2000"),
    ],
)
def test_herds_shares_and_estimates_are_not_taken_for_thousands(people, column):
    assert not patches(people, column)[1]


@pytest.mark.parametrize(
    ("parts", "whole", "is_accepted"),
    [
        ([333, 333, 333], 1000, True),
        ([41_000, 92_000, 68_000], 200_432, True),
        ([333, 333, 300], 1000, False),
        ([41_001, 92_000, 68_000], 200_432, False),
        ([3, 3, 3], 10, False),
    ],
)
def test_groups_may_be_off_by_rounding_and_no_more(parts, whole, is_accepted):
    project = read_project({"Population": whole, "GroupFile": pd.DataFrame({"group": [*"abc"], "population": parts})})
    if is_accepted:
        assert project.patches.population.tolist() == parts
    else:
        with pytest.raises(pb.InputError, match="add up to"):
            _ = project.patches


@pytest.mark.parametrize("key", ["SeedFile", "Initial"])
def test_initial_counts_that_exceed_the_population_by_rounding_leave_it_as_it_is(key):
    def start(susceptible):
        counts = {"S": susceptible, "I": 7}
        project = read_project(sir(Initial=None) | {key: pd.DataFrame([counts]) if key == "SeedFile" else counts})
        return [value_of(project.model.initial[name]).item() for name in counts], project.notices.warnings

    assert start(994) == ([993, 7], [])
    assert start(992) == ([992, 7], [])
    with pytest.raises(pb.InputError, match="people"):
        pb.load(
            sir(Initial=None) | {key: pd.DataFrame([{"S": 1003, "I": 7}]) if key == "SeedFile" else {"S": 1003, "I": 7}}
        ).simulate()
