"""The families of full conditionals that have a compiled draw, with parameters that are expressions in the model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from pymc_latent.graph.actions import Action, copy, draw_gamma, draw_normal, index
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.rules import maximum, minimum
from pymc_latent.kernels.draws.elementwise import DrawCategory, DrawExceedance
from pymc_latent.kernels.draws.vectors import SMALLEST, DrawDirichlet, DrawVectorNormal
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.terms.checks import SUM_TOLERANCE

LogDensity = Callable[[Floats], Floats]  # from a variable's flat values to a term for each scalar or vector in it
_LEAST_LOG_PROBABILITY = -20.0  # a smaller one has lost digits, if it was computed as a difference from one


class FullConditional(ABC):
    """The base class of full conditionals: the distribution of one variable given all the model's other variables."""

    words: str  # what `explain` calls it
    underflows = False  # whether its log-density may be -inf where the density is merely negligible

    @property
    def nodes(self) -> Expr:
        """The symbolic expressions for all the distribution's parameters, joined into one vector."""
        parameters = [value for value in vars(self).values() if isinstance(value, Expr)]
        return parameters[0].graph.join(parameters)

    @abstractmethod
    def draw(self, leaves: Expr, audit_samples: AuditSamples) -> list[Action]:
        """Return the routines that draw from this distribution and store the draw in `leaves`, the variable's entries.

        A categorical draw records in `audit_samples` categories that it ruled out, for a later check against PyMC.
        """

    @abstractmethod
    def log_density(self, state: State) -> LogDensity:
        """Return this distribution's log-density function, given the other variables' values in `state`.

        The function is not finite outside the support. It is normalised for the beta, gamma, inverse-gamma and
        Dirichlet families, and otherwise may omit a constant.
        """

    def overrelaxed(self, leaves: Expr, relaxation: float) -> "FullConditional":
        """Return the distribution of an overrelaxed Gibbs draw, given the variable's current values `leaves`.

        `relaxation` is Adler's coefficient. A family that does not support overrelaxation is returned unchanged.
        """
        return self

    def shares_noise(self, state: State, rng: np.random.Generator) -> bool:
        """Return whether draws reuse one random number for entries that the log-density treats as independent."""
        return False

    def support(self, state: State, inside: Floats) -> tuple[Floats | float, Floats | float] | None:
        """Return the lower and upper limits of each entry's support, or None if the support is not a box.

        `state` holds the other variables' values, and `inside` is any value within the support.
        """
        return None


@dataclass
class NormalConditional(FullConditional):
    """A full conditional whose entries are independent normals, truncated to `lower` and `upper` where finite."""

    mean: Expr
    sd: Expr
    lower: Expr
    upper: Expr

    def __post_init__(self) -> None:
        self._is_whole = (self.lower.value == -np.inf).all() and (self.upper.value == np.inf).all()
        self.words = "normal" if self._is_whole else "truncated normal"

    def draw(self, leaves: Expr, audit_samples: AuditSamples) -> list[Action]:
        lower, upper = (np.where(end.known, end.value, np.nan) for end in (self.lower, self.upper))
        above, below = np.isfinite(lower) & (upper == np.inf), np.isfinite(upper) & (lower == -np.inf)
        if not (above | below).all():
            return [draw_normal(leaves, self.mean, self.sd, self.lower, self.upper)]
        # Each entry has one fixed limit, as censored values do, and a faster kernel draws its distance from that.
        side, limit = np.where(above, 1.0, -1.0), np.where(above, lower, upper)
        gaps, mean = leaves.graph.leaves(np.ones(leaves.size)), (self.mean - limit) * side
        frame = DrawExceedance(leaves=index(gaps), mean=index(mean), sd=index(self.sd))
        inside = maximum(gaps, np.maximum(np.spacing(abs(limit)), SMALLEST)) * side + limit
        return [Action([frame], leaves.graph.join([mean, self.sd]), gaps), copy(inside, leaves)]

    def overrelaxed(self, leaves: Expr, relaxation: float) -> FullConditional:
        if not self._is_whole:
            return self
        return replace(self, mean=_reflected(leaves, self.mean, relaxation), sd=self.sd * np.sqrt(1 - relaxation**2))

    def log_density(self, state: State) -> LogDensity:
        mean, sd, lower, upper = state.evaluate(self.nodes).reshape(4, -1)
        return lambda x: np.where((lower <= x) & (x <= upper), -0.5 * ((x - mean) / sd) ** 2 - np.log(sd), -np.inf)

    def support(self, state: State, inside: Floats) -> tuple[Floats, Floats]:
        return state.evaluate(self.lower), state.evaluate(self.upper)


@dataclass
class VectorNormalConditional(FullConditional):
    """A full conditional that consists of independent multivariate normal vectors.

    `matrix` holds their precision matrices if `is_precision`, and otherwise their covariance matrices.
    """

    mean: Expr  # (N, p)
    matrix: Expr  # (N, p, p), or (1, p, p) if shared
    is_precision: bool
    words = "multivariate normal"

    def draw(self, leaves: Expr, audit_samples: AuditSamples) -> list[Action]:
        is_constant = self.matrix.known.all()
        frame = DrawVectorNormal(
            leaves=index(leaves.reshape(self.mean.shape)),
            mean=index(self.mean),
            matrices=index(self.matrix[:0] if is_constant else self.matrix),
            roots=_roots(self.matrix.value) if is_constant else np.zeros(self.matrix.shape),
            is_precision=self.is_precision,
        )
        return [Action([frame], self.nodes, leaves)]

    def overrelaxed(self, leaves: Expr, relaxation: float) -> FullConditional:
        matrix = self.matrix * (1 - relaxation**2) ** (-1 if self.is_precision else 1)
        return replace(self, mean=_reflected(leaves.reshape(self.mean.shape), self.mean, relaxation), matrix=matrix)

    def log_density(self, state: State) -> LogDensity:
        mean, roots = state.evaluate(self.mean), _roots(state.evaluate(self.matrix))
        whitening = roots.mT if self.is_precision else np.linalg.inv(roots)
        return lambda x: -0.5 * ((whitening @ (x.reshape(mean.shape) - mean)[..., None]) ** 2).sum(axis=(1, 2))

    def support(self, state: State, inside: Floats) -> tuple[float, float]:
        return -np.inf, np.inf


def _reflected(x: Expr, mean: Expr, relaxation: float) -> Expr:
    return mean - (x - mean) * relaxation


def _roots(matrices: Floats) -> Floats:
    """Return the lower Cholesky factors of a stack of matrices, or NaN unless all are positive definite."""
    try:
        return np.asarray(np.linalg.cholesky(matrices), float)
    except np.linalg.LinAlgError:
        return np.full(matrices.shape, np.nan)


@dataclass
class GammaConditional(FullConditional):
    """A full conditional whose entries are independent gamma variables, or inverse-gamma ones if `inverse`."""

    shape: Expr
    rate: Expr
    inverse: bool = False
    relaxation: float = 0.0

    def __post_init__(self) -> None:
        self.words = "inverse-gamma" if self.inverse else "gamma"

    def draw(self, leaves: Expr, audit_samples: AuditSamples) -> list[Action]:
        actions = [draw_gamma(leaves, self.shape, self.rate, self.inverse, self.relaxation)]
        small = leaves[~(self.shape.known & (self.shape.value >= 1))]
        if small.size:  # under a tiny shape, a draw can round to zero or to infinity
            kept = minimum(small, small.graph(1 / SMALLEST)) if self.inverse else maximum(small, SMALLEST)
            actions.append(copy(kept, small))
        return actions

    def overrelaxed(self, leaves: Expr, relaxation: float) -> FullConditional:
        return replace(self, relaxation=relaxation)

    def log_density(self, state: State) -> LogDensity:
        (shape, rate), power = state.evaluate(self.nodes).reshape(2, -1), -1.0 if self.inverse else 1.0
        return lambda x: shape * np.log(rate) - gammaln(shape) + (power * shape - 1) * np.log(x) - rate * x**power

    def support(self, state: State, inside: Floats) -> tuple[float, float]:
        return 0.0, np.inf


@dataclass
class DirichletConditional(FullConditional):
    """A full conditional that consists of independent Dirichlet vectors, or of beta variables if `is_beta`.

    A beta variable is treated as the first entry of a Dirichlet vector of length two.
    """

    concentration: Expr  # (N, K)
    is_beta: bool = False

    def __post_init__(self) -> None:
        self.words = "beta" if self.is_beta else "Dirichlet"

    def draw(self, leaves: Expr, audit_samples: AuditSamples) -> list[Action]:
        rows = leaves.reshape((self.concentration.shape[0], -1))
        return [
            Action([DrawDirichlet(leaves=index(rows), concentration=index(self.concentration))], self.nodes, leaves)
        ]

    def log_density(self, state: State) -> LogDensity:
        a = state.evaluate(self.concentration)
        constant = gammaln(a.sum(axis=1)) - gammaln(a).sum(axis=1)

        def log_density(x: Floats) -> Floats:
            shares = np.column_stack([x, 1 - x]) if self.is_beta else x.reshape(a.shape)
            on_simplex = abs(shares.sum(axis=1) - 1) <= SUM_TOLERANCE
            return np.where(on_simplex, constant + ((a - 1) * np.log(shares)).sum(axis=1), -np.inf)

        return log_density

    def support(self, state: State, inside: Floats) -> tuple[float, float] | None:
        return (0.0, 1.0) if self.is_beta else None


@dataclass
class CategoricalConditional(FullConditional):
    """A full conditional whose entries are independent categorical variables, or Bernoulli ones for two categories."""

    log_probabilities: Expr  # (N, K)
    underflows = True

    def __post_init__(self) -> None:
        self.words = "Bernoulli" if self.log_probabilities.shape[1] == 2 else "categorical"

    def draw(self, leaves: Expr, audit_samples: AuditSamples) -> list[Action]:
        frame = DrawCategory(
            leaves=index(leaves), log_weights=index(self.log_probabilities), audit_samples=audit_samples
        )
        return [Action([frame], self.log_probabilities, leaves, audit_samples=audit_samples)]

    def table(self, state: State) -> Floats:
        """Return the log-probabilities (N, K) of K categories for N entries, given the other variables in `state`.

        A negligible probability gives -inf. A row is NaN if its probabilities do not sum to one.
        """
        logs = state.evaluate(self.log_probabilities)
        is_valid = abs(np.exp(logs).sum(axis=1, keepdims=True) - 1) <= SUM_TOLERANCE
        return np.where(is_valid, np.where(logs > _LEAST_LOG_PROBABILITY, logs, -np.inf), np.nan)

    def log_density(self, state: State) -> LogDensity:
        table = self.table(state)
        return lambda x: np.where(x[:, None] == np.arange(table.shape[1]), table, -np.inf).max(axis=1)

    def support(self, state: State, inside: Floats) -> tuple[float, float]:
        return 0.0, self.log_probabilities.shape[1] - 1.0
