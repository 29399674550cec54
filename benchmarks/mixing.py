"""Effective draws per second, beside the peers. Runs with the same seed are paired for the ratios.

With `--quick`, the only peer that runs is MCMCpack.
"""

import sys

import numpy as np
import pymc as pm

import pymc_latent as pml
from benchmarks import peers
from benchmarks.measure import QUIET, REPEATS, TUNE, rates, row, spread, table
from cases.references import CASES, reference_draws

DRAWS = 10_000
TOBIT_ITERATIONS_PER_STOCHVOL_DRAW = 256  # measured side by side with stochvol 3.2.9, which CRAN alone carries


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


def main(quick=False):
    for case in ("sv_oil", "tobit_mroz"):  # a pilot run would load its kernels within `sampling_time`
        ours(case, 0, 10)
    has_r, tobit = peers.has_mcmcpack(), []
    runs = {name: [] for name in ("sv_oil", "sv_t_oil", "sv_leverage_oil", "tobit_mroz")}
    under_pymc = []
    for seed in range(1, REPEATS + 1):  # in turn, so that a slow spell of the machine hits all alike
        tobit += [peers.mcmctobit(DRAWS, seed)] if has_r else []
        for case, done in runs.items():
            done.append(ours(case, seed))
        under_pymc.append(ours_under_pymc("sv_oil", seed))
    mine = {case: rates(done, case) for case, done in runs.items()}
    iteration = np.array([seconds for _, seconds in tobit]) / (TUNE + DRAWS)
    stochvol = (1 / (TOBIT_ITERATIONS_PER_STOCHVOL_DRAW * iteration), []) if has_r else None
    table("Case", "Our ESS/s", "Peer", "Its ESS/s", "Ratio", "Target", "Posteriors agree")
    report("`sv_oil`", mine["sv_oil"], "stochvol baseline", stochvol, 20)
    report("`sv_oil` under `pm.sample`", rates(under_pymc, "sv_oil"), "stochvol baseline", stochvol, 3)
    for case in ("sv_t_oil", "sv_leverage_oil"):
        report(f"`{case}`", mine[case], "our `sv_oil`", mine["sv_oil"], 0.333)
    report("`tobit_mroz`", mine["tobit_mroz"], "`MCMCtobit`", rates(tobit, "tobit_mroz") if has_r else None, 10)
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
