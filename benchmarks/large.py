"""Many rows, many variables and many series: `python -m benchmarks.large`."""

import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_latent as pml
from benchmarks.measure import QUIET, peak_bytes, row, seconds, table
from cases.everyday import tall_regression
from cases.references import oil_returns, panel_volatility, volatility

ONE_CHAIN = QUIET | {"chains": 1, "random_seed": 1}


def separate_groups(count):
    """Build a model of `count` variables: a mean and a variance for each of `count / 2` unrelated groups."""
    rng = np.random.default_rng(1)
    with pm.Model() as model:
        for k in range(count // 2):
            sd = pt.sqrt(pm.InverseGamma(f"s{k}", 2, 2))
            pm.Normal(f"y{k}", pm.Normal(f"m{k}", 0, 5), sd, observed=rng.normal(size=20))
    return model


def one_hierarchy(count):
    """Build a model of `count` variables, in which each group's mean is its own variable under a common prior."""
    rng = np.random.default_rng(1)
    with pm.Model() as model:
        top, spread, sd = pm.Normal("top", 0, 5), pm.HalfNormal("spread"), pm.HalfNormal("sd")
        for k in range(count - 3):
            pm.Normal(f"y{k}", pm.Normal(f"m{k}", top, spread), sd, observed=rng.normal(size=20))
    return model


def many_rows():
    """Print the time and peak memory of a regression on a million rows. Run it in a process of its own."""
    for n in (2000, 1_000_000):  # the first loads the kernels
        model, _ = tall_regression(n=n)
        taken = seconds(pml.sample, model=model, **ONE_CHAIN)
    print(f"1,000,000 rows by 20: {taken:.1f} s, with a peak of {peak_bytes() / 1e9:.2f} GB\n", flush=True)


def many_variables():
    table("Model", "60 variables, s", "600, s", "Ratio")
    for build in (separate_groups, one_hierarchy):
        few = np.median([seconds(pml.explain, build(60)) for _ in range(3)])
        many = seconds(pml.explain, build(600))
        row(f"`{build.__name__}`", f"{few:.1f}", f"{many:.1f}", f"{many / few:.1f}")


def many_series(count=50, n=160, names=("mu", "phi", "sigma")):
    y, options = oil_returns(count * n).reshape(count, n), ONE_CHAIN | {"draws": 4000, "var_names": names}
    together = az.ess(pml.sample(model=panel_volatility(y), **options))
    ratios = []
    for k in range(0, count, 5):
        alone = az.ess(pml.sample(model=volatility(y[k]), **options))
        ratios.append(min(float(together[name][k]) for name in names) / min(float(alone[name]) for name in names))
    print(f"\nWorst ESS in a panel of {count}, over that alone: {np.median(ratios):.2f} ", end="")
    print(f"({min(ratios):.2f} to {max(ratios):.2f})")


def main():
    subprocess.run([sys.executable, "-c", "from benchmarks.large import many_rows; many_rows()"], check=True)
    many_variables()
    many_series()


if __name__ == "__main__":
    main()
