"""A finite Markov chain, as a PyMC distribution."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op

from pymc_latent._compat import register_logp, register_support_point
from pymc_latent.distributions.series import SeriesRV, require_time_axis, series_shape, times
from pymc_latent.distributions.state_equation import as_float, current_value


def walk(P: np.ndarray, first: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return paths (..., n) of a Markov chain, by inverting its distribution functions at `uniforms` (..., n).

    `first` (..., k) holds the first state's probabilities, and P (..., 1 or n - 1, k, k) the transition matrices.
    """
    *batch, n = uniforms.shape
    require_time_axis("P", P.shape[-3], n, first=1)
    P, row = np.broadcast_to(P, (*batch, n - 1, *P.shape[-2:])), first
    states = np.empty(uniforms.shape, np.int64)
    for t in range(n):
        if t:
            row = np.take_along_axis(P[..., t - 1, :, :], states[..., t - 1, None, None], -2)[..., 0, :]
        cumulative = np.cumsum(row, axis=-1)
        states[..., t] = (cumulative[..., :-1] <= uniforms[..., t, None] * cumulative[..., -1:]).sum(axis=-1)
    return states


class MarkovChainRV(SeriesRV):
    """The random variable behind `MarkovChain`, for a chain of n times on k states.

    Its parameters are the transition matrices P, of shape (1 or n - 1, k, k), the initial probabilities, of shape (k,),
    and n.
    """

    name = "markov_chain"
    dtype = "int64"
    parameters = "(t,k,k),(k)"
    time_varying: ClassVar[dict[str, int]] = {"P": 1}
    width = "k"
    _print_name = ("MarkovChain", r"\operatorname{MarkovChain}")

    def draw(self, rng: np.random.Generator, params: list[Any], batch: tuple[int, ...], n: int) -> Any:
        P, first = params
        return walk(P, first, rng.random((*batch, n)))[..., None]


class MarkovChain(Discrete):
    """A Markov chain s[t] on 0, ..., k - 1, in which s[t + 1] = j follows s[t] = i with probability P[i, j].

    Use it as an index, as in `mu[s]`. The value has shape (n,), or (..., n) for a panel of independent chains.

    Parameters
    ----------
    P : (k, k) or (n - 1, k, k)
        Rows that sum to one. For a panel, batch axes come before the time axis, which may have length 1.
    init : (k,) or "stationary", optional
        The probabilities of s[0], or the stationary distribution of the first transition. Equal by default.
    steps : int, optional
        n - 1, where neither `shape` nor `dims` is given.
    """

    rv_type = MarkovChainRV
    rv_op = MarkovChainRV.build

    @classmethod
    def dist(cls, P: Any, init: Any = None, *, steps: Any = None, **kwargs: Any) -> Any:
        P, shape = as_float("P", P), convert_shape(kwargs.get("shape"))
        lengths = [int(current_value(length)) for length in tuple(P.shape)[-3:]]
        if P.ndim < 2 or lengths[-1] != lengths[-2]:
            raise ValueError(f"P must have shape (k, k) or (n - 1, k, k), but it ends in {tuple(lengths)}.")
        k, varying = lengths[-1], P.ndim > 2 and lengths[0] != 1
        steps = lengths[0] if varying and shape is None and steps is None else steps
        n, *_ = series_shape(steps, None if shape is None else tuple(shape)[-1:], "MarkovChain")
        if varying and lengths[0] != current_value(n) - 1:
            raise ValueError(
                f"P has {lengths[0]} transitions, but {current_value(n)} times need {current_value(n) - 1}."
            )
        P = P[None] if P.ndim == 2 else P
        first = _first_probabilities(init, P[..., 0, :, :], k)
        for name, given in (("Each row of P", P), ("init", first)):
            _require_probabilities(name, given)
        return super().dist([P, first, n], scalar=True, **kwargs)


def _first_probabilities(init: Any, P: Any, k: int) -> Any:
    """Return the probabilities of a chain's first state: equal, as given, or stationary under P."""
    if not isinstance(init, str):
        first = as_float("init", np.full(k, 1 / k) if init is None else init)
        if not first.ndim or current_value(first.shape[-1]) != k:
            raise ValueError(f"init must hold one probability for each of the {k} states, or be 'stationary'.")
        return first
    if init != "stationary":
        raise ValueError(f"init must be probabilities or 'stationary', not {init!r}.")
    # π (I - P + 1 1') = 1'. Rounding can leave a transient state just below zero.
    return pt.maximum(pt.linalg.solve((np.eye(k) - P + 1).mT, pt.ones(k), b_ndim=1), 0)


def _require_probabilities(name: str, given: Any) -> None:
    """Raise if a constant tensor does not hold probabilities that sum to one along its last axis.

    A tensor that is not constant passes, and gives zero density wherever it is invalid.
    """
    while given.owner is not None and type(given.owner.op) is pt.elemwise.DimShuffle:
        given = given.owner.inputs[0]
    if isinstance(given, Constant) and not ((given.data >= 0).all() and np.allclose(given.data.sum(axis=-1), 1)):
        raise ValueError(f"{name} must be probabilities that sum to one, not {given.data.tolist()}.")


@register_logp(MarkovChainRV)
def _logp(op: MarkovChainRV, values: Any, rng: Any, size: Any, P: Any, first: Any, n: Any, **kwargs: Any) -> Any:
    (s,) = values
    chosen = pt.eq(s[..., None], pt.arange(P.shape[-1]))  # (..., n, k); an invalid state chooses nothing
    pairs = chosen[..., :-1, :, None] & chosen[..., 1:, None, :]
    P = pt.broadcast_to(P, (*tuple(P.shape)[:-3], s.shape[-1] - 1, *tuple(P.shape)[-2:]))
    start, later = pt.switch(chosen[..., 0, :], first, 0).sum(axis=-1), pt.switch(pairs, P, 0).sum(axis=(-2, -1))
    valid = [condition for p in (P, first) for condition in (p >= 0, pt.isclose(p.sum(axis=-1), 1))]
    return check_parameters(pt.log(start) + pt.log(later).sum(axis=-1), *valid, msg="probabilities that sum to one")


class _GreedyWalk(Op):
    """A PyTensor operation that builds a state sequence of positive probability, as a Markov chain's initial value.

    The sequence starts in the most probable initial state, and always takes the most probable transition.
    """

    __props__ = ()

    def make_node(self, P: Any, first: Any, zeros: Any) -> Apply:
        return Apply(self, [P, first, zeros], [zeros.type()])

    def perform(self, node: Any, inputs: list[Any], storage: list[list[Any]]) -> None:
        P, first, zeros = inputs
        P, first = (np.eye(p.shape[-1])[p.argmax(axis=-1)] for p in (P, first))
        storage[0][0] = walk(P, first, zeros + 0.5)


@register_support_point(MarkovChainRV)
def _support_point(op: MarkovChainRV, rv: Any, rng: Any, size: Any, P: Any, first: Any, n: Any) -> Any:
    return _GreedyWalk()(P, first, pt.zeros((*tuple(rv.shape)[:-1], times(n)), "int64"))
