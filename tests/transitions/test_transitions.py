"""The quick part of the transition test. `make transitions` runs it on 1,100 models."""

import pytest

from tests.transitions.check import check_model
from tests.transitions.coverage import TO_REACH
from tests.transitions.faults import FAULTS
from tests.transitions.models import CONDITIONAL_SEEDS, GALLERY_SEEDS, LOOP_SEEDS

# Few models that together reach everything. `python -m tests.transitions --verbose` lists what each model reaches.
SEEDS = [12, 17, 18, 23, 24, 48, 53, 55, 65, 71, 74, 90, 99, 119, 144, 166, 197, 199, 224, 235, 254, 263, 269, 415, 490]
SEEDS += [1026]  # log-normal observations, some of them missing
SEEDS += [723, 848, 898, 970]  # multivariate Student-t errors, a multiple of a covariance, and a Student-t factor
SEEDS += [518, 525]  # variances with Weibull priors
SEEDS += [CONDITIONAL_SEEDS + k for k in (2, 3, 16, 21, 32)]
SEEDS += [GALLERY_SEEDS + k for k in (0, 3, 7, 11, 20, 36, 37)]
SEEDS += [LOOP_SEEDS + k for k in (1, 4, 5, 7, 8, 24)]
# For each fault, a model that has the structure which it concerns.
AT_RISK = {
    "orbits ignore a transform's bounds": 19,
    "orbits drop the rows of a switch that is off": 144,
    "orbits count lags in their Jacobian": 20,
    "a Kronecker product is judged at the starting regimes": 447,
    "leverage is matched with a switch off": 192,
    "loadings are negated only before their move": 58,
    "bounded noise is not refused": 124,
    "an angle moves on the whole line": 130,
    "a summed-out regime bounds a parameter": 107,
}


def test_every_step_and_kernel_leaves_the_posterior_of_a_generated_model_unchanged():
    outcomes = [check_model(seed) for seed in SEEDS]
    assert not [str(outcome) for outcome in outcomes if outcome.faults]
    assert not TO_REACH.difference(*(outcome.reached for outcome in outcomes))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_that_is_put_back_fails_a_model_that_passes_without_it(fault):
    assert not check_model(AT_RISK[fault], self_checks=False).faults
    with FAULTS[fault]():
        assert check_model(AT_RISK[fault], self_checks=False).faults
