"""The rule by which every factorisation and filter decides that a pivot or a variance is zero up to round-off.

Elimination computes a pivot as a difference. The pivot counts as zero if it is at most `ROUND_OFF` times the *size* of
the numbers that were subtracted. For pivot j of a matrix S that size is the diagonal entry S[j, j], and for the
variance of z'x it is Σ z[k]² Var x[k]. Pivot and size have the same units, so rescaling a series or a state changes no
decision. A method that works on square roots applies the rule to standard deviations, and so resolves twice as many
digits.

An L D L' factorisation of a singular matrix without reordering must continue past small pivots, which amplify the
round-off in S. With K = L⁻¹, pivot j is the variance of Σ K[j, k] x[k]. Its size is therefore taken as S[j, j] +
CARRIED Σ K[j, k]² S[k, k], summed over k < j, where `CARRIED` is a constant. That extra sum makes a pivot count as zero
only if the correlation matrix has an eigenvalue of about ROUND_OFF times CARRIED, or less.
"""

from typing import Any

from pymc_latent.kernels.runtime.frame import inline

ROUND_OFF = 1e-13
CARRIED = 0.1
MARGIN = 100.0  # a size is multiplied by this where it bounds the terms only roughly


@inline
def is_round_off(pivot: Any, size: Any) -> Any:
    """Return whether a computed pivot or variance is zero up to round-off.

    `size` is the magnitude of the numbers that were subtracted to give it. The function takes numbers in compiled code,
    and also arrays in Python.
    """
    return abs(pivot) <= ROUND_OFF * size
