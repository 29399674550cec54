"""The textbook solver of rational-expectations systems: the oracle for cyclic reduction."""

import numpy as np
from scipy import linalg


def schur_solution(A, B, C):
    """G from the ordered generalised Schur form, or None if the stable roots are too few or too many."""
    m = len(A)
    zero, identity = np.zeros((m, m)), np.eye(m)
    pencil = np.block([[zero, identity], [-C, -B]]), linalg.block_diag(identity, A)
    _, _, alpha, beta, _, Z = linalg.ordqz(*pencil, sort="iuc", output="complex")
    if np.sum(abs(alpha) < abs(beta)) != m or np.linalg.matrix_rank(Z[:m, :m], tol=1e-9) < m:
        return None
    return (Z[m:, :m] @ np.linalg.inv(Z[:m, :m])).real
