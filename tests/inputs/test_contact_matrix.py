import pandas as pd
import pytest

from patchsim_bayes.inputs.project import read_project


def warnings_of(matrix, folder):
    (folder / "contacts.csv").write_text(matrix)
    project = read_project(
        {
            "Population": 3000,
            "GroupFile": pd.DataFrame({"group": ["young", "adult", "old"], "population": 1000}),
            "InteractionFile": {"file": folder / "contacts.csv", "transpose": False},
            "compartments": ["S", "I", "R"],
            "Initial": {"I": 1},
            "Transitions": {"S -> I": "0.1 * foi(I)", "I -> R": 0.2},
        }
    )
    assert project.model.contact_matrix is not None
    return project.notices.warnings


@pytest.mark.parametrize(
    ("matrix", "role"),
    [
        (",young,adult\nyoung,3,1\nadult,1,2\nold,1,1\n", "contributor_group"),
        (",young,adult,old\nyoung,3,1,1\nadult,1,2,1\n", "focal_group"),
    ],
)
def test_a_matrix_that_lacks_a_groups_row_or_column_earns_a_warning_that_names_it(matrix, role, tmp_path):
    (warning,) = warnings_of(matrix, tmp_path)
    assert f'there is no {role} "old", so all of those contacts are read as 0' in warning


def test_a_row_of_zeros_is_not_a_missing_row(tmp_path):
    assert warnings_of(",young,adult,old\nyoung,3,1,1\nadult,1,2,1\nold,0,0,0\n", tmp_path) == []
