"""The rule by which every factorisation and filter decides that a pivot or a variance is zero.

Elimination computes a pivot as a difference. The pivot is zero if it is within `ROUND_OFF` of the *size* of the terms
that were subtracted. For entry j of a matrix that size is the diagonal entry S[j, j], and for the variance of z'x it is
Σ z[k]² Var x[k]. Pivot and size have the same units, so rescaling a series or a state changes no decision. A method
that works on square roots applies the rule to standard deviations, and so resolves twice as many digits.

An L D L' factorisation of a singular matrix in a fixed order goes on past small pivots, which amplify the round-off in
S. With K = L⁻¹, pivot j is the variance of Σ K[j, k] x[k], so its size is S[j, j] + CARRIED Σ K[j, k]² S[k, k], k < j.
The sum zeroes a pivot only if the correlation matrix has an eigenvalue near ROUND_OFF CARRIED, or below.
"""

from typing import Any

from pymc_latent.kernels.runtime.frame import inline

ROUND_OFF = 1e-13
CARRIED = 0.1
MARGIN = 100.0  # a size is multiplied by this where it bounds the terms only roughly


@inline
def is_round_off(pivot: Any, size: Any) -> Any:
    """Return whether a pivot counts as zero, given the size of the terms that it is a difference of.

    Takes numbers in compiled code, and also arrays in Python.
    """
    return abs(pivot) <= ROUND_OFF * size
