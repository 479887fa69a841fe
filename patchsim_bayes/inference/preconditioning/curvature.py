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

DENSE_UP_TO = 400  # coordinates, up to which the whole Hessian is always taken
_DENSE_AT_MOST = 4000  # and up to which it is, where a small subspace is not good enough
# Priors have a curvature near 1 in these coordinates, so no direction is taken to be much flatter.
_LEAST_CURVATURE = 0.1
_COLOURS = 8  # sets of patches, each of which is moved at once
_LEAST_BLOCK = 4  # directions that a step of Lanczos iteration adds
_ROUGH_BLOCKS = 16  # such steps, in a rough curvature and between two checks of a better one
_MOST_RANK = 1200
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
        if self.subspace is not None:
            held = np.asarray(self.subspace[:, held].any(axis=1))
        free_block, cross_block = np.ix_(~held, ~held), np.ix_(~held, held)
        matrix = np.eye(len(held))
        matrix[free_block] = root_of_inverse(self.precision[free_block])
        matrix[cross_block] = -np.linalg.solve(self.precision[free_block], self.precision[cross_block])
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
        products = np.full(directions.shape, np.nan)
        for length in (1e-7, -1e-7):  # the optimum may lie against a wall
            left = np.isnan(products[:, 0])
            if left.any():
                steps = length / np.abs(directions[left]).max(axis=1, keepdims=True)
                there = self._posterior.gradients(self._point + steps * directions[left])
                products[left] = (self._here - there) / steps
        return np.nan_to_num(products)


def curvature_at(posterior: Posterior, point: Floats, held: np.ndarray, rough: bool = False) -> Curvature:
    """`held` are the coordinates that may be `given`. A `rough` one is good enough to optimise by."""
    size = len(point)
    products = _Products(posterior, point)
    by_patch = _by_patch(posterior, held)
    shared = np.setdiff1d(np.arange(size), by_patch)
    block = max(len(shared) + len(shared) % 2, _LEAST_BLOCK)
    rough_cost = _COLOURS * by_patch.shape[1] + _ROUGH_BLOCKS * block  # in gradients
    if size <= DENSE_UP_TO or rough_cost > 0.7 * size:
        return Curvature(_made_positive(products(np.eye(size))))
    generator = np.random.default_rng(0)
    scaling = _block_scaling(products, by_patch, shared, generator)
    may_be_dense = not rough and size <= _DENSE_AT_MOST
    most = _ROUGH_BLOCKS * block
    if not rough:
        most = max(most, size // 8 if may_be_dense else _MOST_RANK)

    def scaled(rows: Floats) -> Floats:
        return np.asarray(products(rows @ scaling.T) @ scaling)

    subspace, images = _lanczos(scaled, shared, size, block, most, generator)
    if may_be_dense and not _is_good_enough(scaled, subspace, generator):
        return Curvature(_made_positive(products(np.eye(size))))
    # A ridge is far flatter in scaled coordinates than in the priors' own, so the floor is set in the latter.
    moves = subspace @ scaling.T
    lengths = np.linalg.cholesky(moves @ moves.T)
    unscaled = np.linalg.solve(lengths, np.linalg.solve(lengths, images @ subspace.T).T)
    return Curvature(lengths @ _made_positive(unscaled) @ lengths.T, subspace, scaling)


def shared_mask(posterior: Posterior, held: np.ndarray) -> np.ndarray:
    """The coordinates that a subspace always holds."""
    return ~np.isin(np.arange(posterior.size), _by_patch(posterior, held))


def _by_patch(posterior: Posterior, held: np.ndarray) -> Integers:
    """(patch, slot): the coordinates that belong to one patch each."""
    layout = posterior.system.layout
    patches = len(layout.strata.patches)
    columns = [np.zeros((patches, 0), dtype=np.intp)]
    for name, part in layout.slices.items():
        if layout.per[name] & Varies.PATCH and not held[part].any():
            places = np.arange(part.start, part.stop).reshape(layout.rows(name), patches, -1)
            columns.append(places.swapaxes(0, 1).reshape(patches, -1))
    every = np.hstack(columns)
    return every[1:] if (every == 0).any() else every  # a `Basis` needs the first axis in its subspace


def _block_scaling(products: _Products, by_patch: Integers, shared: Integers, generator: np.random.Generator) -> Any:
    """Whitens each patch's block. The signs are random, so that what other patches add to it tends to cancel."""
    patches, slots = by_patch.shape
    size = by_patch.size + len(shared)
    colour = generator.permutation(patches) % min(_COLOURS, patches)
    sign = generator.choice([-1.0, 1.0], patches)
    blocks = np.zeros((patches, slots, slots))
    for slot in range(slots):
        moves = np.zeros((colour.max() + 1, size))
        moves[colour, by_patch[:, slot]] = sign
        blocks[:, slot] = sign[:, None] * products(moves)[colour[:, None], by_patch]
    roots = root_of_inverse(_made_positive(blocks, 1.0))
    block_rows, block_columns = np.broadcast_arrays(by_patch[:, :, None], by_patch[:, None, :])
    rows, columns = np.append(block_rows, shared), np.append(block_columns, shared)
    return sparse.csr_array((np.append(roots, np.ones(len(shared))), (rows, columns)), shape=(size, size))


def _lanczos(
    times: Any, shared: Integers, size: int, block: int, most: int, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Orthonormal directions, of which the first are the shared axes, and the matrix times each."""
    subspace = np.zeros((len(shared), size))
    subspace[np.arange(len(shared)), shared] = 1
    images = latest = times(subspace)

    def outside(rows: Floats) -> Floats:
        for _ in range(2):
            rows = np.linalg.qr((rows - (rows @ subspace.T) @ subspace).T)[0].T
        rows[:, shared] = 0
        return rows

    while len(subspace) + block <= most:
        # The noise carries the search on where an image is 0, or is already in the subspace.
        seeds = np.pad(latest, ((0, block - len(latest)), (0, 0))) + 1e-9 * generator.normal(size=(block, size))
        directions = outside(seeds)
        latest = times(directions)
        subspace, images = np.vstack([subspace, directions]), np.vstack([images, latest])
        is_due = len(subspace) // block % _ROUGH_BLOCKS == 0 and len(subspace) + block <= most
        if is_due and _is_good_enough(times, subspace, generator):
            break
    return subspace, images


def _is_good_enough(times: Any, subspace: Floats, generator: np.random.Generator) -> bool:
    """Whether the matrix is nearly the identity outside the subspace."""
    probes = generator.normal(size=(2, subspace.shape[1]))
    probes -= (probes @ subspace.T) @ subspace
    probes /= np.linalg.norm(probes, axis=1, keepdims=True)
    return bool(np.linalg.norm(times(probes) - probes, axis=1).max() < _GOOD_ENOUGH)
