"""The UK gas model in pymc-extras, sampled by nutpie. Arguments: data file, output file, tune, draws, runs."""

import sys
import time

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc_extras.statespace import structural

source, target, (tune, draws, runs) = sys.argv[1], sys.argv[2], map(int, sys.argv[3:])
y = np.log(pd.read_csv(source)[["gas"]].to_numpy())
parts = structural.LevelTrend(order=2, name="trend") + structural.TimeSeasonality(
    4, name="season", use_time_varying=False
)
system = (parts + structural.MeasurementError(name="noise")).build(verbose=False)
scales = {"obs_var": 1e-3, "level_var": 1e-4, "slope_var": 1e-4, "seasonal_var": 1e-4}

with pm.Model(coords=system.coords) as model:
    sd = {name: pt.sqrt(pm.InverseGamma(name, 2, scale)) for name, scale in scales.items()}
    pm.Deterministic("P0", 100 * pt.eye(5))
    pm.Deterministic("initial_trend", pt.zeros(2))
    pm.Deterministic("params_season", pt.zeros(3))
    pm.Deterministic("sigma_trend", pt.stack([sd["level_var"], sd["slope_var"]]))
    pm.Deterministic("sigma_season", sd["seasonal_var"])
    pm.Deterministic("sigma_noise", sd["obs_var"])
    system.build_statespace_graph(y)

compiled, results, seconds = nutpie.compile_pymc_model(model), [], []
for seed in range(1, runs + 1):
    began = time.perf_counter()
    results.append(nutpie.sample(compiled, draws=draws, tune=tune, chains=1, seed=seed, progress_bar=False).posterior)
    seconds.append(time.perf_counter() - began)
np.savez(target, seconds=seconds, **{name: [result[name].to_numpy() for result in results] for name in scales})
