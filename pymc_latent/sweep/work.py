"""Estimates the run time of compiled samplers by counting operations, to compare samplers without timing them.

The unit of cost is one scalar arithmetic operation whose operands are looked up in an array by index. That takes about
a nanosecond.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pymc_latent.blocks.precision.ordering import DENSE_MULTIPLICATION
from pymc_latent.kernels.draws.change_points import DrawFromPools, FitSegment
from pymc_latent.kernels.draws.elementwise import DrawExceedance, DrawGamma, DrawNormal
from pymc_latent.kernels.draws.enumeration import Enumerate
from pymc_latent.kernels.draws.equations import ChooseDirections, DrawInTurn, Equations, IntegrateAtOnce, Unstandardise
from pymc_latent.kernels.draws.local_scales import MoveScales, WeighScales
from pymc_latent.kernels.draws.mixture import DrawIndicators, Mixture
from pymc_latent.kernels.draws.pseudo_observations import FitPseudoObservations
from pymc_latent.kernels.draws.weibull_variance import DrawWeibullVariance
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.bessel import LogScaledBessel
from pymc_latent.kernels.expression.branch import Branch
from pymc_latent.kernels.expression.loops import InterpretedLoop, LinearLoop
from pymc_latent.kernels.expression.matrices import MatrixProduct, TransposedProduct, WeightedGram, WeightedRows
from pymc_latent.kernels.expression.tape import DIRECT, DenseProduct, External, Tape
from pymc_latent.kernels.filters.companion import CompanionFilter
from pymc_latent.kernels.filters.kalman import Filter
from pymc_latent.kernels.filters.lane_filters import LaneFilter, LaneScalarFilter
from pymc_latent.kernels.filters.random_walks import DrawWalks, WalkFilter, WalkScore
from pymc_latent.kernels.filters.scalar_path import ScalarBackward, ScalarFilter
from pymc_latent.kernels.filters.whitened_volatility import (
    FinishWhitened,
    StartWhitened,
    WhitenedAlone,
    WhitenedVolatility,
)
from pymc_latent.kernels.linalg.adjoints import Adjoints
from pymc_latent.kernels.linalg.conditions import Conditions
from pymc_latent.kernels.linalg.precision import DrawGaussian, Factorise
from pymc_latent.kernels.linalg.sparse import Sparsity
from pymc_latent.kernels.linalg.static_factors import DrawFactors, PredictRow, TriangulariseRows
from pymc_latent.kernels.linalg.whitening import Colour, PullBack, Whiten
from pymc_latent.kernels.moves import batches, hamiltonian, metric, metropolis, occasional
from pymc_latent.kernels.moves.bridges import PlaceBridges, RedrawBridges, StandardiseBridges
from pymc_latent.kernels.moves.coordinates import CircleSlice, VarianceWalk
from pymc_latent.kernels.moves.multi_start import MultiStart
from pymc_latent.kernels.moves.nuts import Nuts
from pymc_latent.kernels.moves.pair_lattice import PairFilter, RedrawPair
from pymc_latent.kernels.runtime.frame import ITERATION, Callback, Frame
from pymc_latent.kernels.runtime.lanes import LANES, padded
from pymc_latent.sweep.machine import Machine

_CALL, PYTHON_CALL = 10, 20_000  # one call of a kernel, and one of a step or an operation in Python
_IN_LANES, _VECTORISED, _LIBRARY = 0.25, 1.5, 15  # one node: cheap in a regular run, like exp, and like erfc
_RANDOM = 8  # one normal or gamma
_BESSEL = 100  # one value of the function
_WEIBULL_VARIANCE = 800  # mostly the bisection that finds the mode
_FOR_EACH_COLUMN = 15  # of a factorisation: a root, a logarithm and the solves' divisions
_PER_EVALUATION, _PER_DIMENSION = 150, 3  # a move's own work around one log-density; NUTS adds the second


def work_done(machine: Machine, frames: Iterable[Frame] | None = None, runs: float | None = None) -> float:
    """Estimate a chain's computational cost so far, as a number of scalar arithmetic operations.

    `machine` is the chain's compiled sampler. `frames` lists the compiled routines to count, by default all those of
    its Gibbs sweep. Metropolis and NUTS routines are charged for the evaluations of the density that they have
    recorded. Any other routine is charged for `runs` runs, by default one in each sweep.
    """
    total, linker = 0.0, machine.linker
    for frame in machine.program.frames if frames is None else frames:
        if isinstance(frame, metropolis.Metropolis):
            total += linker.own(frame.state)[metropolis.EVALUATIONS] * (
                work([*frame.place, *frame.target]) + _PER_EVALUATION
            )
        elif isinstance(frame, batches.Batches):
            each = work([*frame.prepare, *frame.finish]) + _PER_EVALUATION
            total += linker.own(frame.state)[batches.DONE] * (work(frame.together) + LANES * each)
            total += work_done(machine, frame.first)
        elif isinstance(frame, Branch):  # its two moves share their tally
            total += work_done(machine, frame.below)
        elif isinstance(frame, MultiStart):
            total += work_done(machine, frame.move)
        elif isinstance(frame, CircleSlice | VarianceWalk):
            total += work_done(machine, [frame.metropolis])
        elif isinstance(frame, Enumerate):
            total += linker.own(frame.evaluations)[0] * (work(frame.target) + _PER_EVALUATION)
        elif isinstance(frame, Nuts):
            h = frame.hamiltonian
            stretches = 4 * DENSE_MULTIPLICATION * linker.own(h.metric.sizes)[metric.RANK]
            step = work([*h.place, *h.target]) + _PER_EVALUATION + (_PER_DIMENSION + stretches) * h.free.size
            total += linker.own(h.tally)[hamiltonian.EVALUATIONS] * step
        elif isinstance(frame, occasional.Occasional):
            total += work_done(machine, frame.move, linker.own(frame.state)[occasional.RUNS])
        elif isinstance(frame, RedrawPair):
            total += work_done(machine, [*frame.evaluate, *frame.move], linker.own(frame.runs)[0])
        else:
            total += (int(machine.clock[ITERATION]) if runs is None else runs) * work([frame])
    return total


def work(frames: Iterable[Frame]) -> float:
    """Estimate the cost of running each of the compiled routines `frames` once, in scalar operations.

    The table `_WORK` holds cost formulas by type of routine. A routine with no formula there is assumed to pass once
    over each of its arrays.
    """
    return sum(_CALL + _WORK.get(type(frame), _over_arrays)(frame) for frame in frames)


def _over_arrays(frame: Any) -> float:
    fields = (getattr(frame, field.name) for field in dataclasses.fields(frame))
    return PYTHON_CALL if isinstance(frame, Callback) else sum(x.size for x in fields if isinstance(x, np.ndarray))


def _of_tape(tape: Tape) -> float:
    """Estimate the arithmetic operations in one run of `tape`, a compiled sequence of scalar expressions."""
    op, start, stop, place, _ = tape.runs.astype(np.int64).T
    cheap = np.where(place == DIRECT, 1, _IN_LANES)
    each = np.where(ops.CHEAP[op], cheap, np.where(ops.VECTORISED[op], _VECTORISED, _LIBRARY))
    products = tape.b[stop - 1].astype(np.int64) - tape.a[start]
    return float((np.where(op == ops.DOT, products, each * (stop - start)) + _CALL).sum())


def _of_factor(s: Sparsity) -> float:
    """Estimate the operations in one Cholesky factorisation of a precision matrix with this sparsity pattern."""
    lengths, dense = (s.stop - s.start)[: s.tail].astype(float), s.start.size - s.tail
    return (lengths**2).sum() / 2 + DENSE_MULTIPLICATION * dense**3 / 6 + s.row.size + _FOR_EACH_COLUMN * s.start.size


def _of_conditions(c: Conditions) -> float:
    n, count = c.V.shape
    return c.V.size + DENSE_MULTIPLICATION * count * (c.precision.values.size + n * count + count**2 / 6)


def _of_solve(colour: Colour) -> float:
    return colour.conditions.precision.values.size + _FOR_EACH_COLUMN / 3 * colour.white.size + colour.conditions.V.size


def _of_product(frame: Any) -> float:
    return 2 * DENSE_MULTIPLICATION * frame.matrix.size + frame.vector.size


def _of_directions(q: Equations, rows: int) -> float:
    """Estimate the arithmetic operations in drawing a multivariate regression's coefficients, equation by equation.

    Each precision matrix is accumulated from `rows` observations, factorised, and used to solve for the draw.
    """
    count, k, _ = q.roots.shape
    solving = len(q.white) * (_IN_LANES * (q.designs[0].size + q.residuals.size) + k * k)
    return solving + DENSE_MULTIPLICATION * count * k * k * (rows / 2 + k / 6)


_WORK: dict[type, Callable[[Any], float]] = {
    Tape: _of_tape,
    LinearLoop: lambda f: f.n * (f.column.size if f.separate else 2 * (f.column.size + f.first.size)),
    InterpretedLoop: lambda f: f.n * (2 * len(f.instructions) + _LIBRARY + f.sequences + len(f.taps) + f.results.size),
    External: lambda f: f.inputs.size + f.outputs.size + work(f.body),
    **dict.fromkeys((DenseProduct, MatrixProduct, TransposedProduct), _of_product),
    WeightedGram: lambda f: f.inputs.size * (DENSE_MULTIPLICATION * f.outputs.size + f.A.shape[1]),
    WeightedRows: lambda f: f.inputs.size * (1 + _IN_LANES * f.matrix.shape[1]),
    LogScaledBessel: lambda f: _BESSEL * f.orders.size,
    Factorise: lambda f: _of_factor(f.precision.sparsity),
    DrawGaussian: lambda f: f.precision.values.size + _RANDOM * f.x.size,
    Conditions: _of_conditions,
    Equations: lambda f: 2 * f.residuals.size + f.slopes.size + f.varying.size,
    **dict.fromkeys(
        (ChooseDirections, IntegrateAtOnce), lambda f: _of_directions(f.equations, f.equations.designs.shape[1])
    ),
    DrawInTurn: lambda f: _of_directions(f.chosen.equations, 0),
    Unstandardise: lambda f: _of_directions(f.held.equations, 0),
    Colour: _of_solve,
    **dict.fromkeys((Whiten, PullBack), lambda f: _of_solve(f.colour)),
    **dict.fromkeys((FitPseudoObservations, FitSegment), lambda f: 0),  # after tuning
    DrawFromPools: lambda f: (f.weights.shape[1] * work(f.evaluate) + _LIBRARY * f.forward.size) / 2,
    WeighScales: lambda f: f.side * (f.shrinkage.gram.size + _PER_EVALUATION * f.shrinkage.chosen.size),
    MoveScales: lambda f: f.rounds * work([*f.lay, *f.here, *f.metropolis.target]) + work(f.metropolis.target),
    Adjoints: lambda f: 2 * (_of_factor(f.conditions.precision.sparsity) + _of_conditions(f.conditions)) + f.ends.size,
    DrawWeibullVariance: lambda f: _WEIBULL_VARIANCE * f.leaves.size,
    **dict.fromkeys((DrawNormal, DrawExceedance, DrawGamma), lambda f: _RANDOM * f.leaves.size),
    ScalarFilter: lambda f: 5 * len(f.events),
    ScalarBackward: lambda f: _RANDOM * f.leaves.size,
    Filter: lambda f: (
        (len(f.covariances) + f.precisions.size)
        * (
            _CALL
            + _IN_LANES * (1.5 * f.covariance.size + 2 * (f.start.size + f.weights.size / 4) * padded(f.weights.size))
        )
    ),
    CompanionFilter: lambda f: f.inputs.size + f.deviations.size * (_CALL + f.m * (1 + bool(f.gaps) * f.m / LANES) / 2),
    WalkFilter: lambda f: f.errors.size * (_CALL + _IN_LANES * f.covariance.size),
    WalkScore: lambda f: 1.5 * work([f.filter]),
    DrawWalks: lambda f: _RANDOM * f.leaves.size,
    LaneFilter: lambda f: 2 * work([f.filter]),
    LaneScalarFilter: lambda f: 2 * work([f.filter]),
    TriangulariseRows: lambda f: f.offsets.size * (2 * _VECTORISED + _IN_LANES * f.design.shape[1] ** 2),
    **dict.fromkeys((PredictRow, DrawFactors), lambda f: _IN_LANES * f.rows.triangle.size + f.rows.row.size),
    **dict.fromkeys((StandardiseBridges, PlaceBridges), lambda f: f.bridges.given_knots.size),
    RedrawBridges: lambda f: f.rounds * (work(f.target) + _RANDOM * f.terms.size),
    PairFilter: lambda f: 1.5 * f.tables.size,
    WhitenedVolatility: lambda f: 20 * f.leaves.size,
    **dict.fromkeys((StartWhitened, FinishWhitened), lambda f: 2 * f.volatility.leaves.size),
    WhitenedAlone: lambda f: f.volatility.table.size,  # after tuning, when a batch has done its work
    Mixture: lambda f: f.cumulative.size,
    DrawIndicators: lambda f: f.mixture.cumulative.size,
}
