"""The last lines of a fit in the terminal."""

from typing import Any

import pandas as pd

_MOST_ROWS = 14
_FORMATS = {"mean": ".4g", "sd": ".3g", "q2.5": ".4g", "q97.5": ".4g", "ess_bulk": ".0f", "r_hat": ".3f"}


def short_table(summary: pd.DataFrame) -> str:
    """Every shared parameter, and the first few patches of the others."""
    names = summary.index.str.split("[").str[0]
    rank = summary.groupby(names).cumcount()
    shown = max((count for count in range(1, _MOST_ROWS + 1) if (rank < count).sum() <= _MOST_ROWS), default=1)
    rows = summary.loc[rank < shown, list(_FORMATS)].dropna(axis=1, how="all").rename_axis(None)
    text = rows.to_string(
        formatters={column: f"{{:{_FORMATS[column]}}}".format for column in rows}, na_rep="", col_space=9
    )
    return text + (f"\n... and {len(summary) - len(rows)} more in summary.csv" if len(rows) < len(summary) else "")


def verdict(run: dict[str, Any]) -> str:
    diagnostics = run["diagnostics"]
    if not run["converged"]:
        return "NOT TRUSTWORTHY: the warnings above, also in run.json, say why and what to do."
    if run["approximate"]:
        return f"An approximation that passes its check: Pareto k {diagnostics['pareto_k']:.2f}."
    return (
        f"Converged: R-hat at most {diagnostics['max_r_hat']:.3f}, "
        f"bulk ESS at least {diagnostics['min_ess_bulk']:.0f}, {diagnostics['divergences']} divergence(s)."
    )
