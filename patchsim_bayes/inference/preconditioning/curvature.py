"""The curvature of a log density, by differences of its gradient.

With few coordinates that is the whole Hessian. With many, each patch's own block comes from moving many patches at
once, and scales the problem. The Hessian is then measured only in a subspace: the shared coordinates, and the
directions in which the blocks are most wrong, which block Lanczos iteration finds. Strongly coupled patches leave
too many such directions, and then it is the whole Hessian again, if that fits in memory.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.model.expressions.graph import Floats, Integers, Varies

DENSE_UP_TO, _DENSE_AT_MOST = 400, 4000  # coordinates: always, and where a small subspace is not good enough
# Priors have a curvature near 1 in these coordinates, so no direction is taken to be much flatter.
_LEAST_CURVATURE = 0.1
_COLOURS = 8  # sets of patches, each of which is moved at once
_LEAST_BLOCK, _ROUGH_BLOCKS, _MOST_RANK = 4, 16, 1200
_GOOD_ENOUGH = 0.2  # the relative error, in a random direction, of the curvature left outside the subspace


@dataclass(frozen=True)
class Curvature:
    """`precision` is minus the Hessian, made positive, in the subspace and scaling of a `Basis`."""

    precision: Floats
    subspace: Floats | None = None
    scaling: Any = None

    @property
    def root(self) -> Basis:
        return Basis(root_of_inverse(self.precision), self.subspace, self.scaling)

    def given(self, held: np.ndarray) -> Basis:
        """Whitens the other coordinates. A held one moves by itself, and carries them to their conditional mode."""
        held = held if self.subspace is None else np.asarray(self.subspace[:, held].any(axis=1))
        matrix, own = np.eye(len(held)), self.precision[np.ix_(~held, ~held)]
        matrix[np.ix_(~held, ~held)] = root_of_inverse(own)
        matrix[np.ix_(~held, held)] = -np.linalg.solve(own, self.precision[np.ix_(~held, held)])
        return Basis(matrix, self.subspace, self.scaling)


def root_of_inverse(precision: Floats) -> Floats:
    """A matrix B with B @ B.T equal to the covariance."""
    curvatures, axes = np.linalg.eigh(precision)
    return axes / np.sqrt(curvatures)[..., None, :]


def _made_positive(matrix: Floats, least: float = _LEAST_CURVATURE) -> Floats:
    curvatures, axes = np.linalg.eigh(0.5 * (matrix + matrix.mT))
    return (axes * np.maximum(np.abs(curvatures), least)[..., None, :]) @ axes.mT


class _Products:
    """Minus the Hessian times each row of an array."""

    def __init__(self, posterior: Posterior, point: Floats) -> None:
        self._posterior, self._point = posterior, point
        self._here = posterior.gradients(point[None])[0]

    def __call__(self, directions: Floats) -> Floats:
        found = np.full(directions.shape, np.nan)
        for length in (1e-7, -1e-7):  # the optimum may lie against a wall
            if (left := np.isnan(found[:, 0])).any():
                steps = length / np.abs(directions[left]).max(axis=1, keepdims=True)
                found[left] = (self._here - self._posterior.gradients(self._point + steps * directions[left])) / steps
        return np.nan_to_num(found)


def curvature_at(posterior: Posterior, point: Floats, held: np.ndarray, rough: bool = False) -> Curvature:
    """`held` are the coordinates that may be `given`. A `rough` one is good enough to optimise by."""
    size, products, own = len(point), _Products(posterior, point), _by_patch(posterior, held)
    shared = np.setdiff1d(np.arange(size), own)
    block = max(len(shared) + len(shared) % 2, _LEAST_BLOCK)
    if size <= DENSE_UP_TO or _COLOURS * own.shape[1] + _ROUGH_BLOCKS * block > 0.7 * size:
        return Curvature(_made_positive(products(np.eye(size))))
    generator = np.random.default_rng(0)
    scaling = _block_scaling(products, own, shared, generator)
    may_be_dense = not rough and size <= _DENSE_AT_MOST
    most = max(0 if rough else size // 8 if may_be_dense else _MOST_RANK, _ROUGH_BLOCKS * block)

    def scaled(rows: Floats) -> Floats:
        return np.asarray(products(rows @ scaling.T) @ scaling)

    subspace, images = _lanczos(scaled, shared, size, block, most, generator)
    if may_be_dense and not _is_good_enough(scaled, subspace, generator):
        return Curvature(_made_positive(products(np.eye(size))))
    # A ridge is far flatter in scaled coordinates than in the priors' own, so the floor is set in the latter.
    lengths = np.linalg.cholesky((moves := subspace @ scaling.T) @ moves.T)
    unscaled = np.linalg.solve(lengths, np.linalg.solve(lengths, images @ subspace.T).T)
    return Curvature(lengths @ _made_positive(unscaled) @ lengths.T, subspace, scaling)


def shared_mask(posterior: Posterior, held: np.ndarray) -> np.ndarray:
    """The coordinates that a subspace always holds."""
    return ~np.isin(np.arange(posterior.size), _by_patch(posterior, held))


def _by_patch(posterior: Posterior, held: np.ndarray) -> Integers:
    """(patch, slot): the coordinates that belong to one patch each."""
    layout = posterior.system.layout
    patches = len(layout.strata.patches)
    own = [
        np.arange(part.start, part.stop).reshape(layout.rows(text), patches, -1).swapaxes(0, 1).reshape(patches, -1)
        for text, part in layout.slices.items()
        if layout.per[text] & Varies.PATCH and not held[part].any()
    ]
    every = np.hstack([np.zeros((patches, 0), dtype=np.intp), *own])
    return every[1:] if (every == 0).any() else every  # a `Basis` needs the first axis in its subspace


def _block_scaling(products: _Products, own: Integers, shared: Integers, generator: np.random.Generator) -> Any:
    """Whitens each patch's block. The signs are random, so that what other patches add to it tends to cancel."""
    (patches, slots), size = own.shape, own.size + len(shared)
    colour, sign = generator.permutation(patches) % min(_COLOURS, patches), generator.choice([-1.0, 1.0], patches)
    blocks = np.zeros((patches, slots, slots))
    for slot in range(slots):
        moves = np.zeros((colour.max() + 1, size))
        moves[colour, own[:, slot]] = sign
        blocks[:, slot] = sign[:, None] * products(moves)[colour[:, None], own]
    roots = root_of_inverse(_made_positive(blocks, 1.0))
    rows, columns = (np.append(each, shared) for each in np.broadcast_arrays(own[:, :, None], own[:, None, :]))
    return sparse.csr_array((np.append(roots, np.ones(len(shared))), (rows, columns)), shape=(size, size))


def _lanczos(
    times: Any, shared: Integers, size: int, block: int, most: int, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Orthonormal directions, of which the first are the shared axes, and the matrix times each."""
    found = np.zeros((len(shared), size))
    found[np.arange(len(shared)), shared] = 1
    images = latest = times(found)

    def outside(rows: Floats) -> Floats:
        for _ in range(2):
            rows = np.linalg.qr((rows - (rows @ found.T) @ found).T)[0].T
        rows[:, shared] = 0
        return rows

    while len(found) + block <= most:
        # The noise carries the search on where an image is 0, or is already in the subspace.
        seeds = np.pad(latest, ((0, block - len(latest)), (0, 0))) + 1e-9 * generator.normal(size=(block, size))
        directions = outside(seeds)
        latest = times(directions)
        found, images = np.vstack([found, directions]), np.vstack([images, latest])
        is_due = len(found) // block % _ROUGH_BLOCKS == 0 and len(found) + block <= most
        if is_due and _is_good_enough(times, found, generator):
            break
    return found, images


def _is_good_enough(times: Any, subspace: Floats, generator: np.random.Generator) -> bool:
    """Whether the matrix is nearly the identity outside the subspace."""
    probes = generator.normal(size=(2, subspace.shape[1]))
    probes -= (probes @ subspace.T) @ subspace
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    return bool(np.linalg.norm(times(probes) - probes, axis=1).max() < _GOOD_ENOUGH)
