"""Inversion: if u is uniform and F is a distribution function, the inverse of F at u follows F."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logsumexp
from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

from pymc_latent.data.arguments import entry_point
from pymc_latent.montecarlo.estimates import positive_count
from pymc_latent.montecarlo.mode import fit_mode
from pymc_latent.montecarlo.target import NEGLIGIBLE_MASS, ModelTarget, as_target

# The largest error in F that SciPy's interpolation may make.
_RESOLUTION = 1e-8
# Points about 1% apart, out to 1e8 on each side, for finding where the mass lies.
_SCAN = np.sinh(np.linspace(-19, 19, 4001))
_TOLERATED_MASS = 1e-5
# The rest are distances on the line, where a bound is at infinity and one unit brings it e times nearer.
_FAR = 30.0  # beyond this, a density that stops has underflowed or overflowed
_UNRESOLVED = 0.01  # a step that changes no value, where rounding has set in
_TAIL_STEP = 5.0  # between the points to which an exponential tail is fitted


@entry_point
def inversion(
    target: Any = None,
    draws: int = 1000,
    *,
    support: tuple[float, float] | None = None,
    random_seed: Any = None,
) -> Any:
    """Draw one scalar independently, by inverting its distribution function numerically.

    Parameters
    ----------
    target
        A PyMC model with one scalar free variable (by default the enclosing model), or a vectorised
        log-density, known up to a constant.
    draws
        The number of draws.
    support
        The interval on which a plain log-density lives; by default the real line.

    Returns
    -------
    What `pm.sample` returns, with one chain.
    """
    draws = positive_count(draws, "draws")
    density = as_target(target, "inversion")
    candidates, mapped = _SCAN, False
    if isinstance(density, ModelTarget):
        if density.start.size != 1:
            raise ValueError(f"inversion draws one scalar, but the model has {density.start.size}.")
        if support is not None:
            raise ValueError("A model declares its own support: leave `support` out.")
        if density.angles.all():
            support = (-np.pi, np.pi)
        candidates, mapped = density.start + _SCAN, density.transformed
    lower, upper = (-np.inf, np.inf) if support is None else support
    if not lower < upper:
        raise ValueError(f"`support` must be (lower, upper) with lower < upper, not {support}.")

    def logp(line: np.ndarray) -> np.ndarray:
        points, log_jacobian = _from_line(line, lower, upper)
        values = density.logp(points[:, None]) + log_jacobian
        return np.where((lower < points) & (points < upper) & ~np.isnan(values), values, -np.inf)

    def is_rounding(edge: float, side: int) -> bool:
        """Return whether the density drops to zero at `edge` only because of floating-point rounding or overflow.

        The alternative is that its support truly ends there. `edge` is on the unconstrained scale, and `side` is -1 for
        the lower tail and 1 for the upper.
        """
        if not (mapped or np.isfinite([lower, upper]).any()):
            return False
        points, _ = _from_line(edge - side * np.array([0, _UNRESOLVED]), lower, upper)
        values = density.variables(points[:, None]).values()
        return side * edge > _FAR or all(np.array_equal(at_edge, inside) for at_edge, inside in values)

    with np.errstate(all="ignore"):
        quantile = _quantile_function(logp, candidates, is_rounding)
    points, _ = _from_line(quantile(np.random.default_rng(random_seed).random(draws)), lower, upper)
    return density.labels.posterior(density.variables(points[:, None]))


def _from_line(line: np.ndarray, lower: float, upper: float) -> tuple[np.ndarray, Any]:
    """Map points of the real line onto the interval (lower, upper), and return them with the log Jacobian.

    A pole of the density at an end of the interval becomes a tail on the line.
    """
    if np.isfinite(lower) and np.isfinite(upper):
        gap = (upper - lower) * expit(-np.abs(line))  # from the nearer bound, which keeps the most digits
        return np.where(line < 0, lower + gap, upper - gap), log_expit(line) + log_expit(-line)
    if np.isfinite(lower):
        return lower + np.exp(line), line
    if np.isfinite(upper):
        return upper - np.exp(-line), -line
    return line, 0.0


def _quantile_function(
    logp: Callable[[np.ndarray], np.ndarray], candidates: np.ndarray, is_rounding: Callable[[float, int], bool]
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the quantile function of a log-density on the real line, interpolated by SciPy.

    The search for the mode starts from the best of `candidates`. Raise if the interpolation would lose mass.
    """
    heights = logp(candidates)
    if not np.isfinite(heights.max()):
        raise ValueError("The density is zero at every point tried, or infinite at one. Check its `support`.")
    mode, root = fit_mode(lambda point: logp(point)[0], candidates[[heights.argmax()]])
    width, peak = abs(root[0, 0]), logp(mode)[0]
    scan = mode + width * _SCAN
    masses = logp(scan) + np.log(width * np.gradient(_SCAN))
    for side in (-1, 1):
        edge = _edge(logp, scan[::side], masses[::side])
        if edge is not None and is_rounding(edge, side):
            _require_no_mass_beyond(logp, edge, side, logsumexp(masses))
    standardised = SimpleNamespace(pdf=lambda z: float(np.exp(logp(mode + width * z)[0] - peak)))
    try:
        inverse = NumericalInversePolynomial(standardised, center=0.0, u_resolution=_RESOLUTION)
    except UNURANError as error:
        raise ValueError(
            f"The distribution function could not be inverted ({error}). The density may be improper, "
            "or have a pole or an edge inside its `support`."
        ) from error

    # SciPy stops at the first deep valley, and would silently drop any mass beyond it.
    first, last = inverse.ppf([_RESOLUTION, 1 - _RESOLUTION])
    missed = np.exp(masses - logsumexp(masses))[(first > _SCAN) | (last < _SCAN)].sum()
    if missed > _TOLERATED_MASS:
        raise ValueError(
            f"About {missed:.2g} of the mass lies beyond a region of almost zero density, which inversion "
            "cannot cross. Use `accept_reject` with a proposal that covers every mode."
        )

    def tail(side: int, u: np.ndarray) -> np.ndarray:
        """Return the log-density in one tail, after a change of variable to the log distance from the mode.

        The new variable u is defined by x = mode + side * exp(side * u), where `side` is -1 for the lower tail and 1
        for the upper. A power-law tail in x is exponential in u, so the mass beyond a cut-off can be extrapolated.
        """
        return logp(mode + side * np.exp(side * u)) + side * u

    # SciPy also cuts off a heavy tail, which is exponential in the logarithm of the distance.
    for side, end in ((-1, first), (1, last)):
        if abs(end) > _SCAN[-1]:
            _require_no_mass_beyond(partial(tail, side), side * np.log(width * abs(end)), side, logsumexp(masses))
    return lambda uniforms: mode + width * inverse.ppf(uniforms)


def _edge(logp: Callable[[np.ndarray], np.ndarray], scan: np.ndarray, masses: np.ndarray) -> float | None:
    """Find by bisection the point beyond which a density evaluates to zero, in the direction of the grid `scan`.

    `masses` holds the log probability mass around each grid point. Return the last point with positive density, or None
    if the density is still positive at the end of the grid.
    """
    last = np.flatnonzero(np.isfinite(masses))[-1]
    if last == scan.size - 1:
        return None
    inside, outside = scan[last : last + 2]
    while (middle := (inside + outside) / 2) not in (inside, outside):
        inside, outside = (middle, outside) if np.isfinite(logp(np.array([middle]))[0]) else (inside, middle)
    return float(inside)


def _require_no_mass_beyond(logp: Callable[[np.ndarray], np.ndarray], edge: float, side: int, log_total: float) -> None:
    """Raise a `ValueError` if cutting a density's tail off at `edge` would lose more than negligible mass.

    `logp` is the log-density on the unconstrained scale, and `edge` is the last point that can be resolved numerically,
    in the lower tail if `side` is -1 and the upper if it is 1. `log_total` is the log of the total mass. The tail is
    extrapolated as an exponential, which on the original scale is a power of the distance to the bound.
    """
    near, far = logp(edge - side * _TAIL_STEP * np.array([1, 2]))
    decay, end = (far - near) / _TAIL_STEP, "upper" if side > 0 else "lower"
    if not decay > _RESOLUTION:
        raise ValueError(
            f"The mass does not fall away towards the {end} end of the support, as far as floating point can follow "
            "it: the density seems to be improper."
        )
    if near - decay * _TAIL_STEP - np.log(decay) > log_total + np.log(NEGLIGIBLE_MASS):
        raise ValueError(
            f"Over {NEGLIGIBLE_MASS:g} of the mass lies nearer to the {end} end of the support than floating point can "
            "resolve. If the density is not improper, write that of the variable's logarithm or logit, and draw that."
        )
