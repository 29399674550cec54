"""Compares what a sweep does with exact draws of the posterior.

With x an exact draw and x' its image, each check is a set of z-scores:

- invariance: f(x') - f(x) has mean zero, for one step alone, and for the whole sweep if that is compiled;
- reversibility: f(x) g(x') - f(x') g(x) has mean zero, if that step claims to be reversible;
- reach: one long chain has the posterior's means, which a move that is invariant but stuck does not.

The pairs (x, x') are independent, so the first two need no estimate of autocorrelation.
"""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
from scipy import stats

from pymc_latent.steps.compiled import CompiledStep
from tests.transitions import plans
from tests.transitions.kernels import tuned_kernel
from tests.transitions.languages import Declared
from tests.transitions.models import build
from tests.transitions.reference import draw_posterior

FALSE_ALARMS = 1e-5  # the chance that one check of a right sampler fails
_DRAWS, _DRAWS_IN_PYTHON = 4000, 800
_DRAWS_FOR_RARE_MOVES = 20_000  # for a step that now and then offers other labels or signs
_SELF_CHECK_EVERY = 4  # models
_BATCHES, _MOST_EFFECTIVE = (
    20,
    1000,
)  # of the long chain, whose error is never taken for less than that of so many draws
_CONFINING = "confines the chain"  # the refusal of a step whose proposal is too narrow, which is a right answer


@dataclass
class Outcome:
    """`faults` is empty if the model passes. `squares` has the mean squared z-score of each check of pairs."""

    seed: int
    words: str = ""
    faults: list = field(default_factory=list)
    reached: set = field(default_factory=set)
    squares: list = field(default_factory=list)

    def __str__(self):
        return "\n    ".join([f"model {self.seed}: {self.words}", *self.faults])


class _Features:
    """Bounded functions of the variables: of the first and the last entry of each, and of its mean square."""

    def __init__(self, values):
        self._names = list(values)
        labels, raw = self._raw(values)
        varies = raw.std(axis=1) > 1e-9
        self.labels, self._varies = np.array(labels)[varies], varies
        self._centre, self._spread = raw[varies].mean(axis=1, keepdims=True), raw[varies].std(axis=1, keepdims=True)

    def _raw(self, values):
        found = {}
        for name in self._names:
            x = values[name].reshape(-1, values[name].shape[-1])
            found[name] = x[0]
            if len(x) > 1:
                found |= {f"{name}[-1]": x[-1], f"|{name}|": np.sqrt((x * x).mean(axis=0))}
        return list(found), np.array(list(found.values()), float)

    def raw(self, values):
        """Return (features, draws), before they are bounded."""
        return self._raw(values)[1][self._varies]

    def __call__(self, values):
        return np.tanh((self.raw(values) - self._centre) / self._spread / 1.5)

    def with_squares(self, values):
        f = self(values)
        return np.r_[self.labels, [f"{label}²" for label in self.labels]], np.vstack([f, f * f])


class _Judge:
    """Notes the faults that it finds with the first `count` exact draws that lie above the `floors`."""

    def __init__(self, outcome, posterior, floors, count):
        above = [posterior.values[name] > floor for name, floor in floors.items()]
        used = np.flatnonzero(np.all([posterior.weights > 0, *above], axis=0))[:count]
        self.values = {name: value[..., used] for name, value in posterior.values.items()}
        self._outcome, self._weights, self._supports = outcome, posterior.weights[used], posterior.supports
        self._features = _Features(self.values)

    def _require(self, what, labels, z, law=stats.norm):
        if z.size and abs(z).max() > (limit := law.isf(FALSE_ALARMS / 2 / z.size)):
            worst = np.argmax(abs(z))
            self._outcome.faults.append(f"{what}: z = {z[worst]:.1f} for {labels[worst]}, against {limit:.1f}")

    def _require_zero_mean(self, what, labels, differences):
        weighted = np.where(abs(differences) > 1e-9, differences, 0) * self._weights  # the rest is round-off
        spread = np.sqrt((weighted**2).sum(axis=1))
        z = weighted.sum(axis=1)[spread > 0] / spread[spread > 0]
        self._outcome.squares += [np.mean(z**2)] if z.size else []
        self._require(what, np.array(labels)[spread > 0], z)

    def invariance(self, what, after):
        for name in (name for name, inside in self._supports.items() if not inside(after[name]).all()):
            self._outcome.faults.append(f"{what} leaves the support of {name}")
        labels, old, new = self._features.labels, self._features(self.values), self._features(after)
        i, j = np.triu_indices(len(labels))
        products = [f"{a} × {b}" for a, b in zip(labels[i], labels[j], strict=True)]
        differences = np.vstack([new - old, new[i] * new[j] - old[i] * old[j]])
        self._require_zero_mean(f"{what} is not invariant", [*labels, *products], differences)

    def reversibility(self, what, after):
        (labels, old), (_, new) = map(self._features.with_squares, (self.values, after))
        i, j = np.triu_indices(len(labels), 1)
        pairs = [f"{a}, {b}" for a, b in zip(labels[i], labels[j], strict=True)]
        # Where a value has only changed its sign, any Metropolis move was rejected, and the order of moves shows most.
        start, end = map(self._features.raw, (self.values, after))
        signs = [f"the sign of {label}" for label in self._features.labels]
        differences = np.vstack([old[i] * new[j] - new[i] * old[j], np.sign(start) * (end == -start)])
        self._require_zero_mean(f"{what} is not reversible", [*pairs, *signs], differences)

    def reach(self, chain):
        (labels, exact), (_, drawn) = map(self._features.with_squares, (self.values, chain))
        weights = self._weights / self._weights.sum()
        centred = exact - (exact @ weights)[:, None]
        batches = drawn.reshape(len(drawn), _BATCHES, -1).mean(axis=2)
        of_chain = np.maximum(batches.var(axis=1, ddof=1) / _BATCHES, centred**2 @ weights / _MOST_EFFECTIVE)
        error = np.sqrt(of_chain + centred**2 @ weights**2) + 1e-9
        z = (drawn.mean(axis=1) - exact @ weights) / error
        self._require("a long chain misses the posterior", labels, z, stats.t(_BATCHES - 1))


def _label(step):
    return f"{type(step).__name__}({', '.join(value.name for value in step.vars)})"


def _one_of(steps, rng):
    """Pick one of our steps: one that runs in Python, or else by how many variables it has to go wrong with."""
    ours = [step for step in steps if hasattr(step, "reversible")]
    candidates = [step for step in ours if not isinstance(step, CompiledStep)] or ours
    odds = np.array([len(step.vars) ** 2 for step in candidates])
    return candidates[rng.choice(len(candidates), p=odds / odds.sum())]


def check_model(seed, self_checks=True):
    """Generate the model of this seed, choose steps for it, and test them. Any warning of ours is an error."""
    outcome, rng = Outcome(seed), np.random.default_rng([seed, 2])
    # Without the steps' self-checks a model is tested sooner, and a proof has nothing to hide behind.
    self_check = (
        nullcontext()
        if self_checks and seed % _SELF_CHECK_EVERY == 0
        else mock.patch("pymc_latent.steps.compiled.check")
    )
    uncompiled = pytensor.config.change_flags(mode="FAST_COMPILE", traceback__limit=0)
    with warnings.catch_warnings(), uncompiled, self_check, plans.lowered_limits(rng):
        warnings.filterwarnings("error", module="pymc_latent")
        warnings.filterwarnings("ignore", "Data in .* contains missing values|No step but")
        warnings.filterwarnings("ignore", module=r"pytensor|pymc\.")
        try:
            _check(outcome, rng)
        except ValueError as error:
            if _CONFINING not in str(error):
                raise
    return outcome


def _check(outcome, rng):
    write = partial(build, seed=outcome.seed)
    posterior = draw_posterior(write, _DRAWS, rng)
    with pm.Model() as model:
        builder = write(Declared(posterior.data, posterior.blur))
    steps, floors = plans.choose_steps(model, builder, rng)
    outcome.words = f"{', '.join(builder.words)}; {', '.join(map(_label, steps))}"

    compiled = all(isinstance(step, CompiledStep) for step in steps)
    count = _DRAWS if compiled else _DRAWS_IN_PYTHON
    judge = _Judge(outcome, posterior, floors, count)
    sweep = tuned_kernel(model, steps, judge.values, rng)
    outcome.reached = sweep.reached | {type(step).__name__ for step in steps}
    judge.reach(sweep.chain(judge.values, count))
    if compiled and len(steps) > 1:
        judge.invariance("the sweep", sweep.once_from_each(judge.values))

    step = _one_of(steps, rng)
    alone = tuned_kernel(model, [step], judge.values, rng) if len(steps) > 1 else sweep
    if "Relabel" in alone.reached:
        more = draw_posterior(write, _DRAWS_FOR_RARE_MOVES, rng, posterior.data, posterior.blur)
        judge = _Judge(outcome, more, floors, _DRAWS_FOR_RARE_MOVES)
    after = alone.once_from_each(judge.values)
    judge.invariance(_label(step), after)
    if step.reversible:
        judge.reversibility(_label(step), after)
