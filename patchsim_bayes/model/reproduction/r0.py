"""R0 as the spectral radius of the next-generation matrix, at t = 0 and with nobody infected or immune."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from patchsim_bayes.model.equations.steps import net_change
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import evaluate
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import ONE, Expr, Floats, state, total
from patchsim_bayes.model.expressions.traversal import nodes_of, ordered
from patchsim_bayes.model.reproduction.disease_free import disease_free_counts
from patchsim_bayes.model.reproduction.infection import Infection
from patchsim_bayes.model.spec.transitions import Transition

DENSE_UP_TO = 400  # infected compartments times strata
_TRACE, _NEGLIGIBLE = 1e-40, 1e-25  # the infected with whom slopes are taken, and a slope that only they cause


def basic_reproduction_number(system: System, vector: Floats, infection: Infection) -> float:
    """Infinite where the infected never leave. NaN where there is no infection, or it is not linear in the infected."""
    matrices = _next_generation(system, vector, infection, infection.transitions, infection.infected)
    return _spectral_radius(*matrices) if matrices else np.nan


def type_reproduction_number(system: System, vector: Floats, infection: Infection) -> float:
    """From a case of the first species to the next, through the others (Roberts and Heesterbeek, 2003).

    It is infinite where the others keep the infection going by themselves.
    """
    matrices = _next_generation(system, vector, infection, infection.of_first_species, infection.onward)
    if not matrices:
        return np.nan
    new, leaving = matrices
    return _spectral_radius(new, leaving) if _dies_out(leaving) else np.inf


def _next_generation(
    system: System, vector: Floats, infection: Infection, counted: Sequence[Transition], variables: Sequence[str]
) -> tuple[Any, Any] | None:
    """F and V over some infected variables, where the `counted` infections begin a generation."""
    if not (counted and variables):
        return None
    infected = [system.model.variables.index(variable) for variable in variables]
    arrivals = [total(system.moving[move] for move in counted if move.target == variable) for variable in variables]
    leaves = [state(index) for index in infected]
    counts = disease_free_counts(system, vector, infection)
    peopled = counts[: len(system.model.compartments)].sum(axis=0) > 0

    def slopes(outputs: list[Expr], trace: float = _TRACE) -> Any:
        counts[infected] = np.where(peopled, trace, 0)
        jacobian = _jacobian(outputs, leaves, system.at_start(vector, list(counts)), system.size)
        jacobian.data[np.abs(jacobian.data) < _NEGLIGIBLE] = 0
        return jacobian

    new = slopes(arrivals)
    may_be_nonlinear = nodes_of("power", *arrivals) or nodes_of("sqrt", *arrivals)
    if may_be_nonlinear and abs(new - slopes(arrivals, _TRACE**2)).max() > 1e-6 * abs(new).max():
        return None
    births = {move for move in system.moving if move.source is None} - infection.shedding
    changes = net_change(system.model, {move: flow for move, flow in system.moving.items() if move not in births})
    changes += system.slopes
    leaving = new - slopes([changes[index] for index in infected])
    if not (np.isfinite(new.data).all() and np.isfinite(leaving.data).all()):
        return None
    if not peopled.any():
        return None
    people_move = any(not move.local for move in system.moving)  # and so may pass through an empty stratum
    kept = np.tile(peopled | people_move, len(infected))
    return new[kept][:, kept], leaving[kept][:, kept]


def _jacobian(outputs: Sequence[Expr], leaves: Sequence[Expr], given: Mapping[Expr, Any], size: int) -> Any:
    """The sparse matrix of d output / d leaf, in blocks of strata, by forward-mode differentiation."""
    from scipy import sparse

    width = size * len(leaves)
    tangents = {leaf: sparse.eye_array(size, width, k=size * index).tocsr() for index, leaf in enumerate(leaves)}
    for current in ordered(outputs):
        if tangents.keys().isdisjoint(current.args):
            continue
        if current.op == "couple":
            (weights,) = evaluate(current.args[1:], given) or [current.payload.weights]
            tangents[current] = current.payload.weighted(weights) @ tangents[current.args[0]]
            continue
        partials = evaluate(FUNCTIONS[current.op].pullback(ONE, current, *current.args), given)
        tangents[current] = sum(
            sparse.diags_array(np.broadcast_to(partial, size).astype(float)) @ tangents[arg]
            for arg, partial in zip(current.args, partials, strict=True)
            if arg in tangents
        )
    return sparse.vstack([tangents.get(output, sparse.csr_array((size, width))) for output in outputs], format="csr")


def _spectral_radius(new: Any, leaving: Any) -> float:
    from scipy.sparse import csgraph, csr_array, linalg

    # One-way links between parts that do not reach each other change no eigenvalue, but make them ill-conditioned.
    part = csgraph.connected_components((abs(new) + abs(leaving)) > 0, connection="strong")[1]
    new, leaving = (
        csr_array((np.where(part[matrix.row] == part[matrix.col], matrix.data, 0), matrix.coords), matrix.shape)
        for matrix in (new.tocoo(), leaving.tocoo())
    )
    try:
        residence = linalg.splu(leaving.tocsc())
    except RuntimeError:  # singular: some of the infected never leave
        return np.inf
    size = new.shape[0]
    if size <= DENSE_UP_TO:
        return float(np.abs(np.linalg.eigvals(new @ residence.solve(np.eye(size)))).max())
    # No eigenvalue of a non-negative matrix exceeds its largest row sum.
    low, high = 0.0, float((new @ residence.solve(np.ones(size))).max())
    for _ in range(60):
        if high - low <= 1e-8 * high:
            break
        middle = 0.5 * (low + high)
        low, high = (low, middle) if _dies_out(leaving - new / middle) else (middle, high)
    return high


def _dies_out(losses: Any) -> bool:
    """Whether the matrix is a non-singular M-matrix, which holds just if its pivots along the diagonal are positive."""
    from scipy.sparse import linalg

    try:
        factors = linalg.splu(losses.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())
