"""The problem sizes at which one algorithm gives way to another.

No limit changes the posterior, and `explain` says when one has decided the choice of a sampler.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limit:
    """An upper limit on a problem size: at most `most` of the things that `of` names, for use in messages."""

    most: int
    of: str

    def allows(self, count: float) -> bool:
        return count <= self.most

    def __str__(self) -> str:
        return f"the limit of {self.most:,} {self.of}"


# An operation beyond one of these is called through Python.
LOOKUP = Limit(64, "rows in a table that a variable indexes")
MATRIX = Limit(100, "rows in a matrix that is factorised")  # its nodes grow with the cube of this
BATCH = Limit(1000, "matrices in one operation")

# Beyond this, a gradient is slow to build and to run, and the model goes to nutpie or to PyMC.
GROUPS = Limit(600, "operations in turn")

# A block beyond one of these is declined, or is split.
FILL = Limit(30, "times the graph's size in an affine form")  # as where each row sums all the entries before it
STATES = Limit(200, "states in one filter")
MERGED_STATES = Limit(24, "states for paths that share a filter")  # or twice those of their separate filters
COLUMNS = Limit(500, "coefficients that are drawn with a path")  # each adds a column to its filter
IN_LANES = Limit(90, "states and columns in a filter that takes several points at once")  # to stay in the cache
TIED_SERIES = Limit(4, "log-variance paths that a coefficient may tie under one acceptance")
OPERATIONS = Limit(200_000_000, "operations in one factorisation")  # beyond it, smaller blocks or NUTS are faster
FACTORISING = Limit(10, "times the work of a pass over the rows, to factorise")  # beyond it, effects are drawn in turn
JOINT = Limit(100, "coefficients of correlated equations in one block")  # more are drawn by equation
MIXTURE = Limit(3000, "observations under a mixture of ten")  # more get one of 24, which is rejected less often
HISTORIES = Limit(1024, "combinations of present and lagged regimes")
SELECTED = Limit(1000, "coefficients in a block that indicators switch")
CLASSES = Limit(64, "entries of a variable in one term, for updates one at a time")

# What Metropolis moves take on.
PARAMETERS = Limit(8, "scalars in one Metropolis update")  # more get NUTS
PARAMETERS_OF_STATES = Limit(24, "scalars that move with a filter of several states")
PARAMETERS_WITHOUT_GRADIENT = Limit(60, "scalars in one Metropolis update under a Kalman likelihood")
PARAMETERS_OF_DISCRETE = Limit(20, "scalars in one Metropolis update under counts, choices or regimes")
REGRESSION = Limit(64, "coefficients without a scale")  # up to it, counts and choices get NUTS
COMPONENTS = Limit(500, "independent components with Metropolis updates of their own")  # beyond it, NUTS is faster
LAGS = Limit(3, "lags or loadings of a path that move with it integrated out")  # more get an exact draw
INTEGRATED = Limit(300, "coefficients that are integrated out for the sake of a noise variance alone")
SUMMED_OUT = Limit(64, "entries of a Gaussian variable that moves with regimes summed out")  # more get an exact draw
