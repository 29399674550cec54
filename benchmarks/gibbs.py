"""Measure `pml.Gibbs` and the conjugate table: `python -m benchmarks.gibbs`. Times are processor seconds."""

import logging
import time
from functools import partial

import arviz as az
import numpy as np
import pymc as pm

import pymc_latent as pml
from benchmarks.measure import QUIET, TUNE, rates, row, spread, table
from cases.gibbs import MISTAKES, SAMPLERS, binomial_rates, poisson_rates
from cases.references import CASES, reference_draws

DRAWS, SEEDS = 20_000, range(3)


def timed(function):
    began = time.process_time()
    return function(), time.process_time() - began


def speed(case, declare):
    """Return the ESS per second of one chain for each seed, and where the draws miss the reference.

    The time includes building the steps, and so the check of a stated conditional.
    """

    def run(draws, seed):
        model, steps = declare()
        names = [name for name in ("intercept", "beta", "rho", "sigma2") if name in model.named_vars]
        return pml.sample(
            draws, tune=TUNE, chains=1, model=model, step=steps, var_names=names, random_seed=seed, **QUIET
        )

    run(10, 0)
    runs = [timed(partial(run, DRAWS, seed)) for seed in SEEDS]
    return rates([(reference_draws(idata, case), seconds) for idata, seconds in runs], case)


def textbook_samplers():
    table("Case", "`pml.Gibbs` alone, ESS/s", "Our own steps, ESS/s", "Ratio", "Agrees")
    for case, declare in SAMPLERS.items():
        (stated, misses), (own, _) = speed(case, declare), speed(case, lambda case=case: (CASES[case](), None))
        row(case, spread(stated), spread(own), f"{np.median(stated) / np.median(own):.2f}", "; ".join(misses) or "yes")


def verdict(variable, conditional):
    try:
        pml.Gibbs(variable, conditional)
    except ValueError:
        return "refused"
    return "accepted"


def mistakes():
    table("Mistake", "With it", "Without it")
    for declare in MISTAKES:
        with pm.Model():
            variable, right, wrong = declare()
            row(declare.__name__.replace("_", " "), verdict(variable, wrong), verdict(variable, right))


def default_fit(declare, seed):
    return pml.sample(model=declare(), cores=1, random_seed=seed, progressbar=False)


def many_rates():
    table("Model", "Step of the rates", "Default fit, s", "Least ESS", "Largest R-hat")
    for declare in (binomial_rates, poisson_rates):
        fit = partial(default_fit, declare)
        fit(0)
        idata, seconds = zip(*(timed(partial(fit, seed)) for seed in SEEDS[:2]), strict=True)
        ess = min(float(x.min()) for result in idata for x in az.ess(result).data_vars.values())
        r_hat = max(float(x.max()) for result in idata for x in az.rhat(result).data_vars.values())
        step = pml.explain(declare())["step"].iloc[-1]
        row(declare.__name__.replace("_", " "), step, spread(seconds), f"{ess:.0f}", f"{r_hat:.3f}")


def main():
    textbook_samplers()
    mistakes()
    many_rates()


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    main()
