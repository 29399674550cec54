"""How a series that is seen once in a period, such as a quarter, is made from latent values of the rows in it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_latent.data.table import Array

WEIGHTS: dict[str, Callable[[int], Array]] = {
    "sum": np.ones,
    "mean": lambda rows: np.ones(rows) / rows,
    "last": lambda rows: np.ones(1),
    # The change in a period's mean log level, from the rows' changes (Mariano and Murasawa 2003).
    "growth": lambda rows: np.convolve(np.ones(rows), np.ones(rows)) / rows,
}


@dataclass(frozen=True)
class Aggregation:
    """The rule by which a series is seen once in `period` rows, as the `kind` of aggregate of their latent values.

    Row t is the last of a period if t % period == end. `freq` is the pandas frequency of the periods, such as "Q-DEC",
    or None if they are not quarters or years.
    """

    kind: str
    period: int
    end: int
    freq: str | None = None

    @property
    def weights(self) -> Array:
        """The weights of the latent values of the period's last row and of the rows before it, the latest first."""
        return WEIGHTS[self.kind](self.period)

    def last_row(self, row: Any) -> Any:
        """Return the position of the last row of the period that holds each position in `row`."""
        return row + (self.end - row) % self.period


EVERY_ROW = Aggregation("last", 1, 0)  # a series whose values are the latent ones
