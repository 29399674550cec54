"""The problem sizes at which one algorithm gives way to another.

No limit changes the posterior, and `explain` says when one has decided the choice of a sampler.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limit:
    """An upper limit on a problem size, beyond which another algorithm is used.

    `most` is the largest size allowed. `of` names what is counted, such as "states in one filter", for use in messages.
    """

    most: int
    of: str

    def allows(self, count: float) -> bool:
        return count <= self.most

    def __str__(self) -> str:
        return f"the limit of {self.most:,} {self.of}"


# Beyond this, a kernel looks the rows up, and no conditional is derived through it.
LOOKUP = Limit(64, "rows in a table that a variable indexes")

# An operation beyond one of these is called through Python.
MATRIX = Limit(100, "rows in a matrix that is factorised")  # its nodes grow with the cube of this
BATCH = Limit(1000, "matrices in one operation")
LOOP = Limit(5_000_000, "times by outputs in one loop")
SOLVED_IN_LOOP = Limit(12, "rows in a system that a loop solves in each step")

# Beyond this, a gradient is slow to build and to run, and the model goes to nutpie or to PyMC.
GROUPS = Limit(600, "operations in sequence")

# A block beyond one of these is declined, or is split.
FILL = Limit(30, "coefficients for each operation of the model")  # as when each mean sums all earlier entries
STATES = Limit(200, "states in one filter")
MERGED_STATES = Limit(24, "states for paths that share a filter")  # or up to twice as many as when apart
COLUMNS = Limit(500, "coefficients that are drawn with a path")  # each adds a column to its filter
IN_LANES = Limit(90, "states and columns in a filter of several proposals at once")  # to stay in the cache
TIED_SERIES = Limit(4, "log-variance paths that a shared coefficient may join in one Metropolis test")
OPERATIONS = Limit(200_000_000, "operations in one factorisation")  # beyond it, smaller blocks or NUTS are faster
FACTORISING = Limit(10, "passes over the data as the cost of a factorisation")  # beyond it, effects are drawn in turn
STATIC_FACTORS = Limit(12, "factors that are integrated out for all times at once")  # more get a sparse factor
JOINT = Limit(100, "coefficients of correlated equations in one block")  # more are drawn by equation
MIXTURE = Limit(3000, "observations for a 10-component log χ² mixture")  # more get 24, for fewer rejections
SERIES = Limit(2, "observations of one time for each state")  # more are collapsed before filtering
HISTORIES = Limit(1024, "combinations of present and lagged regimes")
POOLED = Limit(20_000_000, "times by regimes by candidates in a move between the modes of change points")
SELECTED = Limit(1000, "coefficients in a block with a spike-and-slab prior or local scales")
CLASSES = Limit(64, "entries of a variable in one term, for single-site updates")
ENUMERATED = Limit(64, "entries of a discrete variable that are enumerated in turn")
ENUMERATING = Limit(400_000, "operations in enumerating a variable in every sweep")  # beyond it, Metropolis moves help

# These decide which parameters get Metropolis updates, and what is integrated out for them.
PARAMETERS = Limit(8, "scalars in one Metropolis update")  # more get NUTS
PARAMETERS_OF_STATES = Limit(24, "scalars that move with a multivariate state path integrated out")
PARAMETERS_WITHOUT_GRADIENT = Limit(200, "scalars in one Metropolis update under a Kalman likelihood")
MIXTURE_PROPOSAL = Limit(12, "scalars with a mixture proposal under an ARMA likelihood")  # more get one component
PARAMETERS_OF_DISCRETE = Limit(20, "scalars in one Metropolis update under counts, choices or regimes")
REGRESSION = Limit(64, "coefficients without a hierarchical scale")  # up to it, counts and choices get NUTS
COMPONENTS = Limit(500, "independent components with Metropolis updates of their own")  # beyond it, NUTS is faster
LAGS = Limit(3, "lags or loadings of a path that move with it integrated out")  # more get an exact draw
INTEGRATED = Limit(300, "coefficients that are integrated out only to update a noise variance")
SUMMED_OUT = Limit(64, "entries of a variable with an exact draw that moves with regimes summed out")
VARIANCES = Limit(64, "conjugate variances in a vector that moves with a Gaussian block integrated out")
