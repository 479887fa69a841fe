import numpy as np
import pandas as pd
import pytest

from patchsim_bayes.outputs.tables.csv_files import from_csv, to_csv


def test_any_float_is_read_back_to_the_last_bit():
    values = np.random.default_rng(0).integers(-(2**63), 2**63, 5000).view(float)
    values = np.append(values, [0, 1, -3, 2.0**53, 1e22, 0.1, 5e-324, np.inf, -np.inf, np.nan])
    values[np.isnan(values)] = np.nan
    np.testing.assert_array_equal(from_csv(to_csv(pd.DataFrame({"x": values})))["x"], values)


def test_a_table_is_written_as_pandas_writes_it():
    frame = pd.DataFrame(
        {
            'a "label", quoted': ["plain", "a,b", 'say "so"', "two\nlines", None, "São Paulo"],
            "date": pd.to_datetime(["2024-01-06", None, "1978-02-01", "2024-01-06", "2030-12-31", "2000-02-29"]),
            "mean": [1.0, 0.25, np.nan, -20.0, 1234.5678, np.inf],
            "rank": range(6),
            "sometimes": pd.array([1, None, 3, 4, 5, 6], dtype="Int64"),
            "converged": [True, False] * 3,
            "kind": pd.Categorical(list("abcabc")),
        }
    )
    for own in (frame, frame[:0], frame[["mean"]], pd.concat([frame, frame])):
        assert to_csv(own).decode() == own.to_csv(index=False, lineterminator="\n")


@pytest.mark.parametrize(
    ("values", "cells"), [([3.0, np.nan], ["3", ""]), ([3.0, 0.5], ["3.0", "0.5"]), ([-2.0, 1e15], ["-2", str(10**15)])]
)
def test_counts_are_written_as_whole_numbers_and_text_cannot_run(values, cells):
    rows = to_csv(pd.DataFrame({"value": values, "patch": ["=1+1", "a\rb"]})).decode().split("\n")
    assert rows == ["value,patch", f"{cells[0]},'=1+1", f'{cells[1]},"a\rb"', ""]
