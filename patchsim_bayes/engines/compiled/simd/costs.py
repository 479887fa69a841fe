"""What each kind of matrix product costs, in instructions."""

from patchsim_bayes.engines.compiled.simd.vectors import WIDTH

BATCH = 4  # vectors that a sparse product can take at once, in the lanes of a register
_IN_FIRST_CACHE = 64  # the size up to which a dense matrix stays there; beyond it, each vector costs double


def dense_cost(size: int) -> int:
    return size * -(-size // WIDTH) * (1 if size <= _IN_FIRST_CACHE else 2)


def pays_to_batch(size: int, edges: int, vectors: int) -> bool:
    return vectors > 2 and edges + 6 * size < vectors * min(dense_cost(size), edges + 2 * size)
