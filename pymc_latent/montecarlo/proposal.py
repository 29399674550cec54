"""Proposal distributions behind one interface: points are the rows of an (n, d) array."""

import math
from typing import Any

import numpy as np
from scipy import stats

from pymc_latent.montecarlo.mode import LogDensity

# Heavy enough to cover the exponential tails of log-transformed scales; the variance is still finite.
_DEGREES_OF_FREEDOM = 4
_NEGLIGIBLE = 25.0  # a fall in log-density, beyond which a point need not be within a proposal's reach
_WAY_OUT = (
    "Proposals act on PyMC's transformed variables: use one without bounds, or declare the variable with "
    "`default_transform=None`."
)


class IncompleteSupport(ValueError):
    """A proposal cannot reach a part of the target's support."""


class StudentT:
    """A multivariate Student-t proposal, with location `center` of shape (d,) and scale matrix `root @ root.T`.

    It works with the square root `root` directly. `scipy.stats.multivariate_t` needs the scale matrix itself, and
    rejects that matrix as singular when the coordinates' scales differ by a factor of about 1e5.
    """

    def __init__(self, center: np.ndarray, root: np.ndarray) -> None:
        self.center, self.root, self.size = center, root, center.size
        self._whiten = np.linalg.inv(root).T
        self._power = (_DEGREES_OF_FREEDOM + self.size) / 2
        self._constant = (
            math.lgamma(self._power)
            - math.lgamma(_DEGREES_OF_FREEDOM / 2)
            - self.size / 2 * math.log(_DEGREES_OF_FREEDOM * math.pi)
            - np.linalg.slogdet(root)[1]
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        scales = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        return self.center + scales * rng.standard_normal((count, self.size)) @ self.root.T

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        squares = np.square((points - self.center) @ self._whiten).sum(axis=1)
        return self._constant - self._power * np.log1p(squares / _DEGREES_OF_FREEDOM)


class SciPyProposal:
    """A frozen SciPy distribution as a proposal. A univariate one is used independently for each coordinate."""

    def __init__(self, frozen: Any, size: int | None = None) -> None:
        check_frozen(frozen)
        self._frozen = frozen
        self._univariate = isinstance(getattr(frozen, "dist", None), stats.rv_continuous)
        probe = np.random.default_rng(0)
        own_size = np.size(frozen.rvs(random_state=probe))
        self.size = own_size if size is None else size
        if own_size != self.size and not (self._univariate and own_size == 1):
            raise ValueError(f"The proposal draws {own_size} number(s), but the variables hold {size}.")
        low, self.center, high = np.quantile(self.draw(1001, probe), [0.25, 0.5, 0.75], axis=0)
        self._width = high - low
        self.bounds = np.broadcast_to(np.reshape(self._support(), (2, -1)), (2, self.size))

    def _support(self) -> Any:
        if not self._univariate:
            return -np.inf, np.inf
        # SciPy's von Mises states the whole line as its support, and draws from one period.
        return (-np.pi, np.pi) if type(self._frozen.dist) is type(stats.vonmises) else self._frozen.support()

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shape = (count, self.size)
        return np.reshape(self._frozen.rvs(size=shape if self._univariate else count, random_state=rng), shape)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        return np.reshape(self._frozen.logpdf(points), (len(points), -1)).sum(axis=1)

    def check_covers(self, logp: LogDensity, inside: np.ndarray, names: str) -> None:
        """Raise `IncompleteSupport` if the target has positive density just outside a bound of the proposal.

        `logp` is the target's log-density. Each finite bound is tested by moving one coordinate of the point `inside`
        just past it. `names` names the variables in the error message.
        """
        for sign, bounds in zip((-1, 1), self.bounds, strict=True):
            for index in np.flatnonzero(np.isfinite(bounds)):
                probe = inside.copy()
                probe[index] = bounds[index] + sign * 1e-6 * self._width[index]
                if np.isfinite(logp(probe)):
                    raise IncompleteSupport(
                        f"The proposal stops at {bounds[index]:g}, but the density of {names} goes on. {_WAY_OUT}"
                    )

    def search_for_gaps(
        self, logp: LogDensity, inside: np.ndarray, names: str, count: int, rng: np.random.Generator
    ) -> None:
        """Search at random for a point where the target has appreciable density but the proposal has none.

        Raise `IncompleteSupport` if one is found. The points tried are `inside`, which is in the target's support, and
        `count` Cauchy perturbations of it. `check_covers` looks only just past the proposal's bounds. This search can
        also find holes in the proposal's support, and parts of the target's support that lie farther out, beyond a
        region of zero density.
        """
        moved = rng.random((count, self.size)) < max(1 / self.size, rng.random())
        probes = np.vstack([inside, inside + moved * self._width * rng.standard_cauchy((count, self.size))])
        for probe in probes:
            if not self._reaches(probe) and logp(probe) > logp(inside) - _NEGLIGIBLE:
                raise IncompleteSupport(f"The proposal cannot reach every value that {names} can take. {_WAY_OUT}")

    def _reaches(self, point: np.ndarray) -> bool:
        try:
            return bool(self.logpdf(point[None])[0] > -np.inf)
        except ValueError:  # as SciPy's Dirichlet raises outside its support
            return False


Proposal = StudentT | SciPyProposal


def check_frozen(frozen: Any) -> None:
    """Raise a `TypeError` unless the argument is a frozen continuous SciPy distribution."""
    if not (hasattr(frozen, "rvs") and hasattr(frozen, "logpdf")) or callable(frozen):
        raise TypeError(
            "A proposal must be a frozen continuous SciPy distribution, with `rvs` and `logpdf`, "
            f"such as `scipy.stats.t(4)`; got {type(frozen).__name__}."
        )
