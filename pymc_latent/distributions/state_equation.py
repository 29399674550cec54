"""Turn the arguments of a state equation, as a user writes them, into arrays of fixed rank."""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable

from pymc_latent.distributions.linear_ops import StationaryCovariance

DIFFUSE_VARIANCE = 1e7  # of the first state under init="vague"
_ASYMMETRY, _NEGATIVE_EIGENVALUE = 1e-8, -1e-10  # that a given covariance may have, as a correlation matrix


class StateEquation(NamedTuple):
    """The matrices of the state equation x[t] = c[t] + G[t] x[t-1] + R[t] w[t], w[t] ~ N(0, W[t]), x[0] ~ N(a, P).

    The time axis T has length 1 or n - 1, and the batch axes before it broadcast.
    """

    c: Any  # (..., T, m)
    G: Any  # (..., T, m, m)
    R: Any  # (..., T, m, r)
    W: Any  # (..., T, r, r)
    a: Any  # (..., m)
    P: Any  # (..., m, m)


def as_float(name: str, value: Any) -> Any:
    """Convert a user's argument `value` to a float64 PyTensor tensor.

    `value` may be numeric, a PyTensor variable, or a nested list that mixes the two. A number that is not finite raises
    an error, which calls the argument `name`.
    """
    if isinstance(value, list | tuple) and _holds_variable(value):
        return pt.stack([as_float(name, item) for item in value])
    if isinstance(value, Variable):
        return pt.as_tensor(value).astype("float64")
    return pt.as_tensor(finite_array(name, value))


def finite_array(name: str, value: Any) -> Any:
    """Return a user's argument as a float64 array, or raise an error that names its first entry that is not finite."""
    try:
        array = np.ma.filled(np.ma.array(value, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of numbers: {error}") from error
    if not np.isfinite(array).all():
        where = f" at position {np.argwhere(~np.isfinite(array))[0].tolist()}" if array.ndim else ""
        raise ValueError(f"`{name}` is not finite{where}.")
    return np.array(array, order="C")


def _holds_variable(value: Any) -> bool:
    return any(map(_holds_variable, value)) if isinstance(value, list | tuple) else isinstance(value, Variable)


def current_value(tensor: Any) -> Any:
    """Evaluate an expression of constants, data and shapes, compiling nothing."""
    (folded,) = constant_fold([pt.as_tensor(tensor)], raise_not_constant=False)
    return evaluate([folded])[0] if isinstance(folded, Variable) else folded


def evaluate(tensors: Any) -> list[Any]:
    """Return the values of several tensors, by running each operation's Python code with no compilation."""
    return pytensor.function([], list(tensors), mode=Mode("py", None))()


def length(tensor: Any, axis: int) -> int:
    """Return the length of a tensor's axis, under the model's current data."""
    known = tensor.type.shape[axis]
    return int(current_value(tensor.shape[axis])) if known is None else known


def as_vectors(name: str, value: Any, size: int) -> Any:
    """Convert a vector argument of a state-space model to a tensor of shape (..., size).

    A single number is repeated `size` times. If `size` is 1, a one-dimensional argument of length n is read as n
    vectors, of shape (n, 1). Any other argument whose last axis does not have length `size` raises a `ValueError`,
    which calls the argument `name`.
    """
    value = as_float(name, value)
    if value.ndim == 0:
        return pt.stack([value] * size)
    if size == 1 and value.ndim == 1 and value.type.shape != (1,):
        return value[:, None]
    if length(value, -1) != size:
        raise ValueError(f"The last axis of `{name}` must have length {size}, not {length(value, -1)}.")
    return value


def as_matrices(name: str, value: Any, rows: int, columns: int) -> Any:
    """Convert a user's argument `value` to a float64 tensor of matrices, of shape (..., rows, columns).

    A square matrix may be given as the vector of its diagonal, or as one number for the whole diagonal. A matrix with
    one row or one column may be given as a vector. Any other shape raises a ValueError, which calls the argument
    `name`.
    """
    value = as_float(name, value)
    if value.ndim < 2 and rows == columns:
        diagonal = as_vectors(name, value, rows)[..., None]
        return diagonal if rows == 1 else diagonal * np.eye(rows)
    if value.ndim == 1 and 1 in (rows, columns):
        value = value[None, :] if rows == 1 else value[:, None]
    found = tuple(length(value, axis) for axis in range(-min(value.ndim, 2), 0))
    if found != (rows, columns):
        raise ValueError(f"`{name}` must end in axes of lengths {(rows, columns)}, not {found}.")
    return value


def as_covariances(name: str, value: Any, size: int) -> Any:
    """Convert a user's argument `value` to a tensor of covariance matrices, of shape (..., size, size).

    A scalar or a vector is taken as the variances on the diagonal. If `value` is a constant, raise a `ValueError`
    unless the matrices are symmetric and positive semi-definite. `name` is the argument's name in error messages.
    """
    value = as_float(name, value)
    matrices = as_matrices(name, value, size, size)
    if isinstance(value, Constant):
        check_covariance(name, value.data if value.ndim > 1 else value.data[..., None, None])
    return matrices


def check_covariance(name: str, matrices: Any) -> None:
    """Raise a ValueError unless each of `matrices`, of shape (..., m, m), is symmetric and positive semi-definite.

    Each matrix is first scaled to a correlation matrix, so that the tolerances do not depend on the variables' units.
    `name` is the argument's name in the error message.
    """
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, 1.0)
    scaled = matrices / scale[..., None] / scale[..., None, :]
    if np.any(np.abs(scaled - scaled.mT) > _ASYMMETRY):
        raise ValueError(f"`{name}` is a covariance, so it must be symmetric.")
    if np.any(np.linalg.eigvalsh(scaled) < _NEGATIVE_EIGENVALUE):
        raise ValueError(f"`{name}` is a variance, so it must be positive semi-definite.")


def over_time(name: str, value: Any, core: int, n: Any, first: int) -> Any:
    """Return a system matrix or vector with an explicit time axis, which has length 1 if it is constant in time.

    `core` is 2 for a matrix and 1 for a vector, and the time axis comes just before those axes. A time-varying value
    must cover the times `first` to n - 1. If it covers all n times, the entries before `first` are dropped.
    """
    if value.ndim == core:
        return value[None]
    axis = -core - 1
    if value.type.shape[axis] == 1:
        return value
    found, now = length(value, axis), int(current_value(n))
    rest = (slice(None),) * core
    if found == now:
        return value[(..., slice(first, None), *rest)] if first else value
    if found == now - first:
        return value
    if found == 1:
        return pt.specify_broadcastable(value, value.ndim + axis)
    allowed = " or ".join(map(str, sorted({now, now - first})))
    raise ValueError(
        f"The time axis of `{name}` has length {found}; with {now} times it must have length {allowed}. "
        "What is constant in time but varies over a batch needs a time axis of length 1."
    )


def count_states(G: Any, W: Any, R: Any, fallback: Any = 1) -> int:
    """Return the state dimension that a state equation's matrices imply, or `fallback` if they imply none.

    It is the number of rows of the transition matrix G. If G is not given as a matrix, it is that of the shock loadings
    R, or of the shock covariance W when R is None.
    """
    for name, value in (("G", G), ("W", W) if R is None else ("R", R)):
        if (tensor := as_float(name, value)).ndim >= 2:
            return length(tensor, -2)
    return int(current_value(fallback))


def count_shocks(R: Any, m: int) -> int:
    """Return the number of shocks in a state equation with `m` states, from the shocks' loading matrix R.

    A matrix R has a column for each shock. A vector means one shock, and a scalar means one shock for each state.
    """
    return length(R, -1) if R.ndim >= 2 else (m, 1)[R.ndim]


def state_equation(
    G: Any, W: Any, *, c: Any, R: Any, init: str | None, a: Any, P: Any, n: Any, m: int
) -> StateEquation:
    """Validate a user's state equation with `m` states and `n` times, and return its matrices in standard form.

    Omitted arguments get their defaults, and shorthands such as a diagonal are expanded to matrices, with a time axis
    where one applies.
    """
    if init not in (None, "vague", "stationary"):
        raise ValueError(f"`init` must be 'vague' or 'stationary', not {init!r}.")
    if (init == "stationary" and a is not None) or (init is not None and P is not None):
        raise ValueError(f"init={init!r} sets the first state itself: leave out `init`, or `a` and `P`.")

    R = as_float("R", np.eye(m) if R is None else R)
    r = count_shocks(R, m)
    G = over_time("G", as_matrices("G", G, m, m), 2, n, first=1)
    R = over_time("R", as_matrices("R", R, m, r), 2, n, first=1)
    W = over_time("W", as_covariances("W", W, r), 2, n, first=1)
    drift = over_time("c", as_vectors("c", np.zeros(m) if c is None else c, m), 1, n, first=1)

    if init == "stationary":
        G1, R1, W1 = (matrix[..., 0, :, :] for matrix in (G, R, W))
        P = stationary_covariance(G1, R1 @ W1 @ R1.mT, m)
        a = None if c is None else stationary_mean(G1, drift[..., 0, :], m)
    else:
        P = as_covariances("P", DIFFUSE_VARIANCE * np.eye(m) if P is None else P, m)
    return StateEquation(drift, G, R, W, as_vectors("a", np.zeros(m) if a is None else a, m), P)


def stationary_covariance(G: Any, S: Any, m: int) -> Any:
    """Return the stationary covariance P that solves P = G P G' + S, or NaN if G is not stable.

    G is the transition matrix and S the innovation covariance of a model with `m` states. If `m` is 1, the result is
    the explicit formula S / (1 - G²), so that a sampler can recognise that P is proportional to S.
    """
    if m == 1:
        return S / pt.where(abs(G) < 1, 1 - G**2, np.nan)
    if max(G.ndim, S.ndim) > 2:
        G, S = pt.broadcast_arrays(G, S)
    return StationaryCovariance()(G, G, S)


def stationary_mean(G: Any, c: Any, m: int) -> Any:
    """Return the stationary mean (I - G)⁻¹ c, written so that a sampler can see that it is linear in c."""
    if m == 1:
        return c / (1 - G[..., 0])
    identity = pt.zeros_like(G) + np.eye(m) if G.ndim > 2 else np.eye(m)
    return (StationaryCovariance()(G, identity, identity) * c[..., None, :]).sum(axis=-1)
