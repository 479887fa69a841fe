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
MAX_R_HAT, MIN_ESS, MAX_DIVERGENT, MAX_PARETO_K = 1.01, 400, 0.005, 0.7
_AT_ONCE = 16  # parameters, whose draws then stay in the cache


def convergence_of(values: Floats) -> Floats:
    """(statistic, parameter) for (chain, draw, parameter). NaN for a parameter that never moves."""
    result = np.full((len(CONVERGENCE), values.shape[-1]), np.nan)
    moving = np.flatnonzero(np.ptp(values, axis=(0, 1)) > 0)
    parts = [moving[first : first + _AT_ONCE] for first in range(0, len(moving), _AT_ONCE)]
    found = parallel_map(lambda part: _convergence(np.moveaxis(values[..., part], -1, 0).copy()), parts)
    for part, own in zip(parts, found, strict=True):
        result[:, part] = own
    return result


def _convergence(chains: Floats) -> list[Floats]:
    """From here on, arrays are (parameter, chain, draw)."""
    with np.errstate(all="ignore"):
        halves = _split(chains)
        tails = np.quantile(chains, [0.05, 0.95], axis=(1, 2), keepdims=True)
        scores, quarters = _normal_scores(halves), halves if chains.shape[1] > 1 else _split(halves)
        folded = _normal_scores(np.abs(quarters - np.median(quarters, axis=(1, 2), keepdims=True)))
        tail = np.minimum(*(_effective_size((halves <= each).astype(float)) for each in tails))
        r_hat = np.fmax(_r_hat(scores if quarters is halves else _normal_scores(quarters)), _r_hat(folded))
        return [_effective_size(scores), tail, r_hat]


def _split(chains: Floats) -> Floats:
    half = chains.shape[-1] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)


def _normal_scores(chains: Floats) -> Floats:
    """Equal draws, which rejected moves leave, share their mean rank."""
    flat = chains.reshape(len(chains), -1)
    count, scores = flat.shape[1], np.empty(flat.shape)
    by_doubled_rank = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    for draws, order, own in zip(flat, np.argsort(flat), scores, strict=True):
        firsts = np.flatnonzero(np.diff(draws[order], prepend=np.nan, append=np.nan) != 0)
        own[order] = by_doubled_rank[firsts[:-1] + firsts[1:] - 1].repeat(np.diff(firsts))
    return scores.reshape(chains.shape)


def _r_hat(chains: Floats) -> Floats:
    between, within = chains.mean(axis=2).var(axis=1, ddof=1), chains.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / chains.shape[2])


def _effective_size(chains: Floats) -> Floats:
    """Autocorrelations are summed in pairs, for as long as those are positive, and never rising (Geyer, 1992)."""
    length, total, means = chains.shape[2], chains[0].size, chains.mean(axis=2, keepdims=True)
    spectra = fft.rfft(chains - means, 2 * fft.next_fast_len(length))
    covariances = fft.irfft((spectra.real**2 + spectra.imag**2).mean(axis=1))[:, :length] / length
    variance = covariances[:, :1] + means.var(axis=1, ddof=1)
    correlations = 1 - (covariances[:, :1] * length / (length - 1) - covariances) / variance
    correlations[:, 0] = 1
    last, each = max((length - 3) // 2, 0), np.arange(len(chains))
    even = correlations[:, : 2 * last + 1 : 2]
    pairs = even + correlations[:, 1 : 2 * last + 2 : 2]
    ends = np.where((pairs <= 0).any(axis=1), np.argmax(pairs <= 0, axis=1), last)
    kept = np.where(np.arange(last + 1) < ends[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    rest = np.where(pairs[each, ends] >= 0, even[each, ends], np.maximum(even[each, ends], 0))
    sizes = total / np.maximum(2 * kept.sum(axis=1) - 1 + rest, 1 / np.log10(total))
    return np.where(variance[:, 0] > 0, sizes, total)


def check_convergence(
    coordinates: Coordinates, points: Floats, diverging: np.ndarray | None = None
) -> tuple[Floats, dict[str, Any], list[Problem]]:
    """Each parameter's diagnostics, the worst of them, and the problems."""
    layout, named = coordinates.system.named(coordinates.to_values(points))
    convergence, count = convergence_of(named), coordinates.layout.size
    # A sampled parameter that never moved is the worst of all, while a reported one may just be constant.
    stuck = np.zeros(layout.size, dtype=bool)
    stuck[:count] = np.ptp(points[..., :count], axis=(0, 1)) == 0
    judged = np.where(stuck, np.array([[0], [0], [np.inf]]), convergence)
    diagnostics: dict[str, Any] = {
        "max_r_hat": float(np.nanmax(judged[2])),
        "min_ess_bulk": float(np.nanmin(judged[0])),
        "min_ess_tail": float(np.nanmin(judged[1])),
    }
    if diverging is not None:
        diagnostics |= {"divergences": int(diverging.sum()), "divergent_share": float(diverging.mean())}
    worst = np.take(layout.labels(), [np.nanargmax(judged[2]), *np.nanargmin(judged[:2], axis=1)])
    return (convergence, diagnostics, [*_problems(diagnostics, *worst)])


def _problems(diagnostics: dict, worst_r_hat: str, worst_ess: str, worst_tail: str) -> Iterator[Problem]:
    if (r_hat := diagnostics["max_r_hat"]) > MAX_R_HAT:
        several_modes = "The posterior may have several modes: see traces.png, and rule some out with priors."
        cause = f"The chains disagree about {worst_r_hat} (R-hat {r_hat:.3f}, above {MAX_R_HAT})."
        yield Problem("r_hat", f"{cause} {several_modes if r_hat > 1.1 else 'Raise Inference.draws.'}")
    if (ess := diagnostics["min_ess_bulk"]) < MIN_ESS:
        remedy = "Raise Inference.draws, or fix or narrow parameters that the data cannot identify: see pairs.png."
        yield Problem("ess", f"There are only {ess:.0f} effective draws of {worst_ess} (under {MIN_ESS}). {remedy}")
    elif (ess := diagnostics["min_ess_tail"]) < MIN_ESS:
        cause = f"There are only {ess:.0f} effective draws in the tails of {worst_tail} (under {MIN_ESS})"
        yield Problem("ess", f"{cause}, so the ends of its credible interval are imprecise. Raise Inference.draws.")
    if (share := diagnostics.get("divergent_share", 0)) > MAX_DIVERGENT:
        cause = (
            f"{share:.1%} of the paths diverged (above {MAX_DIVERGENT:.1%}), so part of the posterior may be missing."
        )
        remedy = "Narrow vague priors, and bound them away from impossible values such as negative rates."
        yield Problem("divergences", f"{cause} {remedy}")


def separate_modes(coordinates: Coordinates, points: Floats) -> Problem | None:
    """Names the parameter that most clearly parts the chains, if two of them have no value of it in common."""
    own = points[..., : coordinates.layout.size]
    gaps = (own.min(axis=1).max(axis=0) - own.max(axis=1).min(axis=0)) / (own.std(axis=1).max(axis=0) + 1e-12)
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
