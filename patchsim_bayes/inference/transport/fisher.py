"""Fitting a map by the Fisher divergence: the mean of |z + gradient in z|^2, which is 0 for a standard normal.

That holds at every point, so the points need not be draws of the posterior, and a few hundred of them are enough.
"""

from functools import partial

import numpy as np
from scipy.optimize import minimize

from patchsim_bayes.inference.transport.layers import Coupling
from patchsim_bayes.inference.transport.maps import TransportMap
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.parallel import cores, parallel_map

_PROBES = 4
_PARTS, _SPLIT_FROM = 2, 25_000  # of the points, side by side, from so many points times coordinates
_ROBUST_FROM = 4  # times the median misfit


def _columns(transport: TransportMap, rows: Floats) -> Floats:
    return np.ascontiguousarray(rows[:, : transport.size].T)


def divergence(transport: TransportMap, points: Floats, gradients: Floats) -> float:
    """Through the mean of the roots, so that one wild point does not decide it."""
    return float(np.sqrt(misfits(transport, points, gradients)).mean() ** 2)


def misfits(transport: TransportMap, points: Floats, gradients: Floats) -> Floats:
    """Each point's term of the divergence."""
    z, slopes, _ = transport.inward(_columns(transport, points), _columns(transport, gradients))
    return np.nan_to_num(((z + slopes) ** 2).sum(axis=0), nan=np.inf)


def fitted(
    transport: TransportMap, points: Floats, gradients: Floats, steps: int, generator: np.random.Generator
) -> TransportMap:
    """After so many steps of L-BFGS, on a loss that grows only as the root of a large misfit."""
    start = transport.parameters
    z, slopes, reverse = transport.inward(_columns(transport, points), _columns(transport, gradients))
    terms = ((z + slopes) ** 2).sum(axis=0)
    usual = _ROBUST_FROM * np.median(terms) + 1e-12
    # Across a thin ridge the parameters differ in scale by thousands. Random adjoints give the Gauss-Newton diagonal.
    probes = (generator.normal(size=z.shape) * (1 + terms / usual) ** -0.25 for _ in range(_PROBES))
    scales = (np.mean([reverse(probe, probe) ** 2 for probe in probes], axis=0) / len(points) + 1) ** -0.5
    worst = 10 * usual * np.sqrt(1 + terms / usual).mean()
    if not np.isfinite([worst, *scales]).all():
        return transport

    # The parts do not depend on the number of cores, so neither does the sum.
    shares = np.array_split(np.arange(len(points)), _PARTS if z.size > _SPLIT_FROM else 1)
    parts = [(_columns(transport, points[share]), _columns(transport, gradients[share])) for share in shares]

    def objective(change: Floats) -> tuple[float, Floats]:
        work = partial(_loss, transport.with_parameters(start + scales * change), usual, len(points))
        losses, slopes = zip(*parallel_map(work, parts, min(cores(), len(parts))), strict=True)
        if not sum(losses) < worst:  # L-BFGS-B backs off from a shelf, but not from an infinity
            return worst, np.zeros(len(change))
        return sum(losses), scales * sum(slopes)

    options = {"maxfun": steps, "maxiter": steps, "maxcor": 20}
    optimum = minimize(objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return transport.with_parameters(start + scales * optimum.x)


def _loss(transport: TransportMap, usual: float, count: int, part: tuple[Floats, Floats]) -> tuple[float, Floats]:
    """What some of the `count` points and gradients add to the loss, and to its gradient in the map's parameters."""
    z, slopes, reverse = transport.inward(*part)
    residuals = z + slopes
    roots = np.sqrt(1 + np.einsum("ij,ij->j", residuals, residuals) / usual)
    residuals /= roots * count
    return usual * roots.sum() / count, reverse(residuals, residuals)


def regressed(transport: TransportMap, points: Floats, gradients: Floats) -> TransportMap:
    """A start for a new map. Without it the warps take up a sharp bend, badly, before the couplings can."""
    x, g = _columns(transport, points), _columns(transport, gradients)
    layers = list(transport.layers)
    for index, layer in enumerate(layers):
        if isinstance(layer, Coupling):
            layers[index] = layer.regressed(x, g)
            break
        x, g, _ = layer.inward(x, g)
    candidate = TransportMap(transport.size, tuple(layers))
    return min(transport, candidate, key=lambda contender: divergence(contender, points, gradients))
