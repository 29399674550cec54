"""Parameters that vary in time, after the length of the series has changed."""

import numpy as np
import pymc as pm
import pytest

import pymc_latent as pml
from pymc_latent.distributions.kalman_likelihood import KalmanLikelihood

STAY, SWITCH = np.eye(2), 1 - np.eye(2)
STEPS, TIMES = np.linspace(0.5, 0.8, 4), np.linspace(0.5, 0.9, 5)
DECLARE = {
    "P": lambda: pml.MarkovChain("x", np.stack([SWITCH, STAY, STAY, STAY]), init=[1, 0], dims="t"),
    "G": lambda: pml.StatePath("x", STEPS, 1.0, dims="t"),
    "W": lambda: pml.StatePath("x", 1.0, TIMES, dims="t"),
    "c": lambda: pml.StatePath("x", 1.0, 1.0, c=STEPS, dims="t"),
    "V": lambda: KalmanLikelihood("x", 1.0, 1.0, 1.0, TIMES, dims="t"),
    "A": lambda: KalmanLikelihood("x", 1.0, 1.0, 1.0, 1.0, A=TIMES, dims="t"),
}


@pytest.mark.parametrize("length", [2, 3, 9])
@pytest.mark.parametrize("name", DECLARE)
def test_a_parameter_that_no_longer_fits_the_series_is_neither_recycled_nor_cut(name, length):
    with pm.Model(coords={"t": range(5)}) as model:
        x = DECLARE[name]()
    model.set_dim("t", length, range(length))
    with pytest.raises(ValueError, match=f"`{name}` has . entries over time, but {length} times need"):
        pm.draw(x, mode="FAST_COMPILE")
    with pytest.raises((ValueError, AssertionError)):
        model.compile_logp(mode="FAST_COMPILE")({"x": np.zeros(length, x.dtype)})


def test_transitions_in_data_follow_the_series():
    with pm.Model(coords={"t": range(3)}) as model:
        s = pml.MarkovChain("s", pm.Data("P", np.stack([SWITCH, STAY])), init=[1, 0], dims="t")
        model.set_dim("t", 5, range(5))
        pm.set_data({"P": np.stack([SWITCH, STAY, STAY, SWITCH])})
    assert pm.draw(s, mode="FAST_COMPILE").tolist() == [0, 1, 1, 1, 0]
