"""Compares our reading of one model with PyMC's answers.

Where the two differ, we are excused in one case only: PyMC's own graph, evaluated to 400 digits, shows that PyMC
has overflowed or rounded off, and that we are no further from the true value than it is. If a tail is too
thin even for 400 digits, that evaluation shows only that the true value is finite, or else that it is very low.
"""

import functools
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pytensor.graph.basic import NominalVariable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors

from tests.differential.adapter import Reading, plan_as_users_do
from tests.differential.oracle import Oracle, without_compilers
from tests.differential.refills import fit_differences

_STEP, _OF_DIFFERENCE = 1e-5, 1e-5  # of a central difference, and its relative error
_RELATIVE = 1e-6  # PyMC folds some constants in single precision
_RELATIVE_SINGLE = 1e-4  # for a model that computes in single precision
_ROUND_OFF = 1e-12  # relative to the numbers that went in
_ROUND_OFF_OF_SUMS = 1e-9  # relative to the log-densities that are subtracted
_SELF_CHECKED = 7  # one model in so many is planned with the self-check too, which takes as long as the oracle
_BEYOND_DIGITS = -800  # the log of a probability that 400 digits cannot tell from zero beside one
_LUCK = 4  # two equally stable formulas round differently, by up to this factor
_EXTREMES = {
    "NoneType": [40, -40, 800, -800],
    "LogTransform": np.log([1e-8, 1e8, 40, 800]),
    "LogOddsTransform": np.log([1e-8, 1e8]),
    "Interval": np.log([1e-8, 1e8]),
}
_OTHER_EXTREMES = [-4, 4]  # further out, a simplex or a covariance no longer determines its transformed value


@dataclass
class Outcome:
    """`faults` holds the first instance of each kind."""

    counts: Counter = field(default_factory=Counter)
    faults: dict[str, str] = field(default_factory=dict)


def examine(recipe):
    """Errors of the package become faults. One that escapes from here is an error of the test."""
    with (
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
        np.printoptions(threshold=12, linewidth=1000),
        without_compilers(),
    ):
        return _Examination(recipe).run()


def describe_error(error):
    frames = traceback.extract_tb(error.__traceback__)
    place = ([frame for frame in frames if "pymc_latent" in Path(frame.filename).parts] or frames)[-1]
    return f"{type(error).__name__} in {Path(place.filename).name}:{place.lineno}: {str(error)[:200]}"


def as_good(ours, theirs, precise, tolerance):
    """Whether each entry of ours is PyMC's, or else is as near the true value.

    `precise()` gives that value, and whether it is known only to be finite.
    """

    def near(other, allowed):
        return (ours == other) | (np.isnan(ours) & np.isnan(other)) | (np.abs(ours - other) <= allowed)

    def finite(x):
        return np.where(np.isfinite(x), x, 0)

    if (same := near(theirs, finite(tolerance(theirs)))).all():
        return True
    true, only_finite = precise()
    no_worse = ~np.isfinite(theirs) & np.isfinite(true) & (~np.isfinite(ours) | only_finite)
    no_worse |= only_finite & (theirs == -np.inf) & (true == -np.inf) & (ours < _BEYOND_DIGITS)
    allowed = finite(tolerance(true)) + _LUCK * finite(np.abs(theirs - true))
    return bool((same | no_worse | (near(true, allowed) & (np.isfinite(true) | ~np.isfinite(theirs)))).all())


def graph_of(variables):
    """A value that changes when a graph is edited, inside a `scan` too.

    All inner graphs in a process share their inputs, which PyTensor renames at will.
    """
    return [
        (
            v,
            isinstance(v, NominalVariable) or v.name,
            v.owner and (v.owner.op, tuple(v.owner.inputs), _inner_graph(v.owner.op)),
        )
        for v in ancestors(variables)
    ]


def _inner_graph(op):
    return graph_of(op.inner_outputs) if isinstance(op, HasInnerGraph) else None


def _rejected_as_zero(density):
    """A sampler rejects NaN as it does zero density."""
    return np.where(np.isnan(density), -np.inf, density)


class _Examination:
    def __init__(self, recipe):
        self.recipe, self.model = recipe, recipe.build()
        self.rng, self.outcome = np.random.default_rng(recipe.seed), Outcome()
        self.counts = self.outcome.counts
        single = "float32" in recipe.source + "".join(recipe.inputs.values())
        self.relative = _RELATIVE_SINGLE if single else _RELATIVE

    def fault(self, kind, detail):
        self.outcome.faults.setdefault(kind, detail)

    def attempt(self, activity, action, *arguments):
        try:
            return action(*arguments)
        except Exception as error:
            self.fault(f"{activity} raises", describe_error(error))

    def run(self):
        self.counts["generated"] += 1
        if not self.recipe.has_pymc_density:
            if (reading := self.attempt("planning", Reading, self.model)) and reading.compiled:
                self.attempt("refilling", self.compare_fits)
            return self.outcome
        # PyMC has a copy of its own, so that neither side sees what the other did to a graph.
        self.oracle = Oracle(self.recipe.build())
        if not np.isfinite(self.oracle(self.oracle.start).density):
            self.counts["impossible at the start"] += 1
            return self.outcome
        roots = [*self.model.basic_RVs, *self.model.potentials, *self.model.deterministics]
        for _ in range(2 if "loop_of_draws" in self.recipe.source else 0):
            self.model.logp()  # PyMC 5 itself simplifies such a loop in place, the first two times that it derives this
        before = graph_of(roots)
        self.reading = self.attempt("planning", Reading, self.model)
        if self.reading is not None:
            self.counts["read" if self.reading.read else "handed to PyMC"] += 1
            if self.reading.read:
                self.compare()
            if self.reading.read and self.recipe.seed % _SELF_CHECKED == 0:
                self.attempt("planning with the self-check", plan_as_users_do, self.model)
        if graph_of(roots) != before:
            self.fault("the user's graph is changed", "it differs after planning and evaluating")
        if self.recipe.refilled and self.reading is not None and self.reading.compiled:
            self.attempt("refilling", self.compare_fits)
        return self.outcome

    def compare(self):
        conditionals = self.reading.conditionals()
        self.counts["with a claimed block"] += bool(conditionals)
        ordinary, extreme = [self.ordinary_point() for _ in range(2)], list(self.extreme_points())
        claimed_at = {0, len(ordinary) + self.rng.integers(len(extreme))}
        for k, point in enumerate([*ordinary, *extreme]):
            where = "an ordinary point" if k < len(ordinary) else "an extreme point"
            if (answer := self.ask(point)) is None:
                continue
            precise = functools.cache(functools.partial(self.ask_precisely, point))
            self.attempt("the density", self.compare_density, answer, precise, where)
            if k < len(ordinary) and np.isfinite(answer.density) and self.relative == _RELATIVE:
                self.attempt("the gradient", self.compare_gradient, point, answer)
            for variable in self.model.deterministics:
                self.attempt("a Deterministic", self.compare_deterministic, variable, answer, precise, where)
            for conditional in conditionals if k in claimed_at else ():
                self.attempt("a conditional", self.compare_conditional, conditional, answer, where)

    def ordinary_point(self):
        def moved(start):
            if start.dtype.kind == "f":
                return start + self.rng.uniform(-1, 1, start.shape) * (0.8 if np.ndim(start) < 2 else 0.4)
            return np.abs(start - (self.rng.random(start.shape) < 0.3))

        return {name: moved(np.asarray(start)) for name, start in self.oracle.start.items()}

    def extreme_points(self):
        """One variable at a time goes far out: all its entries, or some of them."""
        for rv in (rv for rv in self.model.free_RVs if "float" in rv.dtype):
            name, kind = self.value_name(rv.name), type(self.model.rvs_to_transforms[rv]).__name__
            for level in _EXTREMES.get(kind, _OTHER_EXTREMES):
                point = self.ordinary_point()
                far = self.rng.random(np.shape(point[name])) < (self.rng.choice([0.5, 1]) if rv.ndim else 1)
                yield point | {name: np.where(far, level + point[name] / 10, point[name])}

    def ask(self, point):
        try:
            return self.oracle(point)
        except (np.linalg.LinAlgError, ValueError, IndexError, OverflowError, ZeroDivisionError, AssertionError):
            self.counts["points where PyMC raises"] += 1

    def ask_precisely(self, point):
        self.counts["points evaluated precisely"] += 1
        return self.oracle.precisely(point)

    def value_name(self, name):
        return self.model.rvs_to_values[self.model[name]].name

    def at(self, answer):
        return ", ".join(f"{rv.name} = {answer.values[rv.name]}" for rv in self.model.free_RVs)

    def compare_density(self, answer, precise, where):
        self.counts["densities compared"] += 1
        ours, size = self.reading.density(answer.values), np.abs(answer.terms[np.isfinite(answer.terms)]).sum()
        if not as_good(
            _rejected_as_zero(ours),
            _rejected_as_zero(answer.density),
            lambda: (_rejected_as_zero(precise().density), precise().out_of_digits),
            lambda density: self.relative * (10 + np.maximum(size, np.abs(density))),
        ):
            numbers = f"ours {ours:.10g}, PyMC's {answer.density:.10g}, precisely {precise().density:.10g}"
            self.fault(f"the density differs at {where}", f"{numbers}, at {self.at(answer)}")

    def compare_gradient(self, point, answer):
        """Along a random direction, with a central difference of PyMC's density. It uses no derivative of PyMC's."""
        rng = np.random.default_rng(self.recipe.seed)
        steps = {k: _STEP * rng.normal(size=x.shape) for k, x in point.items() if x.dtype.kind == "f"}
        before, after = (self.ask(point | {k: point[k] + side * step for k, step in steps.items()}) for side in (-1, 1))
        if before is None or after is None or not np.isfinite(before.density + after.density):
            return
        if (ours := self.reading.changes(answer.values, before.values, after.values)) is None:
            return
        self.counts["gradients compared"] += 1
        theirs, bend = after.density - before.density, after.density - 2 * answer.density + before.density
        tolerance = (
            _OF_DIFFERENCE * np.nansum(np.abs(ours)) + abs(bend) + _ROUND_OFF_OF_SUMS * np.abs(answer.terms).sum()
        )
        if not abs(ours.sum() - theirs) <= tolerance:
            numbers = f"it gives a change of {ours.sum():.10g}, and PyMC's density {theirs:.10g}"
            self.fault("the gradient differs", f"{numbers}, at {self.at(answer)}")

    def compare_deterministic(self, variable, answer, precise, where):
        if (ours := self.reading.deterministic(variable, answer.values)) is None:
            return
        self.counts["Deterministics compared"] += 1
        name, theirs = variable.name, answer.values[variable.name].astype(float)
        largest = max(np.abs(answer.values[rv.name]).max(initial=1) for rv in self.model.free_RVs)
        floor = _ROUND_OFF * largest + _RELATIVE * (self.relative == _RELATIVE_SINGLE)
        if np.shape(ours) != theirs.shape:
            self.fault("a Deterministic has the wrong shape", f"{name}: {np.shape(ours)}, not {theirs.shape}")
        elif not as_good(
            ours,
            theirs,
            lambda: (precise().values[name], precise().out_of_digits),
            lambda x: self.relative * np.abs(x) + floor,
        ):
            numbers = f"ours {ours}, PyMC's {theirs}, precisely {precise().values[name]}"
            self.fault(f"a Deterministic differs at {where}", f"{name}: {numbers}, at {self.at(answer)}")

    def compare_conditional(self, conditional, answer, where):
        """Between two points, the claim must change by as much as PyMC's log-density does."""
        label, visits = f"{conditional.step} for {conditional.names}", []
        for values, claim in conditional.visit(answer.values, self.rng, 2):
            point = self.oracle.transformed(values)
            outside = [name for name in conditional.names if np.isnan(point[self.value_name(name)]).any()]
            if (
                outside
                and np.isfinite(answer.density)
                and all(np.isfinite(values[name]).all() for name in outside)
                and np.isfinite(claim).all()
            ):
                self.fault("a step leaves the range of a transform", f"{label} reaches {values[outside[0]]}")
            if (there := self.ask(point)) is None or not np.isfinite(there.density):
                return
            visits.append((point, there, claim))
        if len(visits) < 2:
            self.counts["points where a variance overflows"] += 1
            return
        self.counts["conditionals compared"] += 1
        (first, before, claim_before), (second, after, claim_after) = visits
        size = sum(np.abs(terms).sum() for terms in (before.terms, after.terms, claim_before, claim_after))
        changes = after.terms - before.terms
        tolerance = _ROUND_OFF_OF_SUMS * size + self.relative * (1 + np.abs(changes).sum())
        claimed = claim_after.sum() - claim_before.sum()
        if not as_good(
            claimed,
            changes.sum(),
            lambda: ((self.ask_precisely(second).terms - self.ask_precisely(first).terms).sum(), False),
            lambda _: tolerance,
        ):
            numbers = f"the claim changes by {claimed:.10g} and PyMC's density by {changes.sum():.10g}"
            self.fault(f"a conditional differs at {where}", f"{label}: {numbers}, on the way to {self.at(after)}")

    def compare_fits(self):
        for kind, difference in fit_differences(self.recipe):
            self.counts["fits compared"] += 1
            if difference:
                self.fault(f"a fit differs {kind}", difference)
