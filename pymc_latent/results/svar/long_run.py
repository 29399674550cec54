"""The long-run effects of a VAR's errors, and identification by their order (Blanchard and Quah 1989)."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Mask
from pymc_latent.results.svar.identification import Identification, read_order, replace_rejected
from pymc_latent.results.svar.orthogonal import orthonormalise

_UNIT_ROOT = 1 - 1e-9  # an eigenvalue of this modulus is one, up to rounding
_MOSTLY_STABLE = 0.9  # below this share of stable draws, a series may well have a unit root


class LongRunEffects(NamedTuple):
    """The sum over all horizons of the responses to each error, in a VAR with this many `lags`."""

    multiplier: Floats  # (draws, series, series); the identity where the sum does not exist
    is_stable: Mask  # (draws,); whether it exists
    lags: int


def long_run_effects(coefficients: Floats) -> LongRunEffects:
    """Sum the responses of a VAR with the lag matrices `coefficients` (draws, lags, series, series).

    Warn if some draws are unstable, and raise a ValueError if all are.
    """
    count, lags, m, _ = coefficients.shape
    shift = np.eye(lags * m)[:-m]
    companions = (np.vstack([np.hstack(list(matrices)), shift]) for matrices in coefficients)
    is_stable = np.array([abs(np.linalg.eigvals(companion)).max() < _UNIT_ROOT for companion in companions])
    advice = "Long-run restrictions need stationary series, so take differences of any that trend."
    if not is_stable.any():
        raise ValueError(f"The VAR is unstable at every draw, so its shocks have no finite long-run effects. {advice}")
    if not is_stable.all():
        warn(
            f"The VAR is unstable at {count - is_stable.sum()} of the {count} draws, which have no finite long-run "
            f"effects. Stable draws take their places, so the result assumes that the VAR is stable."
            + (f" {advice}" if is_stable.mean() < _MOSTLY_STABLE else "")
        )
    total = np.where(is_stable[:, None, None], coefficients.sum(axis=1), 0.0)
    multiplier: Any = np.linalg.inv(np.eye(m) - total)
    return LongRunEffects(multiplier, is_stable, lags)


def by_long_run_order(
    root: Floats, effects: LongRunEffects, series: pd.Index, order: Any, rng: np.random.Generator
) -> Identification:
    """Identify each shock by having no long-run effect on the series before its own in `order`, and raising its own."""
    places, source = read_order(order, series, "long_run"), replace_rejected(effects.is_stable, rng)
    # The rotation Q in the decomposition M' = Q R makes M Q lower triangular, with a positive diagonal.
    impact = root @ orthonormalise((effects.multiplier @ root)[:, places].mT)
    precedence, diagnostics = range(len(series))[::-1], {"share_stable": float(effects.is_stable.mean())}
    return Identification("long run", series[places].tolist(), impact[source], source, precedence, diagnostics)
