"""Markov chains on a finite set of states."""

from typing import Any, Self

import numpy as np
from scipy.sparse import csgraph
from scipy.special import logsumexp, softmax

from pymc_latent.montecarlo.estimates import positive_count


class MarkovChain:
    """A chain on states 0 to k - 1 that moves from i to j with probability `matrix[i, j]`."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = _stochastic(matrix, "matrix")

    def __repr__(self) -> str:
        return f"MarkovChain({np.array2string(self.matrix, separator=', ', prefix='MarkovChain(')})"

    @classmethod
    def metropolis_hastings(cls, weights: Any, proposal: Any = None) -> Self:
        """Return the Metropolis-Hastings chain whose stationary distribution is proportional to `weights` (k,).

        `proposal[i, j]` is the probability of proposing j from i; by default 1 / k.
        """
        weights = np.asarray(weights, dtype=float)
        if weights.ndim != 1 or not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
            raise ValueError("`weights` must be a vector of finite, non-negative numbers, not all zero.")
        size = weights.size
        moves = np.full((size, size), 1 / size) if proposal is None else _stochastic(proposal, "proposal")
        if len(moves) != size:
            raise ValueError(f"There are {size} weights, but `proposal` has {len(moves)} states.")
        flow = weights[:, None] * moves
        matrix = moves * np.divide(flow.T, flow, out=np.ones_like(flow), where=flow > flow.T)
        matrix[np.diag_indices(size)] += (moves - matrix).sum(axis=1)
        return cls(matrix)

    def is_irreducible(self) -> bool:
        """Return whether every state can be reached from every other."""
        return bool(csgraph.connected_components(self.matrix > 0, connection="strong")[0] == 1)

    def period(self) -> int:
        """Return the chain's period, the greatest common divisor of the possible return times; 1 is aperiodic."""
        if not self.is_irreducible():
            raise ValueError("The chain is reducible, so its states need not share one period.")
        depth = csgraph.shortest_path(self.matrix > 0, unweighted=True, indices=0).astype(int)
        origin, destination = np.nonzero(self.matrix)
        return int(np.gcd.reduce(depth[origin] + 1 - depth[destination]))

    def stationary(self) -> np.ndarray:
        """Return the stationary distribution p, for which `p @ matrix == p`. Raise if there is more than one."""
        count, classes = csgraph.connected_components(self.matrix > 0, connection="strong")
        origin, destination = (classes[states] for states in np.nonzero(self.matrix))
        closed = np.setdiff1d(np.arange(count), origin[origin != destination])
        if closed.size > 1:
            raise ValueError(f"The chain has {closed.size} closed classes, so no single stationary distribution.")
        recurrent = classes == closed[0]
        shares = np.zeros(len(self.matrix))
        shares[recurrent] = _solve_balance(self.matrix[np.ix_(recurrent, recurrent)])
        return shares

    def simulate(self, draws: int, *, start: int = 0, random_seed: Any = None) -> np.ndarray:
        """Simulate a path of `draws` states, the first of which is `start`."""
        path = np.empty(positive_count(draws, "draws"), dtype=int)
        if start not in range(len(self.matrix)):
            raise ValueError(f"`start` must be a state from 0 to {len(self.matrix) - 1}, not {start!r}.")
        cumulative = self.matrix.cumsum(axis=1)
        cumulative /= cumulative[:, -1:]
        path[0] = start
        for time, uniform in enumerate(np.random.default_rng(random_seed).random(draws - 1)):
            path[time + 1] = cumulative[path[time]].searchsorted(uniform, side="right")
        return path


def _stochastic(matrix: Any, name: str) -> np.ndarray:
    matrix = np.array(matrix, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"`{name}` must be a square matrix, not of shape {matrix.shape}.")
    for index, row in enumerate(matrix):
        if not ((row >= 0).all() and abs(row.sum() - 1) < 1e-6):
            raise ValueError(f"Row {index} of `{name}` must be non-negative and sum to 1; it is {row}.")
    return matrix


def _solve_balance(matrix: np.ndarray) -> np.ndarray:
    """Return the stationary distribution of an irreducible Markov chain, by Grassmann-Taksar-Heyman elimination.

    The elimination removes one state at a time and never subtracts, so it stays accurate where rare moves make the
    linear system nearly singular. The distribution is built up in logarithms, since one state's probability may be
    below 1e-308 of another's.
    """
    with np.errstate(divide="ignore"):
        try:
            with np.errstate(under="raise", over="raise"):
                log_visits = np.log(_eliminate(matrix.copy(), np.add, np.multiply, np.divide))
        except FloatingPointError:  # logarithms cannot lose a rare move, but take ten times as long
            log_visits = _eliminate(np.log(matrix), np.logaddexp, np.add, np.subtract)
    log_shares = np.zeros(len(matrix))
    for state in range(1, len(matrix)):
        log_shares[state] = logsumexp(log_shares[:state] + log_visits[:state, state])
    return softmax(log_shares)


def _eliminate(reduced: np.ndarray, add: np.ufunc, multiply: np.ufunc, divide: np.ufunc) -> np.ndarray:
    """Run Grassmann-Taksar-Heyman elimination on a transition matrix in place, from the last state to the first.

    This is the first stage in finding the stationary distribution. `add`, `multiply` and `divide` supply the
    arithmetic, so that the matrix `reduced` may hold either probabilities or their logarithms. Entry (i, j) above the
    diagonal becomes the expected number of visits to j from i, before a return to a state below j.
    """
    for last in range(len(reduced) - 1, 0, -1):
        into, out, rest = reduced[:last, last], reduced[last, :last], reduced[:last, :last]
        divide(into, add.reduce(out), out=into)
        add(rest, multiply.outer(into, out), out=rest)
    return reduced
