"""Effective draws per second, beside the peers. Runs with the same seed are paired for the ratios.

With `--quick`, the only peers that run are stochvol and MCMCpack.
"""

import sys

import numpy as np
import pymc as pm

import pymc_latent as pml
from benchmarks import peers
from benchmarks.measure import QUIET, REPEATS, TUNE, rate, rates, row, spread, table
from cases.references import CASES, REFERENCES, oil_returns, real_data, reference_draws, volatility

DRAWS = 10_000
# The returns, the errors and the leverage. With both options stochvol's model differs a little, and has no reference.
VOLATILITIES = {
    "sv_oil": (oil_returns(), "normal", False),
    "sv_t_oil": (oil_returns(), "t", False),
    "sv_leverage_oil": (oil_returns(), "normal", True),
    "sv_t_leverage_dax": (real_data("factor_sv_eustock")[:, 0], "t", True),
}


def ours(case, seed, draws=DRAWS):
    idata = pml.sample(draws, tune=TUNE, chains=1, model=CASES[case](), random_seed=seed, **QUIET)
    return reference_draws(idata, case), idata.posterior.attrs["sampling_time"]


def ours_under_pymc(case, seed):
    model = CASES[case]()
    idata = pm.sample(DRAWS, tune=TUNE, chains=1, model=model, step=pml.assign_steps(model), random_seed=seed, **QUIET)
    return reference_draws(idata, case), idata.posterior.attrs["sampling_time"]


def report(label, mine, peer, theirs, target):
    """Print one row. `mine` and `theirs` are (ESS per second, disagreements); `theirs` is None for an absent peer."""
    (speed, problems), (peer_speed, peer_problems) = mine, theirs or (None, [])
    compared = (spread(peer_speed), spread(speed / peer_speed)) if theirs else ("absent", "")
    problems = "; ".join([*problems, *(f"{peer}: {problem}" for problem in peer_problems)])
    row(label, spread(speed), peer, *compared, target, problems or "yes")


def two_chains(var_names):
    """Return the speed-up of two chains on two cores over one chain, by the wall clock, for each repeat."""
    model, seconds = CASES["sv_oil"](), np.zeros((REPEATS, 2))
    for run, chains in np.ndindex(seconds.shape):
        options = {"chains": chains + 1, "cores": chains + 1, "var_names": var_names}
        idata = pml.sample(DRAWS, model=model, random_seed=run, **options, **QUIET)
        seconds[run, chains] = idata.posterior.attrs["sampling_time"]
    return 2 * seconds[:, 0] / seconds[:, 1]


def volatilities(repeats=REPEATS):
    """Print the rows of the volatility models. Only our draws are checked: stochvol does not correct its mixture."""
    rscript = peers.rscript_with_stochvol()
    for case, (y, errors, leverage) in VOLATILITIES.items():
        names = ["mu", "phi", "sigma", *(["nu"] if errors == "t" else []), *(["rho"] if leverage else [])]
        runs, theirs, under_pymc = [], [], []
        for seed in range(1, repeats + 1):  # in turn, so that a slow spell of the machine hits all alike
            model = volatility(y, errors, leverage)
            posterior = pml.sample(DRAWS, tune=TUNE, chains=1, model=model, random_seed=seed, **QUIET).posterior
            runs.append(({name: posterior[name].to_numpy() for name in names}, posterior.attrs["sampling_time"]))
            theirs += [rate(*peers.stochvol(rscript, y, errors, leverage, DRAWS, seed))] if rscript else []
            under_pymc += [ours_under_pymc(case, seed)] if case == "sv_oil" else []
        mine = rates(runs, case) if case in REFERENCES else (np.array([rate(*run) for run in runs]), ["no reference"])
        peer = (np.array(theirs), []) if rscript else None
        report(f"`{case}`", mine, "stochvol", peer, 30)
        if under_pymc:
            report(f"`{case}` under `pm.sample`", rates(under_pymc, case), "stochvol", peer, 3)


def main(quick=False):
    for case in ("sv_t_oil", "tobit_mroz"):  # a pilot run would load its kernels within `sampling_time`
        ours(case, 0, 10)
    table("Case", "Our ESS/s", "Peer", "Its ESS/s", "Ratio", "Target", "Posteriors agree")
    volatilities()
    has_r, runs, tobit = peers.has_mcmcpack(), [], []
    for seed in range(1, REPEATS + 1):
        tobit += [peers.mcmctobit(DRAWS, seed)] if has_r else []
        runs.append(ours("tobit_mroz", seed))
    report("`tobit_mroz`", rates(runs, "tobit_mroz"), "`MCMCtobit`", rates(tobit, "tobit_mroz") if has_r else None, 10)
    for case, peer, run, draws, target in (
        ("local_level_nile", "nutpie", lambda draws: peers.nutpie("local_level_nile", draws), DRAWS, 100),
        # The slow peer draws less, so we do too: warm-up must weigh the same on both sides.
        ("structural_gas", "pymc-extras with nutpie", peers.pymc_extras, DRAWS // 5, 200),
    ):
        theirs = None if quick else run(draws)
        equal = rates([ours(case, seed, draws) for seed in range(1, REPEATS + 1)], case)
        report(f"`{case}`", equal, peer, theirs and rates(theirs, case), target)
    table("Two chains on two cores, storing", "Times one chain", "Target")
    row("everything", spread(two_chains(None)), 1.85)
    row("the parameters alone", spread(two_chains(["mu", "phi", "sigma"])), 1.85)


if __name__ == "__main__":
    main("--quick" in sys.argv)
