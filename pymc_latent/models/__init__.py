"""Factories: functions that build common time series and regression models in plain PyMC.

A factory adds its variables to the enclosing model, or to a new one, and returns that model. `name=` adds a prefix to
the variables' names. The observations are called `y`, and NaN marks a missing one.

Each parameter is also a keyword, which takes `None` (a weak prior in the data's units), a number or array (fixed), a
`.dist()` (its prior), or a variable or expression of the enclosing model.
"""

from pymc_latent.models._arima.factory import arima
from pymc_latent.models._autoregression import ar, star
from pymc_latent.models._dlm import dlm
from pymc_latent.models._dsge import dsge
from pymc_latent.models._many.dynamic_factor import dynamic_factor
from pymc_latent.models._many.factor_volatility import factor_volatility
from pymc_latent.models._many.var import var
from pymc_latent.models._regression import probit, regression, tobit
from pymc_latent.models._structural.factory import local_level, structural
from pymc_latent.models._switching import markov_switching
from pymc_latent.models._volatility import stochastic_volatility

__all__ = [
    "ar",
    "arima",
    "dlm",
    "dsge",
    "dynamic_factor",
    "factor_volatility",
    "local_level",
    "markov_switching",
    "probit",
    "regression",
    "star",
    "stochastic_volatility",
    "structural",
    "tobit",
    "var",
]
