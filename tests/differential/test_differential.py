"""We give PyMC's answer on generated models, and the comparison can tell when we do not."""

import re
from collections import Counter
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile import Mode, get_default_mode

from tests.differential import adapter, forms, laws
from tests.differential.comparison import as_good, examine
from tests.differential.generator import LOOP_SEEDS, NAMES, Recipe, generate
from tests.differential.oracle import MODE, Oracle, without_compilers
from tests.differential.recursions import RECURSIONS

QUICK, THOROUGH = 30, 400
# With a parameter at 800, PyMC's graph is not the density, to any number of digits. It takes a negative binomial with a
# huge `alpha` for a Poisson (126), and rounds the 1 - psi of a zero-inflated Poisson to zero (156).
PYMC_ROUNDS = {(seed, "the density differs at an extreme point") for seed in (126, 156)}


def test_generated_models_agree_with_pymc(thorough):
    counts, failures = Counter(), []
    for recipe in map(generate, range(THOROUGH if thorough else QUICK)):
        outcome = examine(recipe)
        counts += outcome.counts
        faults = {kind: detail for kind, detail in outcome.faults.items() if (recipe.seed, kind) not in PYMC_ROUNDS}
        failures += [f"seed {recipe.seed}: {kind}: {detail}" for kind, detail in faults.items()]
    assert not failures, "\n".join(
        ["See a model with `python -m tests.differential --models 1 --first SEED`", *failures]
    )
    # Agreement would be easy if everything were handed to PyMC.
    assert counts["with a claimed block"] > 0.7 * counts["generated"]
    assert all(
        counts[f"{kind} compared"] for kind in ("densities", "gradients", "Deterministics", "conditionals", "fits")
    )


@pytest.mark.parametrize("turn", range(len(RECURSIONS)))
def test_models_with_loops_are_compiled_and_agree_with_pymc(turn):
    recipe = generate(LOOP_SEEDS + turn)
    outcome = examine(recipe)
    assert not outcome.faults, str(recipe)
    assert outcome.counts["gradients compared"] and adapter.Reading(recipe.build()).compiled


def test_the_catalogue_has_every_distribution_and_transform():
    text = "\n".join([*(law.call for law in laws.LAWS), *laws.PROGRAMS])
    assert set(pm.distributions.__all__) - set(re.findall(r"\bpm\.(\w+)\(", text)) <= set(laws.EXCLUDED)
    assert set(NAMES["transforms"].__all__) - set(re.findall(r"\btransforms\.(\w+)", text)) <= set(laws.EXCLUDED)


def test_the_seeds_reach_every_entry_and_both_sides_of_every_limit():
    recipes = list(map(generate, range(1200)))
    entries = {*(law.call for law in laws.LAWS), *laws.PROGRAMS, *laws.DATA_USES, *forms.FORMS}
    assert entries <= {entry for recipe in recipes for entry in recipe.entries}
    sizes = set(re.findall(r"k = (\d+)  # at the limit on (.*)", "\n".join(recipe.source for recipe in recipes)))
    assert sizes == {(str(limit + side), name) for name, limit in adapter.LIMITS.items() for side in (-1, 0, 1)}


def test_a_model_depends_on_its_seed_alone():
    forwards = [str(generate(seed)) for seed in range(40)]
    assert forwards == [str(generate(seed)) for seed in reversed(range(40))][::-1]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_oracle_stabilises_as_the_default_rewrites_do():
    t, v, x = pt.vector("t"), pt.scalar("v"), np.array([0.5, -1, 2])
    outputs = [eval(form, NAMES | {"t": t, "v": v, "x": x}) for form in forms.STABILISED]
    # Fusion only joins scalar operations, and the Python linker cannot run the widest of its results.
    default = Mode("py", get_default_mode().provided_optimizer).excluding("fusion")
    with without_compilers():
        ours, theirs, raw = (pytensor.function([t, v], outputs, mode=m) for m in (MODE, default, Mode("py", None)))
        for point in [([40, -40, 1], 1e8), ([800, -800, 1], 1e-8)]:
            for form, got, expected in zip(forms.STABILISED, ours(*point), theirs(*point), strict=True):
                np.testing.assert_allclose(got, expected, rtol=1e-12, err_msg=form)
        pairs = zip(ours(*point), raw(*point), strict=True)
        assert sum(not np.allclose(a, b, equal_nan=True) for a, b in pairs) > 20


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_precise_value_is_right_where_pymc_overflows():
    with pm.Model() as model:
        pm.Deterministic("f", pt.log(pt.sqrt(1 + pt.exp(pm.Flat("t"))) + 1))
    with without_compilers():
        oracle = Oracle(model)
        assert oracle({"t": 800.0}).values["f"] == np.inf
        assert oracle.precisely({"t": 800.0}).values["f"] == pytest.approx(400)


@pytest.mark.parametrize(
    ("ours", "theirs", "true", "excused"),
    [
        (-800, -np.inf, -800, True),
        (-36.0, -36.5, -36.0, True),
        (-np.inf, -800, -800, False),
        (np.nan, 2, 2, False),
        (-700, -np.inf, -800, False),
        (-3, -np.inf, -np.inf, False),
        (-np.inf, -36.5, -36.0, False),
    ],
)
def test_we_may_be_more_stable_than_pymc_but_never_less(ours, theirs, true, excused):
    with np.errstate(all="ignore"):
        assert as_good(np.float64(ours), np.float64(theirs), lambda: (true, False), lambda _: 1e-6) == excused


def biased(method):
    return lambda *arguments: 1.001 * method(*arguments)


def biased_visits(method):
    return lambda *arguments: ((values, 1.001 * claim) for values, claim in method(*arguments))


def renaming(method):
    def plan(reading, model):
        method(reading, model)
        model["f"].owner.inputs[0].name = "changed"

    return plan


@pytest.mark.parametrize(
    ("owner", "method", "plant", "fault"),
    [
        (adapter.Reading, "density", biased, "the density differs at an ordinary point"),
        (adapter.Reading, "changes", biased, "the gradient differs"),
        (adapter.Reading, "deterministic", biased, "a Deterministic differs at an ordinary point"),
        (adapter.Conditional, "visit", biased_visits, "a conditional differs at an ordinary point"),
        (adapter.Reading, "__init__", renaming, "the user's graph is changed"),
    ],
)
def test_a_planted_fault_is_found(owner, method, plant, fault):
    lines = ["b = pm.Normal('b')", "pm.Normal('y', pm.Deterministic('f', 2 * b), observed=1.5)"]
    recipe = Recipe(seed=0, length=1, refilled=False, lines=lines)
    assert not examine(recipe).faults
    with mock.patch.object(owner, method, plant(getattr(owner, method))):
        assert fault in examine(recipe).faults


def test_an_observed_vector_walk_with_a_gap_is_read():
    with pm.Model() as model:
        data, start = np.array([[0.1, 0.3], [np.nan, 1.0], [0.5, 1.2]]), pm.MvNormal.dist(0, np.eye(2))
        mu = pt.stack([pm.Normal("b"), 0])
        pm.MvGaussianRandomWalk("w", mu=mu, cov=np.eye(2), init_dist=start, shape=(3, 2), observed=data)
    assert adapter.Reading(model).read
