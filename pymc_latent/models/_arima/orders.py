"""The orders of a seasonal ARIMA model, and their checks."""

import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_latent.data.arguments import read_count
from pymc_latent.data.table import Array

_MOST_STATES = 400  # each draw of the parameters has square matrices of this size
_MOST_DIFFERENCES = 4


@dataclass(frozen=True)
class Orders:
    """The orders (p, d, q)(P, D, Q, s) of the autoregression, differences and moving average, and the period s."""

    p: int
    d: int
    q: int
    P: int
    D: int
    Q: int
    s: int  # zero if there is no season

    @staticmethod
    def read(order: Any, seasonal_order: Any) -> "Orders":
        """Return the user's `order` and `seasonal_order`, or raise a ValueError that says what is wrong with them."""
        p, d, q = _counts(order, "order", "pdq", "(1, 1, 1)")
        seasonal = (0, 0, 0, 0) if seasonal_order is None else seasonal_order
        P, D, Q, s = _counts(seasonal, "seasonal_order", "PDQs", "(0, 1, 1, 12)")
        if (P or D or Q) and s < 2:
            raise ValueError(f"The period s in seasonal_order is the rows in one season, at least 2; not {s}.")
        if d + D > _MOST_DIFFERENCES:
            raise ValueError(
                f"The orders take {d + D} differences, and the most is {_MOST_DIFFERENCES}. d and D count the "
                "differences: one at lag 12 is `seasonal_order=(0, 1, 0, 12)`."
            )
        orders = Orders(p, d, q, P, D, Q, s if P or D or Q else 0)
        if orders.states > _MOST_STATES:
            raise ValueError(
                f"The orders reach back {orders.states:,} rows, and the most is {_MOST_STATES}. For a long season, "
                "pass sines and cosines as X, or use `models.structural` with `harmonics`."
            )
        return orders

    @property
    def differences(self) -> tuple[int, ...]:
        """The lag of each difference."""
        return (1,) * self.d + (self.s,) * self.D

    @property
    def given(self) -> int:
        """The number of first rows that the differences use up."""
        return self.d + self.D * self.s

    @property
    def states(self) -> int:
        """The number of states in the model's companion form."""
        return max(self.p + self.P * self.s + self.given, self.q + self.Q * self.s + 1)

    def differenced(self, values: Array) -> Array:
        """Return the differences (n - given, ...) of `values` (n, ...)."""
        for lag in self.differences:
            values = values[lag:] - values[:-lag]
        return values

    def differencing(self) -> Array:
        """Return the coefficients (given + 1,) of the polynomial (1 - L)^d (1 - L^s)^D, from the power 0 up."""
        polynomial = np.ones(1)
        for lag in self.differences:
            polynomial = np.pad(polynomial, (0, lag)) - np.pad(polynomial, (lag, 0))
        return polynomial


def _counts(value: Any, name: str, letters: str, example: str) -> list[int]:
    is_sequence = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    if not is_sequence or len(value) != len(letters):
        raise ValueError(
            f"{name} must be the {len(letters)} whole numbers ({', '.join(letters)}), such as {example}; "
            f"not {reprlib.repr(value)}."
        )
    if lists := [letter for letter, entry in zip(letters, value, strict=True) if np.ndim(entry)]:
        raise ValueError(
            f"{lists[0]} in {name} must be one whole number. To leave lags out, fix their coefficients at zero, as in "
            "`ar=[None, 0, None]`."
        )
    return [read_count(entry, f"{letter} in {name}", 0) for letter, entry in zip(letters, value, strict=True)]
