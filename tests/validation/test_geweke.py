import numpy as np
import pytest

from tests.support.checks import LIMIT
from tests.validation.geweke import z_scores
from tests.validation.geweke_cases import CASES


@pytest.mark.parametrize("case", CASES)
def test_the_sweep_keeps_the_joint_distribution(case, thorough):
    assert np.abs(z_scores(CASES[case], 150_000 if thorough else 12_000)).max() < LIMIT
