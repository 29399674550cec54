"""The observations of a linear-Gaussian state-space model, with the states integrated out."""

import functools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import register_logp, register_support_point
from pymc_latent.data.containers import as_frame
from pymc_latent.data.reading import with_checked_index
from pymc_latent.data.table import Array
from pymc_latent.distributions.gaussian import apply, draw_noise, draw_path, mean_path
from pymc_latent.distributions.kernel_op import KernelOp, LinkedKernel, Shape
from pymc_latent.distributions.series import STATE_SIGNATURE, STATE_TIME_VARYING, SeriesRV, series_shape, times
from pymc_latent.distributions.state_equation import StateEquation, as_float, current_value, evaluate, length
from pymc_latent.distributions.state_space import StateSpace, check_enough_noise, state_space
from pymc_latent.kernels.filters.companion import CompanionFilter, companion_filter, may_be_companion
from pymc_latent.kernels.filters.dense import DenseFilter, dense_filter


class KalmanLogp(KernelOp):
    """The operation that computes a state-space model's log-likelihood by the Kalman filter.

    It takes the fields of `StateSpace` and then y (n, p), and skips the entries of y that are NaN. The filter is in
    square-root form, except for one series in companion form, which has a faster one.
    """

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [()]

    def frame(self, *arguments: Array) -> DenseFilter | CompanionFilter:
        return _checked_filter([array.shape for array in arguments], np.isnan(arguments[-1]))

    def compute(self, *arrays: Any) -> list[Array]:
        shapes = tuple(array.shape for array in arrays)
        return [_linked_filter(shapes, np.isnan(arrays[-1]).tobytes(), threading.get_ident())(arrays).reshape(())]


@functools.lru_cache(maxsize=8)
def _linked_filter(shapes: tuple[Shape, ...], missing: bytes, thread: int) -> LinkedKernel:
    """Return a cached Kalman filter for system matrices of these shapes and this pattern of missing data.

    Setting a filter up takes longer than running it, and PyMC's samplers evaluate the same model many times. `thread`
    is part of the cache's key, so that threads do not share working arrays.
    """
    return LinkedKernel(_checked_filter(shapes, np.frombuffer(missing, bool).reshape(shapes[-1])))


def _checked_filter(shapes: Sequence[Shape], missing: Any) -> DenseFilter | CompanionFilter:
    """Build a Kalman filter for system matrices of these shapes, or raise if one does not fit the data.

    `missing` is the mask of the missing observations, with the data's shape (n, p). A mismatch can arise when the data
    are changed after the model is built.
    """
    given = StateSpace(*shapes[:-1])
    (n, p), (_, m, r) = missing.shape, given.R
    wanted = ((n, p), (n, p, m), (n, p, p), (n - 1, m), (n - 1, m, m), (n - 1, m, r), (n - 1, r, r), (m,), (m, m))
    for name, found, full in zip(StateSpace._fields, given, wanted, strict=True):
        if found != full and (name in ("a", "P") or found != (1, *full[1:])):
            raise ValueError(f"`{name}` has shape {found}, which does not fit data of shape {(n, p)}.")
    dense = dense_filter(shapes, missing)
    return companion_filter(dense, shapes, missing) if may_be_companion(shapes) else dense


class KalmanLikelihoodRV(SeriesRV):
    """The random variable behind `KalmanLikelihood`. Its parameters are the fields of `StateSpace`, and then n."""

    name = "kalman_likelihood"
    parameters = f"(ta,p),(tf,p,m),(tv,p,p),{STATE_SIGNATURE}"
    time_varying = {"A": 0, "F": 0, "V": 0} | STATE_TIME_VARYING
    width = "p"
    _print_name = ("KalmanLikelihood", r"\operatorname{KalmanLikelihood}")

    def draw(self, rng: np.random.Generator, params: list[Any], batch: tuple[int, ...], n: int) -> Any:
        A, F, V, *equation = params
        path = draw_path(rng, StateEquation(*equation), batch, n)
        return A + apply(F, path) + draw_noise(rng, "V", V, (*batch, n))


def kalman_system(rv: Any, model: pm.Model) -> tuple[StateSpace, Any]:
    """Return the matrices of an observed `KalmanLikelihood` variable, and its data (n, p), all as tensors."""
    op, y = rv.owner.op, model.rvs_to_values[rv]
    return StateSpace(*op.dist_params(rv.owner)[:-1]), y[:, None] if op.scalar else y


class KalmanLikelihood(Continuous):
    """Observations y[t] = A[t] + F[t] x[t] + v[t], v[t] ~ N(0, V[t]), of a `StatePath` x that is not sampled.

    y has shape (n, p), or (n,) for one series. Missing values are skipped, in any pattern, and none is
    imputed. The density comes from the Kalman filter. It has no gradient, so it suits `pm.Metropolis`
    and not `pm.NUTS`. It is zero at parameters under which a forecast has no variance.

    F, V and A may have a leading time axis of length n.

    Parameters
    ----------
    G, W, c, R, init, a, P
        The state equation, as in `StatePath`. y[0] observes x[0] ~ N(a, P).
    F : (p, m)
        The loadings, with a row for each series. For one series, (m,) or (n, m).
    V : (p, p)
        The covariance of the measurement errors, or its diagonal. It may be singular or zero.
    A : (p,), optional
        The intercept of the observations. Zero by default.
    steps : int, optional
        n - 1, where none of `observed`, `shape` and `dims` is given.
    """

    rv_type = KalmanLikelihoodRV
    rv_op = KalmanLikelihoodRV.build

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        if observed is None:
            return super().__new__(cls, name, *args, **kwargs)
        model = pm.modelcontext(None)
        symbolic = isinstance(observed, Variable)
        y = _read_observed(name, evaluate([observed])[0] if symbolic else observed)
        # PyMC imputes the NaN in an array, but not those in a tensor.
        observed = observed if symbolic else pt.constant(y, name=name)
        rv = super().__new__(cls, name, *args, observed=observed, **kwargs)
        if (shape := tuple(current_value(rv.shape).tolist())) != y.shape:
            raise ValueError(f"{name!r} is declared with shape {shape}, but its data have shape {y.shape}.")
        system, _ = kalman_system(rv, model)
        V, W = (_generic_value(matrix, model) for matrix in (system.V, system.W))
        check_enough_noise(name, y.reshape(len(y), -1), V, W, length(system.G, -1))
        return rv

    @classmethod
    def dist(
        cls,
        G: Any,
        W: Any,
        F: Any,
        V: Any,
        *,
        A: Any = None,
        c: Any = None,
        R: Any = None,
        init: str | None = None,
        a: Any = None,
        P: Any = None,
        steps: Any = None,
        **kwargs: Any,
    ) -> Any:
        n, width, scalar = series_shape(steps, kwargs.get("shape"), "KalmanLikelihood")
        if scalar is None:
            F = as_float("F", F)
            scalar = F.ndim < 2
            width = 1 if scalar else length(F, -2)
        p = int(current_value(width))
        system = state_space(G, W, F, V, A=A, c=c, R=R, init=init, a=a, P=P, n=n, p=p)
        return super().dist([*system, n], scalar=scalar, **kwargs)


def _read_observed(name: str, observed: Any) -> Array:
    """Return a user's observations as a float array (n,) or (n, p), with NaN for a missing value."""
    frame = as_frame(observed, repr(name))
    table = with_checked_index(frame.numbers(repr(name)), repr(name), ordered=True, strict=False)
    values = table.values[:, 0] if frame.ndim == 1 else table.values
    if values.size == 0:
        raise ValueError(f"The data of {name!r} must have shape (n,) or (n, p), not empty; got {values.shape}.")
    if np.isinf(values).any():
        position = np.argwhere(np.isinf(values))[0].tolist()
        raise ValueError(f"{name!r} is infinite at position {position}. Use NaN for a missing value.")
    return values


def _generic_value(matrices: Any, model: pm.Model) -> Any:
    """Evaluate symbolic covariance matrices at arbitrary parameter values, to see which entries are always zero.

    This serves to count a state-space model's sources of noise, in the check for stochastic singularity. If the
    evaluation fails, the result is an identity matrix, so that no variance is taken to be zero.
    """
    rng, random = np.random.default_rng(0), set(model.root.basic_RVs)
    point = {}
    for rv in ancestors([matrices], blockers=random):
        if rv in random:
            value = rng.uniform(0.2, 0.8, tuple(current_value(rv.shape)))
            point[rv] = pt.as_tensor(value if rv.dtype.startswith("float") else np.ceil(value)).astype(rv.dtype)
    try:
        with np.errstate(all="ignore"):
            return evaluate([clone_replace(matrices, point, rebuild_strict=False)])[0]
    except (ValueError, IndexError, AssertionError):
        # The point is outside the expression's domain, so no variance is known to be zero.
        return np.eye(length(matrices, -1))[None]


@register_logp(KalmanLikelihoodRV)
def _logp(op: KalmanLikelihoodRV, values: Any, rng: Any, size: Any, *params: Any, **kwargs: Any) -> Any:
    y = values[0][..., None] if op.scalar else values[0]
    if y.ndim != 2 or params[-1].ndim:
        raise NotImplementedError("KalmanLikelihood has the density of one model, not of a batch.")
    return KalmanLogp()(*params[:-1], y)


@register_support_point(KalmanLikelihoodRV)
def _support_point(op: KalmanLikelihoodRV, rv: Any, rng: Any, size: Any, *params: Any) -> Any:
    A, F, _, *equation, n = params
    mean = A + apply(F, mean_path(StateEquation(*equation), tuple(rv.shape)[: -op.ndim_supp], times(n)))
    return mean[..., 0] if op.scalar else mean
