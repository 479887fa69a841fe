"""The last lines of a command in the terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from patchsim_bayes.outputs.projection import Projection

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


def brief(table: pd.DataFrame) -> str:
    return table.to_string(
        index=False, na_rep="", float_format=lambda value: f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"
    )


def headline(projection: Projection) -> str:
    """For the largest series of each stream, which is its total: the peak, and what each scenario averts."""
    peaks = projection.peaks()
    keys = [each for each in ("stream", "patch", "group") if each in peaks]
    largest = peaks.loc[peaks.groupby("stream", sort=False)["size_q50"].idxmax(), keys]
    shown = [
        "scenario",
        *keys,
        "size_q2.5",
        "size_q50",
        "size_q97.5",
        *(e for e in ("date_q50", "time_q50") if e in peaks),
    ]
    text = f"The peak within the horizon:\n{brief(peaks.merge(largest)[[*shown, 'chance_at_end']])}"
    if peaks["scenario"].nunique() == 1:
        return text
    averted = projection.averted().merge(largest)[["scenario", *keys, "quantity", "q2.5", "q50", "q97.5"]]
    return f"{text}\n\n{brief(averted)}"


def verdict(run: dict[str, Any]) -> str:
    diagnostics = run["diagnostics"]
    if not run["converged"]:
        return "NOT TRUSTWORTHY: the warnings above, also in run.json, say why and what to do."
    if "pareto_k" in diagnostics:
        return f"An approximation that passes its check: Pareto k {diagnostics['pareto_k']:.2f}."
    if "log_evidence" in diagnostics:
        text = "The runs agree. The log evidence is {log_evidence:.2f}, with a standard error of {log_evidence_se:.2f}"
    else:
        text = "Converged: R-hat at most {max_r_hat:.3f}, bulk ESS at least {min_ess_bulk:.0f}"
        text += ", {divergences} divergence(s)" * ("divergences" in diagnostics)
    kind = "block filter" if "filter" in diagnostics else "smooth relaxation of the binomial steps"
    return f"{text.format(**diagnostics)}." + f" The result is approximate: it is by the {kind}." * run["approximate"]
