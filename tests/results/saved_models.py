"""A small model from each factory, with the future regressors that it needs.

Run with a folder, it forecasts each result saved there. Only the one with a function gets its model.
"""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_latent as pml
from pymc_latent.models._dsge import dsge

_rng = np.random.default_rng(0)
DAYS = pd.date_range("2024-03-01", periods=30, tz="Europe/Paris")
X = pd.DataFrame(_rng.normal(size=(30, 2)), DAYS, ["a", "b"])
Y = pd.Series(_rng.normal(size=30), DAYS) + X["a"] / 2
QUARTERLY = Y.cumsum().set_axis(pd.period_range("2000Q1", periods=30, freq="Q"))
NEXT = np.ones((2, 2))


def _system(rho):
    return {"G": [[rho]], "R": [[1.0]], "F": [[1.0]], "V": [[0.5]]}


BUILDERS = {
    "regression": lambda: pml.models.regression(Y, X),
    "tobit": lambda: pml.models.tobit(Y.clip(lower=0), X),
    "probit": lambda: pml.models.probit(Y > 0, X),
    "ar": lambda: pml.models.ar(QUARTERLY, 2),
    "star": lambda: pml.models.star(QUARTERLY),
    "stochastic_volatility": lambda: pml.models.stochastic_volatility(Y, name="oil"),
    "local_level": lambda: pml.models.local_level(QUARTERLY.mask(QUARTERLY.index.year == 2007)),
    "structural": lambda: pml.models.structural(Y, seasonal=3, X=X),
    "dlm": lambda: pml.models.dlm(Y, [1.0], [[0.8]], states=["gap"]),
    "dynamic_factor": lambda: pml.models.dynamic_factor(X),
    "dsge": lambda: dsge(Y, _system, {"rho": pm.Uniform.dist(0, 1)}, states=["gap"]),
}


def forecast(name, idata, model):
    regressors = NEXT if name in ("regression", "tobit", "probit", "structural") else None
    return pml.forecast(idata, 2, model=model, X=regressors, random_seed=5)


if __name__ == "__main__":
    for name, build in BUILDERS.items():
        saved = az.from_netcdf(Path(sys.argv[1], f"{name}.nc"))
        forecast(name, saved, build() if name == "dsge" else None).to_netcdf(Path(sys.argv[1], f"{name}_forecast.nc"))
