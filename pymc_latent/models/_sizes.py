"""Checks that reject models too large to fit, before any memory is allocated for them."""

from pymc_latent import limits
from pymc_latent.data.arguments import require_memory

_COPIES = 4  # building and reading a model holds at least this many copies of its design matrix at once
_MOST_REGIMES = 200
_MOST_RESTRICTED_LAGS = 500  # each adds a step to the Durbin-Levinson recursion in the model's graph
# fixed seasons may have 2,000 coefficients, or 10 for each row if that is more
_SEASONAL_EFFECTS, _SEASONAL_EFFECTS_PER_ROW = 2000, 10


def check_lags(rows: int, terms: int) -> None:
    """Raise an error if the design or precision matrix of a regression on `terms` lags would not fit in memory."""
    what = f"A regression of {rows:,} rows on {terms:,} lagged values"
    require_memory(_COPIES * max(rows, terms) * terms, what, "Use fewer lags.")


def check_stationary_order(order: int, keyword: str) -> None:
    if order > _MOST_RESTRICTED_LAGS:
        raise ValueError(
            f"{keyword} is {order:,}, but a stationary autoregression can have at most {_MOST_RESTRICTED_LAGS} lags. "
            "Use fewer."
        )


def check_remainder(order: int, rows: int) -> None:
    """Raise a ValueError if a structural model's autoregressive component has too many lags."""
    if order > rows:
        raise ValueError(f"ar is {order:,}, but y has only {rows:,} rows. Use fewer lags.")
    check_stationary_order(order, "ar")


def check_regimes(regimes: int, rows: int) -> None:
    most = max(limits.LOOKUP.most, min(rows, _MOST_REGIMES))
    if regimes > most:
        raise ValueError(
            f"regimes is {regimes:,}, which makes {regimes**2:,} transition probabilities. "
            f"For {rows:,} rows, use at most {most} regimes."
        )


def check_fixed_seasons(effects: int, rows: int) -> None:
    if effects > max(_SEASONAL_EFFECTS, _SEASONAL_EFFECTS_PER_ROW * rows):
        raise ValueError(
            f"The fixed seasons have {effects:,} coefficients, but y has only {rows:,} rows. "
            "`seasonal` counts rows: shorten it, or give it a few `harmonics`."
        )


def check_factor_lags(factors: int, order: int) -> None:
    """Raise a ValueError if the companion form of the factors' VAR has too many states for the Kalman filter.

    With more than one lag the state noise is singular, so no other sampler of the path applies.
    """
    if order > 1 and not limits.STATES.allows(factors * order):
        raise ValueError(
            f"{factors:,} factor(s) of order {order:,} need {factors * order:,} states, over {limits.STATES}. "
            "Lower `order` or `factors`."
        )


def check_states(states: int, rows: int, free_transition: bool) -> None:
    """Raise an error if a dynamic linear model has too many states to be sampled.

    The number of states is limited if the transition matrix G is to be estimated, as `free_transition` says. In any
    case, one states-by-states matrix for each of the `rows` time points must fit in memory.
    """
    if free_transition and not limits.STATES.allows(states):
        raise ValueError(
            f"With {states:,} states, over {limits.STATES}, G would have {states**2:,} unknown entries. "
            "Lower `states`, or give G."
        )
    require_memory(rows * states**2, f"A path of {rows:,} rows and {states:,} states", "Lower `states`.")
