import numpy as np
import pytest

from tests.support.checks import LIMIT
from tests.validation.geweke import z_scores
from tests.validation.geweke_cases import CASES

# A stale auxiliary variable shifts this case by only 3 standard errors in 12,000 sweeps.
QUICK_SWEEPS = {"student regression": 60_000}


@pytest.mark.parametrize("case", CASES)
def test_the_sweep_keeps_the_joint_distribution(case, thorough):
    assert np.abs(z_scores(CASES[case], 150_000 if thorough else QUICK_SWEEPS.get(case, 12_000))).max() < LIMIT
