"""Fits to the same data, compared by leave-one-out cross-validation (Vehtari, Gelman and Gabry, 2017)."""

from collections.abc import Iterable, Mapping
from os import PathLike

import numpy as np
import pandas as pd
from scipy import special

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inference.diagnostics import MAX_PARETO_K
from patchsim_bayes.inference.importance import smoothed_log_weights
from patchsim_bayes.messages import logger
from patchsim_bayes.outputs.tables.csv_files import to_csv
from patchsim_bayes.results.result import Result, open_result

Stored = Result | str | PathLike[str]
_MOST_UNRELIABLE = 0.01  # of the observations
_CLEAR = 4  # a difference in elpd, below which its standard error is itself unreliable
_LIMITS = (
    "LOO predicts each value from all the others, the later ones too. So it tells which model fills gaps better, and "
    "flatters flexible ones such as walks. Neighbouring errors are alike, so se and dse are too small. To compare "
    "forecasts, use `backtest`."
)


def compare(results: Mapping[str, Stored] | Iterable[Stored]) -> pd.DataFrame:
    """Returns a table of fits to the same data, ranked by leave-one-out cross-validation with the best first.

    :param results: Results or their folders, as a list or by name.
    :raises InputError: If there are fewer than two, or their data differ.

    >>> study = pb.load("configs/boarding-school.yaml")
    >>> pb.compare({"one": study.fit(seed=1), "two": study.fit(seed=2)})["rank"].tolist()
    [0, 1]
    """
    if isinstance(results, Result | str | PathLike):
        results = [results]
    given = results if isinstance(results, Mapping) else _by_name(results)
    if len(given) < 2:
        raise InputError("compare", f"there is {len(given)} fit.", "Give two or more.")
    if not all(isinstance(each, Result | str | PathLike) for each in given.values()):
        raise InputError("compare", "one of these is not a fit.", "Give results of `fit`, or their folders.")
    opened = {str(text): each if isinstance(each, Result) else open_result(each) for text, each in given.items()}
    orders = _common_order(opened)
    table = _ranking({text: _loo(text, each, orders[text]) for text, each in opened.items()})
    count, converged = len(next(iter(orders.values()))), pd.Series({k: v.converged for k, v in opened.items()})
    table["trustworthy"] = converged & (table["high_k"] <= _MOST_UNRELIABLE * count)
    for text, high in table["high_k"].items():
        if not converged[text]:
            logger.warning(f"{quoted(text)} failed its checks, so its place here means little.")
        if high:
            logger.warning(
                f"in {quoted(text)}, {high:,} of {count:,} observations sway the fit too much for LOO's shortcut "
                f"(Pareto k above {MAX_PARETO_K}), so its elpd_loo is likely too high."
            )
    for text, row in table[1:].iterrows():
        is_clear = row["elpd_diff"] > max(_CLEAR, 2 * row["dse"])
        how = "predicts worse than" if is_clear else "cannot be told from"
        logger.info(f"{quoted(text)} {how} {quoted(table.index[0])}: {row['elpd_diff']:.1f} ± {row['dse']:.1f} behind.")
    logger.info(_LIMITS)
    return table


def _by_name(results: Iterable[Stored]) -> dict[str, Stored]:
    named: dict[str, Stored] = {}
    for number, each in enumerate(results, start=1):
        text = each.run["title"] if isinstance(each, Result) else str(each)
        named[f"{text} ({number})" if text in named else text] = each
    return named


def _common_order(results: Mapping[str, Result]) -> dict[str, np.ndarray]:
    """For each, the order in which its rows are the same as the others'."""
    rows, orders, kinds = {}, {}, {}
    for text, result in results.items():
        table, streams = result._stored.observed, result._stored.system.model.streams
        table = table.drop(columns="stream") if len(streams) == 1 else table
        rows[text] = table.sort_values(list(table))
        orders[text] = rows[text].index.to_numpy()
        kinds[text] = sorted((each.name if len(streams) > 1 else "", each.likelihood.counts) for each in streams)
    first, *others = results
    for text in others:
        if (difference := _first_difference(rows[first], rows[text])) is not None:
            cause = f"{quoted(first)} and {quoted(text)} were fitted to other data: only one has the row {difference}."
            raise InputError("compare", cause, "Fit both to the same streams, patches, dates and values.")
        if kinds[text] != kinds[first]:
            cause = f"of {quoted(first)} and {quoted(text)}, one gives probabilities and the other densities."
            logger.warning(f"{cause} They are comparable only where the counts are large.")
    return orders


def _first_difference(one: pd.DataFrame, other: pd.DataFrame) -> str | None:
    ours, theirs = (set(to_csv(each).decode().splitlines()[1:]) for each in (one, other))
    return quoted(min(ours ^ theirs)) if ours != theirs else None


def _ranking(pointwise: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    elpd, penalty, k = (
        pd.DataFrame({text: each[key] for text, each in pointwise.items()}) for key in ("elpd", "p", "k")
    )
    behind, root = elpd.rsub(elpd[elpd.sum().idxmax()], axis=0), np.sqrt(len(elpd))
    columns = {"elpd_loo": elpd.sum(), "p_loo": penalty.sum(), "elpd_diff": behind.sum()}
    columns |= {"se": root * elpd.std(ddof=0), "dse": root * behind.std(ddof=0), "high_k": (~(k <= MAX_PARETO_K)).sum()}
    table = pd.DataFrame(columns).sort_values("elpd_diff", kind="stable").rename_axis("fit")
    table.insert(0, "rank", range(len(table)))
    return table


def _loo(name: str, result: Result, order: np.ndarray) -> pd.DataFrame:
    """For each observation: its expected log predictive density, its effective parameters and its Pareto k."""
    values = np.concatenate([each.to_numpy() for each in result.log_likelihood().values()], axis=-1)[..., order]
    values = values.reshape(-1, len(order))
    solved = np.isfinite(values).all(axis=1)
    if solved.mean() < 0.99:
        cause = f"{1 - solved.mean():.0%} of its draws give the data no probability."
        raise InputError(name, cause, "Fit it again with `method: nuts`.")
    effective = result.summary()["ess_bulk"].mean()
    efficiency = 1.0 if np.isnan(effective) else min(effective / len(values), 1.0)
    values = np.ascontiguousarray(values[solved].T)
    log_weights, k = smoothed_log_weights(-values, efficiency)
    k[np.ptp(values, axis=1) == 0] = 0  # such as the later rows of a multinomial split, which add nothing
    elpd = special.logsumexp(log_weights + values, axis=1)
    return pd.DataFrame({"elpd": elpd, "p": special.logsumexp(values, axis=1, b=1 / solved.sum()) - elpd, "k": k})
