"""The last lines of a command in the terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from patchsim_bayes.outputs.tables.paths import main_peaks

if TYPE_CHECKING:
    from patchsim_bayes.results.projection import Projection

_MOST_ROWS, _MOST_FINDINGS = 14, 6
_FORMATS = {"mean": ".4g", "sd": ".3g", "q2.5": ".4g", "q97.5": ".4g", "ess_bulk": ".0f", "r_hat": ".3f"}


def _more(count: int, where: str = "") -> str:
    return f"\n... and {count} more{where}" if count > 0 else ""


def short_table(summary: pd.DataFrame) -> str:
    """Every shared parameter, and the first few patches of the others."""
    names = summary.index.str.split("[").str[0]
    rank = summary.groupby(names).cumcount()
    shown = max((count for count in range(1, _MOST_ROWS + 1) if (rank < count).sum() <= _MOST_ROWS), default=1)
    rows = summary.loc[rank < shown, list(_FORMATS)].dropna(axis=1, how="all").rename_axis(None)
    text = rows.to_string(
        formatters={column: f"{{:{_FORMATS[column]}}}".format for column in rows}, na_rep="", col_space=9
    )
    return text + _more(len(summary) - len(rows), " in summary.csv")


def brief(table: pd.DataFrame) -> str:
    text = table[: 2 * _MOST_ROWS].to_string(
        index=False, na_rep="", float_format=lambda value: f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"
    )
    return text + _more(len(table) - 2 * _MOST_ROWS)


def headline(projection: Projection) -> str:
    """For the largest series of each stream, which is its total: the peak, and what each scenario averts."""
    peaks = main_peaks(projection.peaks())
    text = f"The peak within the horizon:\n{brief(peaks)}"
    if peaks["scenario"].nunique() == 1 or (averted := projection.averted()).empty:
        return text
    keys = [key for key in ("scenario", "stream", "patch", "group") if key in averted]
    return f"{text}\n\n{brief(averted.merge(peaks[keys])[[*keys, 'quantity', 'q2.5', 'q50', 'q97.5', 'unit']])}"


def first_findings(findings: pd.DataFrame) -> str:
    return "".join(f"\n{each}" for each in findings["text"][:_MOST_FINDINGS]) + _more(len(findings) - _MOST_FINDINGS)
