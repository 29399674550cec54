"""Fit stochastic volatility to four years of oil returns, and save a plot of it."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np

import pymc_latent as pml

prices = pml.datasets.load("oil")["price"]
returns = 100 * np.log(prices).diff().iloc[-1000:]
model = pml.models.stochastic_volatility(returns - returns.mean())

idata = pml.sample(model=model, random_seed=1)
print(az.summary(idata, var_names=["mu", "phi", "sigma"]))

picture = Path("build/demo.png")
picture.parent.mkdir(exist_ok=True)
ax = pml.plots.volatility(idata, ax=plt.subplots(figsize=(9, 2.6), layout="constrained")[1])
ax.set(title="Daily volatility of the oil price", ylabel="percent")
ax.figure.savefig(picture, dpi=100)
print(f"\nSampling took {idata.posterior.attrs['sampling_time']:.1f} s. The plot is in {picture}.")
