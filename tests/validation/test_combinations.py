"""Combinations need no sampler of their own, and agree with a long NUTS run."""

import json

import pytest

from tests.support.checks import assert_mean, blocks_of, fit, steps_of
from tests.validation.combinations import COMBINATIONS, STORED, build, moments


@pytest.mark.parametrize("declare", COMBINATIONS)
def test_a_combination_agrees_with_nuts(declare, thorough):
    model = build(declare)
    blocks = blocks_of(model)
    steps = steps_of(model, blocks)
    assert COMBINATIONS[declare].items() <= steps.items()
    assert not {"NUTS", "CompiledNUTS"} & set(steps.values())
    expected = json.loads(STORED.read_text())[declare.__name__]
    for name, draws in moments(fit(model, 100_000 if thorough else 15_000, step=blocks)):
        assert_mean(draws, *expected[name])
