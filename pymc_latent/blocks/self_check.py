"""Checks a block's conditional log-density against PyMC's own log-density, before the block is sampled."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pymc_latent.blocks.block import Block
from pymc_latent.graph.algebra import affine
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.reading.audit import reference
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import count_states
from pymc_latent.terms.term import Declined, Variable

_PAIRS = 2  # of points at which each conditional log-density is tested
_SIZES = (*(0.5**k for k in range(8)), 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)  # of the moves: a point can have density zero
_OUT_OF_REACH = 700.0  # a fall in log-density, to where the density itself underflows
FAR_OUT = 15.0  # a change in log odds or log rates; beyond it, PyMC's log(1 - p) has lost the digits that are compared
_ROUND_OFF = 1e-10  # relative to the log-densities that are subtracted
_LEAST_SIZE = 1000  # added to their size, for the terms that have cancelled inside them
_CONSTRAINT_ERROR = 1e-9  # a residual beyond which a deterministic constraint is broken
_SINGLE_PRECISION = 3e-7  # relative to their changes: PyMC folds some constants in float32
_ROUNDING_MARGIN = 20  # times the effect of the values' last digits, of which only one sample is taken
_MOST_ROUNDING = 1e-3  # relative to the changes: the most that those digits may excuse
_TRANSFORM_ERROR = 10 * _SINGLE_PRECISION


class FailedCheck(Declined):
    """The error for a block whose conditional log-density does not match the model's log-density."""


def check(block: Block) -> None:
    """Verify a Gibbs block's full conditional against PyMC's joint log-density, and raise `FailedCheck` if they differ.

    The two should differ only by a constant. So they are compared by how much each changes between random values of the
    block's variables.
    """
    rng = np.random.default_rng(0)
    for variable in block.transformed:
        _check_transform(block.structure, variable, rng)
    typical = _origin(block)
    origins = (typical, _with_other_states(block.structure, typical, rng))
    for subset, moved in enumerate(block.checked_subsets()):
        passed = 0
        for size in _SIZES:
            state, values = origins[passed].copy(), []
            for _ in range(2):
                with np.errstate(all="ignore"):
                    block.perturb(state, subset, rng, size)
                    values.append(_densities(block, state, subset, moved))
            before, after = values
            if before is not None and after is not None:
                _compare(*before, *after, rounding=partial(_rounding, block, state))
                passed += 1
            if passed == _PAIRS:
                break
        if not passed:
            raise FailedCheck("its self-check found no point where the model's log-density is finite")


def _origin(block: Block) -> State:
    """Return the parameter values around which a Gibbs block's conditional log-density is checked against PyMC's.

    They lie near PyMC's initial point, and are adjusted so that the density is not zero. A state path with singular
    noise must satisfy exact equations, so each such path whose distribution depends on the block's variables is
    projected onto those equations. A path that the block itself draws is left alone, since the block's `perturb` method
    makes it satisfy them when it generates the test points.
    """
    structure, state = block.structure, block.structure.typical.copy()
    entered = structure.entered_by(block.variables) if structure.constrained else []
    satisfy_constraints(
        structure, state, (v for v in structure.constrained if v.rv in entered and v not in block.drawn)
    )
    return state


def satisfy_constraints(structure: Structure, state: State, paths: Iterable[Variable]) -> None:
    """Change `state` in place so that latent paths with singular noise satisfy their noiseless state equations."""
    for path in paths:
        for rows in (term.density.rows for term in structure.own_terms(path)):
            if rows.deterministic.any():
                _project(state, path.leaves.ravel(), rows.residual[rows.deterministic])


def _with_other_states(structure: Structure, state: State, rng: np.random.Generator) -> State:
    """Return `state` with its discrete variables changed at random, as a second point for checking a conditional.

    A change that would make the density zero is skipped. The second point is needed because an indicator that is off
    can hide a log-density term from the check.
    """
    for variable in (v for v in structure.variables if v not in (*structure.constrained, *structure.missing)):
        if (count := count_states(structure.translator, variable.rv)) > 1:
            other, shape = state.copy(), variable.leaves.shape
            # One entry always changes, and the others at random, so that they do not all stay alike.
            change = rng.integers(count, size=variable.size)
            change[0] = 1
            other[variable.leaves] = (state[variable.leaves] + change.reshape(shape)) % count
            state = other if np.isfinite(other.evaluate(structure.total)) else state
    return state


def _project(state: State, leaves: Expr, residuals: Expr) -> None:
    """Project the unknowns `leaves` orthogonally onto the linear constraints `residuals` = 0, changing `state`."""
    form = affine(residuals, leaves)
    A = sparse.coo_array((state.evaluate(form.coefficient), (form.row, form.column)), (residuals.size, leaves.size))
    system = sparse.bmat([[sparse.identity(leaves.size), A.T], [A, None]], format="csc")
    step = spsolve(system, np.r_[np.zeros(leaves.size), -state.evaluate(residuals)])
    state[leaves] += step[: leaves.size]


def _check_transform(structure: Structure, variable: Variable, rng: np.random.Generator) -> None:
    """Raise `FailedCheck` unless our unconstraining transform of a variable matches PyMC's at a random point.

    The values and the log Jacobian must agree, and `forward` must undo `backward`.
    """
    transform, state = variable.transform, State(structure.graph)
    assert transform is not None
    state[transform.free] = free = state.evaluate(transform.forward) + rng.uniform(-0.3, 0.3, transform.free.shape)
    state[transform.leaves] = value = state.evaluate(transform.backward)
    if transform.periodic:  # `forward` undoes it up to whole turns
        free = np.angle(np.exp(1j * free))
    ours = np.r_[value.ravel(), state.evaluate(transform.log_jacobian), state.evaluate(transform.forward).ravel()]
    theirs = np.r_[structure.reference.transform(variable.rv, free), free.ravel()]
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=_TRANSFORM_ERROR, atol=_TRANSFORM_ERROR):
        raise FailedCheck(f"its self-check failed: the transform of '{variable.name}' is not PyMC's, or has no inverse")


def _compare(
    model: Floats,
    log_conditional: Floats,
    model_after: Floats,
    conditional_after: Floats,
    rounding: Callable[[], float],
) -> None:
    """Raise `FailedCheck` unless the model's and the conditional log-density change equally between two points.

    `rounding` gives the error that the last digits of one point's values can cause, and is called only if it matters.
    """
    with np.errstate(all="ignore"):
        change, ours = model_after - model, conditional_after - log_conditional
    size = sum(np.abs(part).sum() for part in (model, log_conditional, model_after, conditional_after))
    tolerance = _ROUND_OFF * (size + _LEAST_SIZE) + _SINGLE_PRECISION * np.abs(change).sum()
    if (gap := abs(change.sum() - ours.sum())) > tolerance:
        tolerance += min(_ROUNDING_MARGIN * rounding(), _MOST_ROUNDING * np.abs(change).sum())
    if not gap <= tolerance < np.inf:
        raise FailedCheck(
            f"its self-check failed: between two points the model's log-density changes by {change.sum():.9g}, "
            f"and the conditional by {ours.sum():.9g}"
        )


def _rounding(block: Block, state: State) -> float:
    """Return the effect on the densities that a block enters of changing each continuous value's last digit.

    It is negligible unless residuals are differences of far larger numbers, as for data near 1e12 with unit noise.
    """
    structure, nudged = block.structure, state.copy()
    sources = structure.entered_by(block.variables)
    leaves = structure.leaves([variable for variable in structure.variables if variable.continuous])
    nudged[leaves] = np.nextafter(state[leaves], np.random.default_rng(0).choice([-np.inf, np.inf], leaves.shape))
    with np.errstate(all="ignore"):
        here, there = (reference(structure, at, sources) for at in (state, nudged))
        effect = sum(np.abs(there[source] - here[source]).sum() for source in here)
    return float(effect) if np.isfinite(effect) else 0.0


def _densities(block: Block, state: State, subset: int, moved: Sequence[Variable]) -> tuple[Floats, Floats] | None:
    """Evaluate PyMC's log-density and a Gibbs block's full conditional at the point `state`, to check that they agree.

    A block may have conditionals for several subsets of its variables. `subset` is the index of the one being checked,
    and `moved` are its variables. Both log-densities are returned as vectors of terms to be summed. The first is
    PyMC's, and has only the terms that depend on `moved`.

    Returns None if the point is of no use for the comparison: both densities are zero there, or it is so far in a tail
    that PyMC's is lost to rounding.
    """
    structure = block.structure
    if structure.is_far_out(state, FAR_OUT):
        return None
    for variable, missing in structure.missing.items():
        if not variable.continuous and variable not in moved:  # the other outcome's probability may round to zero
            state[missing.leaves] = state.evaluate(missing.predictive.value)
    parts = reference(structure, state, structure.entered_by(moved))
    model = np.concatenate([np.zeros(0), *parts.values()]).astype(np.float64)
    if not np.isfinite(model.sum()):
        for term in (term for source in parts for term in structure.terms_of.get(source, ())):
            rows = term.density.rows
            constraints = rows.residual[rows.deterministic]
            broken = not term.exact and (np.abs(state.evaluate(constraints)) > _CONSTRAINT_ERROR).any()
            ours, typical = (at.evaluate(term.density.total()) for at in (state, structure.typical))
            if broken or not np.isfinite(ours) or ours < typical - _OUT_OF_REACH:
                return None
    return model, np.r_[block.log_conditional(state, subset), state.evaluate(block.excess)]
