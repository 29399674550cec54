"""Plain NumPy log-densities of Gaussian paths and coefficients, for checking samplers against PyMC.

They are computed from the state-space matrices and precision matrices that the compiled samplers use. Agreement with
PyMC's log-density shows that those matrices were derived correctly from the model.
"""

import numpy as np

from pymc_latent.blocks.gaussian.layout import Layout
from pymc_latent.blocks.precision.normal_equations import NormalEquations
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Floats
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.kernels.filters.system import Sparse
from pymc_latent.kernels.runtime.special import LOG_2PI


def _normal(residual: Floats, variance: Floats) -> float:
    """Return the summed log-density of residual ~ N(0, variance), skipping entries with zero or infinite variance."""
    counted = (variance != 0) & (variance != np.inf)
    residual, variance = residual[counted], variance[counted]
    return float(-0.5 * (residual**2 / variance + np.log(variance) + LOG_2PI).sum())


def _dense(pattern: Sparse, memory: Floats, segment: int, m: int) -> Floats:
    matrix = np.zeros((m, m))
    matrix[pattern.row, pattern.column] = memory[pattern.nodes[segment]]
    return matrix


def _shocks(layout: Layout, memory: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Recover the state shocks of a linear Gaussian state-space model from the current path of its states.

    The shocks are the independent w[t] in x[t] = c[t] + G[t] x[t-1] + L[t] w[t], where L is unit lower triangular.
    Return the intercepts c and the shocks, each of shape (n, m) for n times and m states.

    `layout` says where the states and system matrices are stored in `memory`, the flat array of current values. The
    intercepts are linear in the regression coefficients, and `weights` is a 1 followed by those coefficients.
    """
    x, segment, G, L = memory[layout.states], layout.segment, layout.transition, layout.loading
    intercept = np.einsum("rkm,k->rm", memory[layout.intercept], weights)[segment]
    shocks = x - intercept
    for e, (row, column) in enumerate(zip(G.row, G.column, strict=True)):
        shocks[1:, row] -= memory[G.nodes[segment[1:], e]] * x[:-1, column]
    for e in np.flatnonzero(L.row != L.column).tolist():
        shocks[:, L.row[e]] -= memory[L.nodes[segment, e]] * shocks[:, L.column[e]]
    return intercept, shocks


def path_density(layout: Layout, state: State, coefficients: Floats) -> float:
    """Return the joint log-density of a state-space system's current path and its observations, given coefficients."""
    memory, weights = state.memory, np.r_[1.0, coefficients[layout.coefficients]]
    x = memory[layout.states]
    shocks, noise = _shocks(layout, memory, weights)[1], memory[layout.noise][layout.segment]
    if (np.abs(shocks[noise == 0]) > 1e-7 * np.abs(x).max()).any():
        return -np.inf
    time = np.repeat(np.arange(len(x)), np.diff(layout.first_row))
    residual = memory[layout.offset] @ weights + (memory[layout.design] * x[time][:, layout.observed]).sum(axis=1)
    return _normal(shocks, noise) + _normal(residual, memory[layout.variance])


def repair_path(layout: Layout, state: State, coefficients: Floats) -> None:
    """Recompute the states that have no noise of their own, so that a perturbed path obeys its state equation.

    With singular state noise, a randomly perturbed path has zero density, and so could not be used to test the full
    conditional. `layout` is the state-space model, and `coefficients` are the values of its regression coefficients.
    The path is changed in place in `state`.
    """
    memory, m = state.memory, layout.states.shape[1]
    fresh = layout.states != ZERO
    fresh[1:, 1:] &= layout.states[1:, 1:] != layout.states[:-1, :-1]
    silent = (layout.noise[layout.segment] == ZERO) & fresh
    if not silent.any():
        return
    intercept = _shocks(layout, memory, np.r_[1.0, coefficients[layout.coefficients]])[0]
    previous = np.zeros(m)
    for t, segment in enumerate(layout.segment):
        if t == 0 or segment != layout.segment[t - 1]:
            G, L = (_dense(pattern, memory, segment, m) for pattern in (layout.transition, layout.loading))
            noisy = np.flatnonzero(layout.noise[segment] != ZERO)
            carry = L[:, noisy] @ np.linalg.inv(np.nan_to_num(L[np.ix_(noisy, noisy)]))
        mean = intercept[t] + G @ previous
        previous = mean + carry @ (memory[layout.states[t]] - mean)[noisy]
        memory[layout.states[t, silent[t]]] = previous[silent[t]]


def coefficient_density(equations: NormalEquations, state: State, x: Floats) -> float:
    """Return the Gaussian conditional log-density b'x - x'Qx / 2 of regression coefficients x, up to a constant.

    Q and b come from the normal equations `equations`, evaluated at the parameter values in `state`. They include the
    linear observations of x that `equations` stores one by one and has not summed into its precision matrix. The result
    is -inf if x breaks an exact linear constraint.
    """
    row, column, direct, wide = equations.row, equations.column, equations.direct, equations.wide
    products = state[equations.entries] * x[row] * x[column]
    quadratic = np.where(row == column, products / 2, products).sum()
    terms = state[direct.coefficient] * x[direct.column]
    residual = state[direct.offset] + np.bincount(direct.row, terms, direct.offset.size)
    missed, noise = state[wide.offsets] + x @ state[wide.coefficients], state[wide.variances]
    if (np.abs(missed[noise == 0]) > 1e-7 * np.abs(x).sum()).any():
        return -np.inf
    return (
        float(state[equations.shifts] @ x - quadratic)
        + _normal(residual, state[equations.variances])
        + _normal(missed, noise)
    )
