"""The binomial SIR in a tiny population, computed exactly over every (S, I)."""

import numpy as np
from examples import sir, stream
from scipy import stats

PEOPLE, SEEDS = 14, 2


def tiny(table, likelihood="NegativeBinomial(5)", mean="0.8 * flow(S, I)", **changes):
    config = sir(Population=PEOPLE, Initial={"I": SEEDS}, Solver="binomial", Parameters={"beta": 0.9, "gamma": 0.3})
    return config | {"Observations": stream(table, mean, likelihood, period=changes.pop("period", 1))} | changes


def transition(beta, gamma):
    """[S, I, next S, next I]"""
    matrix = np.zeros((PEOPLE + 1,) * 4)
    for S in range(PEOPLE + 1):
        for I in range(PEOPLE + 1 - S):
            new, gone = np.ix_(np.arange(S + 1), np.arange(I + 1))
            chances = stats.binom.pmf(new, S, -np.expm1(-beta * I / PEOPLE)) * stats.binom.pmf(
                gone, I, -np.expm1(-gamma)
            )
            matrix[S, I, S - new, I + new - gone] = chances
    return matrix


def exact(counts, period=1, beta=0.9, gamma=0.3):
    """The likelihood, and the distribution of (S, I) at the end. A count of None is missing."""
    states = (PEOPLE + 1) ** 2
    step = np.linalg.matrix_power(transition(beta, gamma).reshape(states, states), period).reshape((PEOPLE + 1,) * 4)
    means = 0.8 * np.maximum(np.subtract.outer(np.arange(PEOPLE + 1), np.arange(PEOPLE + 1)), 0)
    belief = np.zeros((PEOPLE + 1, PEOPLE + 1))
    belief[PEOPLE - SEEDS, SEEDS] = 1
    for count in counts:
        weights = np.ones(means.shape) if count is None else stats.nbinom.pmf(count, 5, 5 / (5 + means))
        belief = np.einsum("si,sitj,st->tj", belief, step, weights)
    return belief.sum(), belief / belief.sum()
