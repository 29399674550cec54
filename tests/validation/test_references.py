"""Real data, written in plain PyMC, against posteriors from other software."""

import pymc as pm
import pytest

import pymc_latent as pml
from cases.references import CASES, MANY_SERIES, REFERENCES, disagreements, reference_draws
from tests.support.checks import fit, fit_with_pymc, steps_of

# The volatility cases need many draws, since `mu` has heavy tails where `phi` nears one.
DRAWS = {"sv_oil": 20_000, "sv_t_oil": 20_000, "sv_leverage_oil": 80_000}


def parameters(model):
    return [v.name for v in model.unobserved_RVs if v.name not in ("h", "x", "level")]


@pytest.mark.parametrize("case", CASES)
def test_the_compiled_sweep_agrees(case):
    model = CASES[case]()
    idata = fit(model, DRAWS.get(case, 3000), tune=1000, var_names=parameters(model))
    assert not disagreements(reference_draws(idata, case), case)


@pytest.mark.parametrize("case", ["sv_oil", "tobit_mroz", "local_level_nile", "structural_gas", "ar_gdp", "star_lynx"])
def test_the_same_steps_agree_under_pymc(case):
    model = CASES[case]()
    idata = fit_with_pymc(model, pml.assign_steps(model), DRAWS.get(case, 3000), tune=1000, var_names=parameters(model))
    assert not disagreements(reference_draws(idata, case), case)


def test_factor_volatility_agrees():
    """The reference has no mixture correction, which allows it a quarter of a standard deviation."""
    case, draws = "factor_sv_eustock", 12_000
    names = {label.partition("[")[0] for label in REFERENCES[case]["posterior"]}
    idata = fit(MANY_SERIES[case](), draws, tune=1000, var_names=sorted(names))
    assert not disagreements(reference_draws(idata, case), case, allowed=0.25)


@pytest.mark.thorough
def test_star_agrees_with_hand_picked_steps():
    with CASES["star_lynx"]() as model:
        steps = [
            pml.ConjugateNormal([model["low"], model["high"]]),
            pml.ConjugateVariance([model["sigma2"]]),
            pm.Metropolis([model["gamma"]]),
        ]
    idata = fit_with_pymc(model, steps, 60_000, tune=2000)
    assert not disagreements(reference_draws(idata, "star_lynx"), "star_lynx")


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("sv_oil", dict.fromkeys(["mu", "b", "sigma", "h"], "FFBS")),
        (
            "tobit_mroz",
            {"intercept": "ConjugateNormal", "beta": "ConjugateNormal", "sigma2": "ConjugateVariance"},
        ),
        (
            "star_lynx",
            {
                "low": "ConjugateNormal",
                "high": "ConjugateNormal",
                "gamma": "CompiledMetropolis",
                "sigma2": "ConjugateVariance",
            },
        ),
    ],
)
def test_explain_names_each_step(case, expected):
    assert steps_of(CASES[case]()) == expected
