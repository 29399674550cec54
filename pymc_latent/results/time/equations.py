"""The equation of one time-indexed random variable: its past, its future, and the distribution of that future."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.results.time.families import DistSpec
from pymc_latent.results.time.future import Ahead
from pymc_latent.terms.families import Family, family


@dataclass(frozen=True, eq=False)
class Equation:
    """How one random variable continues over the forecast steps.

    Attributes
    ----------
    variable
        The model's variable. For data that PyMC imputes, it is the deterministic that joins the two parts.
    dist
        The random variable whose distribution it has.
    axis
        Its time axis.
    past, ahead
        Its fitted entries, and the leaves that stand for its future ones, in its own layout. Both belong to the series
        itself if the variable `is_residual`.
    parameters
        The future of the distribution's parameters. Paths have those that `paths.path_parameters` lists, and other
        variables those of `spec.parameters()`. A lag shows as a dependence on earlier leaves of some equation.
    spec
        The distribution, if the entries are independent over time given their parameters. None for a path or a
        `KalmanLikelihood`, whose own transition ties the times together.
    is_residual
        Whether `variable` is only a residual that is observed at zero; see `lags.Response`.
    """

    variable: Any
    dist: Any
    axis: int
    past: Expr
    ahead: Expr
    parameters: list[Ahead]
    spec: DistSpec | None = None
    is_residual: bool = False

    @property
    def family(self) -> Family:
        return family(self.dist)

    def during(self, start: int, stop: int | None = None) -> Expr:
        """Return the leaves of the steps from `start` up to `stop`."""
        return self.ahead[(slice(None),) * self.axis + (slice(start, stop),)]

    def before(self, step: int) -> Expr:
        """Return the fitted entries, followed by those of the steps before `step`."""
        return Expr(self.past.graph, np.concatenate([self.past.ids, self.during(0, step).ids], self.axis))

    def reads(self) -> Ids:
        """Return the nodes (steps, k) of the parameters that vary over time."""
        steps = self.ahead.shape[self.axis]
        rows = [np.moveaxis(p.expr.ids, p.axis, 0).reshape(steps, -1) for p in self.parameters if p.axis is not None]
        return np.hstack([np.zeros((steps, 0), np.int64), *rows])
