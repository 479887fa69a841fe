"""The last lines of a command in the terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from patchsim_bayes.outputs.tables.paths import main_peaks

if TYPE_CHECKING:
    from patchsim_bayes.results.forecast import Forecast

_MOST_ROWS = 14
_MOST_FINDINGS = 6
_FORMATS = {"mean": ".4g", "sd": ".3g", "q2.5": ".4g", "q97.5": ".4g", "ess_bulk": ".0f", "r_hat": ".3f"}


def _more(count: int, where: str = "") -> str:
    return f"\n... and {count} more{where}" if count > 0 else ""


def short_table(summary: pd.DataFrame) -> str:
    """Every shared parameter, and the first few patches of the others."""
    names = summary.index.str.split("[").str[0]
    rank = summary.groupby(names).cumcount()
    shown = max((count for count in range(1, _MOST_ROWS + 1) if (rank < count).sum() <= _MOST_ROWS), default=1)
    rows = summary.loc[rank < shown, list(_FORMATS)].dropna(axis=1, how="all").rename_axis(None)
    formatters = {column: f"{{:{_FORMATS[column]}}}".format for column in rows}
    printed = rows.to_string(formatters=formatters, na_rep="", col_space=9)
    return printed + _more(len(summary) - len(rows), " in summary.csv")


def _rounded(value: float) -> str:
    return f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"


def brief(table: pd.DataFrame) -> str:
    most = 2 * _MOST_ROWS
    return table[:most].to_string(index=False, na_rep="", float_format=_rounded) + _more(len(table) - most)


def headline(forecast: Forecast) -> str:
    """For the largest series of each stream, which is its total: the peak, and what each scenario averts."""
    peaks = main_peaks(forecast.peaks())
    paragraphs = [f"The peak within the horizon:\n{brief(peaks)}"]
    averted = forecast.averted() if peaks["scenario"].nunique() > 1 else pd.DataFrame()
    if not averted.empty:
        keys = [key for key in ("scenario", "stream", "patch", "group") if key in averted]
        paragraphs.append(brief(averted.merge(peaks[keys])[[*keys, "quantity", "q2.5", "q50", "q97.5", "unit"]]))
    return "\n\n".join(paragraphs)


def first_findings(findings: pd.DataFrame) -> str:
    lines = "".join(f"\n{finding}" for finding in findings["text"][:_MOST_FINDINGS])
    return lines + _more(len(findings) - _MOST_FINDINGS)
