"""Data that the project does not hold, read from a folder that the user gives. Without one, simulated data stand in.

`fred_qd.csv` has a column of dates, and 20 series of FRED-QD (McCracken and Ng 2021) from 1969 to 2019, as growth rates
where they trend, and standardised. `exrates.csv` has the 1,000 centred daily log returns, in percent, up to 4 April
2012, of 23 of the ECB's euro reference rates, with the US dollar first. The R packages bayesianVARs and stochvol hold
the two, as `usmacro_growth` and `exrates`.
"""

import numpy as np
import pandas as pd

TRENDING = ["GDPC1", "CPIAUCSL", "PCECC96", "GPDIC1"]  # among the first seven series of FRED-QD


def macro(folder=None):
    """Return FRED-QD, or a persistent factor and noise of the same shape."""
    if folder:
        return pd.read_csv(folder / "fred_qd.csv", index_col=0, parse_dates=True)
    rng, quarters = np.random.default_rng(0), pd.date_range("1969", periods=204, freq="QS")
    factor = pd.Series(rng.normal(size=len(quarters))).ewm(alpha=0.3).mean().to_numpy()
    y = np.outer(factor / factor.std(), rng.normal(size=20)) + rng.normal(size=(len(quarters), 20))
    return pd.DataFrame((y - y.mean(axis=0)) / y.std(axis=0), quarters, [*TRENDING, *map(str, range(16))])


def macro_levels(folder=None):
    """Return the first seven series of `macro`, with those that trend summed to levels."""
    levels = macro(folder).iloc[:, :7].copy()
    levels[TRENDING] = 800 + (0.7 + 0.8 * levels[TRENDING]).cumsum()
    return levels


def currencies(folder=None):
    """Return the euro reference rates' returns, or two factors and noise of the same shape, with one pegged series."""
    if folder:
        return pd.read_csv(folder / "exrates.csv")
    rng = np.random.default_rng(0)
    y = rng.standard_t(6, size=(1000, 2)) @ rng.normal(0, 0.4, (2, 23)) + rng.normal(0, 0.3, (1000, 23))
    y[:, 7] = y[:, 0] + rng.normal(0, 0.04, 1000)
    return pd.DataFrame(y)
