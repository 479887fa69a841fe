"""Diagnostics of draws, and the thresholds beyond which they are not to be trusted.

R-hat and the effective sample sizes are the rank-normalised ones of Vehtari and others (2021). They equal ArviZ's, but
take many parameters at once, and spare a fit the seconds that importing ArviZ takes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft, special

from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.parallel import parallel_map
from patchsim_bayes.problems import Problem

CONVERGENCE = ("ess_bulk", "ess_tail", "r_hat")
MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT = 0.005  # share of the trajectories
MAX_PARETO_K = 0.7
_AT_ONCE = 16  # parameters, whose draws then stay in the cache


def convergence_of(values: Floats) -> Floats:
    """(statistic, parameter) for (chain, draw, parameter). NaN for a parameter that never moves."""
    result = np.full((len(CONVERGENCE), values.shape[-1]), np.nan)
    moving = np.flatnonzero(np.ptp(values, axis=(0, 1)) > 0)
    parts = [moving[first : first + _AT_ONCE] for first in range(0, len(moving), _AT_ONCE)]
    by_part = parallel_map(lambda part: _convergence(np.moveaxis(values[..., part], -1, 0).copy()), parts)
    for part, statistics in zip(parts, by_part, strict=True):
        result[:, part] = statistics
    return result


def _convergence(chains: Floats) -> list[Floats]:
    """From here on, arrays are (parameter, chain, draw)."""
    with np.errstate(all="ignore"):
        halves = _split(chains)
        scores = _normal_scores(halves)
        tail_quantiles = np.quantile(chains, [0.05, 0.95], axis=(1, 2), keepdims=True)
        tail_ess = np.minimum(*(_effective_size((halves <= quantile).astype(float)) for quantile in tail_quantiles))
        if chains.shape[1] > 1:
            pieces, piece_scores = halves, scores
        else:  # the quarters of a lone chain are compared
            pieces = _split(halves)
            piece_scores = _normal_scores(pieces)
        folded = _normal_scores(np.abs(pieces - np.median(pieces, axis=(1, 2), keepdims=True)))
        r_hat = np.fmax(_r_hat(piece_scores), _r_hat(folded))
        return [_effective_size(scores), tail_ess, r_hat]


def _split(chains: Floats) -> Floats:
    half = chains.shape[-1] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)


def _normal_scores(chains: Floats) -> Floats:
    """Equal draws, which rejected moves leave, share their mean rank."""
    flat = chains.reshape(len(chains), -1)
    count = flat.shape[1]
    scores = np.empty(flat.shape)
    by_doubled_rank = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    for draws, order, draw_scores in zip(flat, np.argsort(flat), scores, strict=True):
        firsts = np.flatnonzero(np.diff(draws[order], prepend=np.nan, append=np.nan) != 0)
        draw_scores[order] = by_doubled_rank[firsts[:-1] + firsts[1:] - 1].repeat(np.diff(firsts))
    return scores.reshape(chains.shape)


def _r_hat(chains: Floats) -> Floats:
    between = chains.mean(axis=2).var(axis=1, ddof=1)
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / chains.shape[2])


def _effective_size(chains: Floats) -> Floats:
    """Autocorrelations are summed in pairs, for as long as those are positive, and never rising (Geyer, 1992)."""
    length, total = chains.shape[2], chains[0].size
    means = chains.mean(axis=2, keepdims=True)
    spectra = fft.rfft(chains - means, 2 * fft.next_fast_len(length))
    covariances = fft.irfft((spectra.real**2 + spectra.imag**2).mean(axis=1))[:, :length] / length
    variance = covariances[:, :1] + means.var(axis=1, ddof=1)
    correlations = 1 - (covariances[:, :1] * length / (length - 1) - covariances) / variance
    correlations[:, 0] = 1
    last = max((length - 3) // 2, 0)
    even = correlations[:, : 2 * last + 1 : 2]
    pairs = even + correlations[:, 1 : 2 * last + 2 : 2]
    ends = np.where((pairs <= 0).any(axis=1), np.argmax(pairs <= 0, axis=1), last)
    kept = np.where(np.arange(last + 1) < ends[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    at_end = np.arange(len(chains)), ends
    rest = np.where(pairs[at_end] >= 0, even[at_end], np.maximum(even[at_end], 0))
    sizes = total / np.maximum(2 * kept.sum(axis=1) - 1 + rest, 1 / np.log10(total))
    return np.where(variance[:, 0] > 0, sizes, total)


def check_convergence(
    coordinates: Coordinates, points: Floats, diverging: np.ndarray | None = None
) -> tuple[Floats, dict[str, Any], list[Problem]]:
    """Each parameter's diagnostics, the worst of them, and the problems."""
    layout, named = coordinates.system.named(coordinates.to_values(points))
    convergence = convergence_of(named)
    count = coordinates.layout.size
    # A sampled parameter that never moved is the worst of all, while a reported one may just be constant.
    stuck = np.zeros(layout.size, dtype=bool)
    stuck[:count] = np.ptp(points[..., :count], axis=(0, 1)) == 0
    ess_bulk, ess_tail, r_hat = np.where(stuck, np.array([[0], [0], [np.inf]]), convergence)
    diagnostics: dict[str, Any] = {
        "max_r_hat": float(np.nanmax(r_hat)),
        "min_ess_bulk": float(np.nanmin(ess_bulk)),
        "min_ess_tail": float(np.nanmin(ess_tail)),
    }
    if diverging is not None:
        diagnostics |= {"divergences": int(diverging.sum()), "divergent_share": float(diverging.mean())}
    worst = np.take(layout.labels(), [np.nanargmax(r_hat), np.nanargmin(ess_bulk), np.nanargmin(ess_tail)])
    return convergence, diagnostics, list(_problems(diagnostics, *worst))


def _problems(diagnostics: dict, worst_r_hat: str, worst_bulk: str, worst_tail: str) -> Iterator[Problem]:
    r_hat = diagnostics["max_r_hat"]
    if r_hat > MAX_R_HAT:
        cause = f"The chains disagree about {worst_r_hat} (R-hat {r_hat:.3f}, above {MAX_R_HAT})."
        several_modes = "The posterior may have several modes: see traces.png, and rule some out with priors."
        remedy = several_modes if r_hat > 1.1 else "Raise Inference.draws."
        yield Problem("r_hat", f"{cause} {remedy}")
    bulk, tail = diagnostics["min_ess_bulk"], diagnostics["min_ess_tail"]
    if bulk < MIN_ESS:
        remedy = "Raise Inference.draws, or fix or narrow parameters that the data cannot identify: see pairs.png."
        yield Problem("ess", f"There are only {bulk:.0f} effective draws of {worst_bulk} (under {MIN_ESS}). {remedy}")
    elif tail < MIN_ESS:
        cause = f"There are only {tail:.0f} effective draws in the tails of {worst_tail} (under {MIN_ESS})"
        yield Problem("ess", f"{cause}, so the ends of its credible interval are imprecise. Raise Inference.draws.")
    share = diagnostics.get("divergent_share", 0)
    if share > MAX_DIVERGENT:
        cause = f"{share:.1%} of the paths diverged (above {MAX_DIVERGENT:.1%})"
        remedy = "Narrow vague priors, and bound them away from impossible values such as negative rates."
        yield Problem("divergences", f"{cause}, so part of the posterior may be missing. {remedy}")


def separate_modes(coordinates: Coordinates, points: Floats) -> Problem | None:
    """Names the parameter that most clearly parts the chains, if two of them have no value of it in common."""
    sampled = points[..., : coordinates.layout.size]
    highest_minimum = sampled.min(axis=1).max(axis=0)
    lowest_maximum = sampled.max(axis=1).min(axis=0)
    gaps = (highest_minimum - lowest_maximum) / (sampled.std(axis=1).max(axis=0) + 1e-12)
    if not gaps.max() > 0:
        return None
    medians = np.median(coordinates.to_values(points)[..., gaps.argmax()], axis=1)
    return Problem(
        "modes",
        f"The posterior has separate modes: {coordinates.layout.labels()[gaps.argmax()]} is near {medians.min():.3g} "
        f"in one and near {medians.max():.3g} in another. No chain crosses between them, so the draws do not give each "
        "its due weight. Rule out the implausible ones with priors, such as by `lower` or `upper`.",
    )


def shortfall(diagnostics: dict[str, Any]) -> float:
    """How many times its limit the worst check of some chains is. It is infinite for draws that are not chains."""
    if "max_r_hat" not in diagnostics:
        return np.inf
    ess = max(min(diagnostics["min_ess_bulk"], diagnostics["min_ess_tail"]), 1)
    r_hat = (diagnostics["max_r_hat"] - 1) / (MAX_R_HAT - 1)
    return float(max(r_hat, MIN_ESS / ess, diagnostics.get("divergent_share", 0) / MAX_DIVERGENT))
