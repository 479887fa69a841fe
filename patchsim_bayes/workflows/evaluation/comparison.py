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
    if not all(isinstance(fit, Result | str | PathLike) for fit in given.values()):
        raise InputError("compare", "one of these is not a fit.", "Give results of `fit`, or their folders.")
    fits = {str(name): fit if isinstance(fit, Result) else open_result(fit) for name, fit in given.items()}
    orders = _common_order(fits)
    table = _ranking({name: _loo(name, fit, orders[name]) for name, fit in fits.items()})
    observations = len(next(iter(orders.values())))
    converged = pd.Series({name: fit.converged for name, fit in fits.items()})
    table["trustworthy"] = converged & (table["high_k"] <= _MOST_UNRELIABLE * observations)
    _explain(table, converged, observations)
    return table


def _explain(table: pd.DataFrame, converged: pd.Series, observations: int) -> None:
    for name, high_k in table["high_k"].items():
        if not converged[name]:
            logger.warning(f"{quoted(name)} failed its checks, so its place here means little.")
        if high_k:
            logger.warning(
                f"in {quoted(name)}, {high_k:,} of {observations:,} observations sway the fit too much for LOO's "
                f"shortcut (Pareto k above {MAX_PARETO_K}), so its elpd_loo is likely too high."
            )
    for name, row in table[1:].iterrows():
        is_clear = row["elpd_diff"] > max(_CLEAR, 2 * row["dse"])
        how = "predicts worse than" if is_clear else "cannot be told from"
        logger.info(f"{quoted(name)} {how} {quoted(table.index[0])}: {row['elpd_diff']:.1f} ± {row['dse']:.1f} behind.")
    logger.info(_LIMITS)


def _by_name(results: Iterable[Stored]) -> dict[str, Stored]:
    named: dict[str, Stored] = {}
    for number, fit in enumerate(results, start=1):
        name = fit.run["title"] if isinstance(fit, Result) else str(fit)
        named[f"{name} ({number})" if name in named else name] = fit
    return named


def _common_order(fits: Mapping[str, Result]) -> dict[str, np.ndarray]:
    """For each, the order in which its rows are the same as the others'."""
    rows = {name: _sorted_rows(fit) for name, fit in fits.items()}
    first, *others = fits
    for name in others:
        difference = _first_difference(rows[first], rows[name])
        if difference is not None:
            cause = f"{quoted(first)} and {quoted(name)} were fitted to other data: only one has the row {difference}."
            raise InputError("compare", cause, "Fit both to the same streams, patches, dates and values.")
        if _which_are_counts(fits[name]) != _which_are_counts(fits[first]):
            cause = f"of {quoted(first)} and {quoted(name)}, one gives probabilities and the other densities."
            logger.warning(f"{cause} They are comparable only where the counts are large.")
    return {name: table.index.to_numpy() for name, table in rows.items()}


def _sorted_rows(fit: Result) -> pd.DataFrame:
    """The name of a lone stream does not matter."""
    table = fit._stored.observed
    if len(fit._stored.system.model.streams) == 1:
        table = table.drop(columns="stream")
    return table.sort_values(list(table))


def _which_are_counts(fit: Result) -> dict[str, bool]:
    streams = fit._stored.system.model.streams
    return {stream.name if len(streams) > 1 else "": stream.likelihood.counts for stream in streams}


def _first_difference(one: pd.DataFrame, other: pd.DataFrame) -> str | None:
    ours, theirs = (set(to_csv(table).decode().splitlines()[1:]) for table in (one, other))
    return quoted(min(ours ^ theirs)) if ours != theirs else None


def _ranking(pointwise: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    def by_fit(column: str) -> pd.DataFrame:
        return pd.DataFrame({name: table[column] for name, table in pointwise.items()})

    elpd = by_fit("elpd")
    best = elpd.sum().idxmax()
    behind = elpd.rsub(elpd[best], axis=0)
    root_count = np.sqrt(len(elpd))
    columns = {
        "elpd_loo": elpd.sum(),
        "p_loo": by_fit("p").sum(),
        "elpd_diff": behind.sum(),
        "se": root_count * elpd.std(ddof=0),
        "dse": root_count * behind.std(ddof=0),
        "high_k": (~(by_fit("k") <= MAX_PARETO_K)).sum(),  # NaN among them
    }
    table = pd.DataFrame(columns).sort_values("elpd_diff", kind="stable").rename_axis("fit")
    table.insert(0, "rank", range(len(table)))
    return table


def _loo(name: str, result: Result, order: np.ndarray) -> pd.DataFrame:
    """For each observation: its expected log predictive density, its effective parameters and its Pareto k."""
    values = np.concatenate([stream.to_numpy() for stream in result.log_likelihood().values()], axis=-1)[..., order]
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
