"""The plan of each benchmark model is the recorded one, so that a change to the planner shows what it affects.

After an intended change, record them again with `python -m tests.sampling.planning.test_recorded_plans`.
"""

import json
from pathlib import Path

import pytest

from benchmarks import false_alarms
from cases.everyday import EVERYDAY
from cases.references import CASES, MANY_SERIES
from pymc_latent.sampling.planning.assign import Plan

RECORD = Path(__file__).with_name("plans.json")
FACTORIES = false_alarms.volatility_cases() | false_alarms.many_series_cases() | false_alarms.one_series_cases()
MODELS = {
    **CASES,
    **MANY_SERIES,
    **{name: lambda build=build: build()[0] for name, build in EVERYDAY.items()},
    **{f"factory {name}": build for name, build in FACTORIES.items()},
}


def describe(model):
    """List each block of the plan as `Step(what it samples | what it integrates out) Block`, then any pilot run."""
    plan, lines = Plan(model, None), []
    for entry in plan.assignments:
        own = {variable.name for variable in entry.variables}
        for block in entry.blocks:
            names = {variable.name for variable in block.variables}
            sampled, integrated = (", ".join(sorted(part)) for part in (names & own, names - own))
            lines.append(f"{entry.move.__name__}({sampled} | {integrated}) {type(block).__name__}".replace(" | )", ")"))
    return [*lines, "pilot run"] if plan.in_doubt else lines


@pytest.mark.parametrize("name", MODELS)
def test_a_benchmark_model_has_its_recorded_plan(name):
    assert describe(MODELS[name]()) == json.loads(RECORD.read_text())[name]


if __name__ == "__main__":
    RECORD.write_text(json.dumps({name: describe(build()) for name, build in MODELS.items()}, indent=1) + "\n")
